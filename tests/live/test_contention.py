"""Users compete for room, wait for it, and have it taken from under them."""

import asyncio
from contextlib import AsyncExitStack, aclosing

from tests.live.rig import PATIENCE_S, TRADING, breaches, running, tree

from dasdec.client import State
from dasdec.replay import local_access, replay
from dasdec.traces import generate_city


async def test_of_many_clients_racing_for_the_last_slot_one_wins():
    async with running(tree(), workers=2) as (cluster, client), AsyncExitStack() as clients:
        poas = cluster.topology.poas
        # Ten of the eleven slots: each PoA's, both of each middle datacenter's, and two of the root's three.
        kinds = [*((poa, kind) for kind in ("edge", "near") for poa in poas), ("poa-0", "far"), ("poa-3", "far")]
        first = [await client.place(f"{kind} {poa}", poa=poa, service_class=kind) for poa, kind in kinds]
        assert all(placement.datacenter for placement in first)

        racers = [(await clients.enter_async_context(cluster.client(poa)), poa) for poa in poas * 8]
        await asyncio.gather(*(racer.datacenter() for racer, _ in racers))
        answers = await asyncio.gather(
            *(racer.place(f"racer {index}", poa=poa, service_class="far") for index, (racer, poa) in enumerate(racers))
        )
        assert [answer.datacenter for answer in answers if answer.state is not State.REJECTED] == ["cloud"]
        assert await breaches(cluster, client, first + answers) == []


async def test_a_request_that_waits_is_placed_after_a_release():
    async with running(tree()) as (cluster, client), aclosing(client.follow("patient")) as news:
        for name in ("a", "b", "c"):
            await client.place(name, poa="poa-0", service_class="near")
        hasty = await client.place("hasty", poa="poa-0", service_class="near", wait_for_room_s=0.05)
        assert hasty.state is State.REJECTED

        waiting = asyncio.create_task(
            client.place("patient", poa="poa-0", service_class="near", wait_for_room_s=PATIENCE_S)
        )
        assert (await anext(news)).state is State.PENDING
        await cluster.settled()
        assert not waiting.done()
        await client.release("a")
        assert (await waiting).state is State.PLACED


async def test_draining_a_loaded_middle_datacenter_under_traffic_drops_nobody():
    topology = tree(leafCpu=400, protocol=TRADING)
    events = generate_city(topology, users=100, seconds=30, shares={"near": 1, "far": 1})
    async with running(topology, workers=2) as (cluster, client), local_access(cluster) as access:
        under_way = asyncio.Event()

        async def drain():
            await under_way.wait()
            return await client.datacenter("l1-0"), await client.drain("l1-0")

        report, (before, drained) = await asyncio.gather(
            replay(topology, events, access, on_second=lambda progress: progress.time >= 3 and under_way.set()), drain()
        )
        after = await client.datacenter("l1-0")
    assert sum(before.placed.values()) >= 10
    assert drained.stuck == ()
    assert (after.draining, after.available_cpu) == (True, after.capacity_cpu)
    assert (report.breaches, report.rejected, report.score.ever_unplaced) == ([], 0, 0)


async def test_a_silent_users_lease_runs_out_and_frees_its_service():
    topology = tree(protocol={"lease": "300ms"})
    async with running(topology) as (cluster, client), aclosing(client.watch("poa-0")) as updates:
        await anext(updates)
        await client.place("silent", poa="poa-0", service_class="far")
        async for update in updates:
            if any(placement.state is State.RELEASED for placement in update.placements):
                break
        assert await breaches(cluster, client, []) == []
