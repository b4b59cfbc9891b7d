import asyncio
from contextlib import aclosing

import grpc
import pytest
from tests.live.rig import breaches, running, tree

from dasdec.client import CallError, NotFoundError, Obstacle, State
from dasdec.client.pipeline import MAX_IN_FLIGHT
from dasdec.model.errors import InputError


async def test_a_user_arrives_moves_and_leaves():
    async with running(tree()) as (cluster, client):
        placed = await client.place("ålice [b]", poa="poa-0", service_class="near", pinned=True)
        assert (placed.state, placed.datacenter, placed.endpoint) == (State.PLACED, "l1-0", None)
        assert await client.place("ålice [b]", poa="poa-0", service_class="near", pinned=True) == placed

        moved = await client.move("ålice [b]", poa="poa-3")
        assert (moved.datacenter, moved.service_class, moved.pinned) == ("l1-1", "near", True)
        assert moved.version > placed.version
        assert await client.get("ålice [b]") == await client.renew("ålice [b]", poa="poa-3") == moved
        await cluster.settled()
        assert (await client.placements()).items == [moved]
        assert (await client.placements("l1-0")).items == []
        assert [(each.datacenter, each.cpu) for each in (await client.allocations()).items] == [("l1-1", 10)]
        host = await client.datacenter("l1-1")
        assert (host.parent, host.available_cpu, host.placed) == ("cloud", 10, {"edge": 0, "far": 0, "near": 1})

        assert await client.release("ålice [b]") is True
        assert await client.release("ålice [b]") is False
        with pytest.raises(NotFoundError):
            await client.get("ålice [b]")
        assert await breaches(cluster, client, []) == []


async def test_a_rejection_is_an_answer_with_a_reason_for_each_level():
    async with running(tree()) as (_, client):
        await client.drain("l1-0")
        await client.place("first", poa="poa-0", service_class="near")
        rejected = await client.place("second", poa="poa-0", service_class="near")
    assert (rejected.state, rejected.datacenter) == (State.REJECTED, None)
    assert [(refusal.datacenter, refusal.obstacle) for refusal in rejected.refusals] == [
        ("poa-0", Obstacle.FULL),
        ("l1-0", Obstacle.DRAINING),
        ("cloud", Obstacle.OUT_OF_RANGE),
    ]


async def test_a_bad_call_names_its_fault_and_spoils_no_other():
    async with running(tree()) as (_, client):
        bad_poa, bad_class, bad_id, bad_wait, good = await asyncio.gather(
            client.place("a", poa="poa-9", service_class="far"),
            client.place("b", poa="poa-0", service_class="gold"),
            client.place("c\n", poa="poa-0", service_class="far"),
            client.place("d", poa="poa-0", service_class="far", wait_for_room_s=-1),
            client.place("e", poa="poa-0", service_class="far"),
            return_exceptions=True,
        )
        with pytest.raises(CallError, match="nowhere"):
            await client.datacenters("nowhere")
    assert (bad_poa.code, bad_class.code) == (grpc.StatusCode.INVALID_ARGUMENT,) * 2
    assert "poa-9" in str(bad_poa)
    assert "gold" in str(bad_class)
    assert (type(bad_id), type(bad_wait)) == (InputError, InputError)
    assert good.datacenter == "cloud"


async def test_a_burst_beyond_the_window_gets_each_caller_its_own_answer():
    services = [f"u{number}" for number in range(MAX_IN_FLIGHT + 100)]
    async with running(tree(fatTree={"levels": 1}, leafCpu=10**6)) as (_, client):
        answers = await asyncio.gather(*(client.place(each, poa="cloud", service_class="edge") for each in services))
    assert [(answer.service, answer.datacenter) for answer in answers] == [(each, "cloud") for each in services]


async def test_a_call_cancelled_before_it_is_sent_has_no_effect():
    async with running(tree()) as (_, client):
        call = asyncio.create_task(client.place("hasty", poa="poa-0", service_class="far"))
        await asyncio.sleep(0)
        call.cancel()
        patient = await client.place("patient", poa="poa-0", service_class="far")
        assert (await client.placements()).items == [patient]


async def test_follow_tells_one_story_across_poas_and_a_restart_of_the_target():
    async def next_outcome(news):
        while (placement := await anext(news)).state is State.PENDING:
            pass
        return placement.state, placement.poa

    async with running(tree(), isolate=["cloud"]) as (cluster, client), aclosing(client.follow("alice")) as news:
        await client.place("alice", poa="poa-0", service_class="edge")
        assert await next_outcome(news) == (State.PLACED, "poa-0")
        await client.move("alice", poa="poa-2")
        assert await next_outcome(news) == (State.PLACED, "poa-2")

        await cluster.kill("cloud")
        async with cluster.client("poa-2") as direct:
            await direct.release("alice")
        await cluster.restart("cloud")
        assert await next_outcome(news) == (State.RELEASED, "poa-2")
