"""Stateful pods, against an API server whose kubelet is the test. tests/cluster has the real ones."""

import asyncio
import copy
import socket
import ssl
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from tests.workloads.rig import config_with, launch_of, python, until
from tests.workloads.stateful_rig import Host
from tests.workloads.test_pod_outages import EXPIRED, ApiServer

from dasdec.model.errors import InputError
from dasdec.protocol.messages import RunState
from dasdec.workloads import freezer, pod_readiness, pod_writers, pods
from dasdec.workloads.kubernetes_api import KubernetesApi
from dasdec.workloads.pod_folders import FolderClaim
from dasdec.workloads.pod_manifest import Nodes, build_pod, build_puller
from dasdec.workloads.runner import StateFolder

RUNNING, ENDED = {"running": {}}, {"terminated": {"exitCode": 0}}
APP = {"name": "app", "image": "app:1"}


class Cluster(ApiServer):
    """A pod does nothing until the test says so, and one that is deleted stays until it is `gone`."""

    def add(self, pod):
        pod["metadata"]["uid"], pod["spec"]["nodeName"] = str(next(self._serials)), "node"
        self.pods[pod["metadata"]["name"]] = pod
        self._tell("ADDED", pod)

    def _tell(self, change, pod):
        pod["metadata"]["resourceVersion"] = str(len(self.events) + 1)
        self.events.append({"type": change, "object": copy.deepcopy(pod)})

    def set(self, pod, state, phase="Running", ready=True):
        names = [container["name"] for container in pod["spec"]["containers"]]
        pod["status"] = {
            "phase": phase,
            "podIP": "127.0.0.1",
            "conditions": [{"type": "Ready", "status": str(ready and state is RUNNING)}],
            "containerStatuses": [
                {
                    "name": name,
                    "state": state,
                    "restartCount": 0,
                    "ready": state is RUNNING and (ready or name != "app"),
                }
                for name in names
            ],
        }
        self._tell("MODIFIED", pod)

    def gone(self, pod):
        self._tell("DELETED", self.pods.pop(pod["metadata"]["name"]))

    def find(self, *, pulls=False):
        return [pod for name, pod in self.pods.items() if ("-pull-" in name) == pulls]

    async def next_pod(self, *, pulls=False):
        return (await until(lambda: [pod for pod in self.find(pulls=pulls) if "status" not in pod]))[0]

    async def handle(self, request):
        name = request.match_info["name"].lstrip("/")
        if not name or request.method not in {"GET", "DELETE"} - self.refused:
            return await super().handle(request)
        if name not in self.pods:
            return web.json_response({"message": "not found"}, status=404)
        if request.method == "DELETE":
            self.pods[name]["metadata"]["deletionTimestamp"] = "now"
            self._tell("MODIFIED", self.pods[name])
        return web.json_response(self.pods[name])


async def is_deleted(pod):
    await until(lambda: "deletionTimestamp" in pod["metadata"])


async def has_heard(host, cluster):
    """Returns once the runner has acted on every event so far, which a stray pod that it deletes shows."""
    stray = {"metadata": {"name": f"stray-pull-{len(cluster.events)}", "labels": {}}, "spec": {}}
    cluster.add(stray)
    await is_deleted(stray)
    cluster.gone(stray)
    await host.pool._on_disk(lambda: None)


@pytest.fixture
def cluster():
    return Cluster()


@pytest.fixture
def sockets(monkeypatch):
    """The ports of the application and of the freezer, on which nothing listens yet."""
    with socket.socket() as app, socket.socket() as sidecar:
        for each in (app, sidecar):
            each.bind(("127.0.0.1", 0))
        for module in (pods, pod_writers):
            monkeypatch.setattr(module, "FREEZER_PORT", sidecar.getsockname()[1])
        yield app, sidecar


@pytest.fixture
async def begin(cluster, sockets, tmp_path):
    (tmp_path / "token").write_text(cluster.token)
    server, hosts = web.Application(), []
    server.router.add_route("*", "/api/v1/namespaces/edge/pods{name:.*}", cluster.handle)
    container = APP | {"ports": [{"containerPort": sockets[0].getsockname()[1]}]}

    async def begin(keep=(), grace_s=30, **workload):
        if hosts:
            await hosts.pop().stop()
        template = {"spec": {"containers": [container], "terminationGracePeriodSeconds": grace_s}}
        config = config_with({"template": template, "state": {}, **workload})
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        api = KubernetesApi(f"http://127.0.0.1:{http.port}", "edge", tls, tmp_path / "token")
        nodes = Nodes(folders=FolderClaim("edge.folders", str(tmp_path.resolve()), "dasdec:1"))
        hosts.append(Host(config, tmp_path, lambda report: pods.PodRunner(config, api, nodes, report)))
        await hosts[0].pool.start(set(keep))
        return hosts[0]

    async with TestServer(server, host="127.0.0.1") as http:
        yield begin
        await hosts[0].stop()


async def serving(host, cluster, lineage=1):
    host.launch("a")
    host.runs.open("a", lineage)
    cluster.set(pod := await cluster.next_pod(), RUNNING)
    await host.reports.next("a", RunState.READY)
    return pod


@pytest.fixture
def sidecar(sockets):
    """Starts a pod's freezer, for one process that stands for the rest of the pod."""
    with subprocess.Popen(python("import time; time.sleep(600)")) as child:
        process, threads = psutil.Process(child.pid), []

        def stop():
            with suppress(OSError):
                sockets[1].shutdown(socket.SHUT_RDWR)
            for thread in threads:
                thread.join()

        def start(pod):
            sockets[1].listen()
            served = freezer.Sidecar(pod["spec"]["containers"][-1]["args"][-1], lambda: [process])
            threads.append(threading.Thread(target=served.serve, args=[sockets[1]], daemon=True))
            threads[0].start()
            return process, stop

        yield start
        child.kill()
        stop()


@pytest.mark.parametrize(
    "outcome", [ENDED, {"terminated": {"exitCode": 128}}, {"waiting": {"reason": "CreateContainerError"}}]
)
async def test_a_run_is_prepared_only_when_its_images_have_been_pulled(begin, cluster, outcome):
    host = await begin()
    host.launch("a")
    first = await cluster.next_pod(pulls=True)
    cluster.set(first, {"waiting": {"reason": "ContainerCreating"}}, "Pending")
    await has_heard(host, cluster)
    cluster.set(first, {"waiting": {"reason": "ErrImagePull", "message": "not found"}}, "Pending")
    assert await host.reports.next("a", RunState.FAILED) == "ErrImagePull: not found"
    await is_deleted(first)
    assert not host.prepared

    cluster.set(second := await cluster.next_pod(pulls=True), outcome, "Pending")
    await until(lambda: host.prepared == ["a"])
    await is_deleted(second)
    assert not cluster.find()
    host.runs.open("a", 1)
    [wish] = (await cluster.next_pod())["spec"]["affinity"]["nodeAffinity"].values()
    assert wish[0]["preference"]["matchFields"][0]["values"] == ["node"]


@pytest.mark.parametrize("fate", ["open", "halted", "unknown to a later life"])
async def test_a_close_is_confirmed_only_when_the_containers_have_ended(begin, cluster, fate):
    host = await begin()
    pod = await serving(host, cluster)
    if fate == "halted":
        host.halt("a")
    elif fate != "open":
        host = await begin()
    host.runs.close("a", 1)
    await is_deleted(pod)
    await has_heard(host, cluster)
    assert not host.stopped
    cluster.set(pod, ENDED, "Succeeded")
    await until(lambda: host.stopped == ["a"])


async def test_a_close_waits_for_a_pod_that_the_watch_has_yet_to_show(begin, cluster):
    host = await begin()
    await has_heard(host, cluster)
    shown, cluster._tell = cluster._tell, lambda *_: None
    host.launch("a")
    host.runs.open("a", 1)
    pod = await cluster.next_pod()
    cluster._tell = shown
    host.runs.close("a", 1)
    await has_heard(host, cluster)
    assert not host.stopped
    cluster.set(pod, RUNNING)
    await is_deleted(pod)
    cluster.set(pod, ENDED, "Succeeded")
    await until(lambda: host.stopped)


async def test_a_pod_that_could_not_be_made_does_not_hold_a_close_up(begin, cluster):
    host, cluster.refused = await begin(), {"POST"}
    host.launch("a")
    host.runs.open("a", 1)
    assert "cannot create the pod" in await host.reports.next("a", RunState.FAILED)
    await host.close("a", 1)


@pytest.mark.parametrize("is_seen", [True, False], ids=["seen", "between two watches"])
async def test_a_pod_deleted_by_force_is_made_again_only_when_it_can_no_longer_write(
    begin, cluster, sidecar, monkeypatch, is_seen
):
    monkeypatch.setattr(pod_writers, "KUBELET_S", 0)
    monkeypatch.setattr(pod_writers, "ASK_AGAIN_S", 0.01)
    host = await begin(grace_s=0)
    old = await serving(host, cluster)
    _, end_old = sidecar(old)
    if is_seen:
        cluster.gone(old)
    else:
        cluster.pods.clear()
        cluster.events.append(EXPIRED)
    await host.reports.next("a", RunState.STARTING)
    released = asyncio.create_task(host.pool.released(1))
    await has_heard(host, cluster)
    assert (cluster.find(), released.done()) == ([], False)
    end_old()
    new = await cluster.next_pod()
    assert new["spec"]["containers"][0]["volumeMounts"] == old["spec"]["containers"][0]["volumeMounts"]
    released.cancel()


async def test_a_pod_deleted_by_force_has_its_grace_even_if_its_freezer_has_ended(begin, cluster):
    host = await begin()
    cluster.gone(await serving(host, cluster))
    host.runs.close("a", 1)
    await has_heard(host, cluster)
    assert not host.stopped


async def test_a_restart_adopts_an_open_pod_and_another_lineage_gets_another(begin, cluster):
    old = await serving(await begin(), cluster)
    host = await begin(keep="a")
    host.launch("a")
    await host.open("a", 1)
    assert (len(cluster.creates), host.prepared) == (1, ["a"])
    host.runs.open("a", 2)
    await is_deleted(old)
    cluster.set(old, ENDED, "Succeeded")
    cluster.gone(old)
    assert (await cluster.next_pod())["spec"]["containers"][0]["volumeMounts"][-1]["subPath"] == "folders/2"


async def test_a_pod_is_ready_as_soon_as_it_listens_and_then_its_kubelet_decides(begin, cluster, sockets, monkeypatch):
    monkeypatch.setattr(pod_readiness, "KUBELET_S", 600)
    host = await begin()
    host.launch("a")
    host.runs.open("a", 1)
    cluster.set(pod := await cluster.next_pod(), RUNNING, ready=False)
    await has_heard(host, cluster)
    assert host.reports.of["a"] == [(RunState.STARTING, "")]
    sockets[0].listen()
    assert await host.reports.next("a", RunState.READY) == f"127.0.0.1:{sockets[0].getsockname()[1]}"
    cluster.set(pod, RUNNING)
    await has_heard(host, cluster)
    cluster.set(pod, RUNNING, ready=False)
    await host.reports.next("a", RunState.STARTING)


async def test_a_warm_pod_has_only_its_slot_which_is_given_the_users_files(begin, cluster, sockets):
    async def assign(request):
        told.append(((await request.json())["service"], (slot / "notes").read_text()))
        return web.Response()

    host, told = await begin(warm=1, assignPath="/assign"), []
    host.pool.set_open(True)
    cluster.set(pod := await cluster.next_pod(), RUNNING)
    spare = await host.warm_up()
    slot = host.shelf.slot_path(spare)
    assert pod["spec"]["containers"][0]["volumeMounts"][-1]["subPath"] == f"folders/slots/{spare}"
    (host.shelf.path_of(1) / "notes").write_text("hers")
    async with await asyncio.get_running_loop().create_server(web.Server(assign), sock=sockets[0].dup()):
        host.launch("a")
        await until(lambda: host.prepared)
        await host.open("a", 1)
    assert (told, cluster.find(pulls=True)) == ([("alice", "hers")], [])
    host.runs.close("a", 1)
    await is_deleted(pod)
    await has_heard(host, cluster)
    assert not host.stopped
    cluster.set(pod, ENDED, "Succeeded")
    await until(lambda: host.stopped)
    await has_heard(host, cluster)
    assert (host.shelf.path_of(1) / "notes").exists()


async def test_a_warm_pod_that_fails_is_made_again_blank_only_until_it_has_a_users_files(begin, cluster, sockets):
    async def assign(request):
        return web.Response()

    async def replacement(pod):
        assert pod["spec"]["restartPolicy"] == "Never"
        cluster.set(pod, ENDED)
        await is_deleted(pod)
        cluster.gone(pod)
        cluster.set(pod := await cluster.next_pod(), RUNNING)
        return pod

    host = await begin(warm=1, assignPath="/assign")
    host.pool.set_open(True)
    pod = await replacement(await cluster.next_pod())
    await host.warm_up()
    host.launch("a")
    host.pool.set_open(False)
    async with await asyncio.get_running_loop().create_server(web.Server(assign), sock=sockets[0].dup()):
        await host.open("a", 1)
    pod = await replacement(pod)
    await host.reports.next("a", RunState.READY)
    assert cluster.find() == [pod]
    assert {"name": "DASDEC_SERVICE", "value": "alice"} in pod["spec"]["containers"][0]["env"]


async def test_a_sidecar_freezes_for_its_datacenter_until_that_thaws_closes_or_falls_silent(
    begin, cluster, sidecar, sockets, monkeypatch
):
    monkeypatch.setattr(freezer, "LEASE_S", 2.0)
    host = await begin()
    process, _ = sidecar(await serving(host, cluster))
    async with host.runs.frozen("a"):
        await asyncio.sleep(freezer.LEASE_S * 1.2)
        assert freezer.is_still(process)
    assert (freezer.is_still(process), await host.runs.mapped("a")) == (False, freezer.unstamped_by([process]))

    async def order(token):
        reader, writer = await asyncio.open_connection(*sockets[1].getsockname())
        digest = (await reader.readline()).decode().strip()
        writer.write(f"{token or digest} freeze\n".encode())
        return await reader.readline(), writer

    for known_to_the_application in (host.pool.key_of("a"), ""):
        answer, writer = await order(known_to_the_application)
        assert (answer, freezer.is_still(process)) == (b"", False)
        writer.close()
    _, writer = await order(host.pool.runner._state_folders["a"].token)
    assert freezer.is_still(process)
    await until(lambda: not freezer.is_still(process))
    writer.close()

    async def checkpoint():
        async with host.runs.frozen("a"):
            host.runs.close("a", 1)
            await until(lambda: not freezer.is_still(process))

    with pytest.raises(OSError, match="freezer did not answer"):
        await checkpoint()


NODES = Nodes(folders=FolderClaim("edge.folders", "/claim", "dasdec:1", image_pull_secrets=["ours"], node="n1"))


def stateful(container=None, **spec):
    return config_with({"template": {"spec": {"containers": [APP | (container or {})], **spec}}, "state": {}})


def pod_of(config, nodes=NODES):
    return build_pod(config, nodes, launch_of("a"), StateFolder(Path("/claim/folders/7"), "the token"))


def test_a_pod_mounts_only_its_own_folder_on_its_datacenters_node_and_its_freezer_has_no_secret():
    zone = {"matchExpressions": [{"key": "zone", "operator": "Exists"}]}
    affinity = {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [zone]}}}
    pod = pod_of(stateful(affinity=affinity, imagePullSecrets=[{"name": "theirs"}]))
    spec = pod["spec"]
    app, sidecar = spec["containers"]
    assert app["volumeMounts"][-1] == {"name": "dasdec-state", "mountPath": "/data", "subPath": "folders/7"}
    assert {"name": "DASDEC_STATE_DIR", "value": "/data"} in app["env"]
    [choice] = spec["affinity"]["nodeAffinity"].values()
    on_node = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["n1"]}]}
    assert choice["nodeSelectorTerms"] == [zone | on_node]
    assert spec["imagePullSecrets"] == [{"name": "theirs"}, {"name": "ours"}]
    assert spec["securityContext"].items() >= {"runAsUser": 65532, "runAsGroup": 65532, "runAsNonRoot": True}.items()
    assert not sidecar.keys() & {"env", "volumeMounts"}
    assert sidecar["securityContext"]["capabilities"] == {"drop": ["ALL"]}
    assert "the token" not in str(pod)


def test_a_puller_has_every_image_and_runs_no_program_and_mounts_nothing():
    config = stateful({"args": ["serve"], "ports": [{"containerPort": 80}]}, initContainers=[APP | {"name": "init"}])
    spec = build_puller(config, NODES, launch_of("a"))["spec"]
    assert [each["name"] for each in spec["containers"]] == ["app", "dasdec-freezer", "init"]
    for container in spec["containers"]:
        assert container["command"] == ["true"]
        assert not container.keys() & {"args", "ports", "volumeMounts", "readinessProbe"}
    assert not spec.keys() & {"volumes", "initContainers"}


@pytest.mark.parametrize(
    ("container", "spec", "reason"),
    [
        ({"securityContext": {"runAsUser": 0}}, {}, "runAsUser to 0, and only its datacenter's user, 65532,"),
        ({}, {"securityContext": {"fsGroup": 999}}, "fsGroup to 999"),
        ({}, {"shareProcessNamespace": False}, "could then not be frozen"),
        ({"volumeMounts": [{"name": "dasdec-state", "mountPath": "/all"}]}, {}, "has other users' folders"),
        ({"volumeMounts": [{"name": "own", "mountPath": "/data/"}]}, {}, "which state.path gives to its folder"),
        ({"ports": [{"containerPort": 7703}]}, {}, "taken by the freezer"),
    ],
)
def test_a_template_that_cannot_have_a_folder_is_refused_with_the_reason(container, spec, reason):
    with pytest.raises(InputError, match=f"class app cannot have state: .*{reason}"):
        pod_of(stateful(container, **spec))
