"""The pod runner against an API server that fails on cue, as a real one will not. tests/cluster has the real one."""

import asyncio
import itertools
import json
import ssl
import time
from contextlib import suppress
from dataclasses import replace

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from tests.workloads.rig import config_with, launch_of, until

from dasdec.model.gateway import GatewaySettings
from dasdec.protocol.messages import Endpoint, RunState
from dasdec.workloads import pod_addresses
from dasdec.workloads.kubernetes_api import KubernetesApi
from dasdec.workloads.pod_manifest import Nodes, build_pod
from dasdec.workloads.pods import PodRunner

CONFIG = config_with({"template": {"spec": {"containers": [{"name": "app", "image": "app:1"}]}}})
EXPIRED = {"type": "ERROR", "object": {"code": 410, "message": "too old resource version"}}


class ApiServer:
    """Every pod is ready as soon as it is made, at an address of its own."""

    def __init__(self):
        self.pods = {}
        self.events = []  # a version is an index
        self.token = "first"
        self.refused = set()  # HTTP methods
        self.refusals = 0
        self.loses_answers = False
        self.is_busy = False  # for one create
        self.is_silent = False  # a watch does not end
        self.creates = []  # when each was asked for
        self._serials = itertools.count(1)

    def add(self, pod):
        serial = next(self._serials)
        pod["metadata"] |= {"uid": str(serial), "resourceVersion": str(len(self.events) + 1)}
        pod["spec"]["nodeName"] = "node"
        ready = [{"type": "Ready", "status": "True"}]
        pod["status"] = {"phase": "Running", "conditions": ready, "podIP": f"192.0.2.{serial}"}
        self.pods[pod["metadata"]["name"]] = pod
        self.events.append({"type": "ADDED", "object": pod})

    def services(self):
        return sorted(pod["metadata"]["annotations"]["dasdec.io/service"] for pod in self.pods.values())

    async def handle(self, request):
        if request.headers["Authorization"] != f"Bearer {self.token}":
            return web.json_response({"message": "Unauthorized"}, status=401)
        if request.method in self.refused:
            self.refusals += 1
            return web.json_response({"message": "etcd is down"}, status=503)
        if request.method == "POST":
            self.creates.append(time.monotonic())
            if self.is_busy:
                self.is_busy = False
                return web.Response(text="Too many requests", status=429, headers={"Retry-After": "1"})
            pod = await request.json()
            if pod["metadata"]["name"] in self.pods:
                return web.json_response({"message": "already exists"}, status=409)
            self.add(pod)
            if self.loses_answers:
                request.transport.abort()
        elif request.method == "PATCH":
            assert request.content_type == "application/merge-patch+json"
            pod = self.pods[request.path.rpartition("/")[2]]
            pod["metadata"]["annotations"] |= (await request.json())["metadata"]["annotations"]
        elif request.method == "DELETE":
            if (pod := self.pods.pop(request.path.rpartition("/")[2], None)) is None:
                return web.json_response({"message": "not found"}, status=404)
            pod["metadata"]["resourceVersion"] = str(len(self.events) + 1)
            self.events.append({"type": "DELETED", "object": pod})
        elif "watch" in request.query:
            response = web.StreamResponse()
            await response.prepare(request)
            with suppress(TimeoutError):
                async with asyncio.timeout(float(request.query["timeoutSeconds"])):
                    for version in itertools.count(int(request.query["resourceVersion"])):
                        await until(lambda: len(self.events) > version)  # noqa: B023
                        await response.write(json.dumps(self.events[version]).encode() + b"\n")
            await until(lambda: not self.is_silent)
            return response
        return web.json_response({"items": [*self.pods.values()], "metadata": {"resourceVersion": len(self.events)}})


@pytest.fixture
def server():
    return ApiServer()


@pytest.fixture
async def runner(server, reports, tmp_path):
    (tmp_path / "token").write_text(server.token)
    app = web.Application()
    app.router.add_route("*", "/api/v1/namespaces/edge/pods{name:.*}", server.handle)
    async with TestServer(app, host="127.0.0.1") as http:
        api = KubernetesApi(
            f"http://127.0.0.1:{http.port}", "edge", ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), tmp_path / "token"
        )
        runner = PodRunner(CONFIG, api, Nodes(), reports)
        yield runner
        await runner.stop()


async def test_a_restart_during_an_outage_leaves_old_users_in_peace_and_catches_up(runner, server, reports):
    for run, service in {"1": "kept", "2": "orphan", "3": "halted", "4": "old owner of the id"}.items():
        server.add(build_pod(CONFIG, Nodes(), launch_of(run, service)))
    server.refused = {"GET", "POST", "DELETE"}
    await runner.start({"1", "3"})
    runner.launch(launch_of("1", "kept"))
    runner.launch(launch_of("4", "new"))
    runner.halt("3")
    assert await reports.next("4", RunState.FAILED) == "cannot list pods: etcd is down"

    server.refused = set()
    await reports.next("4", RunState.READY)
    await until(lambda: server.services() == ["kept", "new"])
    assert reports.of["1"] == [(RunState.READY, "192.0.2.1")]


async def test_a_create_whose_answer_is_lost_makes_one_pod(runner, server, reports):
    server.loses_answers = True
    await runner.start(set())
    runner.launch(launch_of("1"))
    assert await reports.next("1", RunState.READY) == "192.0.2.1"
    assert len(server.events) == 1


async def test_a_caller_is_known_by_its_pods_ip_also_if_it_calls_before_the_pod_is_listed(runner, reports):
    await runner.start(set())
    runner.launch(launch_of("1"))
    await reports.next("1", RunState.READY)
    runner.launch(launch_of("2", "bob"))
    datacenter = ("192.0.2.200", 7702)
    assert await runner.find_caller(("192.0.2.2", 4000), datacenter, ["1", "2"]) == "2"
    assert await runner.find_caller(("192.0.2.2", 4000), datacenter, ["1"]) == ""


async def test_a_busy_server_is_left_alone_for_as_long_as_it_asks(runner, server, reports):
    server.is_busy = True
    await runner.start(set())
    runner.launch(launch_of("1"))
    await reports.next("1", RunState.READY)
    refused, accepted = server.creates
    assert accepted - refused >= 1
    assert RunState.FAILED not in dict(reports.of["1"])


async def test_a_halt_at_any_moment_of_a_create_leaves_no_pod(runner, server, reports):
    await runner.start(set())
    for turns in range(30):
        runner.launch(launch_of(str(turns)))
        for _ in range(turns):
            await asyncio.sleep(0)
        runner.halt(str(turns))
    runner.launch(launch_of("last", "bob"))
    await reports.next("last", RunState.READY)
    await until(lambda: server.services() == ["bob"])
    assert len(server.events) > 1


async def test_a_deletion_that_an_expired_watch_missed_is_noticed(runner, server, reports):
    await runner.start(set())
    runner.launch(launch_of("1"))
    await reports.next("1", RunState.READY)
    server.pods.clear()
    server.events.append(EXPIRED)
    assert await reports.next("1", RunState.READY) == "192.0.2.2"


async def test_an_evicted_pod_is_replaced(runner, server, reports):
    await runner.start(set())
    runner.launch(launch_of("1"))
    await reports.next("1", RunState.READY)
    [pod] = server.pods.values()
    pod["status"] = {"phase": "Failed", "reason": "Evicted"}
    server.events.append({"type": "MODIFIED", "object": pod})
    assert await reports.next("1", RunState.FAILED) == "the pod ended: Evicted"
    assert await reports.next("1", RunState.READY) == "192.0.2.2"


async def test_a_refused_delete_is_repeated_with_the_rotated_token(runner, server, reports, tmp_path):
    await runner.start(set())
    runner.launch(launch_of("1"))
    await reports.next("1", RunState.READY)
    server.refused = {"DELETE"}
    runner.halt("1")
    await until(lambda: server.refusals)
    server.refused, server.token = set(), "second"
    (tmp_path / "token").write_text("second")
    await until(lambda: not server.pods)


async def test_a_warm_pod_is_named_for_its_user_and_a_restart_that_the_watch_missed_is_news(runner, server, reports):
    await runner.start(set())
    runner.launch(launch_of("w1", service=""))
    await reports.next("w1", RunState.READY)
    [pod] = server.pods.values()
    assert "DASDEC_SERVICE" not in json.dumps(pod)
    runner.name_owner("w1", "alice")
    await until(lambda: server.services() == ["alice"])

    before = runner.incarnation("w1")
    pod["status"]["containerStatuses"] = [{"name": "app", "ready": True, "restartCount": 1}]
    server.events.append(EXPIRED)
    await reports.next("w1", RunState.READY)
    assert runner.incarnation("w1") != before


@pytest.fixture
async def routed(runner, reports, monkeypatch):
    """The endpoint of a pod that the runner, as a gateway's, has seen for itself."""
    monkeypatch.setattr(pod_addresses, "WATCH_S", 0.1)
    await runner.start(set())
    runner.reconfigure(replace(CONFIG, gateway=GatewaySettings("none", None, None, None, 100, 30)))
    runner.launch(launch_of("1"))
    address = await reports.next("1", RunState.READY)
    endpoint = Endpoint("edge", "1", f"{address}:80", proof=runner.proof("1").text)
    await until(lambda: runner.proves(endpoint))
    return endpoint


async def test_a_pods_proof_is_for_its_own_address_and_ends_with_the_pod(runner, routed):
    for address in ("192.0.2.9:80", "127.0.0.1:80", ""):
        assert not runner.proves(routed._replace(address=address))
    assert not runner.proves(routed._replace(proof="pod 9"))
    assert (runner.reaches(routed), runner.reaches(routed._replace(address=""))) == (True, False)
    changes, own = [], runner.proof("1")
    runner.on_proofs_changed.append(changes.append)
    assert own.holds()
    runner.halt("1")
    await until(lambda: changes and not own.holds())
    assert (changes, runner.proves(routed)) == ([{routed.proof}], False)


@pytest.mark.parametrize("fault", [{"refused": {"GET"}}, {"is_silent": True}])
async def test_a_gateways_view_of_pods_lapses_without_the_api_and_returns_with_it(
    runner, server, routed, monkeypatch, fault
):
    monkeypatch.setattr(pod_addresses, "LAPSE_S", 0.5)
    changes = []
    runner.on_proofs_changed.append(lambda proofs: changes.append((proofs, runner.proves(routed))))
    vars(server).update(fault)
    await until(lambda: changes)
    assert changes[0] == ({routed.proof}, False)
    server.refused, server.is_silent = set(), False
    await until(lambda: runner.proves(routed))
