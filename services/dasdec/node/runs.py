"""Passes the protocol's orders about instances to a workload runner, and the runner's reports back."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dasdec.model.node_config import NodeConfig
from dasdec.node.driver import Driver
from dasdec.node.limits import LAST_REPORTS_S, MAX_TEXT_BYTES
from dasdec.node.telemetry.metrics import Reading
from dasdec.node.tunnel.instances import ReadyInstance
from dasdec.node.tunnel.predecessors import Predecessors
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import RunState
from dasdec.protocol.output import Close, Halt, Launch, Notice, Open, Row, RunRow
from dasdec.workloads import open_runner
from dasdec.workloads.pool import Pool
from dasdec.workloads.stateful import StatefulRuns

if TYPE_CHECKING:
    from dasdec.folders.shelf import Shelf


class Runs:
    def __init__(
        self,
        kind: str | None,
        config: NodeConfig,
        data_dir: Path | None,
        shelf: "Callable[[], Shelf]",
        driver: Driver,
        tunnels: Tunnels,
    ) -> None:
        self._driver = driver
        self._pool = Pool(config, data_dir, shelf, partial(open_runner, kind, config, data_dir), self._on_report)
        self._stateful = StatefulRuns(
            self._pool,
            self._on_report,
            on_prepared=lambda run: driver.apply(Datacenter.run_prepared, run),
            on_stopped=lambda run: driver.apply(Datacenter.run_stopped, run),
        )
        self._is_first_flush = True
        self._reports: dict[str, tuple[RunState, str]] = {}
        self._launched: set[str] = set()
        self._unclaimed: set[str] = set()
        self._predecessors = Predecessors(driver, self._pool, tunnels, data_dir)
        self._ready = tunnels.instances
        self._kind = kind
        self._is_withdrawn = False
        tunnels.proves = self._pool.runner.proves
        self._pool.runner.on_proofs_changed = tunnels.on_proofs_changed

    async def start(self, rows: Iterable[Row]) -> None:
        """Before the driver has launched anything."""
        self._unclaimed = {row.run for row in rows if isinstance(row, RunRow)}
        await self._pool.start(frozenset(self._unclaimed))
        driver = self._driver
        driver.on_notices.append(self._on_notices)
        driver.on_serving.append(self._on_serving)
        driver.on_config.append(self._pool.reconfigure)
        if self._kind:
            driver.on_flush.append(lambda: self._pool.set_open(not driver.core.draining))

    def keep_running(self) -> None:
        self._pool.keep_running()

    async def withdraw(self) -> None:
        """While the links still stand: tells the PoAs that the instances which stop with their host are not ready."""
        if self._pool.runner.outlives_datacenter:
            return
        self._is_withdrawn = True
        if ready := [run for run, (state, _) in self._reports.items() if state is RunState.READY]:
            for run in ready:
                self._on_report(run, RunState.STARTING, "")
            await asyncio.sleep(LAST_REPORTS_S)

    async def stop(self) -> None:
        await self._predecessors.stop()
        await self._stateful.stop()
        await self._pool.stop()

    async def placed(self, run: str) -> None:
        await self._stateful.placed(run)

    def frozen(self, run: str) -> AbstractAsyncContextManager[None]:
        return self._stateful.frozen(run)

    async def mapped(self, run: str) -> frozenset[int]:
        return await self._stateful.mapped(run)

    async def released(self, lineage: int) -> None:
        await self._pool.released(lineage)

    def is_winding_down(self) -> bool:
        return self._pool.runner.is_winding_down

    def readings(self) -> Iterator[Reading]:
        for name, entry in self._driver.core.local.classes.items():
            if entry.workload:
                yield "warm_instances", {"class": name}, len(self._pool.ready_spares(name))
                for start in ("warm", "cold"):
                    yield "instance_starts", {"class": name, "start": start}, self._pool.starts[name, start]

    def _on_serving(self, serving: bool) -> None:
        if not serving:
            self._unclaimed |= self._launched
            self._launched.clear()
            self._is_first_flush = True

    def _on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is Launch:
                run = notice.row.run
                self._unclaimed.discard(run)
                self._launched.add(run)
                if notice.row.stateful:
                    self._stateful.launch(notice)
                else:
                    self._pool.launch(self._predecessors.adapt(notice))
                    self._repeat_report(run)
            elif type(notice) is Open:
                if self._stateful.open(notice.run, notice.epoch.lineage):
                    self._forget_report(notice.run)
                self._repeat_report(notice.run)
            elif type(notice) is Close:
                replica = self._driver.core.custody.replicas.by_run.get(notice.run)
                self._stateful.close(notice.run, replica.lineage if replica else None)
                self._forget_report(notice.run)
            elif type(notice) is Halt:
                self._halt(notice.run)
        # The first flush launches every stored run that the topology still allows, and opens those that were open.
        if self._is_first_flush:
            self._is_first_flush = False
            while self._unclaimed:
                self._halt(self._unclaimed.pop())
            for run in self._stateful.close_all_but({notice.run for notice in notices if type(notice) is Open}):
                self._forget_report(run)

    def _repeat_report(self, run: str) -> None:
        """After a restart of the driver, since the runner says each thing once."""
        if report := self._reports.get(run):
            self._on_report(run, *report)

    def _forget_report(self, run: str) -> None:
        self._reports.pop(run, None)
        self._ready.remove(run)

    def _halt(self, run: str) -> None:
        self._launched.discard(run)
        self._reports.pop(run, None)
        self._predecessors.forget(run)
        self._stateful.forget(run)
        self._pool.halt(run)
        self._ready.remove_soon(run)

    def _on_report(self, run: str, state: RunState, detail: str) -> None:
        if state is RunState.READY and self._is_withdrawn:
            return
        detail = detail.encode(errors="replace")[:MAX_TEXT_BYTES].decode(errors="ignore")
        self._reports[run] = state, detail
        key = site = proof = ""
        if state is RunState.READY:
            key, site = self._pool.key_of(run), self._driver.config.site or ""
            proof, is_there = self._pool.proof_of(run)
            self._ready.add(run, ReadyInstance(key, detail, is_there))
        else:
            self._ready.remove(run)
        self._driver.apply(Datacenter.run_changed, run, state, detail, key, site, proof)
        self._stateful.on_report(run, state)
