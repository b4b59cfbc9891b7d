"""Loads what moves folders only at a datacenter that has, or is asked for, one."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from dasdec.node.driver import Driver
from dasdec.node.lazy_runs import LazyRuns
from dasdec.node.relay.hops import Hops
from dasdec.node.security.access import Context
from dasdec.node.state.lazy_archivist import LazyArchivist
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading
from dasdec.protocol.output import Discard, Fetch, Notice, Open, Upload
from dasdec.v1.transfer_pb2 import Opening

if TYPE_CHECKING:
    from dasdec.folders.shelf import Shelf
    from dasdec.node.state.folders import Folders

_FIRST_NOTICES = frozenset({Fetch, Upload, Discard, Open})


class LazyFolders:
    def __init__(
        self,
        driver: Driver,
        hops: Hops,
        shelf: "Callable[[], Shelf]",
        runs: LazyRuns,
        archivist: LazyArchivist,
        fsync: bool,
        log: Log,
    ) -> None:
        self._driver, self._hops, self._shelf, self._runs = driver, hops, shelf, runs
        self._archivist, self._fsync, self._log = archivist, fsync, log
        self._folders: Folders | None = None
        driver.on_notices.append(self._on_notices)
        if driver.core.context.with_state:  # so that no move waits for the import
            self.get()

    def get(self) -> "Folders":
        if self._folders is None:
            from dasdec.node.state.folders import Folders
            from dasdec.node.state.host import Host

            host = Host(self._driver, self._shelf, self._runs, self._fsync)
            self._folders = Folders(host, self._hops, self._archivist.get, self._log)
        return self._folders

    async def serve(self, opening: Opening, context: Context) -> None:
        await self.get().serve(opening, context)

    async def stop(self) -> None:
        if self._folders:
            await self._folders.stop()

    def readings(self) -> Iterable[Reading]:
        return self.get().readings() if self._folders or self._driver.core.context.with_state else ()

    def _on_notices(self, notices: list[Notice]) -> None:
        if self._folders or not _FIRST_NOTICES.isdisjoint(map(type, notices)):
            self.get().on_notices(notices)
