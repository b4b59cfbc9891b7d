"""Merges many streams of responses into one.

These responses have only repeated fields, and protobuf reads two such messages laid end to end as one that has the
items of both. So a relay sends all that is ready as one message, without parsing any of it.
"""

import asyncio
from collections import deque
from collections.abc import Coroutine, Sequence
from typing import Any

from dasdec.node.security.access import Context

_MESSAGE_BYTES = 256 * 1024  # a part that is longer goes alone
ITEMS_A_PART = 256  # the longest placement is under 4 KiB


class Funnel:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._parts: deque[bytes] = deque()
        self._held_bytes = 0
        self._open_sources = 0
        self._has_work = asyncio.Event()
        self._has_room = asyncio.Event()

    async def put(self, part: bytes) -> None:
        """Waits while the caller is behind. That reaches back along the streams, and holds up no other call."""
        while self._held_bytes >= _MESSAGE_BYTES:
            self._has_room.clear()
            await self._has_room.wait()
        self._parts.append(part)
        self._held_bytes += len(part)
        self._has_work.set()

    async def run(self, sources: Sequence[Coroutine[Any, Any, None]]) -> None:
        """Until every source has ended and all that they put is sent. It raises the first error as it is."""
        # Not a TaskGroup, whose errors keep the whole call until the garbage collector runs (python/cpython#124958).
        tasks = list(map(asyncio.create_task, (self._drain(), *sources)))
        self._open_sources = len(sources)
        try:
            for source in tasks[1:]:
                source.add_done_callback(self._on_source_end)
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _on_source_end(self, _: object) -> None:
        self._open_sources -= 1
        self._has_work.set()

    async def _drain(self) -> None:
        parts = self._parts
        while parts or self._open_sources:
            if not parts:
                self._has_work.clear()
                await self._has_work.wait()
                continue
            message = bytearray(parts.popleft())
            while parts and len(message) + len(parts[0]) <= _MESSAGE_BYTES:
                message += parts.popleft()
            self._held_bytes -= len(message)
            self._has_room.set()
            await self._context.write(bytes(message))
