"""What turns one manifest into another. Both ends of a transfer work it out alike, so blocks travel without labels."""

from collections.abc import Iterable, Iterator, Set

import msgspec

from dasdec.folders.manifest import BLOCK_BYTES, HOLE, UNKNOWN, Block, Entry, FolderError, Kind, Manifest, block_count

_LEAST_COST_BYTES = BLOCK_BYTES // 8  # what a small file counts for in a batch, since opening it takes time too


class Difference:
    def __init__(self, old: Manifest, new: Manifest) -> None:
        self.old, self.new = old, new
        self.removed = [path for path in old.entries if path not in new.entries]
        self.changed = [entry for path, entry in new.entries.items() if entry != old.entries.get(path)]

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode((self.removed, self.changed))

    @classmethod
    def from_bytes(cls, old: Manifest, data: bytes, max_size: int | None = None) -> "Difference":
        """Raises FolderError unless the new manifest is as safe as the old."""
        try:
            removed, changed = msgspec.msgpack.decode(data, type=tuple[set[bytes], list[Entry]])
        except msgspec.DecodeError:
            raise FolderError("the list of its files is malformed") from None
        new = Manifest([*(entry for entry in old if entry.path not in removed), *changed])
        touched = removed | {entry.path for entry in changed}
        recast = {path for path in touched & old.entries.keys() if _kind_in(new, path) is not old.entries[path].kind}
        suspects = [new.entries[path] for path in touched if path in new.entries]
        if recast:
            suspects += [entry for entry in new if entry.target in recast or entry.path.rpartition(b"/")[0] in recast]
        new.check(max_size, only=suspects)
        return cls(old, new)

    def base_of(self, entry: Entry) -> Entry | None:
        """The old entry that is changed in place to make this one, if any."""
        old = self.old.entries.get(entry.path)
        return old if old and old.kind is entry.kind and entry.kind in (Kind.FILE, Kind.DIRECTORY) else None

    def changes_in(self, file: Entry) -> Iterator[Block]:
        """The blocks to write, and the holes to make where there was data."""
        base = self.base_of(file)
        if base is None or base.hashes != file.hashes:
            for number in range(block_count(file.size)):
                if file.hash_at(number) not in (UNKNOWN, (base and base.hash_at(number)) or HOLE):
                    yield Block(file, number)

    def blocks(self) -> list[Block]:
        """Those that must be sent, in order."""
        return [block for entry in self.changed for block in self.changes_in(entry) if block.name != HOLE]


def blocks_beyond(manifest: Manifest, stored: Set[bytes]) -> list[Block]:
    """One block for each hash that is not among those."""
    found: dict[bytes, Block] = {}
    for entry in manifest:
        for number, name in entry.blocks():
            if name not in stored and name not in found and name != UNKNOWN:
                found[name] = Block(entry, number)
    return list(found.values())


def batches(blocks: Iterable[Block], batch_bytes: int) -> Iterator[list[Block]]:
    batch: list[Block] = []
    size = 0
    for block in blocks:
        batch.append(block)
        if (size := size + max(block.length, _LEAST_COST_BYTES)) >= batch_bytes:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _kind_in(manifest: Manifest, path: bytes) -> Kind | None:
    return manifest.entries[path].kind if path in manifest.entries else None
