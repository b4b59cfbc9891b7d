"""Asks Linux to run a worker's threads so that they get in each other's way least.

A frame passes through three threads. On one core, and with none cutting in on another, each takes many frames at a
turn and finds its caches warm.
"""

import ctypes
import os
import platform
import struct
import sys
from contextlib import suppress

# Longer than a thread needs for a burst of frames, and far shorter than any timeout.
_SLICE_NS = 20_000_000
# Neither Python nor most C libraries have sched_setattr(2).
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_SCHED_ATTR = struct.Struct("IIQiIQQQ")  # size, policy, flags, nice, priority, runtime, deadline, period


def cores_for(workers: int) -> list[int | None]:
    """A core each, if there are just as many. Otherwise the kernel balances them better."""
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    return [*cores] if len(cores) == workers > 1 else [None] * workers


def keep_to(core: int) -> None:
    """For this thread and those that it starts, which are gRPC's. A sandbox may refuse, and it is only slower then."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setaffinity(0, {core})
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            # Kernels before 6.12 ignore the slice.
            if sys.maxsize > 2**32 and (call := _SCHED_SETATTR.get(platform.machine())):
                wish = _SCHED_ATTR.pack(_SCHED_ATTR.size, os.SCHED_BATCH, 0, os.nice(0), 0, _SLICE_NS, 0, 0)
                ctypes.CDLL(None).syscall(ctypes.c_long(call), ctypes.c_long(0), wish, ctypes.c_long(0))
