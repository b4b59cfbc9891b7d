"""The gateway's way to instances whose addresses it cannot prove, as at other sites.

The route of such an instance leads to a made-up address. HAProxy hands its connections to this process, and names that
address in a PROXY protocol header. From here they go through a tunnel.
"""

import asyncio
import hashlib
import struct
from collections import Counter
from contextlib import suppress
from ipaddress import IPv6Address

from dasdec.node import limits
from dasdec.node.gateway.setup import FAR_NETWORK
from dasdec.node.tunnel.streams import CHUNK_BYTES, NoTunnelError
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.messages import Endpoint

_PROXY_HEADER = struct.Struct("!14xH")  # version 2: a signature, a command, a family, and the length of the rest
_DESTINATION = slice(16, 32)  # of that rest, for IPv6


class Crossings:
    def __init__(self, tunnels: Tunnels) -> None:
        self._tunnels = tunnels
        self._endpoints: dict[bytes, Endpoint] = {}  # by made-up address
        self._addresses: dict[str, bytes] = {}  # by service
        self._open: Counter[bytes] = Counter()

    def address_for(self, service: str, endpoint: Endpoint) -> str:
        """The same in every life of the datacenter, so that routes outlast a restart.

        It changes with the epoch, so that HAProxy never reuses a connection to a program that has been stopped.
        """
        instance = service, endpoint.host, endpoint.run, endpoint.key, *(endpoint.epoch or ())
        digest = hashlib.blake2b(repr(instance).encode(), digest_size=8)
        address = FAR_NETWORK.network_address.packed[:8] + digest.digest()
        if self._addresses.get(service) != address:
            self.forget(service)
            self._addresses[service], self._endpoints[address] = address, endpoint
        return str(IPv6Address(address))

    def forget(self, service: str) -> None:
        def drop() -> None:
            if address and self._addresses.get(service) != address:
                self._endpoints.pop(address, None)

        if address := self._addresses.pop(service, None):
            asyncio.get_running_loop().call_later(limits.LATE_TUNNEL_S, drop)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, EOFError):
                (length,) = _PROXY_HEADER.unpack(await reader.readexactly(_PROXY_HEADER.size))
                address = (await reader.readexactly(length))[_DESTINATION]
                try:
                    await self._carry(address, reader, writer)
                except NoTunnelError as error:
                    await _refuse(str(error), reader, writer)
        finally:
            writer.close()

    async def _carry(self, address: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        endpoint = self._endpoints.get(address)
        if endpoint is None:
            raise NoTunnelError("it no longer serves this user")
        if self._open[address] >= limits.MAX_TUNNELS_A_USER:
            raise NoTunnelError(f"this user has {limits.MAX_TUNNELS_A_USER} connections through tunnels")
        self._open[address] += 1
        try:
            # Sent with the opening, the request costs no round trip of its own.
            await self._tunnels.carry(endpoint, reader, writer, await reader.read(CHUNK_BYTES))
        finally:
            self._open[address] -= 1
            if not self._open[address]:
                del self._open[address]


async def _refuse(reason: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    if writer.is_closing():
        return
    body = f"the instance cannot be reached: {reason}\n".encode(errors="replace")
    head = f"Content-Type: text/plain\r\nContent-Length: {len(body)}\r\nRetry-After: 1\r\nConnection: close"
    writer.write(f"HTTP/1.1 503 Service Unavailable\r\n{head}\r\n\r\n".encode() + body)
    # To close with the request unread would be a reset, and HAProxy would drop the answer.
    async with asyncio.timeout(limits.HAPROXY_READ_TIMEOUT_S):
        while await reader.read(CHUNK_BYTES):
            pass
