"""What a datacenter tells its owner: its status, its allocations, its users, and how a drain ended."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import aclosing
from itertools import islice
from time import monotonic
from typing import Any

from grpc import StatusCode

from dasdec.model.local_config import LocalConfig
from dasdec.node import limits
from dasdec.node.api.branch import Branch
from dasdec.node.api.checks import child_toward
from dasdec.node.api.funnel import ITEMS_A_PART, Funnel
from dasdec.node.api.records import placement
from dasdec.node.api.watches import Watches
from dasdec.node.config_status import ConfigStatus
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError
from dasdec.node.lazy_runs import LazyRuns
from dasdec.node.links.sites.handshake import SiteHandshake
from dasdec.node.links.table import Links
from dasdec.node.security.access import Context
from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Request
from dasdec.v1 import placement_pb2 as pb

_DRAIN_POLL_S = 0.02
_MAX_LACKS_LISTED = 16
_MAX_LOSSES_LISTED = 16


class Survey:
    def __init__(
        self,
        driver: Driver,
        links: Links,
        branches: Mapping[str, Branch],
        watches: Watches,
        metrics: Metrics,
        config_status: ConfigStatus,
        handshake: SiteHandshake,
        runs: LazyRuns,
    ) -> None:
        self._driver = driver
        self._links = links
        self._branches = branches
        self._watches = watches
        self._metrics = metrics
        self.config_status = config_status
        self._handshake = handshake
        self._runs = runs

    @property
    def _local(self) -> LocalConfig:
        return self._driver.config.local

    async def get_datacenter(self, request: pb.GetDatacenterRequest, _: Context) -> bytes:
        if child := child_toward(self._local, request.datacenter):
            return await self._branches[child].call("GetDatacenter", request)
        return pb.GetDatacenterResponse(datacenter=self._status(self._driver.stored())).SerializeToString()

    async def list_users(self, request: pb.ListRequest, context: Context) -> None:
        await self._list("List", request, context, "placements", lambda core: map(placement, list(core.statuses())))

    async def list_datacenters(self, request: pb.ListDatacentersRequest, context: Context) -> None:
        await self._list("ListDatacenters", request, context, "datacenters", lambda core: [self._status(core)])

    async def list_allocations(self, request: pb.ListAllocationsRequest, context: Context) -> None:
        def own(core: Datacenter) -> Iterable[pb.Allocation]:
            return (self._allocation(*copy) for copy in list(core.copies()))

        await self._list("ListAllocations", request, context, "allocations", own)

    async def drain(self, request: pb.DrainRequest, _: Context) -> bytes:
        if child := child_toward(self._local, request.datacenter):
            return await self._branches[child].call("Drain", request)
        self._driver.apply(Datacenter.drain, not request.cancel)
        core = self._driver.stored()
        while not request.cancel and core.draining and self._is_emptying(core):
            await asyncio.sleep(_DRAIN_POLL_S)
            core = self._driver.stored()
        if not (request.cancel or core.draining):
            raise CallError(StatusCode.ABORTED, f"the drain of {self._local.name} was cancelled")
        stuck = [self._allocation(service, False) for service in core.stuck()[: limits.MAX_STUCK_LISTED]]
        return pb.DrainResponse(datacenter=self._status(core), stuck=stuck).SerializeToString()

    async def discard(self, request: pb.DiscardRequest, _: Context) -> bytes:
        if child := child_toward(self._local, request.datacenter):
            return await self._branches[child].call("Discard", request)
        return pb.DiscardResponse(users=self._driver.discard()).SerializeToString()

    def _is_emptying(self, core: Datacenter) -> bool:
        """An old instance serves until its successor is ready, and its service may yet come back to it.

        A folder is needed until another host or the archive has it. That of a stuck service stays with the service.
        """
        may_leave = len(core.stuck()) < sum(core.service_counts().values())
        has_folders = core.custody.saving.is_needed and not core.stuck()
        return may_leave or has_folders or core.workloads.any_lingers or self._runs.is_winding_down()

    async def _list(
        self, method: str, request: Any, context: Context, field: str, own: Callable[[Datacenter], Iterable[Any]]
    ) -> None:
        funnel, response = Funnel(context), getattr(pb, f"{method}Response")

        async def put_own(items: Iterable[Any]) -> None:
            items = iter(items)
            while part := list(islice(items, ITEMS_A_PART)):
                await funnel.put(response(**{field: part}).SerializeToString())

        async def put_branch(branch: Branch, asked: Any) -> None:
            try:
                async with aclosing(branch.stream(method, asked)) as parts:
                    async for part in parts:
                        await funnel.put(part)
            except CallError as error:
                gap = response(unreachable=[branch.child])
                if error.code is StatusCode.PERMISSION_DENIED and hasattr(gap, "withheld"):
                    gap.withheld.append(branch.child)  # another site may keep its figures to itself
                elif error.code is not StatusCode.UNAVAILABLE:
                    raise
                await funnel.put(gap.SerializeToString())

        if child := child_toward(self._local, request.subtree):
            await funnel.run([put_branch(self._branches[child], request)])
        else:
            here = put_own(own(self._driver.stored()))
            await funnel.run([here, *(put_branch(branch, type(request)()) for branch in self._branches.values())])

    def _allocation(self, request: Request, reserved: bool) -> pb.Allocation:
        return pb.Allocation(
            datacenter=self._local.name,
            service=request.service,
            poa=request.poa,
            service_class=request.service_class,
            cpu=self._local.classes[request.service_class].cpu[self._local.level],
            reserved=reserved,
            branch=self._foreign_branch(request.poa),
        )

    def _foreign_branch(self, poa: str) -> str:
        config, branch, name = self._driver.config, "", poa
        while config.is_foreign(name) and name in config.local.parents:
            branch, name = name, config.local.parents[name]
        return branch

    def _status(self, core: Datacenter) -> pb.Datacenter:
        local, counts, sent = self._local, core.service_counts(), self._metrics.sent
        return pb.Datacenter(
            name=local.name,
            parent=local.parent or "",
            level=local.level,
            topology=self._driver.config.topology,
            capacity_cpu=local.capacity,
            available_cpu=core.available_cpu,
            capacity_resources={name: local.resources[name] for name in core.available_resources},
            available_resources=core.available_resources,
            placed={name: counts.get((name, "placed"), 0) for name in local.classes},
            reserved=sum(counts.get((name, "reserved"), 0) for name in local.classes),
            users=core.user_count,
            config_digest=self.config_status.digest,
            refused_digest=self.config_status.refused_digest,
            refusal=self.config_status.refusal,
            kept_aside=core.aside.user_count,
            topology_lacks=core.aside.missing[:_MAX_LACKS_LISTED],
            store_losses=self._links.witness.losses()[-_MAX_LOSSES_LISTED:],
            keeps_folders=core.custody.saving.is_needed,
            draining=core.draining,
            stuck=len(core.stuck()),
            feasibility_mode=core.in_feasibility_mode(monotonic()),
            links=map(self._link_status, self._links.neighbours),
            site=self._driver.config.site or "",
            link_refusals=self._handshake.refusals(),
            idle=self._driver.idle,
            revision=self._watches.revision,
            sent=pb.Traffic(
                messages=sent.frames, wire_bytes=sum(sent.bytes.values()), paper_bits=self._metrics.paper_bits
            ),
        )

    def _link_status(self, neighbour: str) -> pb.LinkStatus:
        session, config = self._links.sessions.get(neighbour), self._driver.config
        site = config.sites[neighbour] if config.is_foreign(neighbour) else ""
        if session is None:
            return pb.LinkStatus(neighbour=neighbour, site=site)
        return pb.LinkStatus(neighbour=neighbour, site=site, up=True, sent=session.sent, received=session.received)
