"""The client of the Kubernetes API, for a datacenter's pods and for the operator: one namespace, plain dictionaries.

Its calls are made with aiohttp, as kopf makes its own. The official client's generated models would cost every
datacenter about 150 MB more.
"""

import asyncio
import json
import os
import ssl
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import aiohttp

from dasdec.model.errors import InputError

Manifest = dict[str, Any]
Pod = Manifest

SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
MAX_CONNECTIONS = 8
CALL_TIMEOUT_S = 30
WATCH_S = 240
PAGE_SIZE = 100
MAX_RETRY_AFTER_S = 60

_JSON = "application/json"


class ApiError(Exception):
    """`code` is the HTTP status, or 0 if there was no answer."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


def join_address(host: str, port: int | str) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Resource(NamedTuple):
    api_version: str
    plural: str

    @property
    def group_path(self) -> str:
        return f"/apis/{self.api_version}" if "/" in self.api_version else f"/api/{self.api_version}"


PODS = Resource("v1", "pods")


class KubernetesApi:
    def __init__(self, server: str, namespace: str, tls: ssl.SSLContext, token_file: Path) -> None:
        self.server = server
        self._namespace = namespace
        self._tls = tls
        self._token_file = token_file
        self._session: aiohttp.ClientSession | None = None
        self._quiet_until = 0.0  # a server that asks one call to come back later is spared the others too

    @classmethod
    def in_cluster(cls, purpose: str, namespace: str | None) -> Self:
        """With no `namespace`, it works in the pod's own. `purpose` is for the error that it raises outside a pod."""
        try:
            server = join_address(os.environ["KUBERNETES_SERVICE_HOST"], os.environ["KUBERNETES_SERVICE_PORT"])
            namespace = namespace or (SERVICE_ACCOUNT / "namespace").read_text().strip()
            tls = ssl.create_default_context(cadata=(SERVICE_ACCOUNT / "ca.crt").read_text())
        except (KeyError, OSError) as error:
            missing = error.filename if isinstance(error, OSError) else error.args[0]
            raise InputError(f"{purpose} needs a pod with a service account, but there is no {missing}") from None
        return cls(f"https://{server}", namespace, tls, SERVICE_ACCOUNT / "token")

    def token(self) -> str:
        """Read anew each time, because the kubelet rotates it."""
        return self._token_file.read_text().strip()

    def path(self, resource: Resource, *names: str) -> str:
        """Of a collection, of one object in it, or of that object's subresource."""
        return "/".join((resource.group_path, "namespaces", self._namespace, resource.plural, *names))

    async def get(self, path: str) -> Manifest | None:
        try:
            return await self._json("GET", path)
        except ApiError as error:
            if error.code != 404:
                raise
            return None

    async def pages(self, resource: Resource, **params: str) -> AsyncIterator[tuple[Sequence[Manifest], str]]:
        """As `list`, a few objects at a time, for a caller that keeps little of each."""
        params |= {"limit": str(PAGE_SIZE)}
        while True:
            listing = await self._json("GET", self.path(resource), params)
            yield listing["items"], listing["metadata"]["resourceVersion"]
            if not (rest := listing["metadata"].get("continue")):
                return
            params["continue"] = rest

    async def list(self, resource: Resource, **params: str) -> tuple[list[Manifest], str]:
        """The objects, and the version from which to watch."""
        listing = await self._json("GET", self.path(resource), params)
        return listing["items"], listing["metadata"]["resourceVersion"]

    async def watch(self, resource: Resource, version: str, **params: str) -> AsyncIterator[tuple[str, Manifest]]:
        """Each change since that version, as ADDED, MODIFIED or DELETED and the object, by default for minutes."""
        params = {"resourceVersion": version, "watch": "1", "timeoutSeconds": str(WATCH_S)} | params
        async with self._call("GET", self.path(resource), params, silence_s=WATCH_S + CALL_TIMEOUT_S) as response:
            async for line in response.content:
                event = json.loads(line)
                if event["type"] == "ERROR":
                    raise ApiError(event["object"].get("code", 0), event["object"].get("message", ""))
                yield event["type"], event["object"]

    async def create(self, resource: Resource, manifest: Manifest, **params: str) -> Manifest:
        return await self._json("POST", self.path(resource), params, manifest)

    async def patch(self, path: str, media_type: str, body: object, **params: str) -> Manifest:
        return await self._json("PATCH", path, params, body, media_type)

    async def annotate(self, resource: Resource, name: str, annotations: Mapping[str, str], **params: str) -> None:
        """Does nothing if the object has gone."""
        patch = {"metadata": {"annotations": annotations}}
        try:
            await self.patch(self.path(resource, name), "application/merge-patch+json", patch, **params)
        except ApiError as error:
            if error.code != 404:
                raise

    async def delete(self, resource: Resource, live: Manifest) -> None:
        """Deletes this very object, never a later one of the same name."""
        options = {"preconditions": {"uid": live["metadata"]["uid"]}, "propagationPolicy": "Background"}
        try:
            await self._json("DELETE", self.path(resource, live["metadata"]["name"]), body=options)
        except ApiError as error:
            if error.code not in (404, 409):  # gone, or replaced by another of its name
                raise

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    async def _json(
        self,
        method: str,
        path: str,
        params: Mapping[str, str] | None = None,
        body: object = None,
        media_type: str = _JSON,
    ) -> Manifest:
        async with self._call(method, path, params, body, media_type) as response:
            answer: Manifest = json.loads(await response.read())
        return answer

    @asynccontextmanager
    async def _call(
        self,
        method: str,
        path: str,
        params: Mapping[str, str] | None = None,
        body: object = None,
        media_type: str = _JSON,
        silence_s: float = CALL_TIMEOUT_S,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        while (quiet_s := self._quiet_until - time.monotonic()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(quiet_s)
        if self._session is None:
            connector = aiohttp.TCPConnector(ssl=self._tls, limit=MAX_CONNECTIONS)
            self._session = aiohttp.ClientSession(connector=connector, read_bufsize=2**21)  # an event is one line
        timeout = aiohttp.ClientTimeout(sock_connect=CALL_TIMEOUT_S, sock_read=silence_s)
        try:
            headers = {"Authorization": f"Bearer {self.token()}", "Accept": _JSON, "Content-Type": media_type}
            async with self._session.request(
                method, self.server + path, params=params, json=body, headers=headers, timeout=timeout
            ) as response:
                if not response.ok:
                    if (seconds := response.headers.get("Retry-After", "")).isdecimal():
                        later = time.monotonic() + min(int(seconds), MAX_RETRY_AFTER_S)
                        self._quiet_until = max(self._quiet_until, later)
                    is_status = response.content_type == _JSON
                    message = (await response.json()).get("message") if is_status else None
                    raise ApiError(response.status, message or f"HTTP {response.status} {response.reason}")
                yield response
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise ApiError(0, f"the Kubernetes API did not answer: {str(error) or type(error).__name__}") from error
