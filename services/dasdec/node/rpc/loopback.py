"""Lets `kubectl port-forward` call a datacenter that has TLS on, with a certificate or without.

A port-forward is a connection that the container runtime, as root, opens to the pod's loopback. Kubernetes has already
checked who asked for it. Sidecars reach that address too, with what strangers send them, but never as root.

gRPC cannot serve both TLS and plain calls on one address. So this takes the loopback's connections, which the kernel
gives to it ahead of gRPC's wildcard, and hands each on by its first byte. It needs Linux.
"""

import asyncio
import struct
from contextlib import AsyncExitStack, closing, suppress
from ipaddress import ip_address
from pathlib import Path
from tempfile import TemporaryDirectory

import grpc

from dasdec.node import limits
from dasdec.node.rpc.transport import cannot_listen
from dasdec.node.security.tls import TlsDirectory
from dasdec.node.telemetry.logs import Log

_TLS_HANDSHAKE = b"\x16"
_ESTABLISHED = "01"  # a socket that its owner has closed is listed as root's

_Address = tuple[str, int]


class Loopback:
    """Make it before the server starts."""

    def __init__(self, server: grpc.aio.Server, tls: TlsDirectory, stack: AsyncExitStack, log: Log) -> None:
        self._log = log
        self._stack = stack
        self._connections: set[asyncio.Task[None]] = set()
        self._last_refused: int | None = 0
        # In a folder that only this user can enter, and on no address that a proxy could be told to dial.
        self._plain_path = f"{stack.enter_context(TemporaryDirectory())}/grpc"
        server.add_insecure_port(f"unix:{self._plain_path}")
        self.tls_port = server.add_secure_port("127.0.0.1:0", tls.for_server())
        stack.push_async_callback(self._close_connections)

    async def listen(self, port: int) -> None:
        try:
            await self._listen("127.0.0.1", port)
        except OSError as error:
            raise cannot_listen(f"127.0.0.1:{port}", error) from None
        with suppress(OSError):  # a pod may have no IPv6
            await self._listen("::1", port)

    async def _listen(self, host: str, port: int) -> None:
        self._stack.callback((await asyncio.start_server(self._accept, host, port, reuse_port=True)).close)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._hand_on(reader, writer))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)

    async def _close_connections(self) -> None:
        for task in self._connections:
            task.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    async def _hand_on(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError), closing(writer):
            first = await asyncio.wait_for(reader.read(1), limits.HANDSHAKE_TIMEOUT_S)
            if first == _TLS_HANDSHAKE:
                answers, server = await asyncio.open_connection("127.0.0.1", self.tls_port)
            elif first and await self._is_from_root(writer):
                answers, server = await asyncio.open_unix_connection(self._plain_path)
            else:
                return
            with closing(server):
                server.write(first)
                await asyncio.gather(_copy(reader, server), _copy(answers, writer))

    async def _is_from_root(self, writer: asyncio.StreamWriter) -> bool:
        caller, own = writer.get_extra_info("peername"), writer.get_extra_info("sockname")
        uid = await asyncio.to_thread(_owner, caller[:2], own[:2]) if caller and own else None
        if uid and uid != self._last_refused:
            self._last_refused = uid
            self._log.warning("refused a call with no certificate: it is not a port-forward", uid=uid)
        return uid == 0


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(OSError), closing(writer):
        while (data := await reader.read(2**16)) and not writer.is_closing():
            writer.write(data)
            await writer.drain()


def _owner(local: _Address, remote: _Address) -> int | None:
    """The uid that opened the socket with those ends, by the kernel's own table."""
    for table in Path("/proc/net").glob("tcp*"):
        for line in table.read_text().splitlines()[1:]:
            _, near, far, state, _, _, _, uid, *_ = line.split()
            if state == _ESTABLISHED and _is_at(near, local) and _is_at(far, remote):
                return int(uid)
    return None


def _is_at(listed: str, address: _Address) -> bool:
    """The table has an address as hexadecimal words, in the machine's byte order."""
    words, port = listed.split(":")
    if int(port, 16) != address[1]:
        return False
    host = ip_address(b"".join(struct.pack("=I", int(words[at : at + 8], 16)) for at in range(0, len(words), 8)))
    return str(getattr(host, "ipv4_mapped", None) or host) == address[0]
