"""Runs passes: one at a time for each topology, and once for a burst of events."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from dasdec.operator.api import ApiError

GATHER_S = 0.25
MAX_BACKOFF_S = 30.0

_log = logging.getLogger(__name__)


class WorkQueue:
    """`reconcile` blocks, and returns the seconds until it wants to run again, or None if the topology is gone."""

    def __init__(self, reconcile: Callable[[str], float | None], gather_s: float = GATHER_S) -> None:
        self._reconcile = reconcile
        self._gather_s = gather_s
        self._workers: dict[str, tuple[asyncio.Event, asyncio.Task[None]]] = {}

    def __len__(self) -> int:
        return len(self._workers)

    def add(self, name: str) -> None:
        if name not in self._workers:
            wanted = asyncio.Event()
            self._workers[name] = wanted, asyncio.create_task(self._work(name, wanted))
        self._workers[name][0].set()

    async def close(self) -> None:
        tasks = [task for _, task in self._workers.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _work(self, name: str, wanted: asyncio.Event) -> None:
        backoff_s = self._gather_s
        while True:
            await asyncio.sleep(self._gather_s)
            wanted.clear()
            try:
                delay_s = await asyncio.to_thread(self._reconcile, name)
                backoff_s = self._gather_s
            except Exception as error:
                delay_s = backoff_s = min(2 * backoff_s, MAX_BACKOFF_S)
                expected = isinstance(error, ApiError)
                _log.warning("%s: trying again in %g s: %s", name, delay_s, error, exc_info=not expected)
            if delay_s is None and not wanted.is_set():
                del self._workers[name]
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(wanted.wait(), delay_s)
