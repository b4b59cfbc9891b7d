"""A channel to a neighbour that lasts as long as their link, which may be longer than any certificate."""

import asyncio
from typing import Any

from dasdec.node.rpc.transport import Dialler, RawChannel
from dasdec.node.security.tls import Trust


class RenewedChannel:
    """gRPC closes a connection that is idle, and would open the next with the certificates that it was first given.

    So each renewal gets a new channel. The one before it goes on carrying its calls, and is closed after the last.
    """

    def __init__(self, dialler: Dialler, neighbour: str) -> None:
        self._dialler, self._neighbour = dialler, neighbour
        self._newest: RawChannel = None
        self._dialled_with: tuple[Trust | None, str] | None = None
        self._open_calls: dict[RawChannel, int] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def call(self, method: str, metadata: tuple[tuple[str, str], ...]) -> Any:
        """Starts a call that streams both ways. Raises CallError if the neighbour's site is revoked."""
        dialler = self._dialler
        if (present := (dialler.trust, dialler.config.addresses[self._neighbour])) != self._dialled_with:
            previous, self._newest = self._newest, dialler.dial(self._neighbour, ping=True)
            self._dialled_with, self._open_calls[self._newest] = present, 0
            self._close_if_spent(previous)
        channel = self._newest
        call = channel.stream_stream(method)(metadata=metadata)
        self._open_calls[channel] += 1
        # A call is done once its status has come, which gRPC holds back until every response has been read.
        call.add_done_callback(lambda _: self._on_call_done(channel))
        return call

    async def close(self) -> None:
        channels, self._open_calls = self._open_calls, {}
        await asyncio.gather(*self._closing, *(channel.close() for channel in channels))

    def _on_call_done(self, channel: RawChannel) -> None:
        if channel in self._open_calls:
            self._open_calls[channel] -= 1
            self._close_if_spent(channel)

    def _close_if_spent(self, channel: RawChannel) -> None:
        if channel is not self._newest and self._open_calls.get(channel) == 0:
            del self._open_calls[channel]
            self._closing.add(closing := asyncio.create_task(channel.close()))
            closing.add_done_callback(self._closing.discard)
