"""The two ends of a tunnel, where a socket meets a gRPC stream."""

import asyncio
import socket
import struct
from contextlib import suppress

from grpc import StatusCode

from dasdec.node import limits
from dasdec.node.errors import CallError, parse
from dasdec.node.relay.call import RelayedCall
from dasdec.node.relay.hops import until_one_ends
from dasdec.node.rpc.transport import read_to_the_end
from dasdec.node.security.access import Context
from dasdec.v1.tunnel_pb2 import OpenRequest, OpenResponse

CHUNK_BYTES = 64 * 1024
END = OpenResponse(end=True).SerializeToString()


class NoTunnelError(Exception):
    """No connection was made, so the instance has received nothing."""


def reset(writer: asyncio.StreamWriter) -> None:
    """A plain close would let the reader take what was cut short for the whole."""
    if not writer.is_closing():
        with suppress(OSError):
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        writer.transport.abort()


async def carry_for_caller(call: RelayedCall, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Closes the socket once the instance has. Raises NoTunnelError, or else CallError or OSError if it breaks."""
    responses = 0

    async def send() -> None:
        while data := await reader.read(CHUNK_BYTES):
            await call.write(OpenRequest(data=data).SerializeToString())
        await call.write(OpenRequest(end=True).SerializeToString())
        # The caller may be waiting for the answer, or be gone.
        seen = None
        while seen != (seen := responses):  # noqa: ASYNC110
            await asyncio.sleep(limits.TUNNEL_LINGER_S)

    async def receive() -> None:
        nonlocal responses
        while not (response := await next_response(call)).end:
            responses += 1
            await _write(writer, response.data)
        writer.close()

    await until_one_ends(send(), receive())


async def next_response(call: RelayedCall) -> OpenResponse:
    data = await call.read()
    if data is None:
        raise CallError(StatusCode.UNAVAILABLE, "the tunnel was closed")
    response = parse(OpenResponse, data)
    if response.refusal:
        raise NoTunnelError(" ".join(response.refusal[: limits.MAX_TEXT_BYTES].split()))
    return response


async def carry_for_instance(
    first: OpenRequest, context: Context, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Until the caller ends the call."""

    async def deliver() -> None:
        request = first
        while True:
            with suppress(OSError):  # an instance may answer without reading it all
                await _write(writer, request.data)
                if request.end and not writer.is_closing():
                    writer.write_eof()
            if (data := await read_to_the_end(context)) is None:
                return
            request = parse(OpenRequest, data)

    async def answer() -> None:
        try:
            while data := await reader.read(CHUNK_BYTES):
                await context.write(OpenResponse(data=data).SerializeToString())
        except OSError:
            raise CallError(StatusCode.UNAVAILABLE, "the instance reset the connection") from None
        writer.close()
        await context.write(END)
        await asyncio.sleep(limits.TUNNEL_LINGER_S)

    try:
        await until_one_ends(deliver(), answer())
    finally:
        reset(writer)


async def join(
    first: bytes,
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    from_instance: asyncio.StreamReader,
    to_instance: asyncio.StreamWriter,
) -> None:
    """As `carry_for_caller`, where the instance is at the caller's own datacenter."""
    responses = 0

    async def send() -> None:
        data = first or await reader.read(CHUNK_BYTES)
        while data:
            with suppress(OSError):  # an instance may answer without reading it all
                await _write(to_instance, data)
            data = await reader.read(CHUNK_BYTES)
        if not to_instance.is_closing():
            to_instance.write_eof()
        seen = None
        while seen != (seen := responses):  # noqa: ASYNC110
            await asyncio.sleep(limits.TUNNEL_LINGER_S)

    async def receive() -> None:
        nonlocal responses
        while data := await from_instance.read(CHUNK_BYTES):
            responses += 1
            await _write(writer, data)
        writer.close()
        to_instance.close()

    try:
        await until_one_ends(send(), receive())
    finally:
        reset(to_instance)


async def _write(writer: asyncio.StreamWriter, data: bytes) -> None:
    if writer.is_closing():
        raise ConnectionResetError
    if data:
        writer.write(data)
        await writer.drain()
