"""One lineage's files at this host: who may touch them now, and what is remembered of them."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import TypeVar

from dasdec.folders.handle import Handle
from dasdec.folders.manifest import FolderError
from dasdec.folders.scan import Listing, Scan
from dasdec.folders.stamps import Known, Quiet, clock_ns
from dasdec.node.state.host import Host
from dasdec.node.state.workers import HASHING_THREADS, Lane
from dasdec.protocol.messages import Epoch
from dasdec.workloads.freezer import DIRECT

Result = TypeVar("Result")


class OvertakenError(FolderError):
    def __init__(self, host: str) -> None:
        super().__init__(f"the copy at {host} has been opened, closed or replaced since it was asked for")


class Files:
    def __init__(self, host: Host, lineage: int) -> None:
        self._host, self.lineage = host, lineage
        self._lock = threading.RLock()
        self._users: set[asyncio.Future[None]] = set()
        self._readers: dict[asyncio.Timeout, str] = {}  # with the run that each may freeze
        self.known: Known = {}
        self.rested_ns = 0  # a time at which nobody had them open, by `clock_ns`

    @asynccontextmanager
    async def reading(self, epoch: Epoch, at_rest: bool, freezes: str = "") -> AsyncIterator[None]:
        """Raises OvertakenError unless the files are that epoch's, and as soon as it is interrupted."""
        self.require(epoch, at_rest)
        scope = asyncio.timeout(None)
        try:
            with self._using():
                async with scope:
                    self._readers[scope] = freezes
                    yield
        except Exception:
            if scope in self._readers:
                raise
        finally:
            is_interrupted = self._readers.pop(scope, None) is None
        if is_interrupted:
            raise OvertakenError(self._host.name)

    @asynccontextmanager
    async def writing(self) -> AsyncIterator[None]:
        """It begins when all earlier work has really stopped. The core lets no reader in meanwhile."""
        self.interrupt()
        earlier = set(self._users)
        with self._using():
            if earlier:
                await asyncio.wait(earlier)
            await self._host.instances.released(self.lineage)
            yield

    def interrupt(self, run: str | None = None) -> None:
        """Every reader, or the one that may freeze that run."""
        for scope, freezes in list(self._readers.items()):
            if run in (None, freezes):
                del self._readers[scope]
                scope.reschedule(0)

    def require(self, epoch: Epoch, at_rest: bool) -> None:
        if not self._host.has(epoch, at_rest):
            raise OvertakenError(self._host.name)

    async def handle(self, lane: Lane, *, make: bool = False) -> Handle:
        """For one pass, since an `Open` may move the files."""
        shelf, replica = self._host.shelf(), self._host.driver.core.custody.replicas.by_lineage.get(self.lineage)
        if replica and replica.row.run:
            await self._host.instances.placed(replica.row.run)

        def find() -> Handle:
            if not (make or shelf.has(self.lineage)):
                raise FolderError(f"its files are gone from the disk of {self._host.name}")
            return Handle(shelf.path_of(self.lineage), self._lock)

        return await self._host.workers.run(lane, find)

    async def run(self, lane: Lane, folder: Handle, work: Callable[[], Result]) -> Result:
        return await self._host.workers.run(lane, work, folder.stop)

    async def scan(self, lane: Lane, folder: Handle, epoch: Epoch, run: str, max_size: int) -> Scan:
        """Within `reading`. With no `run` the folder is at rest, and the scan is exact."""
        quiet = Quiet()
        if lane is not Lane.PAUSE and (now_ns := await self.run(lane, folder, lambda: clock_ns(folder.path))):
            with suppress(OSError):
                mapped = await self._host.instances.mapped(run) if run else frozenset()
                quiet = Quiet.while_open(now_ns, mapped, self.rested_ns if DIRECT in mapped else now_ns)
        threads = HASHING_THREADS if lane is Lane.PAUSE else 1
        scan = await self.run(
            lane, folder, lambda: Listing(folder, max_size, still=not run).read(self.known, quiet, threads)
        )
        if not run:
            self.require(epoch, at_rest=True)
        self.known = scan.known
        return scan

    @contextmanager
    def _using(self) -> Iterator[None]:
        self._users.add(done := asyncio.get_running_loop().create_future())
        try:
            yield
        finally:
            self._users.remove(done)
            done.set_result(None)
