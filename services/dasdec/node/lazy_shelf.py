"""Makes a datacenter's one shelf when it is first needed, so that a topology with no `state` pays nothing for it."""

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from dasdec.model.errors import InputError
from dasdec.node.storage.folder import lock

if TYPE_CHECKING:
    from dasdec.folders.shelf import Shelf


class LazyShelf:
    """Call it for the shelf. With neither directory, the folders are temporary."""

    def __init__(self, folders_dir: Path | None, data_dir: Path | None = None) -> None:
        self._root = folders_dir or (data_dir and data_dir / "folders")
        self._needs_lock = folders_dir is not None and folders_dir.resolve() != (data_dir and data_dir.resolve())
        self._lock: int | None = None
        self._shelf: Shelf | None = None

    def claim(self, archive_dir: Path | None) -> None:
        """Raises InputError if the directory is shared, since each that has it would remove the other's files."""
        if self._root and archive_dir and self._root.resolve() == archive_dir.resolve():
            raise InputError(f"--folders-dir and --archive-dir must differ, and both are {self._root}")
        if self._root and self._needs_lock:
            self._lock = lock(self._root)

    def __call__(self) -> "Shelf":
        if self._shelf is None:
            from dasdec.folders.shelf import Shelf

            self._shelf = Shelf(self._root or Path(tempfile.mkdtemp(prefix="dasdec-folders-")))
        return self._shelf

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
        if self._shelf and not self._root:
            from dasdec.folders.shelf import remove_tree

            remove_tree(self._shelf.root)
