"""Tells when a tree has settled, by Mattern's four counters.

No one sees the whole tree at one instant, so it is read in waves. If two waves in a row find every datacenter idle and
the same counts, with as many messages received as sent, then at some instant between them nothing was in flight.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable

from dasdec.client.records import DatacenterStatus, Listing
from dasdec.model.activity import Activity

_FIRST_PAUSE_S = 0.002
_LONGEST_PAUSE_S = 0.1
_PAUSE_SHARE = 0.05  # of the wait so far, which bounds how late the end is seen


def activity_of(listing: Listing[DatacenterStatus]) -> Activity:
    links = [link for status in listing.items for link in status.links]
    return Activity(
        idle=all(status.idle for status in listing.items),
        sent=sum(link.sent for link in links),
        received=sum(link.received for link in links),
        links_down=sum(not link.up for link in links) + len(listing.unreachable),
        revision=sum(status.revision for status in listing.items),
    )


async def settle(wave: Callable[[], Awaitable[Activity]]) -> Activity:
    """Returns once the tree has settled, however long that takes."""
    previous, began = None, time.monotonic()
    while (present := await wave()) != previous or not present.quiet:
        previous = present
        if not present.quiet:
            await asyncio.sleep(min(_FIRST_PAUSE_S + _PAUSE_SHARE * (time.monotonic() - began), _LONGEST_PAUSE_S))
    return present
