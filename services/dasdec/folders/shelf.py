"""Where a host keeps its copy of each lineage.

    LINEAGE/        its files
    slots/NAME/     the folder of a warm instance, made before its user is known
    LINEAGE.slot    a link to the slot that has its files instead

A warm pod has mounted its slot, so the directory cannot be swapped for another. The lineage's entries are renamed into
it. The link is made first, so whoever finds both a link and `LINEAGE/` has met a crash, and finishes the renaming.
"""

import os
import secrets
import stat
import threading
from pathlib import Path

from dasdec.folders.handle import TO_CHANGE, subdirectory

_SLOTS = "slots"
_LINK = ".slot"


class Shelf:
    """It is thread-safe. Its methods touch the disk and may raise OSError, but making one touches nothing."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self._lock = threading.RLock()

    def path_of(self, lineage: int) -> Path:
        """Made if it is absent. It changes only with `move_into`."""
        with self._lock:
            return self._settle(lineage)

    def place_of(self, lineage: int) -> Path:
        """Where `path_of` would be. It makes nothing, so files that are gone do not become an empty folder."""
        with self._lock:
            return self._slot_of(self._link(lineage)) or self._own(lineage)

    def has(self, lineage: int) -> bool:
        """Whether it has a directory for that lineage, even an empty one."""
        with self._lock:
            return any(path and path.is_dir() for path in (self._own(lineage), self._slot_of(self._link(lineage))))

    def remove(self, lineage: int) -> None:
        """It may be repeated, and must be after a crash."""
        own, link = self._own(lineage), self._link(lineage)
        if slot := self._slot_of(link):
            remove_tree(slot)
        remove_tree(own)
        link.unlink(missing_ok=True)
        if self.root.exists():
            _sync(self.root)

    def slot_path(self, name: str) -> Path:
        """It touches nothing."""
        return self.root / _SLOTS / name

    def make_slot(self, name: str) -> Path:
        with self._lock:
            return _make(self.slot_path(name))

    def unused_slots(self) -> list[str]:
        """Those that have no lineage's files."""
        with self._lock:
            used = set(map(self._slot_of, self.root.glob(f"*{_LINK}")))
            return [slot.name for slot in (self.root / _SLOTS).glob("*") if slot not in used]

    def drop_slot(self, name: str) -> None:
        """Once its instance has ended. A slot that has a lineage's files stays, and goes with them."""
        with self._lock:
            if name in self.unused_slots():
                remove_tree(self.slot_path(name))

    def move_into(self, lineage: int, name: str) -> Path:
        """Gives a slot that was never used the lineage's files, in place of whatever its instance has written there."""
        slot, own, link = self.slot_path(name), self._own(lineage), self._link(lineage)
        with self._lock:
            if (present := self._settle(lineage)) == slot:
                return slot
            if leftovers := list(slot.iterdir()):
                for entry in leftovers:
                    remove_tree(entry)
                _sync(slot)
            if present != own:
                present.rename(own)
                _sync(self.root)
                link.unlink()
            link.symlink_to(slot.relative_to(self.root))
            _sync(self.root)
            return self._settle(lineage)

    def _own(self, lineage: int) -> Path:
        return self.root / str(lineage)

    def _link(self, lineage: int) -> Path:
        return self.root / f"{lineage}{_LINK}"

    def _slot_of(self, link: Path) -> Path | None:
        return self.slot_path(link.readlink().name) if link.is_symlink() else None

    def _settle(self, lineage: int) -> Path:
        own = self._own(lineage)
        if (slot := self._slot_of(self._link(lineage))) is None:
            return _make(own)
        _make(slot)
        if own.exists():
            for entry in list(own.iterdir()):
                remove_tree(slot / entry.name)
                _rename(entry, slot / entry.name)
            _sync(slot)
            own.rmdir()
        return slot


def remove_tree(path: Path) -> None:
    """Removes a file or a directory, if it is there, even one that its owner has made read-only. It follows no link."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    # Each directory is moved up to the top before it is emptied, so that no depth can exhaust the stack.
    with subdirectory(None, os.fsencode(path), TO_CHANGE) as top:
        waiting = _hoist(top, top)
        while waiting:
            with subdirectory(top, name := waiting.pop(), TO_CHANGE) as directory:
                waiting += _hoist(directory, top)
            os.rmdir(name, dir_fd=top)
    path.rmdir()


def _hoist(directory: int, top: int) -> list[bytes]:
    """Removes its files, and moves its directories to `top`. Returns their names there."""
    moved = []
    for name in os.listdir(directory):
        if stat.S_ISDIR(os.stat(name, dir_fd=directory, follow_symlinks=False).st_mode):
            moved.append(secrets.token_hex(16).encode())
            with subdirectory(directory, os.fsencode(name), TO_CHANGE):
                os.rename(name, moved[-1], src_dir_fd=directory, dst_dir_fd=top)
        else:
            os.unlink(name, dir_fd=directory)
    return moved


def _rename(entry: Path, target: Path) -> None:
    """A directory can be given another parent only while it may be written to."""
    mode = entry.lstat().st_mode
    if is_read_only := stat.S_ISDIR(mode) and not mode & stat.S_IWUSR:
        entry.chmod(stat.S_IMODE(mode) | stat.S_IWUSR)
    entry.rename(target)
    if is_read_only:
        target.chmod(stat.S_IMODE(mode))


def _make(directory: Path) -> Path:
    if not directory.is_dir():
        _make(directory.parent)
        directory.mkdir(mode=0o700, exist_ok=True)
        _sync(directory.parent)
    return directory


def _sync(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
