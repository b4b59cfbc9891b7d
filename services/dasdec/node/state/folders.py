"""Answers the core's `Fetch`, `Upload` and `Discard`, each once, and other datacenters' transfers."""

import asyncio
import errno
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Any

from dasdec.folders.manifest import FolderError
from dasdec.folders.objects import ArchiveError
from dasdec.node import limits
from dasdec.node.relay.hops import Hops
from dasdec.node.security.access import Context
from dasdec.node.state.archive_end import send_checkpoint, take_checkpoint
from dasdec.node.state.archivist import Archivist
from dasdec.node.state.fetching import Fetcher
from dasdec.node.state.files import Files, OvertakenError
from dasdec.node.state.host import Host
from dasdec.node.state.sending import send_own
from dasdec.node.state.stream import Stream, opening, printable
from dasdec.node.state.uploading import Uploader
from dasdec.node.state.workers import Lane
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import REGISTRY, Epoch, Folder, Source, is_registry
from dasdec.protocol.output import Close, Discard, Fetch, Halt, Notice, Open, Upload
from dasdec.v1.transfer_pb2 import Opening

_OUTCOMES = {"fetch": ("done", "failed"), "upload": ("done", "unchanged", "overtaken", "failed")}


class Folders:
    def __init__(self, host: Host, hops: Hops, archivist: Callable[[], Archivist | None], log: Log) -> None:
        self._host, self._driver, self._hops, self._archivist, self._log = host, host.driver, hops, archivist, log
        self._files: dict[int, Files] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._discards: dict[int, asyncio.Task[None]] = {}
        self._fetcher = Fetcher(host, self._dial, self._evict)
        self._uploader = Uploader(
            host, lambda order: self._dial(REGISTRY, order.folder, order.epoch, not order.run, upload=True)
        )
        self._outcomes: Counter[tuple[str, str]] = Counter()
        self._driver.on_serving.append(self._on_serving)

    async def stop(self) -> None:
        self._on_serving(False)
        if self._tasks:
            await asyncio.wait(self._tasks)
        self._host.workers.close()

    def on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is Fetch:
                self._start(self._fetch(notice.source))
            elif type(notice) is Upload:
                self._start(self._upload(notice))
            elif type(notice) is Discard:
                self._fetcher.forget(notice.lineage)
                self._discards[notice.lineage] = self._start(self._discard(notice.lineage))
            elif type(notice) is Open:
                self._fetcher.forget(lineage := notice.epoch.lineage)
                self._files_of(lineage).interrupt()
                self._start(self._look_for(lineage))
            elif type(notice) is Close or type(notice) is Halt:  # either thaws the instance
                for files in self._files.values():
                    files.interrupt(notice.run)

    async def serve(self, opening: Opening, context: Context) -> None:
        with closing(Stream.answer(context, self._bytes_of(opening))) as stream:
            await self._start(self._answer(opening, stream))

    def readings(self) -> Iterator[Reading]:
        for purpose, outcomes in _OUTCOMES.items():
            for outcome in outcomes:
                yield "folder_transfers", {"purpose": purpose, "outcome": outcome}, self._outcomes[purpose, outcome]
            for direction in ("sent", "received"):
                labels = {"purpose": purpose, "direction": direction}
                yield "folder_transfer_bytes", labels, self._host.bytes[purpose][direction]
        yield "checkpoint_freeze_seconds", {}, self._uploader.freeze_s

    async def _fetch(self, source: Source) -> None:
        lineage, problem, unfit = source.epoch.lineage, "", False
        self._uploader.forget(lineage)
        try:
            await self._fetcher.fetch(self._files_of(lineage), source)
        except Exception as error:
            problem, unfit = self._explain(error), isinstance(error, OSError)
            self._log.warning("a folder cannot be copied", service=source.folder.service, error=problem)
        self._outcomes["fetch", "failed" if problem else "done"] += 1
        self._driver.apply(Datacenter.fetched, lineage, problem, unfit)

    async def _upload(self, order: Upload) -> None:
        lineage, problem = order.epoch.lineage, ""
        try:
            outcome = "done" if await self._uploader.upload(self._files_of(lineage), order) else "unchanged"
        except OvertakenError as error:
            outcome, problem = "overtaken", str(error)
            # The core takes it for a failure only while the folder is still as it was.
            await self._host.until(lambda: not self._host.has(order.epoch, not order.run))
        except Exception as error:
            outcome, problem = "failed", self._explain(error)
            replica = self._driver.core.custody.replicas.by_lineage.get(lineage)
            if replica and replica.problem != problem:
                self._log.warning("a checkpoint has failed", service=order.folder.service, error=problem)
        self._outcomes["upload", outcome] += 1
        self._driver.apply(Datacenter.uploaded, lineage, problem)
        if outcome == "failed":
            await self._look_for(lineage)

    async def _look_for(self, lineage: int) -> None:
        """Files that have gone from under the store count as a lost disk, so that the folder is restored."""
        replica = self._driver.core.custody.replicas.by_lineage.get(lineage)
        if replica and ((row := replica.row).whole or row.run):
            with suppress(OSError):
                if not await asyncio.to_thread(self._host.shelf().has, lineage) and replica.row == row:
                    self._log.error("a folder's files have gone from the disk", service=row.folder.service)
                    self._driver.apply(Datacenter.files_lost, lineage)

    async def _discard(self, lineage: int) -> None:
        remove, is_logged = partial(self._host.shelf().remove, lineage), False
        while True:
            try:
                async with self._files_of(lineage).writing():
                    await self._host.workers.run(Lane.FIRST_COPY, remove)
                break
            except OSError as error:
                if not is_logged:
                    self._log.error("cannot remove a folder; trying again", lineage=lineage, error=str(error))
                is_logged = True
                await asyncio.sleep(limits.DISCARD_RETRY_S)
        self._uploader.forget(lineage)
        del self._files[lineage], self._discards[lineage]
        self._driver.apply(Datacenter.discarded, lineage)

    async def _evict(self) -> bool:
        """Waits for one that is being removed already, if there is such."""
        if not self._discards:
            for lineage in self._driver.core.custody.saving.spare()[:1]:
                self._driver.apply(Datacenter.evict, lineage)
                self._driver.flush()
        if not self._discards:
            return False
        done, _ = await asyncio.wait(
            self._discards.values(), timeout=limits.TRANSFER_SILENCE_S, return_when=asyncio.FIRST_COMPLETED
        )
        return bool(done)

    def _dial(self, to: str, folder: Folder, epoch: Epoch, at_rest: bool, upload: bool = False) -> Stream:
        call = opening(to, self._host.name, folder, epoch, at_rest, upload)
        if not self._driver.core.custody.routing.is_here(to):
            return Stream.dial(self._hops, call, self._bytes_of(call))
        near, far = Stream.pair(self._bytes_of(call))  # the root is a host too
        self._start(self._answer(call, far))
        return near

    async def _answer(self, opening: Opening, stream: Stream) -> None:
        with closing(stream):
            try:
                if not self._driver.serving:
                    raise FolderError(str(self._driver.unavailable()))
                if not (is_registry(opening.to) or opening.upload):
                    await send_own(self._host, self._files_of, opening, stream)
                elif is_registry(opening.to) and (archivist := self._archivist()):
                    serve = take_checkpoint if opening.upload else send_checkpoint
                    await serve(self._host, archivist, opening, stream)
                else:
                    raise FolderError(f"{self._host.name} has no archive")
            except Exception as error:
                await stream.refuse(self._explain(error))
                await self._look_for(opening.epoch.lineage)
            with suppress(TimeoutError):
                await asyncio.wait_for(stream.ended(), limits.LAST_COPY_WAIT_S)

    def _explain(self, error: Exception) -> str:
        name = self._host.name
        if isinstance(error, FolderError | ArchiveError):
            return printable(str(error))
        if not isinstance(error, OSError):
            self._log.error("a transfer has failed", error)
            return f"{name} had an internal error"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return f"the disk for folders at {name} is full"
        return printable(f"at {name}: {error.strerror or error}")

    def _bytes_of(self, opening: Opening) -> Counter[str]:
        return self._host.bytes["upload" if opening.upload else "fetch"]

    def _files_of(self, lineage: int) -> Files:
        if lineage not in self._files:
            self._files[lineage] = Files(self._host, lineage)
        return self._files[lineage]

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def _on_serving(self, serving: bool) -> None:
        """The next core has asked for none of this work, so none of it is answered."""
        if not serving:
            self._fetcher.forget()
            self._discards.clear()
            for task in self._tasks:
                task.cancel()
