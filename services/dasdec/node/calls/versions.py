"""Versions for callers who give none. The clock orders a user's stays at PoAs that know nothing of each other's."""

import time

from dasdec.node.limits import MAX_VERSION

_last_us = 0


def next_version(known: int) -> int:
    """Never the same twice, even if the clock is set back: messages about an earlier stay may still be in flight."""
    global _last_us
    _last_us = max(_last_us + 1, time.time_ns() // 1000)
    return min(max(known + 1, _last_us), MAX_VERSION)
