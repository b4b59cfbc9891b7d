"""Calls that travel along the tree hop by hop, on the links' bulk connections. So they cross sites and NAT."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress
from typing import Any

import grpc

from dasdec.node import limits
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, invalid, quote
from dasdec.node.links.table import Links
from dasdec.node.relay.bulk_channel import BulkChannel
from dasdec.node.relay.call import RelayedCall
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.rpc.transport import read_to_the_end
from dasdec.node.security.access import Context
from dasdec.node.security.relayed import RelayedContext


class NoWayError(Exception):
    """The call was not made."""


class Hops:
    def __init__(self, driver: Driver, links: Links, downlinks: Downlinks, bulk_channel: BulkChannel) -> None:
        self._driver = driver
        self._links = links
        self._downlinks = downlinks
        self._bulk_channel = bulk_channel

    def way_to(self, datacenter: str) -> str | None:
        """The neighbour that leads there. Any name that is not beneath lies beyond the parent."""
        local = self._driver.core.local
        return local.routes.get(datacenter, local.parent)

    def open(self, method: str, to: str, first_request: bytes, caller: str = "") -> RelayedCall:
        """Raises NoWayError. A call never goes back to the neighbour that it came from."""
        local, onward = self._driver.core.local, self.way_to(to)
        if not onward or onward == caller:
            raise NoWayError(f"{local.name} knows no way to {quote(to)}")
        if onward not in self._links.sessions:
            raise NoWayError(f"the link between {local.name} and {onward} is down")
        try:
            if onward == local.parent:
                return self._bulk_channel.open(method, first_request)
            return self._downlinks.open(onward, method, first_request, bulk=True)
        except CallError as error:
            raise NoWayError(str(error)) from None

    def method(
        self,
        take: Callable[[str, Context], Coroutine[Any, Any, None]],
        handlers: Handlers,
        child_of: Callable[[Context], str],
    ) -> "grpc.RpcMethodHandler[bytes, bytes]":
        """`take` is given the neighbour that calls. The call ends with their session, which a revocation ends."""

        def caller_of(context: Context) -> str:
            return self._driver.core.local.parent or "" if isinstance(context, RelayedContext) else child_of(context)

        async def serve(_: object, context: Context) -> None:
            if session := self._links.sessions.get(caller := caller_of(context)):
                await until_one_ends(take(caller, context), session.ended())

        return grpc.stream_stream_rpc_method_handler(handlers.wrap(serve, caller_of, streams=True))


async def pass_on(context: Context, call: RelayedCall) -> None:
    """Joins a call that came in to the one that goes on, until either ends."""

    async def requests() -> None:
        while (data := await read_to_the_end(context)) is not None:
            await call.write(data)

    async def responses() -> None:
        while (data := await call.read()) is not None:
            await context.write(data)

    with closing(call):
        await until_one_ends(requests(), responses())


async def first_request(context: Context) -> bytes:
    with suppress(TimeoutError):
        async with asyncio.timeout(limits.HANDSHAKE_TIMEOUT_S):
            if (data := await read_to_the_end(context)) is not None:
                return data
    raise invalid("the call must begin with a request that says where it goes")


async def answer_last(context: Context, response: bytes) -> None:
    """The caller ends the call. A status that met one of its writes would hide the response."""
    await context.write(response)
    with suppress(TimeoutError):
        async with asyncio.timeout(limits.HANDSHAKE_TIMEOUT_S):
            while await read_to_the_end(context) is not None:
                pass


async def until_one_ends(*jobs: Coroutine[Any, Any, object]) -> None:
    """Cancels the others, and raises that one's error."""
    tasks = list(map(asyncio.create_task, jobs))
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        errors = [task.exception() for task in tasks if not task.cancel() and not task.cancelled()]
    for error in filter(None, errors):
        await asyncio.wait(tasks)  # whoever handles it may read the socket that one of them was reading
        raise error
