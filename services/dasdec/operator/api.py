"""The operator's calls to the Kubernetes API. They block, because a pass runs in a thread of its own."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from dasdec.model.errors import InputError
from dasdec.model.spec import API_VERSION
from dasdec.operator.crd import KIND, PLURAL
from dasdec.operator.manifests import Manifest
from dasdec.operator.naming import MANAGER
from dasdec.workloads.kubernetes_api import ApiError as ApiError
from dasdec.workloads.kubernetes_api import KubernetesApi, Resource

_CORE_KINDS = ("ConfigMap", "PersistentVolumeClaim", "Service", "Secret", "Pod", "Event")
RESOURCES = {
    KIND: Resource(API_VERSION, PLURAL),
    "StatefulSet": Resource("apps/v1", "statefulsets"),
    **{kind: Resource("v1", f"{kind.lower()}s") for kind in _CORE_KINDS},
}

Result = TypeVar("Result")


async def require_crd(client: KubernetesApi) -> None:
    group = await client.get(RESOURCES[KIND].group_path)
    if not group or all(resource["kind"] != KIND for resource in group["resources"]):
        raise InputError(f"the cluster has no {KIND} CRD; run kubectl apply -f helm/dasdec/crds")


class Api:
    """Make it on the event loop, and call it from another thread."""

    def __init__(self, client: KubernetesApi) -> None:
        self._client = client
        self._loop = asyncio.get_running_loop()

    def get(self, kind: str, name: str) -> Manifest | None:
        return self._wait(self._client.get(self._client.path(RESOURCES[kind], name)))

    def find(self, kind: str, selector: str) -> list[Manifest]:
        items, _ = self._wait(self._client.list(RESOURCES[kind], labelSelector=selector))
        return [item | {"kind": kind} for item in items]

    def events_about(self, live: Manifest) -> list[Manifest]:
        selector = f"involvedObject.uid={live['metadata']['uid']}"
        events, _ = self._wait(self._client.list(RESOURCES["Event"], fieldSelector=selector))
        return events

    def create(self, manifest: Manifest) -> Manifest:
        return self._wait(self._client.create(RESOURCES[manifest["kind"]], manifest, fieldManager=MANAGER))

    def apply(self, manifest: Manifest, *, dry_run: bool = False) -> Manifest:
        params = {"fieldManager": MANAGER, "force": "true"} | ({"dryRun": "All"} if dry_run else {})
        return self._wait(self._client.patch(self._path(manifest), "application/apply-patch+yaml", manifest, **params))

    def replace_field(self, live: Manifest, pointer: str, value: object) -> Manifest:
        """Fails with 409 if the object has changed since it was read."""
        path = self._path(live) + ("/status" if pointer == "/status" else "")
        patch = [
            {"op": "replace", "path": "/metadata/resourceVersion", "value": live["metadata"]["resourceVersion"]},
            {"op": "add", "path": pointer, "value": value},
        ]
        return self._wait(self._client.patch(path, "application/json-patch+json", patch, fieldManager=MANAGER))

    def annotate(self, live: Manifest, annotations: dict[str, str]) -> None:
        resource, name = RESOURCES[live["kind"]], live["metadata"]["name"]
        self._wait(self._client.annotate(resource, name, annotations, fieldManager=MANAGER))

    def delete(self, live: Manifest) -> None:
        self._wait(self._client.delete(RESOURCES[live["kind"]], live))

    def served_schema(self) -> dict[str, Any] | None:
        """The CRD's schema, once it is published. Unlike the CRD itself, this takes no cluster-wide right to read."""
        document = self._wait(self._client.get(f"/openapi/v3/apis/{API_VERSION}"))
        schemas = document["components"]["schemas"] if document else {}
        return next((schema for name, schema in schemas.items() if name.endswith(f".{KIND}")), None)

    def _path(self, manifest: Manifest) -> str:
        return self._client.path(RESOURCES[manifest["kind"]], manifest["metadata"]["name"])

    def _wait(self, call: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(call, self._loop).result()
