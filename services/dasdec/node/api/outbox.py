"""Gathers the results of an `Execute` stream into few gRPC messages."""

import asyncio
from collections import deque
from typing import Any

from dasdec.node.security.access import Context
from dasdec.v1 import placement_pb2 as pb

_ITEMS_A_MESSAGE = 512  # the longest result, a rejection in the highest tree, is under 4 KiB


class Outbox:
    def __init__(self) -> None:
        self._messages: deque[pb.ExecuteResponse] = deque()
        self._last: Any = None  # the results of the message being filled
        self.closed = False
        self._has_work = asyncio.Event()
        self._has_shrunk = asyncio.Event()

    def add(self, result: pb.Result, tag: int) -> None:
        if self._last is None or len(self._last) >= _ITEMS_A_MESSAGE:
            self._messages.append(pb.ExecuteResponse())
            self._last = self._messages[-1].results
            self._has_work.set()
        copy = self._last.add()
        copy.CopyFrom(result)
        copy.tag = tag

    def close(self) -> None:
        self.closed = True
        self._has_work.set()
        self._has_shrunk.set()

    async def shrink_to(self, items: int) -> None:
        while len(self._messages) * _ITEMS_A_MESSAGE > items and not self.closed:
            self._has_shrunk.clear()
            await self._has_shrunk.wait()

    async def write_to(self, context: Context) -> None:
        """Returns once it is closed and empty."""
        while True:
            while self._messages:
                message = self._messages.popleft()
                if not self._messages:
                    self._last = None
                await context.write(message.SerializeToString())
                self._has_shrunk.set()
            if self.closed:
                return
            self._has_work.clear()
            await self._has_work.wait()
