"""Reads a folder into a manifest. Devices, sockets and FIFOs are left out."""

import errno
import os
import stat
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import NamedTuple

from dasdec.folders.handle import REPLACED, Handle, subdirectory
from dasdec.folders.manifest import (
    BLOCK_BYTES,
    MAX_DEPTH,
    MODE_BITS,
    UNKNOWN,
    Block,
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
from dasdec.folders.stamps import Known, Quiet, await_writes, stamp_of

_READ_BYTES = 4 * BLOCK_BYTES  # they stay in the processor's cache between the read and the hash
_SPAN_BYTES = 16 * _READ_BYTES  # of a large file, that one thread takes at a time
_SET_ID = stat.S_ISUID | stat.S_ISGID


class Scan(NamedTuple):
    manifest: Manifest
    known: Known  # for the next scan
    unproven_bytes: int  # which that must read even if nothing changes


class _Found(NamedTuple):
    path: bytes
    status: os.stat_result
    target: bytes = b""


class Listing:
    """A folder's names and stamps. Raises FolderError if it is too large, or cannot be read.

    If it is `still`, nothing may be writing to the folder, and a sign that something is raises FolderError. Otherwise
    what vanishes is left out, and a block that cannot be read has the hash `UNKNOWN`.
    """

    def __init__(self, folder: Handle, max_size: int | None = None, *, still: bool = True) -> None:
        self._folder, self._max_size, self._still = folder, max_size, still
        self._found: list[_Found] = []
        self._files: dict[tuple[int, int], _Found] = {}  # each under its first name
        self._names_bytes = self._size = 0
        with folder.directory(b"") as top:
            self._walk(top, b"")

    def bytes_to_read(self, known: Known) -> int:
        return sum(file.status.st_size for file in self._files.values() if stamp_of(file.status) not in known)

    def strays(self) -> list[bytes]:
        """What a copy must not keep: special files, setuid and setgid ones, and those with a name outside it."""
        names = Counter(each.status.st_ino for each in self._found)
        return [
            path
            for path, status, _ in self._found
            if not (stat.S_ISDIR(status.st_mode) or stat.S_ISLNK(status.st_mode))
            and (not stat.S_ISREG(status.st_mode) or status.st_mode & _SET_ID or status.st_nlink > names[status.st_ino])
        ]

    def read(self, known: Known | None = None, quiet: Quiet = Quiet(), threads: int = 1) -> Scan:  # noqa: B008
        """`quiet` must date from before the listing."""
        entries, known, now_known, unproven_bytes = list(self._all_but_files()), known or {}, {}, 0
        with ThreadPoolExecutor(threads, "scan") as pool:
            for file in self._files.values():
                path, status, _ = file
                if (hashes := known.get(stamp := stamp_of(status))) is not None:
                    now_known[stamp] = hashes
                else:
                    starts = range(0, status.st_size, _SPAN_BYTES)
                    each = pool.map if threads > 1 and len(starts) > 1 else map
                    hashes = b"".join(each(partial(self._hash_span, file), starts))
                    if quiet.covers(status) and UNKNOWN not in hashes:
                        now_known[stamp] = hashes
                    else:
                        unproven_bytes += status.st_size
                mode = status.st_mode & MODE_BITS
                entries.append(Entry(path, Kind.FILE, mode, status.st_mtime_ns, status.st_size, hashes))
        return Scan(Manifest(entries), now_known, unproven_bytes)

    def _walk(self, directory: int, prefix: bytes) -> None:
        subdirectories = []
        with os.scandir(directory) as names:
            for each in names:
                self._folder.check()
                name = os.fsencode(each.name)
                try:
                    status = os.stat(name, dir_fd=directory, follow_symlinks=False)
                    target = os.readlink(name, dir_fd=directory) if stat.S_ISLNK(status.st_mode) else b""
                except OSError as error:
                    self._excuse(prefix + name, error)
                    continue
                self._add(_Found(prefix + name, status, target))
                if stat.S_ISDIR(status.st_mode):
                    subdirectories.append(name)
        for name in subdirectories:
            with self._excusing(prefix + name), subdirectory(directory, name) as inner:
                self._walk(inner, prefix + name + b"/")

    def _add(self, found: _Found) -> None:
        path, status, target = found
        if len(path) > 2 * MAX_DEPTH:  # a shorter one that a directory has given is within every limit
            check_path(path)
        self._found.append(found)
        self._names_bytes += len(path) + len(target)
        if stat.S_ISREG(status.st_mode):
            first = self._files.setdefault(inode := (status.st_dev, status.st_ino), found)
            if first is found:
                self._size += status.st_size
            else:
                self._names_bytes += len(first.path)
                self._files[inode] = min(first, found, key=lambda each: each.path)
        check_totals(len(self._found), self._names_bytes, self._size, self._max_size)

    def _all_but_files(self) -> Iterator[Entry]:
        for path, status, target in self._found:
            if stat.S_ISREG(status.st_mode):
                if (first := self._files[status.st_dev, status.st_ino].path) != path:
                    yield Entry(path, Kind.HARD_LINK, target=first)
            elif stat.S_ISDIR(status.st_mode):
                yield Entry(path, Kind.DIRECTORY, status.st_mode & MODE_BITS, status.st_mtime_ns)
            elif stat.S_ISLNK(status.st_mode):
                yield Entry(path, Kind.SYMLINK, 0, status.st_mtime_ns, target=target)

    def _hash_span(self, file: _Found, start: int) -> bytes:
        length = min(_SPAN_BYTES, file.status.st_size - start)
        hashes: list[bytes] = []
        with self._excusing(file.path), self._folder.file(file.path) as descriptor:
            if os.fstat(descriptor).st_ino != file.status.st_ino:
                raise FileNotFoundError(errno.ENOENT, "")
            await_writes(descriptor)
            buffer = memoryview(bytearray(min(length, _READ_BYTES)))
            for offset in range(start, start + length, _READ_BYTES):
                piece = buffer[: start + length - offset]
                if os.preadv(descriptor, [piece], offset) < len(piece):
                    raise FileNotFoundError(errno.ENOENT, "")
                hashes += [hash_of(piece[at : at + BLOCK_BYTES]) for at in range(0, len(piece), BLOCK_BYTES)]
            # Not the change time, which lending a mode moves.
            if self._still and stamp_of(os.fstat(descriptor))[:-1] != stamp_of(file.status)[:-1]:
                raise changed(file.path)
        return b"".join(hashes) + UNKNOWN * (block_count(length) - len(hashes))

    @contextmanager
    def _excusing(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._excuse(path, error)

    def _excuse(self, path: bytes, error: OSError) -> None:
        if error.errno not in REPLACED and error.errno != errno.EINVAL:  # which is a link that no longer is one
            raise _unreadable(path, error) from None
        if self._still:
            raise changed(path) from None


def read_blocks(folder: Handle, blocks: Iterable[Block]) -> list[bytes]:
    """As they are now, so whoever uses one must check its hash. One whose file has gone is empty."""
    read: list[bytes] = []
    for path, group in groupby(blocks, lambda block: block.file.path):
        wanted = list(group)
        try:
            with folder.file(path) as descriptor:
                read += [os.pread(descriptor, block.length, block.offset) for block in wanted]
        except OSError as error:
            if error.errno not in REPLACED:
                raise _unreadable(path, error) from None
            read += [b""] * len(wanted)
    return read


def changed(path: bytes) -> FolderError:
    return FolderError(f"{shown(path)} changed while it was being copied")


def _unreadable(path: bytes, error: OSError) -> FolderError:
    return FolderError(f"{shown(path)} cannot be read: {(error.strerror or 'unknown error').lower()}")
