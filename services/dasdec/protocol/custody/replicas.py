"""The copies of folders at one host. Each change of a stored row is made here."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from dasdec.protocol.context import Context
from dasdec.protocol.events import ReplicaChanged
from dasdec.protocol.messages import REGISTRY, Data, Epoch, Folder, Source
from dasdec.protocol.output import FolderRow

NEVER_SAVED_S = 1e9  # the age of a checkpoint that was never taken, or whose time is not known


class Closing(Enum):
    NO = auto()
    DRAINING = auto()  # requests that are under way may finish first
    STOPPING = auto()


@dataclass(slots=True, eq=False)
class Replica:
    row: FolderRow
    wanted_at: float  # when a host last had a use for it
    saved_at: float  # when the last checkpoint that succeeded was begun, here or at an earlier holder
    closing: Closing = Closing.NO
    askers: dict[str, str] = field(default_factory=dict)  # the hosts that may copy it, each with its run
    fetching: Source | None = None
    uploading: tuple[FolderRow, float] | None = None  # as it was when that began, and when
    discarding: bool = False
    is_lost: bool = False  # its files have gone from under its program
    archived: bool = False  # the archive has this epoch, or a later one
    problem: str = ""  # why its last checkpoint failed

    @property
    def lineage(self) -> int:
        return self.row.epoch.lineage

    @property
    def is_unsaved(self) -> bool:
        """Whether it may have something that the archive lacks."""
        return bool(self.row.whole or self.row.run) and not self.archived


class Replicas:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._by_key: dict[tuple[str, str], list[Replica]] = {}
        self.by_lineage: dict[int, Replica] = {}
        self.by_run: dict[str, Replica] = {}

    def __iter__(self) -> Iterator[Replica]:
        return iter(list(self.by_lineage.values()))

    def of(self, key: tuple[str, str]) -> list[Replica]:
        """One for each lineage."""
        return self._by_key.get(key, [])

    def holds(self, replica: Replica) -> bool:
        return replica.row.holder == self._context.name

    def has(self, epoch: Epoch, at_rest: bool) -> bool:
        """Whether the files here are that epoch's. A driver asks before and after it reads them."""
        if (replica := self.by_lineage.get(epoch.lineage)) is None:
            return False
        row = replica.row
        return row.whole == epoch.number if at_rest else row.epoch == epoch and bool(row.run)

    def restore(self, rows: Iterable[FolderRow]) -> None:
        for row in rows:
            self._context.post(ReplicaChanged(self._add(row).lineage))

    def begin(self, source: Source) -> Replica:
        replica = self._add(FolderRow(source.folder, source.epoch, source.holder))
        self._store(replica, replica.row)
        return replica

    def remove(self, replica: Replica) -> None:
        del self.by_lineage[replica.lineage]
        self._unlist(replica)
        self._context.output.writes[FolderRow, (replica.lineage,)] = None

    def rename(self, replica: Replica, folder: Folder) -> None:
        """Its service has changed its class since this copy was made."""
        if folder != replica.row.folder:
            self._unlist(replica)
            self._by_key.setdefault(folder.key, []).append(replica)
            self._store(replica, replica.row._replace(folder=folder))

    def _unlist(self, replica: Replica) -> None:
        self._by_key[key := replica.row.folder.key].remove(replica)
        if not self._by_key[key]:
            del self._by_key[key]

    def learn(self, replica: Replica, holder: str, epoch: Epoch) -> None:
        """`holder` has held the folder in that epoch. If that is this host, and it asked for it, this is its grant."""
        row = replica.row
        if epoch.lineage != replica.lineage or epoch <= row.epoch or row.run:
            return
        if holder != self._context.name:
            self._store(replica, row._replace(epoch=epoch, holder=holder))
        elif row.whole and row.whole == row.epoch.number == epoch.number - 1:
            self._context.counts["folder_taken"] += 1
            self._store(replica, row._replace(epoch=epoch, holder=holder, whole=epoch.number))

    def give(self, replica: Replica, heir: str) -> None:
        self._store(replica, replica.row._replace(epoch=replica.row.epoch.next, holder=heir))

    def open(self, replica: Replica, run: str) -> None:
        self.by_run[run] = replica
        self._store(replica, replica.row._replace(epoch=replica.row.epoch.next, whole=0, run=run))

    def close(self, replica: Replica) -> None:
        del self.by_run[replica.row.run]
        replica.closing = Closing.NO
        whole, replica.is_lost = 0 if replica.is_lost else replica.row.epoch.number, False
        self._store(replica, replica.row._replace(whole=whole, run=""))

    def depose(self, replica: Replica) -> None:
        """A later lineage has taken its place, or its files have gone, so nobody holds this one."""
        self._store(replica, replica.row._replace(holder=REGISTRY))

    def set_whole(self, replica: Replica, source: Source) -> None:
        replica.saved_at = self._context.now - source.unsaved_s
        self._store(replica, replica.row._replace(whole=source.epoch.number, data=source.data))

    def set_partial(self, replica: Replica) -> None:
        """Before its files are written to."""
        if replica.row.whole:
            self._store(replica, replica.row._replace(whole=0))

    def set_told(self, replica: Replica) -> None:
        replica.row = replica.row._replace(data=Data.CURRENT)
        self._context.output.writes[FolderRow, (replica.lineage,)] = replica.row

    def _add(self, row: FolderRow) -> Replica:
        replica = self.by_lineage[row.epoch.lineage] = Replica(
            row, self._context.now, self._context.now - NEVER_SAVED_S
        )
        self._by_key.setdefault(row.folder.key, []).append(replica)
        if row.run:
            self.by_run[row.run] = replica
        return replica

    def _store(self, replica: Replica, row: FolderRow) -> None:
        if (row.whole, row.run) != (replica.row.whole, replica.row.run):
            replica.archived = False
        replica.row = row
        self._context.output.writes[FolderRow, (replica.lineage,)] = row
        self._context.post(ReplicaChanged(replica.lineage))
