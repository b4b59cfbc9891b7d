"""A folder crosses between sites that cannot dial each other, and that the core cannot dial."""

import asyncio
import random
import sys

from tests.folders.contents import churn, described
from tests.live.rig import PATIENCE_S
from tests.node.state.transfers import LISTEN
from tests.sites.rig import EDGES


async def test_a_folder_follows_its_user_from_one_site_to_another_and_back(three_sites):
    sites, rng = three_sites, random.Random(0)
    for edge in EDGES:
        del sites.own[edge][2:]
    workload = {"command": [sys.executable, "-S", "-c", LISTEN + "time.sleep(900)"], "state": {}}
    sites.shared = {"serviceClasses": [{"name": "edge", "cpu": [10], "cost": [500], "workload": workload}]}
    sites.flags = lambda name: ("--run-workloads", "process")
    await sites.start()
    client, before = await sites.client(), {}
    for poa in ("north-0", "south-0", "north-0"):
        await (client.move("u", poa=poa) if before else client.place("u", poa=poa, service_class="edge"))
        async with asyncio.timeout(PATIENCE_S):
            while (found := await client.get("u")).state != "ready" or found.datacenter != poa:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        (folder,) = (sites.directory / "data" / poa / "folders").glob("[0-9]*")
        assert described(folder) == before
        churn(folder, rng, 30)
        (folder / poa).write_bytes(rng.randbytes(2**21))
        before = described(folder)
