"""Every part of a running datacenter follows a change of classes and settings that is made with no reload."""

import asyncio
from contextlib import aclosing

from tests.node.probe.test_dry_runs import dry_run, seek
from tests.node.test_exporter import fetch
from tests.node.test_reconfigure import plan, tell
from tests.node.tree import PATIENCE_S, SPEC

from dasdec.client import Client
from dasdec.node.exporter import Exporter

EXTRA = {"name": "extra", "cpu": [1, 1, 1], "cost": [9, 5, 1], "priority": 3}
EDITED = SPEC | {
    "serviceClasses": [*SPEC["serviceClasses"][1:], EXTRA],
    "migrationCost": 7,
    "protocol": {"hostGrace": "1h"},
}


async def test_a_class_that_is_added_is_served_listed_watched_probed_and_exported_with_no_interruption(tree):
    interruptions = []
    for server in tree.servers.values():
        server.driver.on_serving.append(interruptions.append)
    async with asyncio.timeout(PATIENCE_S), Client(tree.addresses["cloud"]) as root, aclosing(root.watch()) as watch:
        await anext(watch)
        plan(tree, EDITED)
        await tell(tree)
        assert (await root.place("u", poa="e1", service_class="extra")).datacenter == "cloud"
        while not (update := await anext(watch)).placements:
            assert not update.unreachable
        assert update.placements[0].service_class == "extra"
        assert (await root.datacenter()).placed == {"mid": 0, "any": 0, "extra": 1}
        assert [(each.service, each.cpu) for each in (await root.allocations()).items if not each.reserved] == [
            ("u", 1)
        ]
    await tree.settled()
    assert "cloud places v@w1" in " ".join(await dry_run(tree, "Sfs", seeks=[seek("v", "w1", "extra")]))

    exporter = Exporter("127.0.0.1:0", [tree["cloud"]])
    try:
        scrape = await asyncio.to_thread(fetch, exporter.port)
    finally:
        await exporter.close()
    assert ('class="extra"' in scrape, 'class="low"' in scrape) == (True, False)
    assert (interruptions, [name for name, server in tree.servers.items() if server.metrics.link_failures.total()]) == (
        [],
        [],
    )
