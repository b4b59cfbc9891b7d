"""Named objects, which are all that the archive asks of a directory or a bucket."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

_MOST_RESERVED = 2**30
_RESERVED_INODES = 64


class ArchiveError(OSError):
    """The archive has not done what was asked. The message says why."""


class AbsentError(ArchiveError):
    pass


class ConflictError(ArchiveError):
    pass


class Objects(Protocol):
    """A key is `NAME` or `GROUP/NAME`. Each write is atomic and durable. Any method may raise ArchiveError."""

    where: str

    def get(self, key: str) -> tuple[bytes, str]:
        """The object and its version. Raises AbsentError."""

    def get_range(self, key: str, start: int, length: int) -> bytes:
        """Less than `length` if the object ends early. Raises AbsentError."""

    def put(self, key: str, data: bytes) -> None:
        """For an object that never changes."""

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        """Returns the new version. Raises ConflictError unless the object has that one, or with None, is absent."""

    def groups(self) -> list[str]: ...

    def sizes(self, group: str) -> dict[str, int]:
        """By name."""

    def delete(self, keys: Iterable[str]) -> None: ...


class Directory:
    """It leaves a tenth of its disk free, or 1 GiB if that is less, since a datacenter's store may be there too."""

    def __init__(self, root: Path, fsync: bool = True) -> None:
        self.where = str(root)
        self._root = root
        self._fsync = fsync
        self._lock = threading.Lock()
        self._writing = 0  # bytes that the disk's own count of free space may not show yet

    def get(self, key: str) -> tuple[bytes, str]:
        with self._explained(key), (self._root / key).open("rb") as file:
            return file.read(), _version(os.fstat(file.fileno()))

    def get_range(self, key: str, start: int, length: int) -> bytes:
        with self._explained(key), (self._root / key).open("rb", buffering=0) as file:
            return os.pread(file.fileno(), length, start)

    def put(self, key: str, data: bytes) -> None:
        with self._explained():
            self._write(self._root / key, data)

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        """One process has the directory, and it swaps each key from one thread at a time."""
        path = self._root / key
        with self._explained():
            if version != (_version(path.stat()) if path.exists() else None):
                raise ConflictError(f"something else has changed {path}")
            self._write(path, data)
            return _version(path.stat())

    def groups(self) -> list[str]:
        return [name for name, _ in self._entries(self._root, directories=True)]

    def sizes(self, group: str) -> dict[str, int]:
        return dict(self._entries(self._root / group, directories=False))

    def delete(self, keys: Iterable[str]) -> None:
        paths = [self._root / key for key in keys]
        with self._explained():
            for path in paths:
                path.unlink(missing_ok=True)
            for group in {path.parent for path in paths} - {self._root}:
                with suppress(FileNotFoundError):
                    self._sync(group)
                    if not any(group.iterdir()):
                        group.rmdir()

    def _entries(self, folder: Path, directories: bool) -> list[tuple[str, int]]:
        with self._explained(), suppress(FileNotFoundError), os.scandir(folder) as entries:
            return [(e.name, 0 if directories else e.stat().st_size) for e in entries if e.is_dir() == directories]
        return []

    def _write(self, path: Path, data: bytes) -> None:
        self._make(path.parent)
        partial = path.with_name(f"{path.name}.partial")
        with self._room_for(len(data)):
            try:
                with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
                    file.write(data)
                    file.flush()
                    if self._fsync:
                        os.fsync(file.fileno())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        self._sync(path.parent)

    @contextmanager
    def _room_for(self, size: int) -> Iterator[None]:
        with self._lock:
            disk = os.statvfs(self._root)
            free, reserve = disk.f_bavail * disk.f_frsize, min(disk.f_blocks * disk.f_frsize // 10, _MOST_RESERVED)
            if free - self._writing - size < reserve:
                raise ArchiveError(
                    f"the archive at {self.where} is full: its disk has {free >> 20} MiB free, "
                    f"and it leaves {reserve >> 20} MiB alone"
                )
            if disk.f_files and disk.f_favail < _RESERVED_INODES:
                raise ArchiveError(f"the archive at {self.where} is full: its disk is nearly out of inodes")
            self._writing += size
        try:
            yield
        finally:
            with self._lock:
                self._writing -= size

    def _make(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make(folder.parent)
            folder.mkdir(0o700, exist_ok=True)
            self._sync(folder.parent)

    def _sync(self, folder: Path) -> None:
        if self._fsync:
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    @contextmanager
    def _explained(self, wanted: str = "") -> Iterator[None]:
        try:
            yield
        except ArchiveError:
            raise
        except OSError as error:
            if wanted and isinstance(error, FileNotFoundError):
                raise AbsentError(f"the archive at {self.where} has no {wanted}") from None
            raise ArchiveError(f"the archive at {self.where} cannot be used: {error.strerror}") from None


def _version(status: os.stat_result) -> str:
    """A volume that is mounted anew may number its inodes afresh, so they are left out."""
    return f"{status.st_mtime_ns}-{status.st_size}"
