"""Marks, which show that a store has gone missing or back in time.

Each opening of a store begins a life with a random name, and the store counts the commits of each of its lives. A mark
is a life and a count. It is given out only after that commit, so no crash leaves a store short of any of its marks.

Two witnesses keep marks. A file beside the store has the latest, because SQLite takes a WAL that is missing or damaged
for one that a crash cut short, and says nothing. Each neighbour has the mark from the last greeting, and so can tell
when the whole folder has been deleted or replaced.
"""

import os
import struct
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

_FIELDS = struct.Struct("<qq")


class Mark(NamedTuple):
    life: int
    commits: int


def write(descriptor: int, mark: Mark) -> None:
    """With no fsync: a power cut leaves an earlier mark or none, and neither raises an alarm."""
    os.pwrite(descriptor, _sealed(_FIELDS.pack(*mark)), 0)


def read(path: Path) -> Mark | None:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    fields = data[: _FIELDS.size]
    return Mark(*_FIELDS.unpack(fields)) if len(fields) == _FIELDS.size and data == _sealed(fields) else None


def _sealed(fields: bytes) -> bytes:
    return fields + crc32(fields).to_bytes(4)
