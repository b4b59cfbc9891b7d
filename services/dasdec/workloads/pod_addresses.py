"""A gateway's own view of which pod has which address, so that it needs no word from a host that may be cut off."""

import asyncio
import logging
from collections.abc import Callable, Set

from dasdec.model.node_config import NodeConfig
from dasdec.model.pod_names import HOST_LABEL, TOPOLOGY_LABEL
from dasdec.protocol.messages import Endpoint
from dasdec.workloads.kubernetes_api import PODS, ApiError, KubernetesApi, Pod
from dasdec.workloads.pod_status import held_ip, is_at, proof_of
from dasdec.workloads.runner import back_off_s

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
    """It keeps its last view while the API is out of reach, since an outage there stops no pod."""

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
                self._ips = {}

    async def stop(self) -> None:
        if self._watcher:
            self._watcher.cancel()
            await asyncio.wait([self._watcher])

    async def _watch(self, selector: str) -> None:
        failures = 0
        while True:
            try:
                ips, version = {}, ""
                async for pods, version in self._api.pages(PODS, labelSelector=selector):  # noqa: B007
                    ips |= {proof_of(pod): ip for pod in pods if (ip := _own_ip(pod))}
                changed, self._ips = {proof for proof, _ in ips.items() ^ self._ips.items()}, ips
                if changed:
                    self._on_change(changed)
                async for change, pod in self._api.watch(PODS, version, labelSelector=selector):
                    failures = 0
                    self._note(proof_of(pod), "" if change == "DELETED" else _own_ip(pod))
                failures = 0
            except ApiError as error:
                failures += 1
                log.warning("cannot watch the pods that the gateway routes to: %s", error)
            await asyncio.sleep(back_off_s(max(failures, 1)))

    def _note(self, proof: str, ip: str) -> None:
        old = self._ips.pop(proof, "")
        if ip:
            self._ips[proof] = ip
        if ip != old:
            self._on_change({proof})


def _own_ip(pod: Pod) -> str:
    """A pod on its node's network shares its address with whatever else runs there."""
    return "" if pod["spec"].get("hostNetwork") else held_ip(pod)
