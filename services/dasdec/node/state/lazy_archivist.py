"""Starts the archivist only when the core asks for the archive, as only the root of a tree with `state` does."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from dasdec.model.node_config import NodeConfig
from dasdec.node.driver import Driver
from dasdec.node.state.archive_place import last_place, refuse_parent
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading
from dasdec.protocol.output import ListArchive, Notice

if TYPE_CHECKING:
    from dasdec.node.state.archivist import Archivist


class LazyArchivist:
    """With no `directory`, the archive is a temporary one, as the store is in memory."""

    def __init__(self, directory: Path | None, data_dir: Path | None, fsync: bool, driver: Driver, log: Log) -> None:
        self._directory, self._data_dir, self._fsync, self._driver, self._log = directory, data_dir, fsync, driver, log
        self._archivist: Archivist | None = None
        self.check(driver.config)
        driver.on_notices.append(self._on_notices)

    def get(self) -> "Archivist | None":
        """None unless this is the root, and it has or has had a class with `state`."""
        return None if self._driver.config.local.parent else self._archivist

    def check(self, config: NodeConfig) -> None:
        """Raises InputError if that configuration would leave folders behind."""
        if rows := self._driver.core.custody.registry.rows:
            place = last_place(self._data_dir) or self._driver.config.archive
            refuse_parent(config, rows.values(), place, self._data_dir)

    async def stop(self) -> None:
        if self._archivist:
            await self._archivist.close()

    def readings(self) -> Iterable[Reading]:
        return archivist.readings() if (archivist := self.get()) else ()

    def _on_notices(self, notices: list[Notice]) -> None:
        if self._archivist is None and any(type(notice) is ListArchive for notice in notices):
            from dasdec.node.state.archivist import Archivist

            self._archivist = Archivist(self._directory, self._data_dir, self._fsync, self._driver, self._log)
        if self._archivist:
            self._archivist.on_notices(notices)
