"""`ProbeService`: which part serves each method, and the way to a datacenter beneath."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import Message

from dasdec.node.access import Access, Context
from dasdec.node.calls.checks import child_toward
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, exhausted, parse, unreachable
from dasdec.node.handlers import Handlers
from dasdec.node.links.table import Links
from dasdec.node.probe import limits
from dasdec.node.probe.dry_runs import DryRuns
from dasdec.node.probe.traces import Traces
from dasdec.node.transport import Dialler, RawChannel
from dasdec.v1 import probe_pb2 as pb

_DESCRIPTOR = pb.DESCRIPTOR.services_by_name["ProbeService"]
SERVICE: str = _DESCRIPTOR.full_name


class ProbeServicer:
    def __init__(self, driver: Driver, links: Links, dialler: Dialler) -> None:
        self._seat = driver.core.seat
        self._links = links
        self._dialler = dialler
        self._traces = Traces(self._seat.name, links)
        self._open_traces = 0
        self._dry_runs = DryRuns(driver, links)

    def handler(self, handlers: Handlers, access: Access) -> grpc.GenericRpcHandler:
        wrap = partial(handlers.wrap, authorise=access.require_admin, counted=True)
        methods: dict[str, Any] = {"Trace": grpc.unary_stream_rpc_method_handler(wrap(self._trace, streams=True))}
        for name in set(_DESCRIPTOR.methods_by_name) - set(methods):
            methods[name] = grpc.unary_unary_rpc_method_handler(wrap(partial(self._dry_run, name), streams=False))
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def _trace(self, data: bytes, context: Context) -> None:
        request = parse(pb.TraceRequest, data)
        child = child_toward(self._seat, request.datacenter)
        if self._open_traces >= limits.MAX_TRACES:
            raise exhausted(f"{self._seat.name} has {limits.MAX_TRACES} traces open")
        self._open_traces += 1
        try:
            await (self._relay_trace(child, request, context) if child else self._traces.serve(request, context))
        finally:
            self._open_traces -= 1

    async def _relay_trace(self, child: str, request: pb.TraceRequest, context: Context) -> None:
        async with self._relay(child) as channel:
            call = channel.unary_stream(f"/{SERVICE}/Trace")(request.SerializeToString())
            # Closing the channel ends the read. Cancelling the read itself leaks native memory (grpc/grpc#43360).
            while (response := await asyncio.shield(call.read())) is not grpc.aio.EOF:
                await context.write(response)

    async def _dry_run(self, method: str, data: bytes, _: Context) -> bytes:
        request = parse(getattr(pb, f"{method}Request"), data)
        if child := child_toward(self._seat, request.datacenter):
            async with self._relay(child) as channel:
                relayed: bytes = await channel.unary_unary(f"/{SERVICE}/{method}")(request.SerializeToString())
                return relayed
        response: Message = getattr(pb, f"{method}Response")(steps=await self._dry_runs.answer(request))
        return response.SerializeToString()

    @asynccontextmanager
    async def _relay(self, child: str) -> AsyncIterator[RawChannel]:
        """A connection for this call alone, so that a trace which nobody reads takes no room from users' calls."""
        if child not in self._links.sessions:
            raise unreachable(child)
        try:
            async with self._dialler.dial(child, ping=True) as channel:
                yield channel
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                raise CallError(grpc.StatusCode.FAILED_PRECONDITION, f"{child} is too old to be probed") from None
            way = f"by way of {child}: " if error.code() is grpc.StatusCode.UNAVAILABLE else ""
            raise CallError(error.code(), f"{way}{error.details()}") from None
