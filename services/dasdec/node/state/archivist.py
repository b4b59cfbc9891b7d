"""The root's keeper of the archive. It answers `ListArchive` and `Erase`, and tells the core what the archive takes."""

import asyncio
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from dasdec.folders.archive import AbsentError, Archive, ArchiveError, DamagedError, StaleError
from dasdec.folders.bucket import Bucket
from dasdec.folders.moving import copy_archive
from dasdec.folders.objects import Directory, Objects
from dasdec.model.wording import counted
from dasdec.node.driver import Driver
from dasdec.node.state.archive_place import Place, last_place, place_of, record_place, sleeping
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading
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

    def __init__(self, directory: Path | None, data_dir: Path | None, fsync: bool, driver: Driver, log: Log) -> None:
        self._data_dir, self._fsync, self._driver, self._log = data_dir, fsync, driver, log
        self._temporary = ExitStack()
        directory = directory or Path(self._temporary.enter_context(tempfile.TemporaryDirectory("-archive")))
        self._place = place_of(driver.config, directory, data_dir)
        self._objects = self._objects_at(self._place)
        self._has_moved_in = False
        self._loop = asyncio.get_running_loop()
        self._threads = ThreadPoolExecutor(_THREADS, "archive")
        self.archive = Archive(self._objects, driver.config.identity, self._on_loss)
        self._problems = {"reading": "", "writing": ""}
        self._must_list = True
        self._to_erase: set[int] = set()
        self._taken: dict[int, Checkpoint] = {}  # since the latest listing began, which may not show them
        self._wake = asyncio.Event()
        self._waiters: list[asyncio.Future[bool]] = []
        self._commits: set[asyncio.Task[Checkpoint]] = set()
        self._task = asyncio.create_task(self._work())

    @property
    def problem(self) -> str:
        """Why the archive is out of order, if it is. One that is full can still be read."""
        return self._problems["reading"] or self._problems["writing"]

    @property
    def damaged(self) -> int:
        """How many checkpoints are damaged, or missing though their folders sleep."""
        registry = self._driver.core.custody.registry
        lost = self._lacking(each.epoch.lineage for each in registry.catalogue) if registry.catalogue.is_listed else ()
        return len(
            {each.epoch.lineage for each in registry.catalogue if each.damaged}.union(lost, self.archive.unreadable)
        )

    def readings(self) -> Iterator[Reading]:
        core = self._driver.core
        registry = core.custody.registry
        yield "archive_up", {}, not self.problem
        yield "archive_bytes", {}, sum(each.size for each in registry.catalogue)
        yield "archive_damaged_checkpoints", {}, self.damaged
        yield "folders_asleep", {}, len(sleeping(registry.rows.values()))
        yield "folders_kept_aside", {}, sum(map(registry.is_aside, registry.catalogue))
        yield "folders_restored", {}, core.counts["folder_recovered"]

    async def caught_up(self) -> bool:
        """Waits until all that the core has asked for is done, or has failed."""
        waiter: asyncio.Future[bool] = self._loop.create_future()
        self._waiters.append(waiter)
        self._wake.set()
        return await waiter

    def erase(self, lineage: int) -> None:
        self._to_erase.add(lineage)
        self._wake.set()

    async def close(self) -> None:
        """It waits for the threads, so that nothing writes to the archive once the next owner has it."""
        for task in (tasks := [self._task, *self._commits]):
            task.cancel()
        await asyncio.wait(tasks)
        await asyncio.to_thread(self._threads.shutdown, cancel_futures=True)
        self._temporary.close()

    def on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is ListArchive:
                self._list_again()
            elif type(notice) is Erase:
                self.erase(notice.lineage)

    async def head(self, lineage: int) -> tuple[Checkpoint, bytes]:
        return await self._call("reading", self.archive.head, lineage)

    async def get_blocks(self, lineage: int, hashes: Iterable[bytes]) -> dict[bytes, bytes]:
        return await self._call("reading", self.archive.get_blocks, lineage, hashes)

    async def missing(self, lineage: int, hashes: Iterable[bytes], is_first: bool = False) -> list[bytes]:
        return await self._call("reading", self.archive.missing, lineage, hashes, is_first)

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
        if not self._has_moved_in and (self.problem or not await self.caught_up()):
            raise ArchiveError(self.problem)
        return await self._run(kind, method, *arguments)

    async def _run(self, kind: str, method: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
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
            waiters, self._waiters = self._waiters, []
            try:
                await self._catch_up()
                self._note("reading", "")
            except Exception as error:
                if not isinstance(error, ArchiveError):  # a bug must not leave the archive untended for good
                    self._log.error("cannot tend the archive", error)
                self._note("reading", str(error) or repr(error))
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_result(not self._problems["reading"])
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), RETRY_S if self.problem else TEND_S)

    async def _catch_up(self) -> None:
        if self._driver.config.local.parent:
            return  # the archive is now the next root's
        if not self._has_moved_in:
            await self._move_in()
        self._taken.clear()
        if self._must_list:
            await self._list()
        for lineage in list(self._to_erase):
            await self._run("reading", self.archive.erase, lineage)
            self._to_erase.discard(lineage)
        await self._run("reading", self.archive.tend)
        if self._problems["writing"]:  # no upload may be left that would show it to work again
            with suppress(ArchiveError):
                await self._run("writing", self.archive.try_writing)
                self._note("writing", "")

    async def _move_in(self) -> None:
        """After a change of place, nothing is served until the new one has every sleeping folder."""
        if (last := await asyncio.to_thread(last_place, self._data_dir)) != self._place and self._data_dir:
            if last:
                await self._copy_from(self._objects_at(last))
            await asyncio.to_thread(record_place, self._data_dir, self._place)
        self._has_moved_in = True

    async def _copy_from(self, old: Objects) -> None:
        await self._run("reading", self.archive.claim)
        owner, failure = self._driver.config.identity, ""
        try:
            await self._loop.run_in_executor(self._threads, copy_archive, old, self._objects, owner)
        except ArchiveError as error:
            failure = f" ({error})"
        listed = await self._run("reading", self.archive.list)
        if lacking := self._lacking(each.epoch.lineage for each in listed):
            raise ArchiveError(
                f"the archive at {self.archive.where} lacks {counted(len(lacking), 'sleeping folder')}, and cannot get "
                f"them from {old.where}, where it was{failure}. Go back, copy the objects, or use dasdec state delete"
            )
        outcome = "nothing more could be copied" if failure else "the old one is copied, and may be deleted"
        self._log.warning(f"the archive has moved; {outcome}", old=old.where, new=self.archive.where)

    def _lacking(self, lineages: Iterable[int]) -> set[int]:
        """The lineages that sleeping folders need, and that are not among those."""
        rows = self._driver.core.custody.registry.rows.values()
        return {row.base.lineage for row in sleeping(rows) if row.base}.difference(lineages)

    def _objects_at(self, place: Place) -> Objects:
        if isinstance(place, str):
            return Directory((self._data_dir or Path()) / place, self._fsync)
        return Bucket(place, self._driver.config.topology)

    async def _list(self) -> None:
        self._must_list = False
        try:
            listed = await self._run("reading", self.archive.list)
        except BaseException:
            self._must_list = True
            raise
        found = {checkpoint.epoch.lineage: checkpoint for checkpoint in listed} | self._taken
        self._driver.apply(Datacenter.archive_listed, [found[each] for each in sorted(found.keys() - self._to_erase)])
