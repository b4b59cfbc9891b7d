"""Relays calls to one child. Its connection opens with the first call, and goes when the child's link does."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager
from itertools import count

import grpc
from google.protobuf.message import DecodeError, Message

from dasdec.node.calls.outbox import Outbox
from dasdec.node.calls.records import Reply, failure
from dasdec.node.errors import CallError, unreachable
from dasdec.node.links.session import Stream
from dasdec.node.links.table import Links
from dasdec.node.transport import BROKEN_STREAM, Dialler, RawChannel
from dasdec.v1 import placement_pb2 as pb

SERVICE = "dasdec.v1.PlacementService"

# Any other code speaks of the connection, and not of the call.
_ANSWERS = {grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.StatusCode.PERMISSION_DENIED}


class Branch:
    def __init__(self, child: str, links: Links, dialler: Dialler) -> None:
        self.child = child
        self._links = links
        self._dialler = dialler
        self._channel: RawChannel | None = None
        self._closing: set[asyncio.Task[None]] = set()
        self._tags = count(1)
        self._replies: dict[int, Reply] = {}
        self._outbox: Outbox | None = None
        self._pipeline: asyncio.Task[None] | None = None

    def execute(self, command: pb.Command, reply: Reply) -> None:
        """Every caller's commands share one stream, which keeps them in order."""
        if self._outbox is None:
            if self.child not in self._links.sessions:
                reply(failure(unreachable(self.child)))
                return
            self._outbox = Outbox(pb.ExecuteRequest, "commands")
            self._pipeline = asyncio.create_task(self._run_pipeline(self._outbox))
        tag = next(self._tags)
        self._replies[tag] = reply
        self._outbox.add(command, tag)

    async def call(self, method: str, request: Message) -> bytes:
        with self._translating():
            response: bytes = await self._connect().unary_unary(f"/{SERVICE}/{method}")(request.SerializeToString())
        return response

    async def stream(self, method: str, request: Message) -> AsyncGenerator[bytes, None]:
        call = self._connect().unary_stream(f"/{SERVICE}/{method}")(request.SerializeToString())
        try:
            with self._translating():
                # Cancelling the call ends the read. Cancelling the read itself leaks native memory (grpc/grpc#43360).
                while (response := await asyncio.shield(call.read())) is not grpc.aio.EOF:
                    yield response
        finally:
            call.cancel()

    async def wait_until_linked(self) -> None:
        await self._links.wait_until_up(self.child)

    def disconnect(self) -> None:
        """The link's pings speak for this connection too, so calls to a frozen child end when its link does."""
        if channel := self._channel:
            self._channel = None
            self._closing.add(closing := asyncio.create_task(channel.close()))
            closing.add_done_callback(self._closing.discard)
        if self._pipeline:
            self._pipeline.cancel()
        self._fail_commands(unreachable(self.child))

    async def disconnected(self) -> None:
        await asyncio.gather(*self._closing)

    def _connect(self) -> RawChannel:
        if self.child not in self._links.sessions:
            raise unreachable(self.child)
        self._channel = self._channel or self._dialler.dial(self.child, ping=False)
        return self._channel

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except grpc.aio.AioRpcError as error:
            if error.code() in _ANSWERS:
                raise CallError(error.code(), error.details() or "") from None
            raise CallError(grpc.StatusCode.UNAVAILABLE, f"by way of {self.child}: {error.details()}") from None
        except (*BROKEN_STREAM, DecodeError):
            raise unreachable(self.child) from None
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task is None or task.cancelling():
                raise
            raise unreachable(self.child) from None  # gRPC raises this in whoever reads a channel that was closed

    async def _run_pipeline(self, outbox: Outbox) -> None:
        call = self._connect().stream_stream(f"/{SERVICE}/Execute")()
        writer = asyncio.create_task(_write(outbox, call))
        try:
            with self._translating():
                while (data := await call.read()) is not grpc.aio.EOF:
                    for result in pb.ExecuteResponse.FromString(data).results:
                        if reply := self._replies.pop(result.tag, None):
                            reply(result)
            raise unreachable(self.child)
        except CallError as error:
            self._fail_commands(error)
        finally:
            writer.cancel()
            call.cancel()

    def _fail_commands(self, error: CallError) -> None:
        replies, self._replies, self._outbox, self._pipeline = self._replies, {}, None, None
        for reply in replies.values():
            reply(failure(error))


async def _write(outbox: Outbox, call: Stream) -> None:
    try:
        await outbox.write_to(call)
    except BROKEN_STREAM:
        return  # the reader learns why
