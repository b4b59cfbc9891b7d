"""Serves Prometheus metrics for one datacenter, or for many in one process. No label holds a service's id."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Protocol

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from dasdec.node.api.watches import Watches
from dasdec.node.driver import Driver
from dasdec.node.links.table import Links
from dasdec.node.rpc.transport import cannot_listen, split_address
from dasdec.node.telemetry.metrics import Histogram, Metrics, Reading
from dasdec.protocol.messages import Cause, Data
from dasdec.wire.schema import RPCS

_SCRAPE_TIMEOUT_S = 60

FAMILIES = {
    "info": ("gauge", "Always 1. Its labels place the datacenter in its topology."),
    "serving": ("gauge", "1, unless the datacenter is waiting to restart from its store."),
    "capacity_cpu": ("gauge", "The capacity, in the topology's units of CPU."),
    "available_cpu": ("gauge", "CPU that is neither placed nor reserved. Negative while above a lowered capacity."),
    "capacity_resource": ("gauge", "The capacity in a resource besides CPU, in bytes or devices."),
    "available_resource": ("gauge", "How much of that resource is neither placed nor reserved."),
    "services": ("gauge", "Services that hold CPU here."),
    "users": ("gauge", "Users attached to this PoA."),
    "waiters": ("gauge", "This PoA's users that wait for room."),
    "feasibility_mode": ("gauge", "1 while in the paper's F-mode."),
    "draining": ("gauge", "1 while draining."),
    "stuck_services": ("gauge", "Services that a drain or a lowered capacity could not move."),
    "config_refused": ("gauge", "1 while there is a newer configuration that the datacenter has not taken."),
    "kept_aside_users": ("gauge", "Stored users that the topology cannot explain, and that are not served."),
    "store_lost": ("gauge", "1 while there is a record that the store went missing or back in time."),
    "link_up": ("gauge", "1 while the link to this neighbour is up."),
    "link_refused": ("gauge", "1 while this datacenter and that neighbour at another site disagree."),
    "watchers": ("gauge", "Open watches."),
    "control_plane_bytes": ("counter", "Bytes of frames exchanged with neighbours, with gRPC's 5-byte prefix."),
    "control_plane_messages": ("counter", "Protocol messages exchanged with neighbours."),
    "requests": ("counter", "Places and moves decided at this PoA."),
    "migrations": ("counter", "Changes of host among this PoA's users."),
    "folder_starts": ("counter", "Instances of this PoA's users that started on a folder, by what they found in it."),
    "pause_seconds": ("histogram", "How long a user's requests were held while its folder changed hands."),
    "push_downs": ("counter", "Push-downs that this datacenter started or joined."),
    "link_failures": ("counter", "Sessions with this neighbour that have ended."),
    "invalid_messages": ("counter", "Messages and frames from neighbours that were refused."),
    "restarts": ("counter", "Times that the datacenter dropped its memory and started again from its store."),
    "decision_seconds": ("histogram", "Time from a place or a move reaching this PoA to its decision."),
    "queued_calls": ("gauge", "Calls that wait here to be let into the tree."),
    "admission_window": ("gauge", "How many calls may be in the tree at once: gets, or places and moves for one PoA."),
    "queueing_seconds": ("histogram", "How long a call that had to wait here did so, before it was let in."),
    "calls_shed": ("counter", "Calls refused here because the tree was overloaded."),
    "calls_abandoned": ("counter", "Calls whose callers had gone: dropped before they began, or undone."),
    "store_commit_seconds": ("histogram", "Time to commit one group of writes."),
    "warm_instances": ("gauge", "Instances that are ready, and have no user yet."),
    "instance_starts": ("counter", "Instances given to services here: warm from the pool, or started cold."),
    "checkpoint_age_seconds": ("gauge", "The age of the oldest checkpoint among the folders that are open here."),
    "checkpoints_failing": ("gauge", "Folders here whose last checkpoint failed, or whose next is overdue."),
    "checkpoint_failures": ("counter", "Checkpoints of folders here that failed."),
    "archive_up": ("gauge", "At the root: 1 while the archive can be read and written."),
    "archive_bytes": ("gauge", "At the root: the size of the files in all checkpoints."),
    "archive_damaged_checkpoints": ("gauge", "At the root: checkpoints that are damaged or missing."),
    "folders_asleep": ("gauge", "At the root: folders that no host holds."),
    "folders_kept_aside": ("gauge", "At the root: folders that a restore or an import has replaced."),
    "folders_restored": ("counter", "At the root: folders begun again from the archive, since their host was lost."),
    "certificate_expiry_timestamp_seconds": ("gauge", "When a certificate that this datacenter depends on ends."),
    "certificate_lifetime_seconds": ("gauge", "How long that certificate lasts, from its start to its end."),
    "tunnels": ("gauge", "Connections to instances at other sites that begin here, pass or end here."),
    "tunnel_refusals": ("counter", "Tunnels that began here, and could not be opened."),
    "folder_transfers": ("counter", "Fetches and uploads of folders that this host has finished."),
    "folder_transfer_bytes": ("counter", "Bytes of blocks and listings in transfers that began or ended here."),
    "checkpoint_freeze_seconds": ("histogram", "How long an instance was frozen for a checkpoint."),
    "gateway_up": ("gauge", "1 while this PoA's HAProxy answers, and has its routes."),
    "gateway_routes": ("gauge", "Credentials that the gateway routes without asking."),
    "gateway_requests": ("counter", "Requests that the gateway has received."),
    "gateway_errors": ("counter", "Requests that the gateway refused, or that their instance did not answer."),
    "gateway_gap_seconds": ("histogram", "How long a user's first request at this PoA was held."),
}


class Exported(Protocol):
    """The parts of a `DatacenterServer` that its metrics are read from."""

    metrics: Metrics
    driver: Driver
    links: Links
    watches: Watches


def _read(server: Exported) -> Iterator[Reading]:
    local, core, metrics = server.driver.config.local, server.driver.core, server.metrics
    about = {
        "topology": server.driver.config.topology,
        "parent": local.parent or "",
        "algorithm": local.settings.algorithm,
    }
    yield "info", about, 1
    yield "serving", {}, server.driver.serving
    yield "capacity_cpu", {}, local.capacity
    yield "available_cpu", {}, core.available_cpu
    for resource, available in core.available_resources.items():
        yield "capacity_resource", {"resource": resource}, local.resources[resource]
        yield "available_resource", {"resource": resource}, available
    counts = core.service_counts()
    for service_class in local.classes:
        for state in ("placed", "reserved"):
            yield "services", {"class": service_class, "state": state}, counts.get((service_class, state), 0)
    yield "users", {}, core.user_count
    waiters = core.waiter_counts()
    for service_class in () if local.children else local.classes:
        yield "waiters", {"class": service_class}, waiters[service_class]
    yield "feasibility_mode", {}, core.in_feasibility_mode(time.monotonic())
    yield "draining", {}, core.draining
    yield "stuck_services", {}, len(core.stuck())
    yield "kept_aside_users", {}, core.aside.user_count
    yield "watchers", {}, server.watches.count
    for neighbour in server.links.neighbours:
        yield "link_up", {"neighbour": neighbour}, neighbour in server.links.sessions
        yield "link_failures", {"neighbour": neighbour}, metrics.link_failures[neighbour]
    for direction, traffic in (("sent", metrics.sent), ("received", metrics.received)):
        for rpc in RPCS:
            yield "control_plane_bytes", {"rpc": rpc, "direction": direction}, traffic.bytes[rpc]
            yield "control_plane_messages", {"rpc": rpc, "direction": direction}, traffic.messages[rpc]
    for outcome in ("placed", "kept", "rejected", "failed"):
        yield "requests", {"outcome": outcome}, metrics.requests[outcome]
    for cause in Cause:
        label = "critical" if cause is Cause.REQUEST else cause.name.lower()
        yield "migrations", {"cause": label}, metrics.migrations[cause]
    if core.context.with_state and not local.children:
        for data in (Data.NEW, Data.CURRENT, Data.RESTORED):
            yield "folder_starts", {"data": data.value}, metrics.folder_starts[data]
        yield "pause_seconds", {}, metrics.pause_s
    for role in ("started", "joined"):
        yield "push_downs", {"role": role}, core.counts[f"push_down_{role}"]
    yield "invalid_messages", {}, metrics.invalid_messages
    for reason in ("store", "bug"):
        yield "restarts", {"cause": reason}, metrics.restarts[reason]
    yield "decision_seconds", {}, metrics.decision_s
    yield "queued_calls", {}, len(core.admission_control)
    for lane, size in core.admission_control.windows().items():
        yield "admission_window", {"lane": lane}, size
    yield "queueing_seconds", {}, metrics.queueing_s
    for verb in ("place", "move", "get"):
        yield "calls_shed", {"call": verb}, core.counts[f"{verb}_shed"]
    for outcome in ("dropped", "undone"):
        yield "calls_abandoned", {"outcome": outcome}, core.counts[f"call_{outcome}"]
    yield "store_commit_seconds", {}, metrics.commit_s
    for read in metrics.readers:
        yield from read()


def _add(family: Metric, labels: dict[str, str], value: float | Histogram) -> None:
    if not isinstance(value, Histogram):
        family.add_sample(family.name + ("_total" if family.type == "counter" else ""), labels, value)
        return
    for bound, count in zip((*value.bounds, "inf"), accumulate(value.counts), strict=True):
        family.add_sample(f"{family.name}_bucket", labels | {"le": floatToGoString(bound)}, count)  # type: ignore[no-untyped-call]
    family.add_sample(f"{family.name}_count", labels, sum(value.counts))
    family.add_sample(f"{family.name}_sum", labels, value.sum)


class Exporter(Collector):
    """Make it on the servers' event loop, once they have started."""

    def __init__(self, listen: str, servers: Sequence[Exported]) -> None:
        self._servers = servers
        self._loop = asyncio.get_running_loop()
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        host, port = split_address(listen)
        try:
            self._http, _ = start_http_server(port, host, registry)
        except OSError as error:
            raise cannot_listen(listen, error) from None
        self.port = self._http.server_port

    async def close(self) -> None:
        await asyncio.to_thread(self._http.shutdown)
        self._http.server_close()

    def collect(self) -> list[Metric]:
        """Runs on the HTTP server's thread. A datacenter is read on its loop, so that its figures agree."""
        return asyncio.run_coroutine_threadsafe(self._collect(), self._loop).result(_SCRAPE_TIMEOUT_S)

    async def _collect(self) -> list[Metric]:
        families = {name: Metric(f"dasdec_{name}", text, kind) for name, (kind, text) in FAMILIES.items()}
        for server in self._servers:
            own = {"datacenter": server.driver.config.local.name, "level": str(server.driver.config.local.level)}
            for name, labels, value in _read(server):
                _add(families[name], own | labels, value)
            await asyncio.sleep(0)  # a thousand datacenters must not hold the loop for the whole scrape
        return list(families.values())
