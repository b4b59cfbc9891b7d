"""The client's calls."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable
from contextlib import aclosing
from pathlib import Path
from typing import Self, TypeVar

import grpc
from google.protobuf.duration_pb2 import Duration

from dasdec.client import errors, history, records
from dasdec.client.channel import close_channel, open_channel
from dasdec.client.folders import FolderCalls
from dasdec.client.pipeline import Pipeline
from dasdec.client.records import Allocation, DatacenterStatus, Drained, Item, Listing, Placement, State, Update
from dasdec.model.errors import InputError
from dasdec.model.names import check_service_id
from dasdec.v1 import placement_pb2 as pb
from dasdec.v1.placement_pb2_grpc import PlacementServiceStub

MAX_WAIT_FOR_ROOM_S = 3600
_REWATCH_DELAY_S = 0.2

Page = TypeVar("Page", pb.ListResponse, pb.ListDatacentersResponse, pb.ListAllocationsResponse)


class Client(FolderCalls):
    """One connection to one datacenter, which relays a call about a service to its user's PoA, wherever that is.

    Make it inside the event loop that will use it. Concurrent calls are batched, and those about one service take
    effect in the order of making. A call that an overloaded tree sheds is repeated, within a budget.

    `tls_dir` holds ca.crt, tls.crt and tls.key. `timeout_s` bounds each call but `watch` and `follow`.
    """

    def __init__(self, target: str, *, tls_dir: str | Path | None = None, timeout_s: float = 30.0) -> None:
        self._channel = open_channel(target, None if tls_dir is None else Path(tls_dir))
        super().__init__(self._channel, target, timeout_s)
        self._stub = PlacementServiceStub(self._channel)
        self._pipeline = Pipeline(self._stub.Execute, target)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._pipeline.close()
        await close_channel(self._channel)

    async def place(
        self,
        service: str,
        *,
        poa: str,
        service_class: str,
        version: int = 0,
        pinned: bool = False,
        wait_for_room_s: float = 0.0,
    ) -> Placement:
        """Attach a user, or move one who is elsewhere. A rejection is returned, with no `datacenter`, not raised."""
        check_service_id(service)
        request = pb.PlaceRequest(
            service=service,
            poa=poa,
            service_class=service_class,
            version=version,
            pinned=pinned,
            wait_for_room=_wait(wait_for_room_s),
        )
        return await self._decide(pb.Command(place=request), wait_for_room_s, changes=service)

    async def move(
        self,
        service: str,
        *,
        poa: str,
        from_poa: str = "",
        service_class: str = "",
        version: int = 0,
        wait_for_room_s: float = 0.0,
    ) -> Placement:
        """Hand a user over to `poa`. With its class given, it is placed even if its old PoA is cut off."""
        check_service_id(service)
        request = pb.MoveRequest(
            service=service,
            poa=poa,
            from_poa=from_poa,
            service_class=service_class,
            version=version,
            wait_for_room=_wait(wait_for_room_s),
        )
        return await self._decide(pb.Command(move=request), wait_for_room_s, changes=service)

    async def release(self, service: str, *, poa: str = "", version: int = 0) -> bool:
        """Detach a user and free its service. False if there was no such user."""
        check_service_id(service)
        command = pb.Command(release=pb.ReleaseRequest(service=service, poa=poa, version=version))
        return (await self._pipeline.execute(command, self._timeout_s, changes=service)).released

    async def renew(self, service: str, *, poa: str = "") -> Placement:
        """Extend a user's lease."""
        check_service_id(service)
        return await self._decide(pb.Command(renew=pb.RenewRequest(service=service, poa=poa)))

    async def get(self, service: str, *, poa: str = "") -> Placement:
        check_service_id(service)
        return await self._decide(pb.Command(get=pb.GetRequest(service=service, poa=poa)))

    async def explain(self, service: str) -> history.Explanation:
        """Where a service is, where it was and why it moved."""
        check_service_id(service)
        try:
            response = await self._stub.Explain(pb.ExplainRequest(service=service), timeout=self._timeout_s)
        except grpc.aio.AioRpcError as error:
            raise errors.from_rpc(error, self.target) from None
        return history.explanation(response)

    async def placements(self, subtree: str = "") -> Listing[Placement]:
        call = self._stub.List(pb.ListRequest(subtree=subtree), timeout=self._timeout_s)
        return await self._collect(call, lambda page: map(records.placement, page.placements))

    async def watch(self, subtree: str = "", *, service: str = "") -> AsyncGenerator[Update, None]:
        """Each PoA's users, and then their changes. It raises UnavailableError if the target itself goes."""
        call = self._stub.Watch(pb.WatchRequest(subtree=subtree, service=service))
        try:
            async for response in call:
                for update in response.updates:
                    yield records.update(update)
        except grpc.aio.AioRpcError as error:
            raise errors.from_rpc(error, self.target) from None
        finally:
            call.cancel()
        raise errors.from_status(grpc.StatusCode.UNAVAILABLE, f"{self.target} is shutting down")

    async def follow(
        self, service: str, subtree: str = "", *, on_outage: Callable[[str], object] | None = None
    ) -> AsyncGenerator[Placement, None]:
        """One service's placements in order, from PoA to PoA. Once begun, it outlasts a restart of the target.

        `on_outage` is told what went wrong, once each time that the target is lost.
        """
        check_service_id(service)
        latest: Placement | None = None
        begun = watching = False
        while True:
            try:
                async with aclosing(self.watch(subtree, service=service)) as updates:
                    async for update in updates:
                        begun = watching = True
                        for placement in update.placements or await self._missed_release(update, latest):
                            if _is_news(placement, latest):
                                latest = placement
                                yield placement
            except errors.UnavailableError as error:
                if not begun:
                    raise
                if watching and on_outage:
                    on_outage(str(error))
                watching = False
                await asyncio.sleep(_REWATCH_DELAY_S)

    async def datacenter(self, name: str = "") -> DatacenterStatus:
        """By default, the target."""
        try:
            response = await self._stub.GetDatacenter(pb.GetDatacenterRequest(datacenter=name), timeout=self._timeout_s)
        except grpc.aio.AioRpcError as error:
            raise errors.from_rpc(error, self.target) from None
        return records.datacenter_status(response.datacenter)

    async def datacenters(self, subtree: str = "") -> Listing[DatacenterStatus]:
        call = self._stub.ListDatacenters(pb.ListDatacentersRequest(subtree=subtree), timeout=self._timeout_s)
        return await self._collect(call, lambda page: map(records.datacenter_status, page.datacenters))

    async def allocations(self, subtree: str = "") -> Listing[Allocation]:
        call = self._stub.ListAllocations(pb.ListAllocationsRequest(subtree=subtree), timeout=self._timeout_s)
        return await self._collect(call, lambda page: map(records.allocation, page.allocations))

    async def drain(self, datacenter: str, *, cancel: bool = False) -> Drained:
        """Returns when every service that can leave has left. The drain stays in force until it is cancelled."""
        try:
            request = pb.DrainRequest(datacenter=datacenter, cancel=cancel)
            response = await self._stub.Drain(request, timeout=self._timeout_s)
        except grpc.aio.AioRpcError as error:
            raise errors.from_rpc(error, self.target) from None
        return Drained(records.datacenter_status(response.datacenter), tuple(map(records.allocation, response.stuck)))

    async def discard(self, datacenter: str = "") -> int:
        """Deletes for good the stored users that one datacenter keeps aside, and returns their number."""
        try:
            response = await self._stub.Discard(pb.DiscardRequest(datacenter=datacenter), timeout=self._timeout_s)
        except grpc.aio.AioRpcError as error:
            raise errors.from_rpc(error, self.target) from None
        return response.users

    async def _missed_release(self, update: Update, latest: Placement | None) -> list[Placement]:
        """A PoA that comes back without the user does not say whether it moved or left."""
        if update.reset and latest and latest.attached and latest.poa == update.poa:
            try:
                await self.get(latest.service)
            except errors.NotFoundError:
                who = latest.service, latest.poa, latest.service_class, latest.version, latest.pinned
                return [Placement(*who, State.RELEASED, datacenter=None, endpoint=None, reason="", refusals=())]
        return []

    async def _decide(self, command: pb.Command, wait_s: float = 0.0, changes: str = "") -> Placement:
        return records.placement((await self._pipeline.execute(command, self._timeout_s + wait_s, changes)).placement)

    async def _collect(self, call: AsyncIterable[Page], items_of: Callable[[Page], Iterable[Item]]) -> Listing[Item]:
        listing = Listing[Item]([], [])
        try:
            async for page in call:
                listing.items.extend(items_of(page))
                listing.unreachable.extend(page.unreachable)
                listing.withheld.extend(getattr(page, "withheld", ()))
        except grpc.aio.AioRpcError as error:
            raise errors.from_rpc(error, self.target) from None
        return listing


def _wait(seconds: float) -> Duration | None:
    if not seconds:
        return None
    if not 0 < seconds <= MAX_WAIT_FOR_ROOM_S:
        raise InputError(f"the wait for room must be from 0 to {MAX_WAIT_FOR_ROOM_S} seconds, not {seconds:g}")
    return Duration(seconds=int(seconds), nanos=int(seconds % 1 * 1e9))


def _is_news(placement: Placement, latest: Placement | None) -> bool:
    """The old PoA's last words may come after the new PoA's first, and a reset repeats what is known."""
    if placement.state is State.MOVED or placement == latest:
        return False
    return latest is None or placement.version >= latest.version
