"""Each cause, and each way that a history can end, on real datacenters."""

import asyncio
import logging
import sys
from contextlib import AsyncExitStack

import grpc
import pytest
from tests.node.tree import PATIENCE_S, SPEC, eventually, roomy

from dasdec.client import Client, NotFoundError, State
from dasdec.node import journal
from dasdec.node.api import explain
from dasdec.protocol.state import history
from dasdec.v1 import placement_pb2 as pb

STILL = {"protocol": {"tradeHorizon": "0s"}}


def sized(**cpu):
    return SPEC | STILL | {"datacenters": [entry | {"cpu": cpu.get(entry["name"], 0)} for entry in SPEC["datacenters"]]}


@pytest.fixture
async def grow(plant):
    """Starts a tree, and gives it with a client of its root."""
    async with AsyncExitStack() as stack:

        async def start(spec, **options):
            tree = plant(spec, **options)
            await tree.start()
            await tree.settled()
            return tree, await stack.enter_async_context(Client(tree.addresses["cloud"], timeout_s=PATIENCE_S))

        yield start


def moves(told):
    return [(e.previous_datacenter, e.placement.datacenter, e.placement.cause) for e in told.events]


def summaries(told):
    return [event.summary for event in told.events]


async def when(client, service, condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition(told := await client.explain(service)):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return told


def logged(caplog, event):
    return [record.fields for record in caplog.records if record.getMessage() == event]


async def test_a_history_follows_its_user_and_is_the_same_at_every_datacenter(grow, caplog):
    caplog.set_level(logging.INFO, "dasdec")
    tree, client = await grow(roomy(2) | STILL)
    await client.place("u", poa="e1", service_class="mid")
    await client.move("u", poa="e2")
    await client.place("u", poa="w1", service_class="mid")
    await tree.settled()
    await client.move("u", poa="e1")
    await tree.settled()
    told = await client.explain("u")
    assert summaries(told) == [
        "It was placed on east for its user at e1.",
        "Its user moved from e1 to e2. It stayed on east.",
        "Its user moved from e2 to w1. It moved from east to west to follow its user, whom east could no longer serve.",
        "Its user moved from w1 to e1. It moved from west to east to follow its user, whom west could no longer serve.",
    ]
    assert [event.previous_poa for event in told.events] == [None, "e1", "e2", "w1"]
    assert (told.placement, told.placement.cause, told.gap) == (await client.get("u"), "handover", "")
    for address in tree.addresses.values():
        async with Client(address) as other:
            assert await other.explain("u") == told
    lines = [(f["datacenter"], f["previous_host"], f["host"], f["cause"]) for f in logged(caplog, "service migrated")]
    assert lines == [("w1", "east", "west", "handover"), ("e1", "west", "east", "handover")]
    await tree.check(u=("e1", "mid"))


async def test_a_push_down_is_told_only_of_the_service_that_made_room_and_outlasts_a_handover(grow):
    tree, client = await grow(sized(cloud=1, east=1))
    await client.place("u", poa="e1", service_class="any")
    assert (await client.place("new", poa="w1", service_class="any")).cause == "arrival"
    await tree.settled()
    assert (await client.move("u", poa="e2")).cause == "push_down"
    assert moves(await client.explain("u")) == [
        (None, "cloud", "arrival"),
        ("cloud", "east", "push_down"),
        (None, "east", "push_down"),
    ]


async def test_a_lift(grow):
    tree, client = await grow(sized(cloud=1, east=1))
    await client.place("top", poa="w1", service_class="any")
    await client.place("u", poa="e1", service_class="any")
    await client.release("top")
    assert (await client.place("new", poa="e1", service_class="mid")).cause == "arrival"
    await tree.settled()
    assert moves(await client.explain("u"))[1:] == [("east", "cloud", "lift")]


async def test_a_trade(grow):
    classes = [{"name": "any", "cpu": [1, 1, 1], "cost": [90_000, 50_000, 1]}]
    _, client = await grow(sized(cloud=1, east=1) | {"protocol": {}, "serviceClasses": classes})
    await client.place("top", poa="w1", service_class="any")
    await client.place("u", poa="e1", service_class="any")
    await client.release("top")
    assert moves(await when(client, "u", lambda told: told.events[1:]))[1:] == [("east", "cloud", "trade")]


async def test_drains_that_send_a_service_down_and_up(grow):
    _, client = await grow(sized(cloud=1, east=1))
    await client.place("u", poa="e1", service_class="any")
    await client.drain("cloud")
    await client.drain("cloud", cancel=True)
    await client.drain("east")
    told = await when(client, "u", lambda told: told.events[2:])
    assert moves(told)[1:] == [("cloud", "east", "drain"), ("east", "cloud", "drain")]


@pytest.mark.parametrize("poa", ["e1", "e2"])
async def test_a_change_of_class(grow, poa):
    tree, client = await grow(roomy(1) | STILL)
    await client.place("u", poa="e1", service_class="any")
    await client.move("u", poa=poa, service_class="low")
    await tree.settled()
    told = await client.explain("u")
    assert moves(told)[1:] == [("cloud", poa, "class_change")]
    assert "Its class changed from any to low." in told.events[1].summary


async def test_a_recovery_from_a_host_that_cannot_be_reached(grow):
    tree, client = await grow(roomy(1) | {"protocol": {"hostGrace": "100ms"}})
    await client.place("u", poa="e1", service_class="any")
    await tree.stop("cloud")
    async with Client(tree.addresses["east"]) as near:
        assert moves(await when(near, "u", lambda told: told.events[1:]))[1:] == [("cloud", "east", "recovery")]


async def test_a_rejection_gives_each_obstacle_and_a_release_is_told_after_the_user_has_gone(grow):
    _, client = await grow(sized(east=1, e2=1))
    await client.drain("east")
    await client.place("u", poa="e1", service_class="mid")
    await client.move("u", poa="e2")
    await client.release("u")
    told = await client.explain("u")
    assert summaries(told) == [
        "It was rejected at e1: no datacenter within its latency could take it "
        "(e1 was full, east was draining, cloud was out of latency range).",
        "Its user moved from e1 to e2. It was placed on e2.",
        "It was released by a call.",
    ]
    assert (told.placement, told.gap, told.events[-1].previous_datacenter) == (None, "", "e2")


async def test_the_end_of_a_lease_is_told_though_the_directory_has_forgotten_the_id(grow):
    tree, client = await grow(SPEC | {"protocol": {"lease": "1s"}})
    await client.place("u", poa="e1", service_class="low")
    await eventually(
        lambda: not tree["cloud"].driver.core.directory.ways("u") and not tree["e1"].driver.core.user_count
    )
    async with Client(tree.addresses["w1"]) as far:
        assert summaries(await far.explain("u"))[1:] == ["It was released: its lease ran out."]


async def test_a_failed_workload_gives_its_reason(grow):
    broken = {"name": "broken", "cpu": [1], "cost": [1], "workload": {"command": [sys.executable, "-c", "exit(7)"]}}
    _, client = await grow(SPEC | {"serviceClasses": [broken]}, run_workloads="process")
    await client.place("u", poa="e1", service_class="broken")
    failure = (await when(client, "u", lambda told: told.events[1:])).events[1]
    assert failure.placement.state is State.FAILED
    assert failure.summary.startswith("Its workload failed on e1: ")
    assert "7" in failure.summary


async def test_a_history_says_where_it_ends_and_still_names_both_hosts(grow):
    tree, client = await grow(SPEC)
    await client.place("u", poa="e1", service_class="low")
    await client.move("u", poa="w1")
    await tree.settled()

    async def ends_with(gap, expected):
        assert moves(await when(client, "u", lambda told: told.gap.startswith(gap))) == expected

    await tree.stop("e1")
    await ends_with("e1 cannot be reached", [("e1", "w1", "handover")])
    await tree.start("e1")
    await ends_with("e1 has no history of it", [("e1", "w1", "handover")])
    await tree.stop("w1")
    await tree.start("w1")
    await tree.settled()
    await ends_with("w1 has restarted", [(None, "w1", "handover")])


async def test_a_history_is_bounded(grow, monkeypatch):
    monkeypatch.setattr(explain, "MAX_ATTACHMENTS", 2)
    monkeypatch.setattr(history, "MAX_ATTACHMENTS", 3)
    _, client = await grow(roomy(9) | STILL)
    for poa in ("e1", "e2", "e1", "e2"):
        await client.move("u", poa=poa, service_class="mid")
    told = await client.explain("u")
    assert (len(told.events), told.gap) == (2, "only the last 2 attachments are traced")
    for other in "abc":
        await client.place(other, poa="e2", service_class="any")
    told = await client.explain("u")
    assert (told.placement.datacenter, told.events) == ("east", ())
    assert told.gap.startswith("e2 has no history of it")


async def test_an_unknown_id_and_a_bad_one_are_refused(grow):
    tree, client = await grow(SPEC)
    with pytest.raises(NotFoundError):
        await client.explain("nobody")
    with pytest.raises(grpc.aio.AioRpcError) as refused:
        await tree.placement().Explain(pb.ExplainRequest())
    assert refused.value.code() is grpc.StatusCode.INVALID_ARGUMENT


async def test_a_flood_of_rejections_is_counted_and_not_logged(grow, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "dasdec")
    monkeypatch.setattr(journal, "MAX_LINES", 5)
    monkeypatch.setattr(journal, "WINDOW_S", 3600)
    tree, client = await grow(SPEC)
    await asyncio.gather(*(client.place(f"u{n}", poa="e1", service_class="low") for n in range(31)))
    await tree.stop("e1")
    assert [line["refusals"]["e1"] for line in logged(caplog, "service rejected")] == ["full"] * 5
    assert logged(caplog, "more changes than are logged") == [{"datacenter": "e1", "rejected": 25}]
