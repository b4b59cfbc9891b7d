"""Keeps one uplink running, to whichever parent and address the configuration names."""

import asyncio
from collections.abc import Callable
from functools import partial

from dasdec.model.node_config import NodeConfig
from dasdec.node.driver import Driver
from dasdec.node.links.uplink import Uplink


class Dialling:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._way_up: tuple[str | None, ...] = ()
        self._tasks: set[asyncio.Task[None]] = set()
        self.uplink: Uplink | None = None

    def start(self, make_uplink: Callable[[NodeConfig], Uplink]) -> None:
        self._follow(make_uplink, self._driver.config)
        self._driver.on_config.append(partial(self._follow, make_uplink))

    def _follow(self, make_uplink: Callable[[NodeConfig], Uplink], config: NodeConfig) -> None:
        parent = config.local.parent
        way_up = (parent, config.addresses.get(parent), config.site, config.sites.get(parent)) if parent else ()
        if way_up != self._way_up:
            self._way_up = way_up
            self._cancel()
            self.uplink = make_uplink(config) if parent else None
            if self.uplink:
                self._tasks.add(task := asyncio.create_task(self.uplink.run()))
                task.add_done_callback(self._tasks.discard)

    async def stop(self) -> None:
        self._cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
