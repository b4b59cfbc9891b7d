"""A manifest lists what a folder has, and names each block of each file by its hash.

One serves moves, checkpoints, the archive and export. It may come from another machine, so `Manifest.from_bytes`
refuses any that could lead a write out of the folder. Owners and extended attributes are not kept.
"""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

import msgspec
from blake3 import blake3

BLOCK_BYTES = 64 * 1024  # the last block of a file may be shorter
HASH_BYTES = 32
HOLE = bytes(HASH_BYTES)  # stands for a block of zeros, which is never stored or sent
UNKNOWN = b"\xff" * HASH_BYTES  # for a block of a first copy that was changing, and so matches no other
MODE_BITS = 0o1777  # all but setuid and setgid

MAX_ENTRIES = 200_000
MAX_DEPTH = 100
MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4095
MAX_NAMES_BYTES = 32 * 2**20  # of all paths and targets together

_FORMAT = 1
_ZEROS = bytes(BLOCK_BYTES)


class FolderError(Exception):
    """Its message is a short, printable sentence for users, with nothing of a file's contents."""


class Kind(IntEnum):
    DIRECTORY = 0
    FILE = 1
    SYMLINK = 2
    HARD_LINK = 3  # another name for a file that is listed earlier


class Entry(msgspec.Struct, frozen=True, array_like=True, gc=False):
    path: bytes  # from the top of the folder, with slashes. The top itself is not listed.
    kind: Kind
    mode: int = 0  # of a directory or a file
    mtime_ns: int = 0  # of all but a hard link
    size: int = 0  # of a file
    hashes: bytes = b""  # of a file's blocks, end to end
    target: bytes = b""  # what a symlink says, or the path of a hard link's file

    def hash_at(self, index: int) -> bytes:
        """Empty, past the end."""
        return self.hashes[index * HASH_BYTES : (index + 1) * HASH_BYTES]

    def length_at(self, index: int) -> int:
        return min(BLOCK_BYTES, self.size - index * BLOCK_BYTES)

    def has_unknown(self) -> bool:
        return UNKNOWN in self.hashes

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        """The index and hash of each block that is not a hole."""
        for index in range(len(self.hashes) // HASH_BYTES):
            if (name := self.hash_at(index)) != HOLE:
                yield index, name


class Block(NamedTuple):
    file: Entry
    number: int

    @property
    def name(self) -> bytes:
        return self.file.hash_at(self.number)

    @property
    def offset(self) -> int:
        return self.number * BLOCK_BYTES

    @property
    def length(self) -> int:
        return self.file.length_at(self.number)


class Manifest:
    """Its entries are sorted by path, so a directory comes before what it holds."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries = {entry.path: entry for entry in sorted(entries, key=lambda entry: entry.path)}

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Manifest) and self.entries == other.entries

    @property
    def size(self) -> int:
        """The sum of its files' lengths, holes included."""
        return sum(entry.size for entry in self)

    def hashes(self) -> set[bytes]:
        """Those of the blocks that it needs."""
        return {name for entry in self for _, name in entry.blocks()}

    def to_bytes(self) -> bytes:
        """Equal manifests give equal bytes."""
        return msgspec.msgpack.encode((_FORMAT, list(self)))

    @classmethod
    def from_bytes(cls, data: bytes, max_size: int | None = None) -> "Manifest":
        """Raises FolderError."""
        try:
            version, entries = msgspec.msgpack.decode(data, type=tuple[int, list[Entry]])
        except msgspec.DecodeError:
            raise FolderError("the list of its files is malformed") from None
        if version != _FORMAT:
            raise FolderError("the list of its files is in a format that this version does not know")
        manifest = cls(entries)
        if len(manifest.entries) != len(entries):
            raise FolderError("the list of its files has a name twice")
        manifest.check(max_size)
        return manifest

    def check(self, max_size: int | None = None, only: Iterable[Entry] | None = None) -> None:
        """Raises FolderError unless it can be written into a folder safely. Entries beyond `only` are known to be."""
        check_totals(len(self.entries), sum(len(each.path) + len(each.target) for each in self), self.size, max_size)
        for entry in self if only is None else only:
            check_path(entry.path)
            if fault := self._fault_of(entry):
                raise FolderError(f"{shown(entry.path)} {fault}")

    def _fault_of(self, entry: Entry) -> str:
        parent = entry.path.rpartition(b"/")[0]
        if parent and not self._has(parent, Kind.DIRECTORY):
            return "is not in a directory of the folder"
        if entry.mode & ~MODE_BITS or not -(2**63) <= entry.mtime_ns < 2**63:
            return "has a mode or a time that is not allowed"
        is_sized = entry.size >= 0 if entry.kind is Kind.FILE else entry.size == 0
        if not is_sized or len(entry.hashes) != block_count(entry.size) * HASH_BYTES:
            return "has a size that does not match its blocks"
        if entry.target and entry.kind in (Kind.DIRECTORY, Kind.FILE):
            return "has a target, and is not a link"
        if entry.kind is Kind.HARD_LINK and not (entry.target < entry.path and self._has(entry.target, Kind.FILE)):
            return "is a hard link to what is not a file of the folder"
        if entry.kind is Kind.SYMLINK and (b"\0" in entry.target or not 0 < len(entry.target) <= MAX_PATH_BYTES):
            return "is a symbolic link with a target that is not allowed"
        return ""

    def _has(self, path: bytes, kind: Kind) -> bool:
        return path in self.entries and self.entries[path].kind is kind


def hash_of(block: bytes | memoryview) -> bytes:
    """`HOLE` for a block of zeros. Other threads run while it works."""
    return HOLE if _ZEROS.startswith(block) else blake3(block).digest()


def block_count(size: int) -> int:
    return -(-size // BLOCK_BYTES)


def check_path(path: bytes) -> None:
    names = path.split(b"/")
    if len(names) > MAX_DEPTH or len(path) > MAX_PATH_BYTES:
        raise FolderError(f"{shown(path)} is more than {MAX_DEPTH} directories deep, or {MAX_PATH_BYTES} bytes long")
    if b"\0" in path or any(name in (b"", b".", b"..") or len(name) > MAX_NAME_BYTES for name in names):
        raise FolderError(f"the name {shown(path)} is not allowed")


def check_totals(entries: int, names_bytes: int, size: int, max_size: int | None) -> None:
    if entries > MAX_ENTRIES:
        raise FolderError(f"it has more than {MAX_ENTRIES:,} files and directories")
    if names_bytes > MAX_NAMES_BYTES:
        raise FolderError(f"the names of its files take more than {MAX_NAMES_BYTES:,} bytes")
    if max_size is not None and size > max_size:
        raise FolderError(f"it has more than the {max_size:,} bytes that its class's state.size allows")


def shown(path: bytes) -> str:
    """A path as it may be printed: quoted, escaped and cut short."""
    text = path.decode(errors="replace")
    return repr(text if len(text) <= 60 else f"{text[:60]}...")
