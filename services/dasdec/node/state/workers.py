"""Threads for the disk and for hashing, which the event loop never waits for."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from enum import Enum
from typing import TypeVar

Result = TypeVar("Result")

HASHING_THREADS = min(os.cpu_count() or 1, 4)  # for one scan that a user waits for


class Lane(Enum):
    """Each has threads of its own, this many, so that work never queues behind what is less urgent."""

    PAUSE = 8  # an application is stopped or frozen
    FIRST_COPY = 4
    BACKGROUND = 2


class Workers:
    def __init__(self) -> None:
        self._pools = {lane: ThreadPoolExecutor(lane.value, f"folders-{lane.name.lower()}") for lane in Lane}

    async def run(self, lane: Lane, work: Callable[[], Result], stop: Callable[[], None] = lambda: None) -> Result:
        """If it is cancelled it calls `stop`, and ends only when the work has."""
        job = self._pools[lane].submit(work)
        done = asyncio.wrap_future(job)
        try:
            return await asyncio.shield(done)
        except asyncio.CancelledError:
            stop()
            job.cancel()
            while not done.done():
                with suppress(asyncio.CancelledError):
                    await asyncio.wait([done])
            if not done.cancelled():
                done.exception()  # or asyncio would log it
            raise

    def close(self) -> None:
        for pool in self._pools.values():
            pool.shutdown(wait=False)
