"""Measures how long calls wait inside gRPC before a handler takes them.

When a process cannot keep up with single calls, that is where its queue stands, and gRPC does not say how long it is.
So the server now and then calls itself. The queue is in order, and a call that is taken while such a marker is still
unanswered has waited for at least as long as the marker has.
"""

import asyncio
from collections.abc import Callable
from time import monotonic

import grpc

from dasdec.node.rpc.transport import RawChannel

_CALLS_A_MARKER, _MARKERS_APART_S = 16, 0.05  # at the least, so that markers cost little at any rate of calls
# Nothing serves this, so it is answered UNIMPLEMENTED. A health check would not do: gRPC gives those their own queue.
_METHOD = "/dasdec.Backlog/Marker"


class Backlog:
    def __init__(self, dial_self: Callable[[], RawChannel]) -> None:
        self._dial_self = dial_self
        self._channel: RawChannel = None
        self._calls = 0  # since the last marker
        self._marked_at = 0.0
        self._markers: dict[asyncio.Task[None], float] = {}  # when each unanswered one was sent, oldest first

    def take_call(self) -> float:
        """Counts a call that a handler has just taken, and returns the least that it has waited."""
        now = monotonic()
        waited_s = now - next(iter(self._markers.values()), now)
        self._calls += 1
        if self._calls >= _CALLS_A_MARKER and now - self._marked_at >= _MARKERS_APART_S:
            self._calls, self._marked_at = 0, now
            marker = asyncio.create_task(self._send_marker())
            marker.add_done_callback(self._markers.pop)
            self._markers[marker] = now
        return waited_s

    async def close(self) -> None:
        for marker in self._markers:
            marker.cancel()
        await asyncio.gather(*self._markers, return_exceptions=True)
        if self._channel:
            await self._channel.close()

    async def _send_marker(self) -> None:
        channel = self._channel = self._channel or self._dial_self()
        try:
            await channel.unary_unary(_METHOD)(b"")
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.UNAVAILABLE and channel is self._channel:
                # The next is dialled anew, since the certificates may have been renewed.
                self._channel = None
                await channel.close()
