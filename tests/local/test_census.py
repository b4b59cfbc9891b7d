import asyncio

from tests.node.tree import Tree, eventually, roomy

from dasdec.client import Client
from dasdec.local.census import Census
from dasdec.model.activity import Activity


def hosts(updates):
    return {placement.service: placement.datacenter for update in updates for placement in update.placements}


async def test_it_agrees_with_a_reading_of_every_datacenter_through_traffic_and_a_lost_link(tmp_path):
    tree = Tree(tmp_path, roomy(100))
    await tree.start()
    servers = list(tree.servers.values())
    census = Census()
    for server in servers:
        census.add(server)

    def agrees():
        return census.activity() == Activity.total(server.activity() for server in servers)

    try:
        await eventually(lambda: census.activity().quiet)
        async with Client(tree.addresses["cloud"]) as client:
            await client.place("early", poa="w1", service_class="low")
            assert hosts(census.snapshot()) == {"early": "w1"}
            before = census.activity()
            await asyncio.gather(*(client.place(f"u{n}", poa="e1", service_class="mid") for n in range(3)))
        await eventually(lambda: census.activity().quiet and agrees())
        assert census.activity().sent > before.sent
        assert hosts(census.changes()) == {"u0": "east", "u1": "east", "u2": "east"}
        assert census.changes() == []

        await tree.stop("w1")
        await eventually(lambda: census.activity().links_down == 2 and agrees())
        assert not census.activity().idle
    finally:
        await tree.close()
