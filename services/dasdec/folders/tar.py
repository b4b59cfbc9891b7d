"""A folder as an uncompressed tar, for export and import. Both stream, and neither touches a file."""

import io
import tarfile
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Self

from msgspec.structs import replace

from dasdec.folders.manifest import (
    BLOCK_BYTES,
    HOLE,
    MODE_BITS,
    Entry,
    FolderError,
    Kind,
    Manifest,
    block_count,
    check_path,
    check_totals,
    hash_of,
    shown,
)

PIECE_BYTES = 2**20
_MOST_HEADER_BYTES = 2**20  # `tarfile` reads a header whole, however long it claims to be
_MOST_GLOBAL_HEADERS = 32
_TYPES = {
    Kind.DIRECTORY: tarfile.DIRTYPE,
    Kind.FILE: tarfile.REGTYPE,
    Kind.SYMLINK: tarfile.SYMTYPE,
    Kind.HARD_LINK: tarfile.LNKTYPE,
}

Blocks = dict[bytes, bytes]


def write_tar(manifest: Manifest, get_blocks: Callable[[Iterable[bytes]], Blocks]) -> Iterator[bytes]:
    """In pieces of about `PIECE_BYTES`."""
    batch: list[tuple[bytes, bytes]] = []
    size = 0

    def filled() -> bytes:
        blocks = get_blocks({digest for digest, _ in batch if digest})
        return b"".join(blocks[digest] if digest else literal for digest, literal in batch)

    for digest, literal, length in _parts(manifest):
        batch.append((digest, literal))
        if (size := size + length) >= PIECE_BYTES:
            yield filled()
            batch, size = [], 0
    yield filled() + bytes(2 * tarfile.BLOCKSIZE)


def _parts(manifest: Manifest) -> Iterator[tuple[bytes, bytes, int]]:
    """Each is the hash of a block or else bytes as they are, and its length."""
    for entry in manifest:
        described = manifest.entries[entry.target] if entry.kind is Kind.HARD_LINK else entry
        member = tarfile.TarInfo(_text(entry.path))
        member.type, member.size, member.linkname = _TYPES[entry.kind], entry.size, _text(entry.target)
        member.mode, member.mtime = described.mode, described.mtime_ns // 10**9
        member.pax_headers = {"mtime": f"{Decimal(described.mtime_ns).scaleb(-9):f}"}
        yield b"", (header := member.tobuf(tarfile.PAX_FORMAT, "utf-8")), len(header)
        for index in range(block_count(entry.size)):
            digest, length = entry.hash_at(index), entry.length_at(index)
            yield (b"", bytes(length), length) if digest == HOLE else (digest, b"", length)
        yield b"", (padding := bytes(-entry.size % tarfile.BLOCKSIZE)), len(padding)


def read_tar(pieces: Iterator[bytes], put_blocks: Callable[[Blocks], None], max_size: int) -> Manifest:
    """Raises FolderError, which names the entry at fault. It reads `pieces` to their end."""
    source, entries = _Source(pieces), dict[bytes, Entry]()
    size = names_bytes = 0
    try:
        with tarfile.open(fileobj=source, mode="r|", tarinfo=_Member, encoding="utf-8") as tar:
            for count, member in enumerate(iter(tar.next, None), 1):
                tar.members.clear()  # type: ignore[attr-defined]  # it would keep every header
                entry = _entry_of(member)
                size, names_bytes = size + entry.size, names_bytes + len(entry.path) + len(entry.target)
                if size > max_size:
                    raise FolderError(
                        f"with {shown(entry.path)} it has more than the {max_size:,} bytes that state.size allows"
                    )
                if len(tar.pax_headers) > _MOST_GLOBAL_HEADERS:
                    raise FolderError("it has too many global headers")
                source.allowance = entry.size + _MOST_HEADER_BYTES
                if entry.kind is Kind.FILE:
                    entry = replace(entry, hashes=b"".join(_store(tar, member, put_blocks)))
                names_bytes += _add(entries, entry)
                check_totals(max(count - 1, len(entries)), names_bytes, size, None)
                source.allowance = _MOST_HEADER_BYTES
        while source.read(BLOCK_BYTES):
            pass
    except (tarfile.TarError, ValueError, ArithmeticError, RecursionError):
        raise FolderError("it is not a tar, or is corrupt or cut short") from None
    manifest = Manifest(_with_files_first(entries))
    manifest.check(max_size)
    return manifest


class _Source(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._piece = io.BytesIO()
        self.allowance = _MOST_HEADER_BYTES

    def read(self, size: int = -1, /) -> bytes:
        if not (data := self._piece.read(size)):
            self._piece = io.BytesIO(next(self._pieces, b""))
            data = self._piece.read(size)
        self.allowance -= len(data)
        if self.allowance < 0:
            raise FolderError("it has a header that is too long, or goes on after its end")
        return data


class _Member(tarfile.TarInfo):
    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Self:
        """`tarfile` takes a header that is corrupt or missing for the end, and so would import half a folder."""
        try:
            return super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            if isinstance(error, tarfile.EOFHeaderError):  # type: ignore[attr-defined]
                raise
            raise tarfile.ReadError from None


def _entry_of(member: tarfile.TarInfo) -> Entry:
    path, mode = _path(member.name), member.mode & MODE_BITS
    mtime_ns = int(Decimal(member.pax_headers.get("mtime", member.mtime)).scaleb(9).quantize(1))
    if member.isdir():
        return Entry(path, Kind.DIRECTORY, mode, mtime_ns)
    check_path(path)
    if member.isreg() and member.size >= 0:
        return Entry(path, Kind.FILE, mode, mtime_ns, member.size)
    if member.issym():
        return Entry(path, Kind.SYMLINK, mtime_ns=mtime_ns, target=_bytes(member.linkname))
    if member.islnk():
        return Entry(path, Kind.HARD_LINK, target=_path(member.linkname))
    raise FolderError(f"{shown(path)} is not a file, a directory or a link")


def _path(name: str) -> bytes:
    """Empty for the top of the folder."""
    path = b"/".join(part for part in _bytes(name).split(b"/") if part != b".")
    if path:
        check_path(path)
    return path


def _store(tar: tarfile.TarFile, member: tarfile.TarInfo, put_blocks: Callable[[Blocks], None]) -> Iterator[bytes]:
    content = tar.extractfile(member)
    assert content
    while block := content.read(BLOCK_BYTES):
        if (digest := hash_of(block)) != HOLE:
            put_blocks({digest: block})
        yield digest


def _add(entries: dict[bytes, Entry], entry: Entry) -> int:
    """With the directories that lead to it, which a tar may leave out. Returns the length of their names."""
    if not entry.path:
        return 0
    if (old := entries.get(entry.path)) and not old.kind is entry.kind is Kind.DIRECTORY:
        raise FolderError(f"it has {shown(entry.path)} twice")
    if entry.kind is Kind.HARD_LINK:
        file = entries.get(entry.target)
        if file is None or file.kind not in (Kind.FILE, Kind.HARD_LINK):
            raise FolderError(f"{shown(entry.path)} is a hard link to what is not a file of the folder")
        entry = replace(entry, target=file.target or file.path)
    entries[entry.path], path, added = entry, entry.path, 0
    while (path := path.rpartition(b"/")[0]) and path not in entries:
        entries[path] = Entry(path, Kind.DIRECTORY, 0o755, entry.mtime_ns)
        added += len(path)
    return added


def _with_files_first(entries: dict[bytes, Entry]) -> Iterable[Entry]:
    """A manifest lists a file under the first of its names, and a tar under any."""
    names: dict[bytes, list[bytes]] = {}
    for entry in entries.values():
        if entry.kind is Kind.HARD_LINK:
            names.setdefault(entry.target, [entry.target]).append(entry.path)
    for file, paths in names.items():
        first, *others = sorted(paths)
        entries[first] = replace(entries[file], path=first)
        entries |= {path: Entry(path, Kind.HARD_LINK, target=first) for path in others}
    return entries.values()


def _text(path: bytes) -> str:
    return path.decode(errors="surrogateescape")


def _bytes(name: str) -> bytes:
    return name.encode(errors="surrogateescape")
