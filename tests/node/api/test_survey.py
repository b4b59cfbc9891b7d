from tests.node.calls import execute, place
from tests.node.tree import eventually

from dasdec.v1 import placement_pb2 as pb


async def listed(call, field):
    pages = [page async for page in call]
    return [item for page in pages for item in getattr(page, field)], [n for page in pages for n in page.unreachable]


async def test_listings_cover_a_subtree_and_name_what_is_missing(tree):
    root = tree.placement()
    await execute(root, place("a", "e1", "mid"), place("b", "w1", "low"))
    users, _ = await listed(root.List(pb.ListRequest(subtree="east")), "placements")
    assert [(user.service, user.datacenter) for user in users] == [("a", "east")]
    held, _ = await listed(root.ListAllocations(pb.ListAllocationsRequest()), "allocations")
    assert sorted((entry.datacenter, entry.service, entry.cpu) for entry in held) == [("east", "a", 1), ("w1", "b", 1)]
    await tree.stop("west")
    answered, silent = await listed(root.ListDatacenters(pb.ListDatacentersRequest()), "datacenters")
    assert (sorted(entry.name for entry in answered), silent) == (["cloud", "e1", "e2", "east"], ["west"])


async def test_a_status_has_the_load_and_the_links(tree):
    root = tree.placement()
    await root.Place(place("a", "e1", "mid"))
    await tree.settled()
    east, e1 = [(await root.GetDatacenter(pb.GetDatacenterRequest(datacenter=n))).datacenter for n in ("east", "e1")]
    assert (east.parent, east.level, east.capacity_cpu, east.available_cpu, east.idle) == ("cloud", 1, 2, 1, True)
    assert dict(east.placed) == {"low": 0, "mid": 1, "any": 0}
    (up,), down = e1.links, next(link for link in east.links if link.neighbour == "e1")
    assert (up.sent, up.received, e1.users) == (down.received, down.sent, 1)
    assert e1.sent.wire_bytes > e1.sent.paper_bits / 8 > 0


async def test_a_drain_moves_what_it_can_names_the_rest_and_outlives_a_restart(tree):
    root = tree.placement()
    await execute(root, place("low", "e1", "low"), place("stuck", "e1", "mid"), place("free", "e2", "mid"))
    drained = await root.Drain(pb.DrainRequest(datacenter="east"))
    assert [entry.service for entry in drained.stuck] == ["stuck"]
    assert (drained.datacenter.draining, drained.datacenter.available_cpu) == (True, 1)
    await tree.stop("east")
    await tree.start("east")
    await eventually(lambda: tree["east"].driver.core.stuck())
    assert not (await tree.placement("east").Drain(pb.DrainRequest(cancel=True))).datacenter.draining
    await tree.check(low=("e1", "low"), stuck=("e1", "mid"), free=("e2", "mid"))
