"""Merges many streams of responses into one.

These responses have only repeated fields, and protobuf reads two such messages laid end to end as one that has the
items of both. So a relay sends all that is ready as one message, without parsing any of it.
"""

import asyncio
from collections import deque
from collections.abc import Coroutine, Sequence
from typing import Any

from dasdec.node.access import Context

_MESSAGE_BYTES = 256 * 1024  # a part that is longer goes alone
ITEMS_A_PART = 256  # the longest placement is under 4 KiB


class Funnel:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._parts: deque[bytes] = deque()
        self._held_bytes = 0
        self._closed = False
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
        """Until every source has ended and all that they put is sent."""

        async def fill() -> None:
            await _run_together(sources)
            self._closed = True
            self._has_work.set()

        try:
            await self._context.send_initial_metadata(())
            await _run_together([fill(), self._drain()])
        finally:
            for source in sources:
                source.close()

    async def _drain(self) -> None:
        parts = self._parts
        while parts or not self._closed:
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


async def _run_together(parts: Sequence[Coroutine[Any, Any, None]]) -> None:
    """As a TaskGroup, but it raises the first error as it is, so that a CallError still ends the call."""
    try:
        async with asyncio.TaskGroup() as group:
            for part in parts:
                group.create_task(part)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
