"""Asks the datacenters what Kubernetes cannot tell: whether they are linked, and who is in the way of a change.

The answers only delay the operator. No placement depends on them.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeVar

from dasdec.client import CallError, Client, DatacenterStatus, UnavailableError
from dasdec.model import sites
from dasdec.model.errors import InputError
from dasdec.model.losses import Losses
from dasdec.operator.transition import TreeStage

TIMEOUT_S = 5.0

Finding = TypeVar("Finding")


class Holdup(NamedTuple):
    message: str
    stuck: bool  # waiting alone may never end it


def concerned(stage: TreeStage, losses: Losses) -> list[str]:
    """The datacenters to ask: those that lose something or, if nothing is lost, those that are draining."""
    topology = stage.topology
    if not losses:
        return [name for name in stage.own if topology.entries[name].draining]
    names = {*losses.reach, *losses.poas, *(topology.poas if losses.classes else ())}
    # A host at another site cannot be asked, but its users' PoAs can.
    names |= {poa for host, lost in losses.reach.items() if not sites.is_own(topology, host) for poa, _ in lost}
    return [name for name in stage.own if name in names]


@dataclass(frozen=True)
class SiteSurvey:
    """Its methods block, and are for any thread but the loop's. gRPC wants all of a process's calls on one loop."""

    loop: asyncio.AbstractEventLoop
    address: Callable[[str], str]
    credentials: Mapping[str, bytes] | None

    def statuses(self, datacenters: Sequence[str]) -> dict[str, DatacenterStatus | str]:
        """For one that does not answer, the reason."""
        return dict(zip(datacenters, self._ask(datacenters, _status, lambda problem: problem), strict=True))

    def holdups(self, datacenters: Sequence[str], stage: TreeStage, losses: Losses) -> list[Holdup]:
        return self._ask(datacenters, partial(_holdups, stage, losses), lambda problem: Holdup(problem, stuck=True))

    @contextmanager
    def tls_dir(self) -> Iterator[Path | None]:
        with TemporaryDirectory() as directory:
            for file, content in (self.credentials or {}).items():
                Path(directory, file).write_bytes(content)
            yield None if self.credentials is None else Path(directory)

    def _ask(
        self,
        datacenters: Sequence[str],
        question: Callable[[Client, str], Awaitable[list[Finding]]],
        unanswered: Callable[[str], Finding],
    ) -> list[Finding]:
        """Each is asked directly, so that one that is down hides nothing beneath it."""

        async def ask(name: str, tls_dir: Path | None) -> list[Finding]:
            try:
                async with Client(self.address(name), tls_dir=tls_dir, timeout_s=TIMEOUT_S) as client:
                    await _reach(client)
                    return await question(client, name)
            except (CallError, InputError) as error:
                return [unanswered(f"{name} cannot be asked: {error}")]

        with self.tls_dir() as tls_dir:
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


async def _status(client: Client, _name: str) -> list[DatacenterStatus | str]:
    return [await client.datacenter()]


async def _holdups(stage: TreeStage, losses: Losses, client: Client, name: str) -> list[Holdup]:
    found = []
    status = await client.datacenter()
    users = (await client.placements()).items if status.users else []
    foreign = {host for host in losses.reach if not sites.is_own(stage.topology, host)}
    if name in losses.poas and users:
        attached = _some([user.service for user in users], "user")
        found.append(Holdup(f"{name} has {attached} attached; move or release them", stuck=True))
    elif of_class := [user for user in users if user.service_class in losses.classes]:
        classes = ", ".join(sorted({user.service_class for user in of_class}))
        attached = _some([user.service for user in of_class], "user")
        found.append(Holdup(f"{name} has {attached} of class {classes}; reclassify or release them", stuck=True))
    else:
        for host in sorted(foreign):
            lost = losses.reach[host]
            if away := [
                user.service for user in users if user.datacenter == host and (name, user.service_class) in lost
            ]:
                where = f"{host}, at the site {stage.topology.site_of(host)}"
                advice = f"have its owner drain {host}, or move or release them"
                found.append(Holdup(f"{name} has {_some(away, 'user')} hosted by {where}; {advice}", stuck=True))

    lost = losses.reach.get(name, {})
    held = (await client.allocations()).items if status.reserved or any(status.placed.values()) else []
    staying = [
        copy
        for copy in held
        if copy.datacenter == name and (not losses or (copy.branch or copy.poa, copy.service_class) in lost)
    ]
    for branch in sorted(losses.branches):
        if visitors := [copy.service for copy in staying if copy.branch == branch]:
            where = f"{branch}, at the site {stage.topology.site_of(branch)}"
            advice = f"drain {name}, or have that site move or release them"
            found.append(Holdup(f"{name} hosts {_some(visitors, 'service')} for {where}; {advice}", stuck=True))
    if staying and not found:
        services = _some([copy.service for copy in staying], "service")
        advice = " with no room elsewhere; add capacity or release them" if status.stuck else ""
        found.append(Holdup(f"{name} hosts {services}{advice}", stuck=bool(status.stuck)))
    if status.keeps_folders and not found and (not losses or name in losses.datacenters):
        found.append(Holdup(f"{name} keeps folders that the archive has yet to take", stuck=False))
    return found


def _some(services: list[str], noun: str) -> str:
    names = [repr(service[:40]) for service in sorted(services)[:3]] + ["..."] * (len(services) > 3)
    return f"{len(services)} {noun}{'s' * (len(services) > 1)} ({', '.join(names)})"
