"""The root's keeper of the archive. It answers `ListArchive` and `Erase`, and tells the core what the archive takes."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

from dasdec.folders.archive import AbsentError, Archive, ArchiveError, DamagedError, StaleError
from dasdec.folders.objects import Objects
from dasdec.node.driver import Driver
from dasdec.node.telemetry.logs import Log
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Checkpoint
from dasdec.protocol.output import Erase, ListArchive, Notice

TEND_S = 5.0
RETRY_S = 1.0
_THREADS = 4  # its own, so that an archive that hangs holds up nothing else

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


class Archivist:
    """Its calls are `Archive`'s, made off the event loop. Each may raise ArchiveError, whose text is fit for a user."""

    def __init__(self, objects: Objects, driver: Driver, log: Log) -> None:
        self._driver, self._log = driver, log
        self._loop = asyncio.get_running_loop()
        self._threads = ThreadPoolExecutor(_THREADS, "archive")
        self.archive = Archive(objects, driver.config.identity, self._on_loss)
        self._problems = {"reading": "", "writing": ""}
        self._must_list = True
        self._to_erase: set[int] = set()
        self._taken: dict[int, Checkpoint] = {}  # since the latest listing began, which may not show them
        self._wake = asyncio.Event()
        self._commits: set[asyncio.Task[Checkpoint]] = set()
        self._task = asyncio.create_task(self._work())

    @property
    def problem(self) -> str:
        """Why the archive is out of order, if it is. One that is full can still be read."""
        return self._problems["reading"] or self._problems["writing"]

    async def close(self) -> None:
        """It waits for the threads, so that nothing writes to the archive once the next owner has it."""
        for task in (tasks := [self._task, *self._commits]):
            task.cancel()
        await asyncio.wait(tasks)
        await asyncio.to_thread(self._threads.shutdown, cancel_futures=True)

    def on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is ListArchive:
                self._list_again()
            elif type(notice) is Erase:
                self._to_erase.add(notice.lineage)
                self._wake.set()

    async def head(self, lineage: int) -> tuple[Checkpoint, bytes]:
        return await self._call("reading", self.archive.head, lineage)

    async def get_blocks(self, lineage: int, hashes: Iterable[bytes]) -> dict[bytes, bytes]:
        return await self._call("reading", self.archive.get_blocks, lineage, hashes)

    async def missing(self, lineage: int, hashes: Iterable[bytes]) -> list[bytes]:
        return await self._call("reading", self.archive.missing, lineage, hashes)

    async def put_blocks(self, lineage: int, blocks: Mapping[bytes, bytes]) -> None:
        await self._call("writing", self.archive.put_blocks, lineage, blocks)

    async def commit(self, checkpoint: Checkpoint, manifest: bytes, imported: bool = False) -> Checkpoint:
        """The core has been told when it returns, and is told even if the caller has gone by then."""
        task = asyncio.create_task(self._commit(checkpoint, manifest, imported))
        self._commits.add(task)
        task.add_done_callback(self._commits.discard)
        return await asyncio.shield(task)

    async def _commit(self, checkpoint: Checkpoint, manifest: bytes, imported: bool) -> Checkpoint:
        taken = await self._call("writing", self.archive.commit, checkpoint, manifest)
        self._note("writing", "")
        self._taken[taken.epoch.lineage] = taken
        self._driver.apply(Datacenter.imported if imported else Datacenter.archived, taken)
        self._driver.flush()
        return taken

    async def _call(self, kind: str, method: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        try:
            return await self._loop.run_in_executor(self._threads, method, *arguments)
        except (AbsentError, DamagedError, StaleError):
            raise  # these concern one folder
        except ArchiveError as error:
            self._note(kind, str(error))
            raise

    def _note(self, kind: str, problem: str) -> None:
        was, self._problems[kind] = self.problem, problem
        if self.problem and not was:
            self._log.error("the archive is out of order; trying again", error=problem)
        elif was and not self.problem:
            self._log.info("the archive works again")

    def _on_loss(self) -> None:
        self._log.warning("the archive has lost or damaged something; asking the hosts", archive=self.archive.where)
        self._loop.call_soon_threadsafe(self._list_again)

    def _list_again(self) -> None:
        self._must_list = True
        self._wake.set()

    async def _work(self) -> None:
        while True:
            self._wake.clear()
            try:
                await self._catch_up()
                self._note("reading", "")
            except ArchiveError:
                await asyncio.sleep(RETRY_S)
            except Exception as error:  # a bug must not leave the archive untended for good
                self._log.error("cannot tend the archive; trying again", error)
                await asyncio.sleep(TEND_S)
            else:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), TEND_S)

    async def _catch_up(self) -> None:
        self._taken.clear()
        if self._must_list:
            await self._list()
        for lineage in list(self._to_erase):
            await self._call("reading", self.archive.erase, lineage)
            self._to_erase.discard(lineage)
        await self._call("reading", self.archive.tend)

    async def _list(self) -> None:
        self._must_list = False
        try:
            listed = await self._call("reading", self.archive.list)
        except BaseException:
            self._must_list = True
            raise
        found = {checkpoint.epoch.lineage: checkpoint for checkpoint in listed} | self._taken
        self._driver.apply(Datacenter.archive_listed, [found[each] for each in sorted(found.keys() - self._to_erase)])
