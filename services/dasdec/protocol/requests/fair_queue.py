"""Calls that wait to be let in. The highest rank goes first, and within it callers take turns."""

from collections import Counter, OrderedDict, deque
from collections.abc import Iterator
from typing import NamedTuple

from dasdec.protocol.events import Call

Rank = tuple[int, bool]  # the class's priority, and whether the call is a move

_RECENT_CALLS = 256


class Queued(NamedTuple):
    call: Call
    rank: Rank
    since: float
    patience_s: float


Line = OrderedDict[int, Queued]  # one caller's of one rank, by ticket and oldest first


class FairQueue:
    __slots__ = ("_length", "_ranks")

    def __init__(self) -> None:
        self._ranks: dict[Rank, OrderedDict[str, Line]] = {}  # none is empty, and nor is any line
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def line(self, rank: Rank, caller: str) -> Line | None:
        callers = self._ranks.get(rank)
        return callers.get(caller) if callers else None

    def lines(self) -> Iterator[Line]:
        return (line for callers in self._ranks.values() for line in callers.values())

    def add(self, queued: Queued) -> None:
        callers = self._ranks.setdefault(queued.rank, OrderedDict())
        callers.setdefault(queued.call.caller, OrderedDict())[queued.call.ask.ticket] = queued
        self._length += 1

    def take_turn(self) -> Queued:
        """The call that is next. It stays until it is removed."""
        callers = self._ranks[max(self._ranks)]
        caller, line = next(iter(callers.items()))
        callers.move_to_end(caller)
        return oldest(line)

    def remove(self, queued: Queued) -> None:
        callers, caller = self._ranks[queued.rank], queued.call.caller
        del callers[caller][queued.call.ask.ticket]
        self._length -= 1
        if not callers[caller]:
            del callers[caller]
            if not callers:
                del self._ranks[queued.rank]


class RecentCalls:
    """Tells a flood from the calls that are caught up in it, in a queue whose order cannot be changed."""

    def __init__(self) -> None:
        self._calls: deque[tuple[str, Rank]] = deque()
        self._by_caller: Counter[str] = Counter()
        self._by_rank: Counter[Rank] = Counter()

    def add_and_judge(self, caller: str, rank: Rank) -> bool:
        """Whether the call is of the flood: most calls have its rank or a higher one, and its caller is not quiet."""
        calls, by_caller = self._calls, self._by_caller
        if len(calls) == _RECENT_CALLS:
            old_caller, old_rank = calls.popleft()
            self._by_rank[old_rank] -= 1
            by_caller[old_caller] -= 1
            if not by_caller[old_caller]:
                del by_caller[old_caller]
        calls.append((caller, rank))
        by_caller[caller] += 1
        self._by_rank[rank] += 1
        lower = sum(count for other, count in self._by_rank.items() if other < rank)
        return 2 * lower < len(calls) <= 2 * by_caller[caller] * len(by_caller)


def oldest(line: Line) -> Queued:
    return next(iter(line.values()))
