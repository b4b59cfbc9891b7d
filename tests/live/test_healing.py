"""A middle datacenter freezes under load, and thaws."""

import asyncio
import os
import signal
from collections import Counter

from tests.live.rig import PATIENCE_S, running, tree
from tests.live.test_crashes import parent_loses

USERS = 20_000


async def test_users_who_cross_a_freeze_and_come_back_a_second_later_all_end_where_they_came_back_to():
    """Each is hosted at its PoA, so only claims wait. The earlier calls are beneath the freeze, and theirs queue."""
    topology = tree(leafCpu=10 * USERS, serviceClasses=[{"name": "edge", "cpu": [10], "cost": [500]}])
    async with (
        running(topology, workers=7) as (cluster, root),
        cluster.client("poa-2", timeout_s=PATIENCE_S) as home,
        cluster.client("poa-0", timeout_s=PATIENCE_S) as away,
    ):
        ids = [f"u{number}" for number in range(USERS)]
        await asyncio.gather(*(home.place(each, poa="poa-2", service_class="edge") for each in ids))

        async def there_and_back(service):
            await away.move(service, poa="poa-0", service_class="edge")
            await asyncio.sleep(1)
            await home.move(service, poa="poa-2", service_class="edge")

        os.kill(cluster.pid("l1-0"), signal.SIGSTOP)
        try:
            await asyncio.gather(*map(there_and_back, ids), parent_loses(cluster, "l1-0"))
        finally:
            os.kill(cluster.pid("l1-0"), signal.SIGCONT)
        await cluster.settled()
        assert Counter(placement.poa for placement in (await root.placements()).items) == {"poa-2": USERS}
