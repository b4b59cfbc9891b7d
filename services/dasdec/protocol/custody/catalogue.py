"""What the root's archive has, by lineage. It is not stored: the driver lists the archive at each start."""

from collections.abc import Iterator

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Checkpoint, Folder
from dasdec.protocol.output import Erase


class Catalogue:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._by_lineage: dict[int, Checkpoint] = {}
        self._by_key: dict[tuple[str, str], set[int]] = {}
        self.is_listed = False

    def __iter__(self) -> Iterator[Checkpoint]:
        return iter(list(self._by_lineage.values()))

    def get(self, lineage: int) -> Checkpoint | None:
        return self._by_lineage.get(lineage)

    def of(self, folder: Folder) -> list[Checkpoint]:
        """The oldest lineage first."""
        return [self._by_lineage[lineage] for lineage in sorted(self._by_key.get(folder.key, ()))]

    def clear(self) -> None:
        self._by_lineage.clear()
        self._by_key.clear()

    def add(self, checkpoint: Checkpoint) -> None:
        self._remove(checkpoint.epoch.lineage)
        self._by_lineage[checkpoint.epoch.lineage] = checkpoint
        self._by_key.setdefault(checkpoint.folder.key, set()).add(checkpoint.epoch.lineage)

    def erase(self, lineage: int) -> None:
        self._remove(lineage)
        self._context.output.notices.append(Erase(lineage))

    def _remove(self, lineage: int) -> None:
        if old := self._by_lineage.pop(lineage, None):
            self._by_key[old.folder.key].remove(lineage)
            if not self._by_key[old.folder.key]:
                del self._by_key[old.folder.key]
