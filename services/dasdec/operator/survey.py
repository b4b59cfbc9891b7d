"""Asks the datacenters what Kubernetes cannot tell: whether they are linked, and who is in the way of a change.

The answers only delay the operator. No placement depends on them.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeVar

from dasdec.client import CallError, Client, UnavailableError
from dasdec.model.errors import InputError
from dasdec.operator.transition import Losses, Stage

TIMEOUT_S = 5.0

Finding = TypeVar("Finding")


class Holdup(NamedTuple):
    message: str
    stuck: bool  # waiting alone may never end it


def concerned(stage: Stage, losses: Losses) -> list[str]:
    """The datacenters to ask: those that lose something or, if nothing is lost, those that are draining."""
    topology = stage.topology
    if not losses:
        return [name for name, entry in topology.entries.items() if entry.draining]
    names = {*losses.reach, *losses.poas, *(topology.poas if losses.classes else ())}
    return [name for name in topology.level if name in names]


@dataclass(frozen=True)
class Survey:
    """Its methods block, and are for any thread but the loop's. gRPC wants all of a process's calls on one loop."""

    loop: asyncio.AbstractEventLoop
    address: Callable[[str], str]
    credentials: Mapping[str, bytes] | None

    def broken_links(self, root: str) -> list[str]:
        return self._ask([root], _broken_links, lambda problem: problem)

    def holdups(self, datacenters: Sequence[str], losses: Losses) -> list[Holdup]:
        """Each is asked directly, so that one that is down hides nothing beneath it."""
        return self._ask(datacenters, partial(_holdups, losses), lambda problem: Holdup(problem, stuck=True))

    def _ask(
        self,
        datacenters: Sequence[str],
        question: Callable[[Client, str], Awaitable[list[Finding]]],
        unanswered: Callable[[str], Finding],
    ) -> list[Finding]:
        async def ask(name: str, tls_dir: str | None) -> list[Finding]:
            try:
                async with Client(self.address(name), tls_dir=tls_dir, timeout_s=TIMEOUT_S) as client:
                    await _reach(client)
                    return await question(client, name)
            except (CallError, InputError) as error:
                return [unanswered(f"{name} cannot be asked: {error}")]

        with TemporaryDirectory() as directory:
            for file, content in (self.credentials or {}).items():
                Path(directory, file).write_bytes(content)
            tls_dir = None if self.credentials is None else directory
            answers = [asyncio.run_coroutine_threadsafe(ask(name, tls_dir), self.loop) for name in datacenters]
            return [finding for answer in answers for finding in answer.result()]


async def _reach(client: Client) -> None:
    """A Service routes to a pod only a moment after that is ready, which is no cause for a warning."""
    deadline = time.monotonic() + TIMEOUT_S
    while time.monotonic() < deadline:
        with suppress(UnavailableError):
            await client.datacenter()
            return
        await asyncio.sleep(0.2)


async def _broken_links(client: Client, _root: str) -> list[str]:
    tree = await client.datacenters()
    down = [(entry.name, link.neighbour) for entry in tree.items for link in entry.links if not link.up]
    pairs = {f"{min(pair)} and {max(pair)} are not linked" for pair in down}
    return sorted(pairs) or [f"{name} does not answer its parent" for name in sorted(tree.unreachable)]


async def _holdups(losses: Losses, client: Client, name: str) -> list[Holdup]:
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
