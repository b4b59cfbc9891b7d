"""Real processes die, freeze and run out of disk while a replay is under way."""

import asyncio
import os
import resource
import signal

import pytest
from tests.live.rig import PATIENCE_S, TRADING, breaches, running, tree

from dasdec.client import Obstacle
from dasdec.replay import remote_access, replay
from dasdec.traces import generate_city

OUTAGE_S = 0.5
RESIDENTS = [(poa, kind) for poa in ("poa-0", "poa-2") for kind in ("edge", "near", "far")]


async def crash(cluster, name):
    await cluster.kill(name)
    await asyncio.sleep(OUTAGE_S)
    await cluster.restart(name)


async def freeze(cluster, name):
    """Until its parent has noticed, so that the link must be made anew."""
    os.kill(cluster.pid(name), signal.SIGSTOP)
    try:
        await parent_loses(cluster, name)
    finally:
        os.kill(cluster.pid(name), signal.SIGCONT)


async def fill_disk(cluster, name):
    """A limit of 0 on the size of files fails every write as a full disk does, and takes no privilege."""
    pid = cluster.pid(name)
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, before[1]))
    await parent_loses(cluster, name)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, before)


async def parent_loses(cluster, name):
    async with cluster.client(cluster.topology.parent[name]) as parent:
        while any(link.neighbour == name and link.up for link in (await parent.datacenter()).links):  # noqa: ASYNC110
            await asyncio.sleep(0.05)


@pytest.mark.parametrize(
    ("fault", "victim"),
    [
        (crash, "poa-0"),
        (crash, "l1-0"),
        (crash, "cloud"),
        (freeze, "l1-0"),
        pytest.param(
            fill_disk, "l1-0", marks=pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="Linux only")
        ),
    ],
)
async def test_no_acknowledged_placement_is_lost(fault, victim):
    topology = tree(leafCpu=400, protocol=TRADING)
    events = generate_city(topology, users=120, seconds=30)
    async with running(topology, isolate=[victim]) as (cluster, client), asyncio.timeout(PATIENCE_S):
        # Pinned, and with room to spare, these have no reason to move: one found elsewhere was lost and placed anew.
        residents = [
            await client.place(f"{kind} at {poa}", poa=poa, service_class=kind, pinned=True) for poa, kind in RESIDENTS
        ]
        assert victim in {resident.datacenter for resident in residents}
        under_way = asyncio.Event()

        async def strike():
            await under_way.wait()
            await fault(cluster, victim)

        report, _ = await asyncio.gather(
            replay(
                topology,
                events,
                await remote_access(client, topology),
                speed=20,
                release=True,
                on_second=lambda progress: progress.time >= 3 and under_way.set(),
            ),
            strike(),
        )
        assert report.breaches == []
        assert report.unsettled_seconds > 0, "the fault came too late to test anything"
        assert {*(await client.placements()).items} == {*residents}


async def test_with_the_root_down_all_that_fits_beneath_it_is_placed():
    async with running(tree(), isolate=["cloud"]) as (cluster, client), cluster.client("l1-0") as middle:
        await cluster.kill("cloud")
        # l1-0 and its two PoAs hold four. The last fits only if one of the first is pushed down.
        poas = ["poa-1", "poa-0", "poa-0", "poa-0"]
        answers = [await middle.place(f"u{index}", poa=poa, service_class="far") for index, poa in enumerate(poas)]
        assert all(answer.datacenter for answer in answers)

        extra = await middle.place("extra", poa="poa-0", service_class="far")
        assert [refusal.obstacle for refusal in extra.refusals] == [Obstacle.FULL, Obstacle.FULL, Obstacle.UNREACHABLE]

        await cluster.restart("cloud")
        await cluster.settled()
        assert (await middle.move("extra", poa="poa-0")).datacenter
        assert await breaches(cluster, client, [*answers, extra]) == []
