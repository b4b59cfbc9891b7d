"""How many calls may be in the tree at once. It follows how long they take, as a sender's window does in TCP.

A call takes some time even with nothing in its way, and what it takes beyond that is queueing, wherever in the tree
the queue stands. Some queueing is useful, since the calls in it share frames and commits.
"""

import math

from dasdec.protocol.admission import Admission

_REST_S = 1.0
_BURST_PATIENCE_S = 4.0  # less patient callers get a smaller burst, or none of it might be answered in time
_STEP = 2  # calls a round
_STRETCH = 2  # calls are late if they take this many times as long as unhindered ones, and some slack
# Others' queues look just like a long way. A limit keeps windows from growing on each other's account for ever.
_LONGEST_UNHINDERED_S = 0.1


class Window:
    __slots__ = ("_burst", "_cut_at", "_least", "_rested", "_size", "_unhindered_s", "inside", "taken_s")

    def __init__(self, admission: Admission) -> None:
        self._least, self._burst = admission.least_window, admission.burst_window
        self.inside = 0
        self.taken_s = 0.0  # by the latest calls, smoothed
        self._unhindered_s = 0.0  # likewise, by those that had few others beside them
        self._size: float = self._burst
        self._cut_at = -math.inf
        self._rested = True  # its size is a guess, which no answer has corrected yet

    @property
    def size(self) -> int:
        return int(self._size)

    @property
    def has_room(self) -> bool:
        return self.inside + 1 <= self._size

    def enter(self, now: float, patience_s: float) -> bool:
        """Returns whether the call has few others beside it, which `measure` is to be told."""
        if not self.inside and now - self._cut_at > _REST_S + self.taken_s:
            self._rested = True
        if self._rested:
            self._size = max(self._least, self._burst * min(1, patience_s / _BURST_PATIENCE_S))
        self.inside += 1
        return self.inside <= self._least

    def measure(self, now: float, entered_at: float, had_few: bool, slack_s: float) -> None:
        """A call has been answered, and is about to leave."""
        taken_s = now - entered_at
        self.taken_s += (taken_s - self.taken_s) / 8
        if had_few and self.inside <= self._least:
            self._unhindered_s += (min(taken_s, _LONGEST_UNHINDERED_S) - self._unhindered_s) / 4
        allowed_s = _STRETCH * self._unhindered_s + slack_s
        if self.taken_s <= allowed_s:
            if not self.has_room:
                # By a half in each round while far from late. Near it, by the same for all, which evens out shares.
                self._size += 0.5 if self.taken_s < allowed_s / 2 else _STEP / self._size
                self._rested = False
        elif entered_at >= self._cut_at:  # earlier calls know nothing of the last cut
            self._size = max(self._least, min(self._size, self.inside) * max(0.5, allowed_s / self.taken_s))
            self._cut_at, self._rested = now, False

    def widen_for_a_burst(self, patience_s: float) -> None:
        """Lets in enough calls at once for a whole burst to have its turn within a quarter of its patience.

        A delay may come from a long way, a slow disk or others' load, and then no cut shortens it. Cuts would go on
        until the window starved callers who have ample time for that delay.
        """
        if self.taken_s < patience_s / 8:
            self._size = max(self._size, self._burst * self.taken_s / (patience_s / 4))

    def leave(self) -> None:
        self.inside -= 1
