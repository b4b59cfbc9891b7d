"""A gateway's own view of which pod has which address, so that it needs no word from a host that may be cut off."""

import asyncio
import logging
from collections.abc import Callable, Set
from http import HTTPStatus

from dasdec.model.node_config import NodeConfig
from dasdec.model.pod_names import HOST_LABEL, TOPOLOGY_LABEL
from dasdec.protocol.messages import Endpoint
from dasdec.workloads.kubernetes_api import PODS, ApiError, KubernetesApi, Pod
from dasdec.workloads.pod_status import held_ip, is_at, proof_of
from dasdec.workloads.runner import back_off_s

WATCH_S = 3  # a watch that ends on time shows that the API still hears us, which a silent one cannot
LAPSE_S = 5.0

log = logging.getLogger(__name__)


def _selector(config: NodeConfig) -> str:
    """For the pods at this PoA's possible hosts within its site. Empty if it has nothing to route."""
    local = config.local
    reach = max((len(entry.cpu) for entry in local.classes.values() if entry.workload), default=0)
    if not (config.gateway and reach):
        return ""
    above = (host for host, level in local.ancestors.items() if level < reach and not config.is_foreign(host))
    return f"{TOPOLOGY_LABEL}={config.topology},{HOST_LABEL} in ({','.join((local.name, *above))})"


class PodAddresses:
    """Its view lapses while the API is out of reach, and requests then go through their hosts."""

    def __init__(self, api: KubernetesApi, on_change: Callable[[Set[str]], None]) -> None:
        """`on_change` is given the proofs that came, went, or now stand for another address."""
        self._api, self._on_change = api, on_change
        self._ips: dict[str, str] = {}  # by proof
        self._selector = ""
        self._watcher: asyncio.Task[None] | None = None

    def proves(self, endpoint: Endpoint) -> bool:
        return is_at(endpoint.address, self._ips.get(endpoint.proof, ""))

    def follow(self, config: NodeConfig) -> None:
        if (selector := _selector(config)) != self._selector:
            self._selector = selector
            if self._watcher:
                self._watcher.cancel()
            if selector:
                self._watcher = asyncio.create_task(self._watch(selector))
            else:
                self._replace({})

    async def stop(self) -> None:
        if self._watcher:
            self._watcher.cancel()
            await asyncio.wait([self._watcher])

    async def _watch(self, selector: str) -> None:
        loop, failures = asyncio.get_running_loop(), 0
        lapse_at = loop.time() + LAPSE_S
        while True:
            try:
                async with asyncio.timeout_at(lapse_at if self._ips else None) as lapse:
                    version = await self._list(selector)
                    while True:
                        lapse.reschedule(lapse_at := loop.time() + LAPSE_S)
                        version, failures = await self._follow(selector, version), 0
            except (ApiError, TimeoutError) as error:
                failures += 1
                if failures > 1 or not isinstance(error, ApiError) or error.code != HTTPStatus.GONE:
                    log.warning("cannot watch the pods that the gateway routes to: %s", str(error) or "no answer")
            if loop.time() + back_off_s(failures) >= lapse_at:
                self._replace({})
            await asyncio.sleep(back_off_s(failures))

    async def _list(self, selector: str) -> str:
        """Returns the version from which to watch, as the next does."""
        ips: dict[str, str] = {}
        version = ""
        async for pods, version in self._api.pages(PODS, labelSelector=selector):  # noqa: B007
            ips |= {proof_of(pod): ip for pod in pods if (ip := _own_ip(pod))}
        self._replace(ips)
        return version

    async def _follow(self, selector: str, version: str) -> str:
        options = {"labelSelector": selector, "timeoutSeconds": str(WATCH_S), "allowWatchBookmarks": "true"}
        async for change, pod in self._api.watch(PODS, version, **options):
            version = pod["metadata"]["resourceVersion"]
            if change != "BOOKMARK":
                self._note(proof_of(pod), "" if change == "DELETED" else _own_ip(pod))
        return version

    def _replace(self, ips: dict[str, str]) -> None:
        changed, self._ips = {proof for proof, _ in ips.items() ^ self._ips.items()}, ips
        if changed:
            self._on_change(changed)

    def _note(self, proof: str, ip: str) -> None:
        old = self._ips.pop(proof, "")
        if ip:
            self._ips[proof] = ip
        if ip != old:
            self._on_change({proof})


def _own_ip(pod: Pod) -> str:
    """A pod on its node's network shares its address with whatever else runs there."""
    return "" if pod["spec"].get("hostNetwork") else held_ip(pod)
