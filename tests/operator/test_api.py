"""What the operator sends to an API server, which here is a real HTTPS server that keeps each request."""

import asyncio
import json
import ssl
from typing import NamedTuple

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from tests.operator.trees import OPTIONS
from tests.workloads.rig import until

from dasdec.model.errors import InputError
from dasdec.node.identity import datacenter_identity
from dasdec.node.security.authority import Authority
from dasdec.operator import watching
from dasdec.operator.api import RESOURCES, Api, ApiError
from dasdec.workloads import kubernetes_api

NAMESPACE = OPTIONS.namespace
SET = {"kind": "StatefulSet", "metadata": {"name": "s", "uid": "u", "resourceVersion": "7"}}
TOPOLOGY = SET | {"kind": "EdgeTopology"}
SETS = f"/apis/apps/v1/namespaces/{NAMESPACE}/statefulsets"
TOPOLOGIES = f"/apis/dasdec.io/v1alpha1/namespaces/{NAMESPACE}/edgetopologies"
CORE = f"/api/v1/namespaces/{NAMESPACE}"
MANAGED = {"fieldManager": "dasdec-operator"}


class Sent(NamedTuple):
    method: str
    path: str
    query: dict
    media_type: str | None = None
    body: object = None


class ApiServer:
    """It has one topology in its listing, which has gone by the time that anybody asks for it."""

    def __init__(self):
        self.sent = []
        self.refusal = None

    async def handle(self, request):
        if request.headers["Authorization"] != "Bearer secret":
            return web.json_response({"message": "Unauthorized"}, status=401)
        content = (request.content_type, json.loads(await request.read())) if request.can_read_body else ()
        self.sent.append(Sent(request.method, request.path, dict(request.query), *content))
        if self.refusal:
            return web.json_response({"message": "it says no"}, status=self.refusal)
        if "watch" in request.query:
            await web.StreamResponse().prepare(request)
            await asyncio.Future()
        if request.method == "GET" and request.path == f"{TOPOLOGIES}/s":
            return web.json_response({"message": "not found"}, status=404)
        items = [TOPOLOGY] if request.path == TOPOLOGIES else []
        return web.json_response(self._discovery(request.path) | {"items": items, "metadata": {"resourceVersion": "7"}})

    def _discovery(self, path):
        groups = [each.api_version.split("/") for each in RESOURCES.values() if "/" in each.api_version]
        served = RESOURCES | {"Namespace": kubernetes_api.Resource("v1", "namespaces")}  # kopf waits to see that
        return {
            "versions": ["v1"],
            "groups": [
                {"name": name, "preferredVersion": {"version": version}, "versions": [{"version": version}]}
                for name, version in groups
            ],
            "resources": [
                {"name": each.plural, "kind": kind, "singularName": "", "namespaced": True, "verbs": ["list", "watch"]}
                for kind, each in served.items()
                if each.group_path == path
            ],
        }


@pytest.fixture
async def server(tmp_path, monkeypatch):
    """It also gives this process the environment and the service account that a pod has."""
    Authority.create().issue(datacenter_identity("t", "api")).write(tmp_path)
    (tmp_path / "token").write_text("secret\n")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "tls.crt", tmp_path / "tls.key")
    server, app = ApiServer(), web.Application()
    app.router.add_route("*", "/{path:.*}", server.handle)
    http = TestServer(app, host="127.0.0.1")
    await http.start_server(ssl=tls)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(http.port))
    monkeypatch.setenv("POD_ID", "test")
    for module in (kubernetes_api, watching):
        monkeypatch.setattr(module, "SERVICE_ACCOUNT", tmp_path)
    yield server
    await http.close()


@pytest.fixture
async def api(server):
    client = kubernetes_api.KubernetesApi.in_cluster("a test", NAMESPACE)
    yield Api(client)
    await client.close()


CALLS = [
    (lambda api: api.get("PersistentVolumeClaim", "c"), Sent("GET", f"{CORE}/persistentvolumeclaims/c", {})),
    (lambda api: api.find("StatefulSet", "a/b=c,d=e"), Sent("GET", SETS, {"labelSelector": "a/b=c,d=e"})),
    (lambda api: api.events_about(SET), Sent("GET", f"{CORE}/events", {"fieldSelector": "involvedObject.uid=u"})),
    (
        lambda api: api.create({"kind": "Event"}),
        Sent("POST", f"{CORE}/events", MANAGED, "application/json", {"kind": "Event"}),
    ),
    (
        lambda api: api.apply(SET),
        Sent("PATCH", f"{SETS}/s", MANAGED | {"force": "true"}, "application/apply-patch+yaml", SET),
    ),
    (
        lambda api: api.apply(SET, dry_run=True),
        Sent("PATCH", f"{SETS}/s", MANAGED | {"force": "true", "dryRun": "All"}, "application/apply-patch+yaml", SET),
    ),
    (
        lambda api: api.replace_field(TOPOLOGY, "/status", {"a": None}),
        Sent(
            "PATCH",
            f"{TOPOLOGIES}/s/status",
            MANAGED,
            "application/json-patch+json",
            [
                {"op": "replace", "path": "/metadata/resourceVersion", "value": "7"},
                {"op": "add", "path": "/status", "value": {"a": None}},
            ],
        ),
    ),
    (
        lambda api: api.annotate(SET | {"kind": "Pod"}, {"a": "b"}),
        Sent(
            "PATCH",
            f"{CORE}/pods/s",
            MANAGED,
            "application/merge-patch+json",
            {"metadata": {"annotations": {"a": "b"}}},
        ),
    ),
    (
        lambda api: api.delete(SET),
        Sent(
            "DELETE",
            f"{SETS}/s",
            {},
            "application/json",
            {"preconditions": {"uid": "u"}, "propagationPolicy": "Background"},
        ),
    ),
]


@pytest.mark.parametrize(("call", "sent"), CALLS)
async def test_each_call_is_the_request_that_kubernetes_expects(server, api, call, sent):
    await asyncio.to_thread(call, api)
    assert server.sent == [sent]


async def test_an_object_that_has_gone_is_no_error_but_a_refusal_is(server, api):
    calls = [(api.get, "Pod", "p"), (api.annotate, SET, {}), (api.delete, SET), (api.served_schema,)]
    server.refusal = 404
    assert [await asyncio.to_thread(*call) for call in calls] == [None] * len(calls)
    server.refusal = 403
    for call in calls:
        with pytest.raises(ApiError, match="it says no") as refusal:
            await asyncio.to_thread(*call)
        assert refusal.value.code == 403


async def test_the_operator_logs_in_watches_its_own_objects_and_looks_at_a_topology(server):
    def has_started():
        watches = {each.path: each.query.get("labelSelector") for each in server.sent if "watch" in each.query}
        own = "app.kubernetes.io/managed-by=dasdec-operator"
        wanted = {TOPOLOGIES: None, SETS: own, f"{CORE}/pods": own}
        return wanted.items() <= watches.items() and Sent("GET", f"{TOPOLOGIES}/s", {}) in server.sent

    operator = asyncio.create_task(watching.run(OPTIONS, None))
    try:
        await until(lambda: has_started() or operator.done())
        assert not operator.done()
    finally:
        operator.cancel()
        await asyncio.wait([operator])


async def test_the_operator_says_why_it_cannot_start(server, monkeypatch):
    server.refusal = 404
    with pytest.raises(InputError, match="the cluster has no EdgeTopology CRD"):
        await watching.run(OPTIONS, None)
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST")
    with pytest.raises(InputError, match="the operator needs a pod with a service account"):
        await watching.run(OPTIONS, None)
