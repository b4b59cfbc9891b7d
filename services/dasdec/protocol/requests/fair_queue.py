"""Calls that wait to be let in. The highest rank goes first, and within it callers take turns."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from dasdec.protocol.events import Call

Rank = tuple[int, bool]  # the class's priority, and whether the call is a move


class Queued(NamedTuple):
    call: Call
    rank: Rank
    since: float
    patience_s: float


Line = OrderedDict[int, Queued]  # one caller's of one rank, by ticket and oldest first


class FairQueue:
    __slots__ = ("_ranks",)

    def __init__(self) -> None:
        self._ranks: dict[Rank, OrderedDict[str, Line]] = {}  # none is empty, and nor is any line

    def __bool__(self) -> bool:
        return bool(self._ranks)

    def line(self, rank: Rank, caller: str) -> Line | None:
        callers = self._ranks.get(rank)
        return callers.get(caller) if callers else None

    def lines(self) -> Iterator[Line]:
        return (line for callers in self._ranks.values() for line in callers.values())

    def add(self, queued: Queued) -> None:
        callers = self._ranks.setdefault(queued.rank, OrderedDict())
        callers.setdefault(queued.call.caller, OrderedDict())[queued.call.ask.ticket] = queued

    def take_turn(self) -> Queued:
        """The call that is next. It stays until it is removed."""
        callers = self._ranks[max(self._ranks)]
        caller, line = next(iter(callers.items()))
        callers.move_to_end(caller)
        return oldest(line)

    def remove(self, queued: Queued) -> None:
        callers, caller = self._ranks[queued.rank], queued.call.caller
        del callers[caller][queued.call.ask.ticket]
        if not callers[caller]:
            del callers[caller]
            if not callers:
                del self._ranks[queued.rank]


def oldest(line: Line) -> Queued:
    return next(iter(line.values()))
