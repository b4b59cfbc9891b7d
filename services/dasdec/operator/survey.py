"""Asks the datacenters what Kubernetes cannot tell: whether they are linked, and who is in the way of a change.

The answers only delay the operator. No placement depends on them.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dasdec.client import CallError, Client
from dasdec.model.errors import InputError
from dasdec.operator.transition import Losses, Stage

TIMEOUT_S = 5.0


class Holdup(NamedTuple):
    message: str
    stuck: bool  # waiting alone may never end it


async def broken_links(connect: Callable[[str], Client], root: str) -> list[str]:
    try:
        async with connect(root) as client:
            tree = await client.datacenters()
    except (CallError, InputError) as error:
        return [f"{root} cannot be asked: {error}"]
    down = [(entry.name, link.neighbour) for entry in tree.items for link in entry.links if not link.up]
    pairs = {f"{min(pair)} and {max(pair)} are not linked" for pair in down}
    return sorted(pairs) or [f"{name} does not answer its parent" for name in sorted(tree.unreachable)]


def concerned(stage: Stage, losses: Losses) -> list[str]:
    """The datacenters to ask: those that lose something or, if nothing is lost, those that are draining."""
    topology = stage.topology
    if not losses:
        return [name for name, entry in topology.entries.items() if entry.draining]
    names = {*losses.reach, *losses.poas, *(topology.poas if losses.classes else ())}
    return [name for name in topology.level if name in names]


async def holdups(connect: Callable[[str], Client], datacenters: Sequence[str], losses: Losses) -> list[Holdup]:
    """Each is asked directly, so that one that is down hides nothing beneath it."""

    async def ask(name: str) -> list[Holdup]:
        try:
            async with connect(name) as client:
                return await _holdups(client, name, losses)
        except (CallError, InputError) as error:
            return [Holdup(f"{name} cannot be asked: {error}", stuck=True)]

    return [holdup for found in await asyncio.gather(*map(ask, datacenters)) for holdup in found]


async def _holdups(client: Client, name: str, losses: Losses) -> list[Holdup]:
    found = []
    status = await client.datacenter()
    users = (await client.placements()).items if status.users else []
    if name in losses.poas and users:
        attached = _some([user.service for user in users], "user")
        found.append(Holdup(f"{name} has {attached} attached; move or release them", stuck=True))
    elif of_class := [user for user in users if user.service_class in losses.classes]:
        classes = ", ".join(sorted({user.service_class for user in of_class}))
        attached = _some([user.service for user in of_class], "user")
        found.append(Holdup(f"{name} has {attached} of class {classes}; reclassify or release them", stuck=True))

    lost = losses.reach.get(name, set())
    held = (await client.allocations()).items if status.reserved or any(status.placed.values()) else []
    staying = [
        copy.service
        for copy in held
        if copy.datacenter == name and (not losses or (copy.poa, copy.service_class) in lost)
    ]
    if staying and not found:
        advice = " with no room elsewhere; add capacity or release them" if status.stuck else ""
        found.append(Holdup(f"{name} hosts {_some(staying, 'service')}{advice}", stuck=bool(status.stuck)))
    return found


def _some(services: list[str], noun: str) -> str:
    names = [repr(service[:40]) for service in sorted(services)[:3]] + ["..."] * (len(services) > 3)
    return f"{len(services)} {noun}{'s' * (len(services) > 1)} ({', '.join(names)})"
