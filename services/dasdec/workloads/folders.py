"""Instances' folders. A user's own may lie beside them, so each has a mark, and no folder without one is touched."""

import errno
import json
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

RECORD = "process.json"

_MARK = ".dasdec-instance"  # it holds the folder's name, so a user's copy of the folder is the user's
_INSTANCE_ID = re.compile(r"[0-9a-f]+n\d+|w[0-9a-f]{12}")


def is_ours(folder: Path) -> bool:
    """A stored folder that has no mark is known by its name together with its record."""
    with suppress(OSError, ValueError, TypeError):
        if folder.is_symlink():
            return False
        if (folder / _MARK).exists():
            return (folder / _MARK).read_text() == folder.name
        fields = set(json.loads((folder / RECORD).read_bytes()))
        return bool(_INSTANCE_ID.fullmatch(folder.name)) and fields in ({"port"}, {"port", "pid", "started"})
    return False


def make(folder: Path) -> None:
    """Raises FileExistsError if somebody else's files are there."""
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    if not is_ours(folder) and (folder.is_symlink() or any(folder.iterdir())):
        raise FileExistsError(errno.EEXIST, f"its folder, {folder.name}, exists and was not made by DASDEC")
    if not (folder / _MARK).exists():
        with open(folder / _MARK, "x") as mark:
            mark.write(folder.name)
            mark.flush()
            os.fsync(mark.fileno())


def remove(folder: Path) -> None:
    if is_ours(folder):
        shutil.rmtree(folder, ignore_errors=True)
