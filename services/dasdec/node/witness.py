"""Compares the store with what the neighbours remember of it, and reports what it has lost."""

import asyncio
from collections.abc import Iterator

from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.driver import Driver
from dasdec.node.storage.marks import Mark
from dasdec.node.storage.store import Store
from dasdec.node.telemetry.metrics import Reading
from dasdec.v1.datacenter_pb2 import StoreMark, StoreMarks


class Witness:
    def __init__(self, store: Store, driver: Driver) -> None:
        self._store = store
        self._driver = driver
        self._timer: asyncio.TimerHandle | None = None
        driver.on_config.append(self._forget_strangers)

    def start(self) -> None:
        self._forget_strangers(self._driver.config)
        if self._store.mark:
            self._look()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def greeting_for(self, neighbour: str) -> StoreMarks:
        own, yours = self._store.mark, self._store.neighbours.get(neighbour)
        return StoreMarks(own=own and StoreMark(**own._asdict()), yours=yours and StoreMark(**yours._asdict()))

    def compare(self, neighbour: str, told: StoreMarks) -> None:
        if told.HasField("yours"):
            mark = Mark(told.yours.life, told.yours.commits)
            self._driver.use_store(lambda: self._store.compare(neighbour, mark))

    def remember(self, neighbour: str, told: StoreMarks) -> None:
        """Only once the neighbour has been told the mark that this replaces."""
        if told.HasField("own"):
            mark = Mark(told.own.life, told.own.commits)
            self._driver.use_store(lambda: self._store.remember({neighbour: mark}))

    def losses(self) -> list[str]:
        return self._store.losses()

    def readings(self) -> Iterator[Reading]:
        yield "store_lost", {}, bool(self.losses())

    def _forget_strangers(self, config: NodeConfig) -> None:
        """A datacenter that is removed and later added again may rightly have a new store."""
        if gone := self._store.neighbours.keys() - {config.local.parent, *config.local.children}:
            self._driver.use_store(lambda: self._store.remember(dict.fromkeys(gone)))

    def _look(self) -> None:
        """Every commit does this too, but an idle datacenter makes none."""
        self._driver.use_store(self._store.check_in_place)
        self._timer = asyncio.get_running_loop().call_later(limits.STORE_CHECK_S, self._look)
