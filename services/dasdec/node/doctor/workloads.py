"""The path to workloads, each leg tried from where traffic takes it. Trying is connecting, and nothing is sent."""

import asyncio
import ipaddress
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress

from dasdec.doctor.faults import Fault, Finding
from dasdec.doctor.sockets import STEP_TIMEOUT_S, Peer, describe, knock
from dasdec.model.local_config import ServiceClass
from dasdec.node.doctor.target import Target
from dasdec.node.errors import CallError
from dasdec.protocol.messages import RunState, State

_TRIED = 3  # of a class on a host. One that answers shows that there is a path

_Endpoints = dict[tuple[str, str], list[str]]  # by host and class


async def check(target: Target) -> list[Finding]:
    local = target.config.local
    if not (target.driver.serving and any(entry.workload for entry in local.classes.values())):
        return []
    endpoints: _Endpoints = {}
    for host, service_class, endpoint in _in_use(target):
        sample = endpoints.setdefault((host, service_class), [])
        if len(sample) < _TRIED and _speaks_tcp(local.classes.get(service_class)) and _peer(endpoint):
            sample.append(endpoint)
    near = (_try(target, *key, sample) for key, sample in endpoints.items() if sample)
    tried = await asyncio.gather(*near, _try_tunnels(target))
    return [*_check_setup(target), *filter(None, tried)]


def _check_setup(target: Target) -> Iterator[Finding]:
    name, local = target.name, target.config.local
    hosted = [
        entry.name
        for entry in local.classes.values()
        if entry.workload and local.level < len(entry.cpu) and entry.cpu[local.level] <= local.capacity
    ]
    if hosted and not target.runs_workloads:
        yield Fault.WORKLOADS_NOT_RUN.at(name, f"{name} may host {', '.join(hosted)}, and does not run workloads")
    if target.gateway and not target.gateway.is_up:
        yield Fault.GATEWAY_DOWN.at(name, f"the gateway of {name} takes no traffic: its HAProxy does not answer")


def _in_use(target: Target) -> Iterator[tuple[str, str, str]]:
    """The host, class and endpoint of the instances here, and of those elsewhere at this site that serve its users."""
    core, name = target.driver.core, target.name
    for run in core.workloads.runs.values():
        if run.request and run.state is RunState.READY:
            yield name, run.row.service_class, run.detail
    for status in core.statuses():
        # In any other state the endpoint may be an earlier host's.
        if status.state is State.READY and status.host != name and not target.config.is_foreign(status.host):
            yield status.host, status.request.service_class, status.endpoint


async def _try(target: Target, host: str, service_class: str, endpoints: Iterable[str]) -> Finding | None:
    peers = {endpoint: peer for endpoint in endpoints if (peer := _peer(endpoint))}
    errors = dict(zip(peers, await asyncio.gather(*map(knock, peers.values())), strict=True))
    if all(errors.values()):
        for _, _, endpoint in _in_use(target):  # one that has been stopped meanwhile shows nothing
            if error := errors.get(endpoint):
                instances = f"the instances of {service_class} on {host}, such as {endpoint}"
                message = f"{target.name} cannot connect to {instances}: {describe(error)}"
                return Fault.WORKLOAD_UNREACHABLE.at(target.name, message, host=host)
    return None


async def _try_tunnels(target: Target) -> Finding | None:
    """From a PoA to the highest host at another site, which is by way of all the others. It needs no user."""
    config, name = target.config, target.name
    local = config.local
    reach = max(len(entry.cpu) for entry in local.classes.values() if entry.workload)
    hosts = [host for host, level in local.ancestors.items() if level < reach and config.is_foreign(host)]
    if not hosts or name not in local.poa_set:
        return None
    try:
        async with asyncio.timeout(2 * STEP_TIMEOUT_S):  # a hop that cannot connect says so after one step
            await target.tunnels.check(hosts[-1])
    except (CallError, TimeoutError) as error:
        message = f"{name} cannot open a tunnel to the workloads of {hosts[-1]}: {str(error) or 'no answer came'}"
        return Fault.NO_PATH_BETWEEN_SITES.at(name, message)
    return None


def _speaks_tcp(entry: ServiceClass | None) -> bool:
    """A pod's endpoint is the first port of its first container."""
    with suppress(LookupError, TypeError):
        if entry and entry.workload:
            return bool(entry.workload["template"]["spec"]["containers"][0]["ports"][0]["protocol"] == "TCP")
    return True


def _peer(endpoint: str) -> Peer | None:
    """None unless it is an address and a port. It may be another datacenter's text."""
    host, _, port = endpoint.rpartition(":")
    with suppress(ValueError):
        ip = ipaddress.ip_address(host.strip("[]"))
        if 0 < int(port) < 2**16:
            return Peer(socket.AF_INET6 if ip.version == 6 else socket.AF_INET, (str(ip), int(port)))
    return None
