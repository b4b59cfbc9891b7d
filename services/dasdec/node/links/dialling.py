"""Keeps one uplink running, to whichever parent and address the configuration names."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from dasdec.model.node_config import NodeConfig


class Dialling:
    def __init__(self, dial: Callable[[NodeConfig], Coroutine[Any, Any, None]]) -> None:
        self._dial = dial
        self._way_up: tuple[str | None, ...] = ()
        self._tasks: set[asyncio.Task[None]] = set()

    def follow(self, config: NodeConfig) -> None:
        parent = config.local.parent
        way_up = (parent, config.addresses.get(parent), config.site, config.sites.get(parent)) if parent else ()
        if way_up != self._way_up:
            self._way_up = way_up
            self._cancel()
            if parent:
                self._tasks.add(task := asyncio.create_task(self._dial(config)))
                task.add_done_callback(self._tasks.discard)

    async def stop(self) -> None:
        self._cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
