"""Runs whose program runs only while they have their folder open.

Each has one task at a time, which prepares, opens or closes it, and a later order cancels the task of an earlier one.
A folder is at rest when no instance has it, whichever run or life of the datacenter started that instance.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Set
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from dasdec.protocol.messages import RunState
from dasdec.protocol.output import Launch
from dasdec.workloads.pool import Pool
from dasdec.workloads.runner import PreparationError, Reporter, back_off_s, one_line

START_PATIENCE_S = 10.0  # a checkpoint waits so long for a program to start, rather than lengthen its user's pause


@dataclass
class _Run:
    launch: Launch
    is_prepared: bool = False
    lineage: int | None = None  # while it is open
    has_started: asyncio.Event = field(default_factory=asyncio.Event)  # or failed to, or been closed


class StatefulRuns:
    def __init__(
        self, pool: Pool, report: Reporter, on_prepared: Callable[[str], None], on_stopped: Callable[[str], None]
    ) -> None:
        self._pool, self._report = pool, report
        self._on_prepared, self._on_stopped = on_prepared, on_stopped
        self._runs: dict[str, _Run] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._closing: set[str] = set()
        pool.on_warm_lost = lambda run: self._begin(run, self._open(self._runs[run]))

    def launch(self, launch: Launch) -> None:
        run = launch.row.run
        if known := self._runs.get(run):
            if known.is_prepared:
                self._on_prepared(run)
        else:
            self._runs[run] = _Run(launch)
            self._pool.reserve(launch)
            self._begin(run, self._prepare(run))

    def open(self, run: str, lineage: int) -> bool:
        """False if it is open already, and so the runner has nothing new to say."""
        known = self._runs[run]
        if known.lineage == lineage:
            return False
        if known.lineage is not None:
            self._shut(run)
        known.lineage, known.has_started = lineage, asyncio.Event()
        self._begin(run, self._open(known))
        return True

    def close(self, run: str, lineage: int | None) -> None:
        """The run may be halted or unknown. `lineage` is the one that it was opened on."""
        self._shut(run)
        self._begin(run, self._close(run, lineage))
        self._closing.add(run)

    def close_all_but(self, opened: Set[str]) -> list[str]:
        """After a restart. Returns the others, none of which runs from now on."""
        others = [run for run in self._runs if run not in opened]
        for run in others:
            self._shut(run)
            if run not in self._closing:
                self._begin(run, self._prepare(run))
        return others

    def forget(self, run: str) -> None:
        """Before it is halted."""
        if known := self._runs.pop(run, None):
            known.has_started.set()
            if run in self._tasks and run not in self._closing:
                self._tasks[run].cancel()

    def on_report(self, run: str, state: RunState) -> None:
        if (known := self._runs.get(run)) and known.lineage is not None and state is not RunState.STARTING:
            known.has_started.set()
            if state is RunState.READY:
                self._set_prepared(known)

    async def stop(self) -> None:
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def placed(self, run: str) -> None:
        """Returns once opening the run has put its files where they stay, or has failed to."""
        if (known := self._runs.get(run)) and known.lineage is not None and (opening := self._tasks.get(run)):
            ended = asyncio.create_task(known.has_started.wait())
            try:
                await asyncio.wait([opening, ended], timeout=START_PATIENCE_S, return_when=asyncio.FIRST_COMPLETED)
            finally:
                ended.cancel()

    @asynccontextmanager
    async def frozen(self, run: str) -> AsyncIterator[None]:
        if known := self._runs.get(run):
            with suppress(TimeoutError):
                await asyncio.wait_for(known.has_started.wait(), START_PATIENCE_S if known.lineage is not None else 0)
        async with self._pool.runner.frozen(self._open_instance(run)):
            yield

    async def mapped(self, run: str) -> frozenset[int]:
        return await self._pool.runner.mapped(self._open_instance(run))

    def _open_instance(self, run: str) -> str:
        if run not in self._runs or self._runs[run].lineage is None:
            raise OSError("its instance has been stopped")
        return self._pool.instance_of(run)

    def _shut(self, run: str) -> None:
        if known := self._runs.get(run):
            known.lineage = None
            known.has_started.set()
        self._pool.close(run)

    def _begin(self, run: str, work: Coroutine[Any, Any, None]) -> None:
        def forget(_: object) -> None:
            if self._tasks.get(run) is task:
                del self._tasks[run]
                self._closing.discard(run)

        if earlier := self._tasks.get(run):
            earlier.cancel()
        self._closing.discard(run)
        task = self._tasks[run] = asyncio.create_task(work)
        task.add_done_callback(forget)

    def _set_prepared(self, known: _Run) -> None:
        if not known.is_prepared:
            known.is_prepared = True
            self._on_prepared(known.launch.row.run)

    async def _prepare(self, run: str) -> None:
        if (known := self._runs.get(run)) and not known.is_prepared:
            await self._insist(run, lambda: self._pool.prepare(known.launch))
            self._set_prepared(known)

    async def _open(self, known: _Run) -> None:
        lineage = known.lineage
        assert lineage is not None
        await self._insist(known.launch.row.run, lambda: self._pool.open(known.launch, lineage))

    async def _close(self, run: str, lineage: int | None) -> None:
        if lineage is not None:
            await self._insist(run, lambda: self._pool.released(lineage))
        self._closing.discard(run)
        self._on_stopped(run)
        await self._prepare(run)  # if it never became ready, no other instance is to be stopped for its sake yet

    async def _insist(self, run: str, step: Callable[[], Awaitable[None]]) -> None:
        for failures in itertools.count(1):
            try:
                return await step()
            except PreparationError as error:
                reason = str(error)
            except OSError as error:
                reason = f"its folder cannot be used: {error.strerror or error}"
            if run in self._runs:
                self._report(run, RunState.FAILED, one_line(reason))
            await asyncio.sleep(back_off_s(failures))
