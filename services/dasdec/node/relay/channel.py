"""A channel to a neighbour that lasts as long as their link, which may be longer than any certificate."""

import asyncio

from dasdec.node.rpc.transport import Dialler, RawChannel
from dasdec.node.security.tls import Trust


class RenewedChannel:
    """gRPC closes a connection that is idle, and would open the next with the certificates that it was first given."""

    def __init__(self, dialler: Dialler, neighbour: str, *, ping: bool) -> None:
        self._dialler, self._neighbour, self._ping = dialler, neighbour, ping
        self._channels: list[RawChannel] = []  # the earlier ones go on carrying the calls that they have
        self._dialled_with: tuple[Trust | None, str] | None = None

    def get(self) -> RawChannel:
        """Raises CallError if the neighbour's site is revoked."""
        dialler = self._dialler
        if (present := (dialler.trust, dialler.config.addresses[self._neighbour])) != self._dialled_with:
            self._channels.append(dialler.dial(self._neighbour, ping=self._ping))
            self._dialled_with = present
        return self._channels[-1]

    async def close(self) -> None:
        await asyncio.gather(*(channel.close() for channel in self._channels))
