"""Made-up users for a tree that is running: the chart's traffic generator, and its `helm test`.

Both keep to the site that they are installed at. Another site's PoAs are its owner's to load and to test.
"""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from grpc import StatusCode

from dasdec.client import CallError, Client, DatacenterStatus, Listing, NotFoundError, Placement, UnavailableError

LEAVE_CHANCE = 0.15
ROUND_S = 10.0

_log = logging.getLogger(__name__)


def user_id(name: str, site: str) -> str:
    """An id is one user across the whole tree, so each site makes up its own."""
    return f"{name}@{site}" if site else name


@dataclass
class Choices:
    """Where users may attach, and as what."""

    poas: list[str]
    classes: list[str]

    @classmethod
    async def of(cls, client: Client) -> "Choices":
        listing = await own_site(client)
        datacenters = listing.items
        poas = sorted(datacenter.name for datacenter in datacenters if datacenter.level == 0)
        if not poas and listing.unreachable:
            raise UnavailableError(StatusCode.UNAVAILABLE, f"{client.target} reaches no PoA")
        return cls(poas, list(datacenters[0].placed))


async def own_site(client: Client) -> Listing[DatacenterStatus]:
    """The target, and the datacenters beneath it that are at its site."""
    listing = await client.datacenters()
    by_name = {status.name: status for status in listing.items}
    names = [name for name, status in by_name.items() if status.parent not in by_name]
    for name in names:  # it grows as it is walked
        if status := by_name.get(name):
            names += [link.neighbour for link in status.links if not link.site and link.neighbour != status.parent]
    unreachable = [name for name in listing.unreachable if name in names]
    return Listing([by_name[name] for name in names if name in by_name], unreachable)


async def wait_until_whole(client: Client, wait_s: float) -> None:
    """Until every datacenter answers through the target. Raises UnavailableError, with what is missing, after that."""
    deadline = time.monotonic() + wait_s
    while True:
        try:
            if missing := (await own_site(client)).unreachable:
                raise UnavailableError(StatusCode.UNAVAILABLE, f"{client.target} cannot reach {', '.join(missing)}")
            return
        except UnavailableError:
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(0.2)


async def try_one(client: Client, service: str, say: Callable[[str], None]) -> bool:
    """Places a service, moves it across the tree and releases it. False if it was ever without a host."""

    def has_host(step: str, placement: Placement) -> bool:
        outcome = f"on {placement.datacenter}" if placement.datacenter else f"rejected: {placement.reason}"
        say(f"{step} {service} at {placement.poa}: {outcome}")
        return placement.datacenter is not None

    offer = await Choices.of(client)
    if not offer.poas:
        say("this site has no PoA to place a service at; its datacenters answer")
        return True
    first, last = offer.poas[0], offer.poas[-1]
    try:
        placed = has_host("place", await client.place(service, poa=first, service_class=offer.classes[0]))
        return placed and has_host("move", await client.move(service, poa=last, from_poa=first))
    finally:
        await client.release(service)
        say(f"release {service}")


class TrafficGenerator:
    """Users who arrive, roam and leave. They outlast restarts and changes of the tree, and all leave when it stops."""

    def __init__(self, connect: Callable[[], Client], users: int, stay_s: float, site: str = "") -> None:
        self._connect = connect
        self._services = [user_id(f"traffic-{index}", site) for index in range(users)]
        self._stay_s = stay_s

    async def run(self, stop: asyncio.Event) -> None:
        # Each round connects anew, which picks up a renewed certificate, and looks at the tree again.
        while not stop.is_set():
            async with self._connect() as client:
                try:
                    offer = await Choices.of(client)
                except UnavailableError as error:
                    _log.warning("%s", error)
                    await _pause(stop, 1.0)
                    continue
                if not offer.poas:
                    _log.warning("this site has no PoA for users to arrive at")
                    await _pause(stop, ROUND_S)
                    continue
                end = time.monotonic() + ROUND_S
                await asyncio.gather(*(self._roam(client, offer, service, end, stop) for service in self._services))
        async with self._connect() as client:
            await asyncio.gather(*map(client.release, self._services), return_exceptions=True)

    async def _roam(self, client: Client, offer: Choices, service: str, end: float, stop: asyncio.Event) -> None:
        while True:
            stay_s, left_s = random.expovariate(1 / self._stay_s), end - time.monotonic()
            if await _pause(stop, min(stay_s, left_s)) or stay_s >= left_s:
                return
            try:
                await _step(client, offer, service)
            except CallError as error:
                _log.warning("%s: %s", service, error)


async def _step(client: Client, offer: Choices, service: str) -> None:
    poa = random.choice(offer.poas)
    # It asks where the user is, as that may be the doing of a failed call, or of an earlier run.
    try:
        user = await client.get(service)
    except NotFoundError:
        await client.place(service, poa=poa, service_class=random.choice(offer.classes))
        return
    if random.random() < LEAVE_CHANCE:
        await client.release(service, poa=user.poa)
    else:
        await client.move(service, poa=poa, from_poa=user.poa, service_class=user.service_class)


async def _pause(stop: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), seconds)
    return stop.is_set()
