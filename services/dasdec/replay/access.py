"""The two ways into a cluster: straight to each PoA of a local one, or all through the root."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from dasdec.client import Client, UnavailableError, Update
from dasdec.client.activity import activity_of
from dasdec.local import LocalCluster
from dasdec.model.activity import UNREACHABLE, Activity
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.replay.inspection import require_shared

_REWATCH_DELAY_S = 0.2


@dataclass(frozen=True)
class ClusterAccess:
    root: Client
    poa_clients: Mapping[str, Client]  # where calls for each PoA go
    wave: Callable[[], Awaitable[Activity]]
    feed: Callable[[Callable[[Update], None]], Coroutine[Any, Any, NoReturn]]  # every PoA's updates, until cancelled


@asynccontextmanager
async def local_access(cluster: LocalCluster) -> AsyncIterator[ClusterAccess]:
    poa_clients = {poa: cluster.client(poa) for poa in cluster.topology.poas}
    try:
        async with cluster.client() as root:
            yield ClusterAccess(root, poa_clients, cluster.activity, cluster.feed)
    finally:
        await asyncio.gather(*(client.close() for client in poa_clients.values()))


async def remote_access(root: Client, topology: Topology) -> ClusterAccess:
    """Fails unless `root` is the root of this topology, against which the run will be judged."""

    async def wave() -> Activity:
        try:
            return activity_of(await root.datacenters())
        except UnavailableError:
            return UNREACHABLE

    async def feed(listener: Callable[[Update], None]) -> NoReturn:
        while True:
            with suppress(UnavailableError):
                async with aclosing(root.watch()) as updates:
                    async for update in updates:
                        listener(update)
            listener(Update("", reset=False, placements=(), current=False, revision=0, unreachable=(topology.root,)))
            await asyncio.sleep(_REWATCH_DELAY_S)

    await _check_topology(root, topology)
    return ClusterAccess(root, dict.fromkeys(topology.poas, root), wave, feed)


async def _check_topology(root: Client, topology: Topology) -> None:
    target = await root.datacenter()
    if target.parent:
        raise InputError(f"{root.target} is {target.name}, which has a parent; a replay's target must be the root")
    listing = await root.datacenters()
    require_shared(listing)
    differs = f"the cluster at {root.target} does not run this topology"
    for status in listing.items:
        name = status.name
        if name not in topology.level:
            raise InputError(f"{differs}: it has a datacenter {name}, and the file has none")
        for what, there, here in (
            ("parent", status.parent, topology.parent[name]),
            ("level", status.level, topology.level[name]),
            ("capacity", status.capacity_cpu, topology.capacity[name]),
            ("resources", {each: n for each, n in status.capacity_resources.items() if n}, topology.resources[name]),
            ("classes", ", ".join(status.placed), ", ".join(sorted(topology.classes))),
        ):
            if there != here:
                raise InputError(f"{differs}: {name} has {what} {there} there, and {here} in the file")
        if missing := set(topology.children[name]) - {link.neighbour for link in status.links}:
            raise InputError(f"{differs}: it has no datacenter {min(missing)}")
