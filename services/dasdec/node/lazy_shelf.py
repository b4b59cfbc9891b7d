"""Makes a datacenter's one shelf when it is first needed, so that a topology with no `state` pays nothing for it."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dasdec.folders.shelf import Shelf


class LazyShelf:
    """Call it for the shelf. With no `root`, the folders are temporary."""

    def __init__(self, root: Path | None) -> None:
        self._root = root
        self._shelf: Shelf | None = None

    def __call__(self) -> "Shelf":
        if self._shelf is None:
            from dasdec.folders.shelf import Shelf

            self._shelf = Shelf(self._root or Path(tempfile.mkdtemp(prefix="dasdec-folders-")))
        return self._shelf

    def close(self) -> None:
        if self._shelf and not self._root:
            from dasdec.folders.shelf import remove_tree

            remove_tree(self._shelf.root)
