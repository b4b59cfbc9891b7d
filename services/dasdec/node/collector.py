"""Keeps Python's garbage collector out of the way of decisions.

It then runs seldom, so busy paths must not lean on it. They make no reference cycles. They also turn an iterator into
a tuple by `(*items,)`: `tuple(items)` resizes its result, which fills free lists that only a full collection empties.
"""

import gc

# Python 3.11 collects at 700, which a few frames in flight reach. Those then age, and bring on full collections.
_YOUNG_OBJECTS = 20_000


def calm_collector() -> None:
    """Call it once the process has set itself up: what exists by then is never scanned again."""
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
