"""The archive: the last checkpoint of each lineage, in a directory or a bucket. It blocks, and is thread-safe.

An upload asks what is `missing`, puts those blocks, and commits. A reader takes the `head`, and then gets its blocks.
Neither says when it gives up, so what either counts on is kept until it has been silent for `PATIENCE_S`.
"""

import json
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from dasdec.folders.head import LINE_BYTES, read_checkpoint
from dasdec.folders.lineage import HEAD, PACK_BYTES, PATIENCE_S, DamagedError, Lineage, StaleError
from dasdec.folders.objects import AbsentError, ArchiveError, Objects
from dasdec.protocol.messages import Checkpoint

__all__ = ["AbsentError", "Archive", "ArchiveError", "DamagedError", "StaleError"]

OWNER = "owner.json"
_TRIAL = "trial"
_MOST_UNPACKED_BYTES = 4 * PACK_BYTES
_LISTING_THREADS = 8
_TENDS_A_ROUND = 720  # within which every lineage is checked, however many there are

Checkpoints = list[Checkpoint]
Hashes = list[bytes]


@dataclass(slots=True)
class _Open:
    lineage: Lineage
    lock: threading.Lock = field(default_factory=threading.Lock)
    users: int = 0
    used_at: float = -PATIENCE_S
    unpacked_bytes: int = 0


class Archive:
    """Any method may raise ArchiveError. `on_loss` is called, from any thread, when `list` has news of damage."""

    def __init__(self, objects: Objects, owner: str, on_loss: Callable[[], None] = lambda: None) -> None:
        self.where = objects.where
        self.unreadable: set[int] = set()  # lineages whose head does not say even whose it is
        self._objects = objects
        self._owner = owner
        self._on_loss = on_loss
        self._lock = threading.Lock()
        self._open: dict[int, _Open] = {}
        self._claiming = threading.Lock()
        self._mark = b""
        self._known: set[int] = set()  # those that have been listed or committed
        self._unchecked: set[int] = set()
        self._damaged: set[int] = set()  # their heads may not say so

    def list(self) -> Checkpoints:
        self.claim()
        numbers = self._numbers()
        with ThreadPoolExecutor(_LISTING_THREADS) as pool:
            found = [checkpoint for checkpoint in pool.map(self._peek, numbers) if checkpoint]
        self.unreadable &= numbers
        self._known |= {checkpoint.epoch.lineage for checkpoint in found}
        return found

    def head(self, lineage: int) -> tuple[Checkpoint, bytes]:
        """With its manifest. Raises AbsentError or DamagedError."""
        with self._using(lineage) as entry:
            return entry.lineage.head()

    def get_blocks(self, lineage: int, hashes: Iterable[bytes]) -> dict[bytes, bytes]:
        """Raises DamagedError unless each is there, and has its hash."""
        with self._using(lineage) as entry:
            return entry.lineage.get_blocks(hashes)

    def missing(self, lineage: int, hashes: Iterable[bytes], is_first: bool = False) -> Hashes:
        """In the order given, and each once. An upload's first question frees what those that failed have left."""
        with self._using(lineage) as entry:
            return entry.lineage.missing(hashes, is_first)

    def put_blocks(self, lineage: int, blocks: Mapping[bytes, bytes]) -> None:
        """They are gathered into packs, so a call may bring few. They are durable once they are committed."""
        with self._using(lineage) as entry:
            entry.lineage.put_blocks(blocks)
            with self._lock:
                others = sum(other.unpacked_bytes for other in self._open.values() if other is not entry)
            if others + entry.lineage.unpacked_bytes > _MOST_UNPACKED_BYTES:
                entry.lineage.flush()

    def commit(self, checkpoint: Checkpoint, manifest: bytes) -> Checkpoint:
        """Returns it with its time and size. Raises StaleError if the lineage has a later one."""
        with self._using(checkpoint.epoch.lineage) as entry:
            taken = entry.lineage.commit(checkpoint, manifest)
            self._set_sound(checkpoint.epoch.lineage)
            self._known.add(checkpoint.epoch.lineage)
            return taken

    def erase(self, lineage: int) -> None:
        with self._using(lineage, load=False) as entry:
            self._known.discard(lineage)
            entry.lineage.erase()
            self._set_sound(lineage)

    def try_writing(self) -> None:
        """Raises ArchiveError unless a whole pack would be taken."""
        self._objects.put(_TRIAL, bytes(PACK_BYTES))
        self._objects.delete([_TRIAL])

    def tend(self) -> None:
        """Call it now and then. It notices an archive that was emptied, checks a few lineages, and frees garbage."""
        self.claim()
        if not self._unchecked:
            self._unchecked = self._numbers() | self._known
        for _ in range(min(len(self._unchecked), 1 + len(self._known) // _TENDS_A_ROUND)):
            self._check(self._unchecked.pop())
        with self._lock:
            opened = dict(self._open)
        for number, entry in opened.items():
            with entry.lock:
                if monotonic() - entry.used_at >= PATIENCE_S:
                    if entry.lineage.has_garbage:
                        entry.lineage.load()
                        entry.lineage.sweep()
                    with self._lock:
                        if not entry.users and self._open.get(number) is entry:
                            del self._open[number]

    def _check(self, number: int) -> None:
        with self._using(number, touch=False) as entry:
            if monotonic() - entry.used_at < PATIENCE_S:
                entry.lineage.check()
            else:
                entry.lineage.sweep()
            if number in self._known and not entry.lineage.has_head:
                self._known.discard(number)
                self._report(number, damaged=True)

    @contextmanager
    def _using(self, number: int, load: bool = True, touch: bool = True) -> Iterator[_Open]:
        if not self._mark:
            self.claim()
        with self._lock:
            if (entry := self._open.get(number)) is None:
                entry = self._open[number] = _Open(Lineage(self._objects, number, partial(self._report, number)))
            entry.users += 1
        with entry.lock:
            try:
                if load:
                    entry.lineage.load()
                yield entry
            finally:
                entry.used_at = monotonic() if touch else entry.used_at
                with self._lock:
                    entry.users -= 1
                    entry.unpacked_bytes = entry.lineage.unpacked_bytes

    def _report(self, number: int, damaged: bool) -> None:
        if not (damaged and number in self._damaged):
            (self._damaged.add if damaged else self._damaged.discard)(number)
            self._on_loss()

    def _set_sound(self, number: int) -> None:
        self._damaged.discard(number)
        self.unreadable.discard(number)

    def _numbers(self) -> set[int]:
        return {int(group) for group in self._objects.groups() if group.isascii() and group.isdigit()}

    def _peek(self, number: int) -> Checkpoint | None:
        with suppress(AbsentError):
            checkpoint = read_checkpoint(self._objects.get_range(f"{number}/{HEAD}", 0, LINE_BYTES))
            if checkpoint and checkpoint.epoch.lineage == number:
                return checkpoint._replace(damaged=checkpoint.damaged or number in self._damaged)
            self.unreadable.add(number)
        return None

    def claim(self) -> None:
        """Marks the archive as this topology's. Each mark is different, so one that has changed shows a loss."""
        with self._claiming:
            try:
                mark, _ = self._objects.get(OWNER)
            except AbsentError:
                mark = json.dumps({"topology": self._owner, "mark": secrets.token_hex(8)}).encode()
                self._objects.swap(OWNER, mark, None)
            if mark == self._mark:
                return
            if (owner := owner_in(mark)) != self._owner:
                raise ArchiveError(
                    f"the archive at {self.where} belongs to another topology ({owner}). Give this one a place of its "
                    f"own, or if the other is gone for good, delete {OWNER} there to take its folders over"
                )
            was_known, self._mark = bool(self._mark), mark
            if was_known:
                with self._lock:
                    for entry in self._open.values():
                        entry.lineage.doubt()
                self._on_loss()


def owner_in(mark: bytes) -> str:
    try:
        return str(json.loads(mark)["topology"])
    except (ValueError, LookupError, TypeError):
        return "its name cannot be read"
