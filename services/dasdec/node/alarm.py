"""Timers that are good to a few microseconds.

On Linux asyncio sleeps in `epoll_wait`, which counts milliseconds and rounds up: that would make each of the
protocol's 0.1 ms accumulation delays ten times as long. A timerfd wakes the loop on time.
"""

import asyncio
import ctypes
import os
import sys
import time
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from math import inf
from typing import Any, Generic, TypeVar

Tag = TypeVar("Tag")

_TFD_TIMER_ABSTIME = 1
# An idle core takes about this long to wake, so the timerfd rings ahead. A quicker one spins for what is left.
_WAKING_S = 60e-6


class _TimerFd:
    """`os.timerfd_create` needs Python 3.13."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._setting = (ctypes.c_long * 4)()  # struct itimerspec: an interval, then the time
        self._fd = _libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        self._loop.add_reader(self._fd, ring)

    def set(self, when: float) -> None:
        """Setting it also makes it unreadable again, so it is never read."""
        self._setting[2], self._setting[3] = (0, 0) if when == inf else divmod(int((when - _WAKING_S) * 1e9), 10**9)
        _libc.timerfd_settime(self._fd, _TFD_TIMER_ABSTIME, self._setting, None)

    def close(self) -> None:
        self._loop.remove_reader(self._fd)
        os.close(self._fd)


class _LoopTimer:
    """For other systems, whose kqueue counts nanoseconds."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._handle: asyncio.TimerHandle | None = None

    def set(self, when: float) -> None:
        self.close()
        if when != inf:
            self._handle = asyncio.get_running_loop().call_later(when - time.monotonic(), self._ring)

    def close(self) -> None:
        if self._handle:
            self._handle.cancel()


_libc = ctypes.PyDLL(None, use_errno=True)  # these calls never block, so they keep the GIL
_Waker = _TimerFd if sys.platform == "linux" else _LoopTimer


class _Clock:
    """The timers of one event loop. Datacenters that share a process share it, and so its system calls."""

    def __init__(self) -> None:
        self.alarms = 0
        self._due: list[tuple[float, int, Alarm[Any], Any]] = []
        self._order = count()
        self._loop = asyncio.get_running_loop()
        self._waker = _Waker(self._ring)
        self._waker_set_for = inf
        self._next_turn: asyncio.Handle | None = None

    def set(self, when: float, alarm: "Alarm[Tag]", tag: Tag) -> None:
        heappush(self._due, (when, next(self._order), alarm, tag))
        # On a busy loop a short delay is over by the next turn, which spares the waker two system calls.
        if when < self._waker_set_for and not self._next_turn:
            self._next_turn = self._loop.call_soon(self._on_next_turn)

    def clear(self, alarm: "Alarm[Any]") -> None:
        self._due[:] = [timer for timer in self._due if timer[2] is not alarm]
        heapify(self._due)

    def close(self) -> None:
        if self._next_turn:
            self._next_turn.cancel()
        self._waker.close()

    def _on_next_turn(self) -> None:
        self._next_turn = None
        if (when := self._fire_due()) != self._waker_set_for:
            self._set_waker(when)

    def _ring(self) -> None:
        self._set_waker(self._fire_due())

    def _fire_due(self) -> float:
        """Returns when the next is due."""
        now, due = time.monotonic(), self._due
        while due and due[0][0] <= now:
            _, _, alarm, tag = heappop(due)
            alarm.fire(tag)
        return due[0][0] if due else inf

    def _set_waker(self, when: float) -> None:
        self._waker_set_for = when
        self._waker.set(when)


_clocks: dict[asyncio.AbstractEventLoop, _Clock] = {}


class Alarm(Generic[Tag]):
    """Calls `fire(tag)` once for each `set`, in order of `time.monotonic()` and never early."""

    def __init__(self, fire: Callable[[Tag], None]) -> None:
        self.fire = fire
        self._loop = asyncio.get_running_loop()
        self._clock = _clocks[self._loop] = _clocks.get(self._loop) or _Clock()
        self._clock.alarms += 1

    def set(self, when: float, tag: Tag) -> None:
        self._clock.set(when, self, tag)

    def clear(self) -> None:
        self._clock.clear(self)

    def close(self) -> None:
        self.clear()
        self._clock.alarms -= 1
        if not self._clock.alarms:
            _clocks.pop(self._loop).close()
