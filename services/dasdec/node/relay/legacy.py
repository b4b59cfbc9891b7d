"""Calls to a child of an older release, which does not listen for them. Its parent has to dial it."""

import asyncio
from contextlib import suppress
from typing import Any

import grpc

from dasdec.node import addressee
from dasdec.node.errors import CallError, unreachable
from dasdec.node.relay.call import Call, failure_of
from dasdec.node.transport import BROKEN_STREAM, Dialler, RawChannel


class _DialledCall:
    def __init__(self, child: str, channel: RawChannel, method: str, request: bytes, more_requests: bool) -> None:
        self._child = child
        self._unsent = request if more_requests else None
        self._call: Any = channel.stream_stream(method)() if more_requests else channel.unary_stream(method)(request)
        self._writing = asyncio.Lock()

    async def read(self) -> bytes | None:
        try:
            await self._send_first()
            # Cancelling the call ends the read. Cancelling the read itself leaks native memory (grpc/grpc#43360).
            response = await asyncio.shield(self._call.read())
        except grpc.aio.AioRpcError as error:
            message = error.details() or ""
            code = grpc.StatusCode.UNAVAILABLE if addressee.is_complaint(message) else error.code()
            raise failure_of(self._child, code, message) from None
        except BROKEN_STREAM:
            raise unreachable(self._child) from None
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task is None or task.cancelling():
                raise
            raise unreachable(self._child) from None  # gRPC raises this in whoever reads a channel that was closed
        return None if response is grpc.aio.EOF else bytes(response)

    async def write(self, request: bytes, /) -> None:
        await self._send_first()
        await self._send(request)

    def close(self) -> None:
        self._call.cancel()

    async def _send_first(self) -> None:
        if self._unsent is not None:
            request, self._unsent = self._unsent, None
            await self._send(request)

    async def _send(self, request: bytes) -> None:
        async with self._writing:
            with suppress(*BROKEN_STREAM):
                await self._call.write(request)


class DialledChildren:
    """A child's connection opens with the first call, and goes when its link does."""

    def __init__(self, dialler: Dialler) -> None:
        self._dialler = dialler
        self._channels: dict[str, RawChannel] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def open(self, child: str, method: str, request: bytes, more_requests: bool) -> Call:
        if child not in self._channels:
            if not self._dialler.knows(child):
                advice = f"upgrade it, or give its parent --peer {child}=HOST:PORT"
                raise CallError(grpc.StatusCode.UNAVAILABLE, f"{child} is of a release that must be dialled: {advice}")
            self._channels[child] = self._dialler.dial(child, ping=False)
        return _DialledCall(child, self._channels[child], method, request, more_requests)

    def disconnect(self, child: str) -> None:
        """The link's pings speak for this connection too, so calls to a frozen child end when its link does."""
        if channel := self._channels.pop(child, None):
            self._closing.add(closing := asyncio.create_task(channel.close()))
            closing.add_done_callback(self._closing.discard)

    async def closed(self) -> None:
        await asyncio.gather(*self._closing)
