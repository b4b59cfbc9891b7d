"""The instances at this datacenter that a tunnel may be joined to."""

import asyncio
import hmac
from collections.abc import Callable
from typing import NamedTuple

from dasdec.model.errors import InputError
from dasdec.node import limits
from dasdec.node.rpc.transport import split_address
from dasdec.node.tunnel.streams import NoTunnelError, reset


class ReadyInstance(NamedTuple):
    key: str
    address: str
    is_there: Callable[[], bool]  # whether it has held that address without a break since it was ready


class ReadyInstances:
    def __init__(self, host: str) -> None:
        self._host = host
        self._by_run: dict[str, ReadyInstance] = {}

    def add(self, run: str, instance: ReadyInstance) -> None:
        self._by_run[run] = instance

    def remove(self, run: str) -> None:
        self._by_run.pop(run, None)

    def remove_soon(self, run: str) -> None:
        """Requests that are on their way to an instance that has been replaced can reach it while it listens."""
        if run in self._by_run:
            asyncio.get_running_loop().call_later(limits.LATE_TUNNEL_S, self.remove, run)

    async def connect(self, run: str, key: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """Raises NoTunnelError unless that instance is ready, the key is its own, and it is what has answered."""
        instance = self._by_run.get(run)
        if not (instance and hmac.compare_digest(instance.key.encode(), key.encode())):
            raise NoTunnelError(f"{self._host} runs no such instance, or the key is not its")
        try:
            async with asyncio.timeout(limits.CONNECT_TIMEOUT_S):
                reader, writer = await asyncio.open_connection(*split_address(instance.address))
        except (OSError, InputError):
            raise NoTunnelError(f"{self._host} cannot connect to its instance") from None
        # Asked once connected, so that the address cannot change hands in between.
        if not instance.is_there():
            reset(writer)
            raise NoTunnelError(f"the instance at {self._host} has stopped listening")
        return reader, writer
