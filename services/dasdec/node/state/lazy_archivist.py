"""Starts the archivist only when the core asks for the archive, as only the root of a tree with `state` does."""

import tempfile
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from dasdec.node.driver import Driver
from dasdec.node.telemetry.logs import Log
from dasdec.protocol.output import ListArchive, Notice

if TYPE_CHECKING:
    from dasdec.node.state.archivist import Archivist


class LazyArchivist:
    """With no `directory`, the archive is a temporary one, as the store is in memory."""

    def __init__(self, directory: Path | None, fsync: bool, driver: Driver, log: Log) -> None:
        self._directory, self._fsync, self._driver, self._log = directory, fsync, driver, log
        self._archivist: Archivist | None = None
        self._opened = AsyncExitStack()
        driver.on_notices.append(self._on_notices)

    def get(self) -> "Archivist | None":
        """None unless this is the root, and it has or has had a class with `state`."""
        return None if self._driver.config.local.parent else self._archivist

    async def stop(self) -> None:
        await self._opened.aclose()

    def _on_notices(self, notices: list[Notice]) -> None:
        if self._archivist is None and any(type(notice) is ListArchive for notice in notices):
            self._archivist = self._open()
        if self._archivist:
            self._archivist.on_notices(notices)

    def _open(self) -> "Archivist":
        from dasdec.folders.objects import Directory
        from dasdec.node.state.archivist import Archivist

        directory = self._directory or Path(self._opened.enter_context(tempfile.TemporaryDirectory("-archive")))
        archivist = Archivist(Directory(directory, self._fsync), self._driver, self._log)
        self._opened.push_async_callback(archivist.close)
        return archivist
