"""A call to a neighbour on a connection that this datacenter opened."""

import asyncio
from contextlib import suppress
from typing import Any

import grpc

from dasdec.node.errors import unreachable
from dasdec.node.relay.call import failure_of
from dasdec.node.rpc.transport import BROKEN_STREAM
from dasdec.node.security import addressee


class DialledCall:
    def __init__(self, neighbour: str, call: Any, first_request: bytes) -> None:
        self._neighbour = neighbour
        self._call = call
        self._unsent: bytes | None = first_request
        self._writing = asyncio.Lock()

    async def read(self) -> bytes | None:
        try:
            await self._send_first()
            # Cancelling the call ends the read. Cancelling the read itself leaks native memory (grpc/grpc#43360).
            reading = asyncio.ensure_future(self._call.read())
            reading.add_done_callback(lambda _: reading.cancelled() or reading.exception())  # nobody may be left to ask
            response = await asyncio.shield(reading)
        except grpc.aio.AioRpcError as error:
            message = error.details() or ""
            code = grpc.StatusCode.UNAVAILABLE if addressee.is_complaint(message) else error.code()
            raise failure_of(self._neighbour, code, message) from None
        except BROKEN_STREAM:
            raise unreachable(self._neighbour) from None
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task is None or task.cancelling():
                raise
            raise unreachable(self._neighbour) from None  # gRPC raises this in whoever reads a channel that was closed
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
