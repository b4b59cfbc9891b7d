"""Keeps transfers that no request waits for from taking the processor that decisions need."""

import asyncio
import ctypes
import sys
from math import inf
from time import monotonic, process_time

CORE_SHARE = 0.2  # the other end and each hop spend about as much again
BUSY_S = 0.05  # for which a datacenter counts as deciding after a message
_BURST_S = 0.01
_LONGEST_REST_S = 0.05  # so a transfer goes on, even where decisions alone take that share

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class Pacer:
    """A datacenter with nothing else to do sends at full speed."""

    def __init__(self) -> None:
        self._busy_at = -inf
        self._began = monotonic(), process_time()

    def note_decisions(self, _messages: object) -> None:
        self._busy_at = monotonic()

    async def give_way(self) -> None:
        """Between two parts."""
        took_s, used_s = monotonic() - self._began[0], process_time() - self._began[1]
        if took_s >= _BURST_S:
            if monotonic() - self._busy_at < BUSY_S and (rest_s := used_s / CORE_SHARE - took_s) > 0:
                await asyncio.sleep(min(rest_s, _LONGEST_REST_S))
            self._began = monotonic(), process_time()


def keep_buffers() -> None:
    """Or glibc gives each part's memory back to the system, and faulting it in again doubles what sending costs."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, 2 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 8 * 2**20)
