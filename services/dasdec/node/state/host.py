"""What a host's fetches, uploads and answers to others share."""

import asyncio
from collections import Counter
from collections.abc import Callable, Set
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Protocol

from dasdec.folders.shelf import Shelf
from dasdec.model.local_config import StateSettings
from dasdec.node.driver import Driver
from dasdec.node.state.pacing import Pacer, keep_buffers
from dasdec.node.state.workers import Workers
from dasdec.protocol.messages import Epoch, Folder


class Instances(Protocol):
    """The workload runner's part. Each raises OSError if it cannot."""

    async def placed(self, run: str) -> None:
        """An `Open` may move the files, some time after it is ordered. Returns once that is over."""

    def frozen(self, run: str) -> AbstractAsyncContextManager[object]: ...

    async def mapped(self, run: str) -> Set[int]:
        """The inodes of the files that the instance has mapped, shared and writable, and perhaps `DIRECT`."""

    async def released(self, lineage: int) -> None:
        """Returns once no instance can write to that lineage's files."""


@dataclass
class Host:
    driver: Driver
    shelf: Callable[[], Shelf]
    instances: Instances
    fsync: bool
    workers: Workers = field(default_factory=Workers)
    pacer: Pacer = field(default_factory=Pacer)
    # By purpose, and then by direction
    bytes: dict[str, Counter[str]] = field(default_factory=lambda: {"fetch": Counter(), "upload": Counter()})
    _waits: dict[asyncio.Future[None], Callable[[], bool]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.driver.on_flush.append(self._review_waits)
        self.driver.on_messages.append(self.pacer.note_decisions)
        keep_buffers()

    @property
    def name(self) -> str:
        return self.driver.core.local.name

    def size_of(self, folder: Folder) -> int:
        """A folder may outlast its class."""
        entry = self.driver.core.local.classes.get(folder.service_class)
        return ((entry and entry.state) or StateSettings()).size

    def has(self, epoch: Epoch, at_rest: bool) -> bool:
        return self.driver.serving and self.driver.core.custody.replicas.has(epoch, at_rest)

    async def until(self, condition: Callable[[], bool]) -> None:
        """For a condition on the core. It returns after the commit that made it true."""
        if not condition():
            self._waits[met := asyncio.get_running_loop().create_future()] = condition
            try:
                await met
            finally:
                del self._waits[met]

    def _review_waits(self) -> None:
        for met, condition in self._waits.items():
            if not met.done() and condition():
                met.set_result(None)
