"""When a file need not be read again. Its size and times, its *stamp*, do not show every write:

- A write in the clock tick of the one before it leaves the times alone.
- A long write sets them as it begins, and goes on changing the file.
- A page that is mapped sets them when it is first written to, and not again. Some file systems never set them for it.

So a file's hashes are remembered only if it was *quiet* before it was read: on a file system that is known to stamp
mapped writes, last changed in an earlier tick, and mapped by nobody. Any later write then changes its stamp. The time
that counts is the inode's change time, which no application can set.
"""

import os
import re
from collections.abc import Set
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

SETTLE_S = 2.0  # for a direct or asynchronous write, which `await_writes` does not wait for

_STAMPING = frozenset({"ext4", "xfs", "btrfs"})

Stamp = tuple[int, int, int, int, int]
Known = dict[Stamp, bytes]  # the hashes of the files that were quiet


class Quiet(NamedTuple):
    """Which files are quiet. By default, none."""

    before_ns: int = 0  # by `clock_ns`
    mapped: Set[int] = frozenset()  # the inodes that were mapped for writing at some time after that

    @classmethod
    def while_open(cls, now_ns: int, mapped: Set[int], rested_ns: int = 0) -> "Quiet":
        """No direct write was under way at `rested_ns`, so what was last changed before then need not settle."""
        return cls(max(now_ns - int(SETTLE_S * 1e9), min(rested_ns, now_ns)), mapped)

    def covers(self, status: os.stat_result) -> bool:
        return 0 < status.st_ctime_ns < self.before_ns and status.st_ino not in self.mapped


def stamp_of(status: os.stat_result) -> Stamp:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def clock_ns(folder: Path) -> int:
    """The time by the clock that stamps the folder's files, or 0 if its stamps prove nothing. It touches the parent."""
    with suppress(OSError):
        descriptor = os.open(folder.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if _file_system_of(descriptor) in _STAMPING:
                os.utime(descriptor)
                status = os.fstat(descriptor)
                return status.st_ctime_ns if status.st_dev == folder.lstat().st_dev else 0
        finally:
            os.close(descriptor)
    return 0


def await_writes(descriptor: int) -> None:
    """A buffered write holds the inode's lock. Ext4 and Btrfs take that to seek data, and XFS to read."""
    with suppress(OSError):
        os.lseek(descriptor, 0, os.SEEK_DATA)


def _file_system_of(descriptor: int) -> str:
    if mount := re.search(rb"^mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_bytes(), re.M):
        mounts = Path("/proc/self/mountinfo").read_bytes()
        if line := re.search(rb"^%b .*? - (\S+)" % mount[1], mounts, re.M):
            return line[1].decode()
    return ""
