"""Tells when a tree has settled, by Mattern's four counters.

No one sees the whole tree at one instant, so it is read in waves. If two waves in a row find every datacenter idle and
the same counts, with as many messages received as sent, then at some instant between them nothing was in flight.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple, Self

from dasdec.client.records import DatacenterStatus, Listing

_FIRST_PAUSE_S = 0.001
_LONGEST_PAUSE_S = 0.1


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
    def total(cls, parts: Iterable[tuple[bool, int, int, int, int]]) -> Self:
        idle, *counts = zip(*parts, strict=True)
        return cls(all(idle), *map(sum, counts))

    @classmethod
    def of_tree(cls, listing: Listing[DatacenterStatus]) -> Self:
        links = [link for status in listing.items for link in status.links]
        return cls(
            idle=all(status.idle for status in listing.items),
            sent=sum(link.sent for link in links),
            received=sum(link.received for link in links),
            links_down=sum(not link.up for link in links) + len(listing.unreachable),
            revision=sum(status.revision for status in listing.items),
        )


UNREACHABLE = Activity(idle=False, sent=0, received=0, links_down=1, revision=0)


async def settle(wave: Callable[[], Awaitable[Activity]]) -> Activity:
    """Returns once the tree has settled, however long that takes."""
    previous, pause_s = None, _FIRST_PAUSE_S
    while (present := await wave()) != previous or not present.quiet:
        previous = present
        if not present.quiet:
            await asyncio.sleep(pause_s)
            pause_s = min(pause_s * 1.5, _LONGEST_PAUSE_S)
    return present
