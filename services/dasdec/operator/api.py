"""The operator's calls to the Kubernetes API, in one namespace, on plain dictionaries."""

import json
from typing import Any

from kubernetes.client import ApiClient
from kubernetes.dynamic import DynamicClient
from kubernetes.dynamic.exceptions import DynamicApiError, ResourceNotFoundError

from dasdec.model.errors import InputError
from dasdec.model.spec import API_VERSION
from dasdec.operator.crd import KIND
from dasdec.operator.manifests import Manifest
from dasdec.operator.naming import MANAGER

API_VERSIONS = {
    KIND: API_VERSION,
    "StatefulSet": "apps/v1",
    **dict.fromkeys(("ConfigMap", "PersistentVolumeClaim", "Service", "Secret", "Pod", "Event"), "v1"),
}
_TIMEOUT_S = 30


class ApiError(Exception):
    """The API server said no, for the reason in the message."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


class Api:
    def __init__(self, client: ApiClient, namespace: str) -> None:
        self._client: Any = DynamicClient(client)  # type: ignore[no-untyped-call]
        self._namespace = namespace
        try:
            self._resources = {
                kind: self._client.resources.get(api_version=version, kind=kind)
                for kind, version in API_VERSIONS.items()
            }
        except ResourceNotFoundError:
            raise InputError(f"the cluster has no {KIND} CRD; run kubectl apply -f helm/dasdec/crds") from None

    def get(self, kind: str, name: str) -> Manifest | None:
        return self._read(self._path(kind, name))

    def find(self, kind: str, selector: str) -> list[Manifest]:
        return [item | {"kind": kind} for item in self._call("get", self._path(kind), label_selector=selector)["items"]]

    def events_about(self, live: Manifest) -> list[Manifest]:
        selector = f"involvedObject.uid={live['metadata']['uid']}"
        return list(self._call("get", self._path("Event"), field_selector=selector)["items"])

    def create(self, manifest: Manifest) -> Manifest:
        return self._call("post", self._path(manifest["kind"]), body=manifest, field_manager=MANAGER)

    def apply(self, manifest: Manifest, *, dry_run: bool = False) -> Manifest:
        return self._call(
            "patch",
            self._path(manifest["kind"], manifest["metadata"]["name"]),
            body=manifest,
            content_type="application/apply-patch+yaml",
            field_manager=MANAGER,
            force_conflicts=True,
            dry_run="All" if dry_run else None,
        )

    def replace_field(self, live: Manifest, pointer: str, value: object) -> Manifest:
        """Fails with 409 if the object has changed since it was read."""
        path = self._path(live["kind"], live["metadata"]["name"]) + ("/status" if pointer == "/status" else "")
        patch = [
            {"op": "replace", "path": "/metadata/resourceVersion", "value": live["metadata"]["resourceVersion"]},
            {"op": "add", "path": pointer, "value": value},
        ]
        return self._call("patch", path, body=patch, content_type="application/json-patch+json", field_manager=MANAGER)

    def annotate(self, live: Manifest, annotations: dict[str, str]) -> None:
        path, patch = self._path(live["kind"], live["metadata"]["name"]), {"metadata": {"annotations": annotations}}
        try:
            self._call("patch", path, body=patch, content_type="application/merge-patch+json", field_manager=MANAGER)
        except ApiError as error:
            if error.code != 404:
                raise

    def delete(self, live: Manifest) -> None:
        options = {"preconditions": {"uid": live["metadata"]["uid"]}, "propagationPolicy": "Background"}
        try:
            self._call("delete", self._path(live["kind"], live["metadata"]["name"]), body=options)
        except ApiError as error:
            if error.code not in (404, 409):  # gone, or replaced by another of its name
                raise

    def served_schema(self) -> dict[str, Any] | None:
        """The CRD's schema, once it is published. Unlike the CRD itself, this takes no cluster-wide right to read."""
        document = self._read(f"/openapi/v3/apis/{API_VERSION}")
        schemas = document["components"]["schemas"] if document else {}
        return next((schema for name, schema in schemas.items() if name.endswith(f".{KIND}")), None)

    def _path(self, kind: str, name: str | None = None) -> str:
        return str(self._resources[kind].path(name=name, namespace=self._namespace))

    def _read(self, path: str) -> Manifest | None:
        try:
            return self._call("get", path)
        except ApiError as error:
            if error.code != 404:
                raise
            return None

    def _call(self, method: str, path: str, **parameters: object) -> Manifest:
        try:
            answer: Manifest = self._client.request(
                method, path, serializer=lambda _, body: body, _request_timeout=_TIMEOUT_S, **parameters
            )
        except DynamicApiError as error:
            raise ApiError(error.status, _message(error)) from None
        return answer


def _message(error: DynamicApiError) -> str:
    try:
        return str(json.loads(error.body or "")["message"])
    except (ValueError, TypeError, KeyError):
        return f"{error.status} {error.reason}"
