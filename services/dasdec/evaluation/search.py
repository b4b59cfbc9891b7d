"""Finds the least capacity that passes a test."""

from collections.abc import Callable
from typing import NamedTuple


class Bracket(NamedTuple):
    too_little: int  # the highest capacity that failed, or one less than the start
    enough: int | None  # None if even the limit failed


def bracket(passes: Callable[[int], bool], start: int, limit: int, tolerance: float = 0.0) -> Bracket:
    """Climb from `start` in doubling steps, and then bisect until the two are neighbours, or within `tolerance`.

    If a larger capacity can fail where a smaller passes, this finds one such edge, not always the lowest.
    """
    too_little, enough, step = start - 1, start, max(1, start // 16)
    while not passes(enough):
        if enough >= limit:
            return Bracket(enough, None)
        too_little, enough, step = enough, min(limit, start + step), step * 2
    while enough - too_little > max(1, tolerance * enough):
        middle = (too_little + enough) // 2
        too_little, enough = (too_little, middle) if passes(middle) else (middle, enough)
    return Bracket(too_little, enough)
