"""The way to a folder's files. An application wrote them, and may be changing them now, so nothing here trusts a path.

Each name is opened from its directory's descriptor, and no link is followed. If a mode shuts out the file's owner, and
that is this process, the missing bits are lent for a moment and then taken back.
"""

import errno
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

TO_READ = stat.S_IRUSR | stat.S_IXUSR
TO_CHANGE = stat.S_IRWXU
# How a name fails to open when it has been removed, or replaced by something else, since it was listed.
REPLACED = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENXIO, errno.EISDIR})

_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY


class StoppedError(Exception):
    """The work was asked to stop."""


class Handle:
    """It blocks. Handles on one folder must share a `lock`, so that none sees the bits that another has lent."""

    def __init__(self, path: Path, lock: AbstractContextManager[object] | None = None) -> None:
        self.path = path
        self._lock = lock or threading.RLock()
        self._is_stopped = False

    def stop(self) -> None:
        """Any thread may call it. Work on this handle soon raises StoppedError."""
        self._is_stopped = True

    def check(self) -> None:
        if self._is_stopped:
            raise StoppedError

    @contextmanager
    def directory(self, path: bytes, access: int = TO_READ) -> Iterator[int]:
        """The top of the folder has the empty path."""
        self.check()
        *above, last = os.fsencode(self.path), *filter(None, path.split(b"/"))
        with self._lock, ExitStack() as opened:
            parent = None
            for name in above:
                parent = opened.enter_context(subdirectory(parent, name))
            yield opened.enter_context(subdirectory(parent, last, access))

    @contextmanager
    def parent_of(self, path: bytes, access: int = TO_READ) -> Iterator[tuple[int, bytes]]:
        """With the last name of the path."""
        parent, _, name = path.rpartition(b"/")
        with self.directory(parent, access) as descriptor:
            yield descriptor, name

    @contextmanager
    def file(self, path: bytes, flags: int = os.O_RDONLY) -> Iterator[int]:
        """Raises OSError, with an errno in `REPLACED`, if it is not a regular file."""
        with self.parent_of(path, TO_CHANGE if flags & os.O_CREAT else TO_READ) as (parent, name):
            descriptor = _open(parent, name, flags, stat.S_IWUSR if flags & os.O_WRONLY else stat.S_IRUSR)
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise OSError(errno.ENXIO, "It is not a regular file")
            yield descriptor
        finally:
            os.close(descriptor)


@contextmanager
def subdirectory(parent: int | None, name: bytes, access: int = TO_READ) -> Iterator[int]:
    descriptor = _open(parent, name, os.O_RDONLY | os.O_DIRECTORY, stat.S_IRUSR)
    try:
        status = os.fstat(descriptor)
        mode = stat.S_IMODE(status.st_mode)
        if is_lent := _is_shut_out(status, access):
            os.fchmod(descriptor, mode | access)
        try:
            yield descriptor
        finally:
            if is_lent:
                _take_back(descriptor, mode, access)
    finally:
        os.close(descriptor)


def _open(parent: int | None, name: bytes, flags: int, access: int) -> int:
    try:
        return os.open(name, flags | _SAFELY, 0o600, dir_fd=parent)
    except PermissionError:
        status = os.stat(name, dir_fd=parent, follow_symlinks=False)
        if not _is_shut_out(status, access):
            raise
    mode = stat.S_IMODE(status.st_mode)
    with suppress(NotImplementedError, ValueError):  # Python's words for a name that has become a link
        os.chmod(name, mode | access, dir_fd=parent, follow_symlinks=False)
    descriptor = os.open(name, flags | _SAFELY, 0o600, dir_fd=parent)
    _take_back(descriptor, mode, access)
    return descriptor


def _is_shut_out(status: os.stat_result, access: int) -> bool:
    return status.st_mode & access != access and status.st_uid == os.geteuid() != 0


def _take_back(descriptor: int, mode: int, access: int) -> None:
    """A mode that the application has set meanwhile stands."""
    if stat.S_IMODE(os.fstat(descriptor).st_mode) == mode | access:
        os.fchmod(descriptor, mode)
