"""Shares a tree out among worker processes."""

import math
import os
from collections.abc import Collection, Sequence

from dasdec.model.errors import InputError

# Its port, its store, its links, and the connections that relay calls and watches.
FILES_A_DATACENTER = 14
_FILES_A_PROCESS = 100
_WORTH_A_PROCESS = 32  # datacenters


def share_out(names: Sequence[str], workers: int | None, isolate: Collection[str], file_limit: int) -> list[list[str]]:
    """Neighbours are dealt out in turn, so that a busy district loads every process alike."""
    if unknown := sorted(set(isolate) - set(names)):
        raise InputError(f"cannot give {unknown[0]!r} a process of its own: the topology has no such datacenter")
    shared = [name for name in names if name not in isolate]
    most = max(1, (file_limit - _FILES_A_PROCESS) // FILES_A_DATACENTER)
    least = math.ceil(len(shared) / most)
    if workers is None:
        workers = max(least, min(_cores(), math.ceil(len(shared) / _WORTH_A_PROCESS)))
    elif workers < least:
        raise InputError(
            f"{len(shared):,} datacenters need at least {least} workers, with {file_limit:,} open files a process"
        )
    workers = min(workers, len(shared))
    return [shared[index::workers] for index in range(workers)] + [[name] for name in names if name in isolate]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
