"""A datacenter's data folder: its lock, who may read it, and the records of what its store has lost."""

import fcntl
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from dasdec.model.errors import InputError

STORE, WAL, MARK = STORE_FILES = "state.db", "state.db-wal", "state.mark"
ARCHIVE_PLACE = "archive.json"

_LOST, _REASON = "store-lost-", "reason.txt"
# How the names begin of what only a datacenter makes, and of what else belongs in a folder that is its alone.
_OWN = (*STORE_FILES, _LOST, "instances.secret", "branches.json", "handoff.port", ARCHIVE_PLACE)
_EXPECTED = (*_OWN, "workloads", "assignments", "folders", "archive", "lost+found")


def lock(directory: Path) -> int:
    """Makes the folder if need be. The lock lasts until the descriptor is closed."""
    try:
        for folder in (*reversed(directory.parents), directory):
            if not folder.exists():
                folder.mkdir(0o700, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(f"cannot use {directory} for the datacenter's state: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        reason = "another datacenter is using it" if isinstance(error, BlockingIOError) else error.strerror
        raise InputError(f"cannot lock {directory}: {reason}") from None
    return descriptor


def make_private(directory: Path) -> None:
    """At every start, since Kubernetes opens a volume's files to its `fsGroup` whenever it mounts them.

    A folder that also holds other things, such as someone's project, keeps its own mode.
    """
    entries = list(directory.iterdir())
    if all(entry.name.startswith(_EXPECTED) for entry in entries):
        entries.append(directory)
    else:
        entries = [entry for entry in entries if entry.name.startswith(_OWN)]
    for path in entries:
        with suppress(OSError):  # the top of a volume belongs to root, and some file systems have no modes
            path.chmod(stat.S_IMODE(path.stat().st_mode) & ~0o077)


def record_loss(directory: Path, reason: str, *, with_remains: bool) -> str:
    """Makes a subfolder that says what happened, perhaps with a copy of the store's files. Raises OSError."""
    kept = Path(tempfile.mkdtemp(prefix=f"{_LOST}{datetime.now(UTC):%Y%m%dT%H%M%SZ}-", dir=directory))
    try:
        for name in STORE_FILES if with_remains else ():
            with suppress(FileNotFoundError):
                shutil.copy(directory / name, kept)
        (kept / _REASON).write_text(reason + "\n", encoding="utf-8")
        make_private(kept)
        sync(*kept.iterdir(), kept, directory)
    except OSError:
        shutil.rmtree(kept, ignore_errors=True)  # or each attempt on a full disk would leave one
        raise
    return _describe(kept)


def losses(directory: Path) -> list[str]:
    """Each stands, through restarts, until someone removes its subfolder."""
    return [_describe(kept) for kept in sorted(directory.glob(f"{_LOST}*"))]


def _describe(kept: Path) -> str:
    try:
        reason = (kept / _REASON).read_text(encoding="utf-8", errors="replace").strip()
    except OSError:
        reason = "its store was damaged"
    return f"{reason} (see {kept.absolute()})"


def sync(*paths: Path) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
