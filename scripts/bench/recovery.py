"""From the start of a killed datacenter's new process to a placement that goes through it."""

import asyncio
import time
from contextlib import suppress
from itertools import count

from scripts.bench.session import Figures, Session, show

from dasdec.client import UnavailableError
from dasdec.local import LocalCluster
from dasdec.model.topology import Topology

VICTIMS = {"a PoA": "poa-0", "a middle datacenter": "l1-0", "the root": "cloud"}
RESIDENTS = 2000
OUTAGE_S = 5.0  # long enough for every neighbour's backoff to reach its ceiling


def measure(session: Session) -> None:
    (resumed,) = session.medians(lambda: asyncio.run(_kill_each()))
    for role, name in VICTIMS.items():
        show(f"{role}, in a tree of {RESIDENTS:,} services", resumed[name], "s", at_most=5)


async def _kill_each() -> Figures:
    topology = Topology.from_spec({"fatTree": {"levels": 3, "fanout": 2}, "leafCpu": 20 * RESIDENTS})
    resumed, serial = {}, count()
    async with LocalCluster(topology, isolate=VICTIMS.values(), fsync=True) as cluster, cluster.client() as client:

        async def place(poa: str) -> str | None:
            return (await client.place(f"u{next(serial)}", poa=poa, service_class="non-rt")).datacenter

        await asyncio.gather(*(place(topology.poas[index % 4]) for index in range(RESIDENTS)))
        for name in VICTIMS.values():
            await cluster.kill(name)
            await asyncio.sleep(OUTAGE_S)
            began, host = time.perf_counter(), None
            await cluster.restart(name)
            # Only a whole path, both for the call and for the protocol, gets a user of poa-0 to the root.
            while host != topology.root:
                with suppress(UnavailableError):
                    host = await place("poa-0")
                resumed[name] = time.perf_counter() - began
                await asyncio.sleep(0.02)
            await cluster.settled()
    return resumed
