"""A tree of the previous release is upgraded one datacenter at a time."""

import sys

from tests.compatibility.releases import OURS, eventually
from tests.gateway.rig import call
from tests.live.rig import SMALL
from tests.workloads.test_counter import spawn as spawn

from dasdec.client import State

# It starts in the middle, and leaves new datacenters both above and beneath old ones.
BAD_ORDER = ["l1-0", "poa-3", "poa-2", "cloud", "poa-0", "l1-1", "poa-1"]


def spec_with_counters(release):
    command = [sys.executable, "-S", str(release.folder / "k8s/counter/counter.py"), "--quiet-s=0"]
    counter = {"name": "counter", "cpu": [10, 10], "cost": [500, 250], "workload": {"command": command}}
    return SMALL | {
        "leafCpu": 100,
        "serviceClasses": [*SMALL["serviceClasses"], counter],
        "protocol": SMALL["protocol"] | {"hostGrace": "1h", "overlap": "1h"},
    }


async def links_follow_the_releases(tree, name):
    """Waits until just those of its links are up whose ends are of one release, and ours names the others."""
    expected = {other: tree.releases[other] == tree.releases[name] for other in tree.neighbours(name)}

    async def attempt():
        status = await client.datacenter()
        named = {refusal.neighbour for refusal in status.link_refusals}
        says_why = tree.releases[name] != OURS or all(up or other in named for other, up in expected.items())
        return says_why and {link.neighbour: link.up for link in status.links} == expected

    async with tree.client(name) as client:
        await eventually(attempt)


async def ready(tree, service):
    async def attempt():
        placement = await root.get(service)
        return placement.state is State.READY and placement

    async with tree.client() as root:
        return await eventually(attempt)


async def add_one(placement):
    return (await call(placement.endpoint, {}, "/", "POST")).json["count"]


async def test_an_upgrade_in_a_bad_order_keeps_every_user_on_its_host_and_each_side_serves(plant, previous):
    tree = plant(spec_with_counters(previous))
    for flags in tree.flags.values():
        flags.append("--run-workloads=process")
    tree.start(previous)
    await tree.settled()
    users = {}
    async with tree.client() as root:
        for poa in tree.topology.poas:
            for kind in ("edge", "near", "far"):
                users[f"{kind}-{poa}"] = await root.place(f"{kind}-{poa}", poa=poa, service_class=kind)
        await root.place("car", poa="poa-0", service_class="counter")
    users["car"] = await ready(tree, "car")
    assert {each.datacenter for each in users.values()} == set(tree.topology.level)
    assert await add_one(users["car"]) == 1

    for upgraded in BAD_ORDER:
        tree.start(OURS, upgraded)
        for name in (upgraded, *tree.neighbours(upgraded)):
            await links_follow_the_releases(tree, name)
        for poa in tree.topology.poas:
            async with tree.client(poa) as client:
                hosts = {each.service: each.datacenter for each in (await client.placements()).items}
                assert hosts == {each.service: each.datacenter for each in users.values() if each.poa == poa}
                newcomer = await client.place(f"{upgraded}-{poa}", poa=poa, service_class="edge")
            assert newcomer.datacenter == poa
            users[newcomer.service] = newcomer

    await ready(tree, "car")
    await tree.check(users)
    assert await add_one(users["car"]) == 2
    async with tree.client() as root:
        await root.move("car", poa="poa-3")
    moved = await ready(tree, "car")
    assert (moved.datacenter, await add_one(moved)) == ("l1-1", 3)


def test_the_previous_sample_hands_its_count_to_ours_and_can_fetch_it_back(spawn, previous):
    old = spawn(program=previous.folder / "k8s/counter").ready()
    assert old.add() == 1
    new = spawn(old).ready()
    assert [counter.add() for counter in (new, old, new)] == [2, 3, 4]
