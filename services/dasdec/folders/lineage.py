"""One lineage in the archive: a head, and packs of blocks that never change. One thread uses it at a time.

A commit writes its packs, then swaps the head, and only then deletes. So a crash leaves a whole checkpoint, and at
worst some packs that nothing names, which the next sweep takes.
"""

import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from time import monotonic, time
from typing import NamedTuple

from dasdec.folders.head import Head, Pack, read_head
from dasdec.folders.manifest import Manifest, hash_of
from dasdec.folders.objects import AbsentError, ArchiveError, Objects
from dasdec.protocol.messages import Checkpoint

HEAD = "head"
PACK_BYTES = 8 * 2**20
PATIENCE_S = 120.0  # a reader or an upload that has been silent for so long is taken to have gone
_MOST_SMALL_PACKS = 16


class DamagedError(ArchiveError):
    pass


class StaleError(ArchiveError):
    """The archive has a later checkpoint of that lineage."""


class _Place(NamedTuple):
    pack: str
    start: int
    length: int


class Lineage:
    def __init__(self, objects: Objects, number: int, on_damage: Callable[[bool], None]) -> None:
        """`on_damage` is told when the checkpoint is found damaged or gone, and if it proves whole after all."""
        self._objects = objects
        self._group = str(number)
        self._on_damage = on_damage
        self._head: Head | None = None
        self._version: str | None = None
        self._packs: dict[str, Pack] = {}  # the head's, and those that only a reader or an upload needs
        self._places: dict[bytes, _Place] = {}
        self._lost: set[bytes] = set()
        self._unpacked: dict[bytes, bytes] = {}
        self._read_until: dict[str, float] = {}  # by pack
        self._promised_until: dict[bytes, float] = {}  # the blocks that an upload counts on
        self._is_loaded = False

    @property
    def unpacked_bytes(self) -> int:
        return sum(map(len, self._unpacked.values()))

    @property
    def has_head(self) -> bool:
        return self._head is not None

    @property
    def has_garbage(self) -> bool:
        return bool(self._unpacked or self._packs.keys() - (self._head.packs if self._head else ()))

    def doubt(self) -> None:
        """Any thread may call this. What is known of the objects is checked before it is next used."""
        self._is_loaded = False

    def load(self) -> None:
        if not self._is_loaded:
            is_again = bool(self._packs)
            self._load_head()
            if is_again:
                self.check()

    def _load_head(self) -> None:
        try:
            data, self._version = self._objects.get(self._key(HEAD))
        except AbsentError:
            data, self._version = b"", None
        before, self._head = self._head, read_head(data)
        if self._head:
            for name, pack in self._head.packs.items():
                self._index(name, pack)
            self._lost |= self._head.lost
        self._is_loaded = True
        is_unreadable = not (self._head and self._head.manifest)
        if is_unreadable and (before is not None or self._version is not None):
            self._on_damage(True)

    # Reading

    def head(self) -> tuple[Checkpoint, bytes]:
        if self._head is None:
            raise AbsentError(f"the archive at {self._objects.where} has no checkpoint of that folder")
        if not self._head.manifest:
            raise self._damaged("its list of files is corrupt")
        self._read_until |= dict.fromkeys(self._head.packs, monotonic() + PATIENCE_S)
        return self._head.checkpoint, self._head.manifest

    def get_blocks(self, hashes: Iterable[bytes]) -> dict[bytes, bytes]:
        now, wanted = monotonic(), set(hashes)
        self._read_until = {name: now + PATIENCE_S for name, until in self._read_until.items() if until > now}
        blocks = dict(self._read(wanted & self._places.keys()))
        if lacking := len(wanted) - len(blocks):
            raise self._damaged(f"{lacking} of its blocks {'is' if lacking == 1 else 'are'} corrupt or missing")
        return blocks

    def _read(self, hashes: Iterable[bytes]) -> Iterator[tuple[bytes, bytes]]:
        """Yields the sound ones, and notes the others. Neighbours in a pack are read in one request."""
        runs: list[list[tuple[_Place, bytes]]] = []
        end = ("", 0)
        for place, digest in sorted((self._places[digest], digest) for digest in hashes):
            if place[:2] != end:
                runs.append([])
            runs[-1].append((place, digest))
            end = place.pack, place.start + place.length
        lost = self._lost.copy()
        for run in runs:
            (name, first, _), data = run[0][0], b""
            with suppress(AbsentError):
                data = self._objects.get_range(self._key(name), first, sum(place.length for place, _ in run))
            for (_, start, length), digest in run:
                if hash_of(block := data[start - first : start - first + length]) == digest:
                    lost.discard(digest)
                    yield digest, block
                else:
                    lost.add(digest)
        self._set_lost(lost)

    # Writing

    def missing(self, hashes: Iterable[bytes], is_first: bool = False) -> list[bytes]:
        now = monotonic()
        asked = dict.fromkeys(hashes, now + PATIENCE_S)
        self._promised_until |= asked
        if is_first and self.has_garbage and (self._version is None or (self._head and self._head.manifest)):
            self._promised_until = {d: until for d, until in self._promised_until.items() if until > now} | asked
            self._free(set(), {name for name, until in self._read_until.items() if until > now})
        return self._lacking(asked)

    def put_blocks(self, blocks: Mapping[bytes, bytes]) -> None:
        if any(hash_of(block) != digest for digest, block in blocks.items()):
            raise ArchiveError("a block was corrupted on its way to the archive")
        self._add((digest, blocks[digest]) for digest in self.missing(blocks))

    def flush(self) -> None:
        blocks, self._unpacked = self._unpacked, {}
        if blocks:
            name = f"{secrets.token_hex(8)}.pack"
            self._objects.put(self._key(name), b"".join(blocks.values()))
            self._index(name, [(digest, len(block)) for digest, block in blocks.items()])

    def commit(self, checkpoint: Checkpoint, manifest: bytes) -> Checkpoint:
        listed = Manifest.from_bytes(manifest)
        needed, present = listed.hashes(), self.check()
        old, age = self._head, (checkpoint.epoch, checkpoint.at_rest)
        if old and age < (old.checkpoint.epoch, old.checkpoint.at_rest):
            raise StaleError(f"the archive has a later checkpoint, of epoch {old.checkpoint.epoch.number}")
        self.flush()
        with suppress(ArchiveError):  # a checkpoint matters more than tidiness, for which there may be no room
            self._compact(needed)
        if lacking := self._lacking(needed):
            raise ArchiveError(f"the archive lacks {len(lacking)} of the checkpoint's blocks, which must be sent again")
        # A checkpoint that is only mended is still the one from which a later lineage may have begun.
        is_mended = old and old.checkpoint.damaged and checkpoint.at_rest and old.checkpoint[1:3] == age
        checkpoint = checkpoint._replace(
            at=old.checkpoint.at if old and is_mended else time(), size=listed.size, damaged=False
        )
        names = {self._places[digest].pack for digest in needed}
        packs = {name: pack for name, pack in self._packs.items() if name in names}
        self._swap(Head(checkpoint, manifest, packs, frozenset(self._lost)))
        now = monotonic()
        self._promised_until = {
            d: until for d, until in self._promised_until.items() if until > now and d not in needed
        }
        with suppress(ArchiveError):
            self._free(present, {name for name, until in self._read_until.items() if until > now})
        return checkpoint

    def _lacking(self, hashes: Iterable[bytes]) -> list[bytes]:
        return [d for d in hashes if (d not in self._places or d in self._lost) and d not in self._unpacked]

    def _add(self, blocks: Iterable[tuple[bytes, bytes]]) -> None:
        size = self.unpacked_bytes
        for digest, block in blocks:
            self._unpacked[digest] = block
            if (size := size + len(block)) >= PACK_BYTES:
                self.flush()
                size = 0

    def _compact(self, needed: set[bytes]) -> None:
        """Packs that are mostly outdated are rewritten, so a lineage takes at most twice its size, in few objects."""
        live: dict[str, list[bytes]] = {}
        for digest in needed & self._places.keys() - self._lost:
            live.setdefault(self._places[digest].pack, []).append(digest)
        used = {name: sum(self._places[digest].length for digest in hashes) for name, hashes in live.items()}
        sparse = {name for name in live if 2 * used[name] < _size(self._packs[name])}
        small = {name for name in live if used[name] < PACK_BYTES // 4}
        for name in sparse | (small if len(small) > _MOST_SMALL_PACKS else set()):
            self._add(list(self._read(live[name])))
        self.flush()

    def _swap(self, head: Head) -> None:
        try:
            self._version = self._objects.swap(self._key(HEAD), head.to_bytes(), self._version)
        except ArchiveError:
            self._is_loaded = False  # the write may have been made all the same, or somebody else's
            raise
        self._head = head

    def _index(self, name: str, pack: Pack) -> None:
        self._packs[name], start = pack, 0
        for digest, length in pack:
            self._places[digest] = _Place(name, start, length)
            self._lost.discard(digest)
            start += length

    # Losses and garbage

    def check(self) -> set[str]:
        """Notices objects that have gone or been cut short. Returns the names of those that are there."""
        sizes = self._objects.sizes(self._group)
        if (HEAD in sizes) != (self._version is not None):
            self._load_head()
        gone = {d for d, (name, start, length) in self._places.items() if sizes.get(name, 0) < start + length}
        self._set_lost(self._lost | gone)
        return set(sizes)

    def _set_lost(self, lost: set[bytes]) -> None:
        """The next upload is asked for those. A reader still tries them, since a person may have put a pack back."""
        before, self._lost = self._lost, lost
        if lost != before and (old := self._head) and old.manifest:
            # A block that an upload has brought again is not the head's until that commits.
            in_head = lost | {d for d in old.lost & self._places.keys() if self._places[d].pack not in old.packs}
            damaged = not in_head.isdisjoint(Manifest.from_bytes(old.manifest).hashes())
            self._head = old._replace(checkpoint=old.checkpoint._replace(damaged=damaged), lost=frozenset(in_head))
            with suppress(ArchiveError):  # so that a restart knows of it too, if it can be written
                self._version = self._objects.swap(self._key(HEAD), self._head.to_bytes(), self._version)
            if damaged != old.checkpoint.damaged:
                self._on_damage(damaged)

    def sweep(self) -> None:
        """For when no reader or upload is left. The packs of a head that cannot be read are left for a person."""
        present = self.check()
        self._unpacked.clear()
        self._promised_until.clear()
        if self._version is None or (self._head and self._head.manifest):
            self._free(present, set())

    def _free(self, present: set[str], read: set[str]) -> None:
        kept = {HEAD, *read, *(self._head.packs if self._head else ())}
        kept |= {self._places[digest].pack for digest in self._promised_until.keys() & self._places.keys()}
        if doomed := (present | self._packs.keys()) - kept:
            self._packs = {name: pack for name, pack in self._packs.items() if name in kept}
            self._places = {digest: place for digest, place in self._places.items() if place.pack in kept}
            self._lost &= self._places.keys()
            self._objects.delete(map(self._key, doomed))

    def erase(self) -> None:
        """The head goes first, so that no checkpoint is left with half its blocks."""
        self._objects.delete([self._key(HEAD)])
        self._head, self._version, self._is_loaded = None, None, True
        self._unpacked.clear()
        self._promised_until.clear()
        self._free(set(self._objects.sizes(self._group)), set())

    def _key(self, name: str) -> str:
        return f"{self._group}/{name}"

    def _damaged(self, how: str) -> DamagedError:
        return DamagedError(f"the folder's checkpoint in the archive at {self._objects.where} is damaged: {how}")


def _size(pack: Pack) -> int:
    return sum(length for _, length in pack)
