"""What folders ask of their file system beyond reading and writing: room, holes and durability."""

import ctypes
import errno
import os
from collections.abc import Collection
from pathlib import Path

from dasdec.folders.handle import Handle
from dasdec.folders.manifest import Entry, Kind

PAGE_BYTES = 4096

_LEAST_RESERVED, _MOST_RESERVED, _RESERVED_SHARE = 32 * 2**20, 2**30, 0.05
_RESERVED_INODES = 256
_MOST_SEPARATE_SYNCS = 64
_PUNCH_HOLE = 0x03  # FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE

_libc = ctypes.CDLL(None, use_errno=True)  # for two calls of Linux that Python lacks


def has_room(path: Path, size: int, inodes: int = 0) -> bool:
    """A reserve is always left, since the datacenter's store may be on the same disk."""
    disk = os.statvfs(path)
    reserve = min(max(disk.f_blocks * disk.f_frsize * _RESERVED_SHARE, _LEAST_RESERVED), _MOST_RESERVED)
    lacks_inodes = inodes and disk.f_files and disk.f_favail - inodes < _RESERVED_INODES
    return not (lacks_inodes or (size and disk.f_bavail * disk.f_frsize - size < reserve))


def require_room(path: Path, size: int, inodes: int = 0) -> None:
    if not has_room(path, size, inodes):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def write_at(descriptor: int, data: bytes, offset: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


def make_hole(descriptor: int, offset: int, length: int) -> None:
    """Where the file system has no holes, it writes zeros."""
    span = ctypes.c_int64(offset), ctypes.c_int64(length)
    if not hasattr(_libc, "fallocate") or _libc.fallocate(descriptor, _PUNCH_HOLE, *span):
        write_at(descriptor, bytes(length), offset)


def sync(folder: Handle, entries: Collection[Entry]) -> None:
    """Makes those entries durable, and the top of the folder. A link is made so by its directory."""
    if len(entries) > _MOST_SEPARATE_SYNCS and hasattr(_libc, "syncfs"):  # which waits for others' writes too
        with folder.directory(b"") as top:
            if _libc.syncfs(top):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return
    for entry in (*entries, Entry(b"", Kind.DIRECTORY)):
        if entry.kind in (Kind.FILE, Kind.DIRECTORY):
            with (folder.file if entry.kind is Kind.FILE else folder.directory)(entry.path) as descriptor:
                os.fsync(descriptor)
