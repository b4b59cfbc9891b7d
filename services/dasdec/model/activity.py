"""What a datacenter tells of itself, so that an observer can see when a tree has settled."""

from collections.abc import Iterable
from typing import NamedTuple, Self


class Activity(NamedTuple):
    """One datacenter's counts, or the sum of many."""

    idle: bool
    sent: int
    received: int
    links_down: int
    revision: int

    @property
    def quiet(self) -> bool:
        return self.idle and self.sent == self.received and not self.links_down

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        idle, *counts = zip(NOTHING, *parts, strict=True)
        return cls(all(idle), *map(sum, counts))


NOTHING = Activity(idle=True, sent=0, received=0, links_down=0, revision=0)  # the sum over no datacenters
UNREACHABLE = Activity(idle=False, sent=0, received=0, links_down=1, revision=0)
