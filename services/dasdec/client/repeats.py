"""When to repeat a call that was shed. Repeats that come together, or without limit, keep a tree overloaded."""

import random

_SHARE = 0.1  # of first tries
_AT_FIRST, _AT_MOST = 10.0, 100.0


def jittered(pause_s: float) -> float:
    """Never sooner than was asked."""
    return pause_s * random.uniform(1, 1.5)


class RetryBudget:
    def __init__(self) -> None:
        self._repeats = _AT_FIRST

    def earn(self) -> None:
        if self._repeats < _AT_MOST:
            self._repeats += _SHARE

    def spend(self) -> bool:
        if allowed := self._repeats >= 1:
            self._repeats -= 1
        return allowed
