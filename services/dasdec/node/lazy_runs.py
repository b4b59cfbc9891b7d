"""Starts the workload runner only once it is needed, which keeps a bare datacenter small and quick to start."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from dasdec.model.node_config import NodeConfig
from dasdec.node.driver import Driver
from dasdec.node.telemetry.metrics import Reading
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.output import FolderRow, Row, RunRow

if TYPE_CHECKING:
    from dasdec.folders.shelf import Shelf
    from dasdec.node.runs import Runs


class LazyRuns:
    def __init__(
        self, kind: str | None, data_dir: Path | None, shelf: "Callable[[], Shelf]", driver: Driver, tunnels: Tunnels
    ) -> None:
        self._shelf = shelf
        self._kind, self._data_dir, self._driver, self._tunnels = kind, data_dir, driver, tunnels
        self._runs: Runs | None = None

    def must_start_for(self, config: NodeConfig, rows: Sequence[Row] = ()) -> bool:
        has_workloads = any(entry.workload for entry in config.local.classes.values())
        return self._runs is None and (has_workloads or any(isinstance(row, RunRow | FolderRow) for row in rows))

    async def start(self, rows: Sequence[Row] = ()) -> None:
        """Call it before the driver runs a configuration that needs it. Raises InputError if it cannot start."""
        from dasdec.node.runs import Runs

        runs = Runs(self._kind, self._driver.config, self._data_dir, self._shelf, self._driver, self._tunnels)
        await runs.start(rows)
        self._runs = runs

    def keep_running(self) -> None:
        if self._runs:
            self._runs.keep_running()

    async def withdraw(self) -> None:
        if self._runs:
            await self._runs.withdraw()

    async def stop(self) -> None:
        if self._runs:
            await self._runs.stop()

    async def placed(self, run: str) -> None:
        """Returns once the files of a run that has just been opened are where they stay."""
        assert self._runs
        await self._runs.placed(run)

    def frozen(self, run: str) -> AbstractAsyncContextManager[None]:
        """Holds an open run's instance still.

        Raises OSError on entering if it cannot, and on leaving if the instance has not stayed frozen.
        """
        assert self._runs
        return self._runs.frozen(run)

    async def mapped(self, run: str) -> frozenset[int]:
        """The inodes of the files that an open run's instance has mapped shared and writable. Raises OSError."""
        assert self._runs
        return await self._runs.mapped(run)

    async def released(self, lineage: int) -> None:
        """Returns once no instance can write to that lineage's files, not even one that a lost store knew of."""
        if self._runs:
            await self._runs.released(lineage)

    def is_winding_down(self) -> bool:
        return self._runs is not None and self._runs.is_winding_down()

    def readings(self) -> Iterable[Reading]:
        return self._runs.readings() if self._runs else ()
