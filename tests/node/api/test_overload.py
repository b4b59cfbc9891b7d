"""Shedding, deadlines and cancelling, as a caller meets them over gRPC."""

import asyncio
import time
from collections import Counter

import grpc
import pytest
from grpc import StatusCode
from tests.node.tree import NO_PROXY, eventually

from dasdec.client import Client, UnavailableError
from dasdec.node.certificates import issue_all
from dasdec.protocol.admission import Admission
from dasdec.v1 import placement_pb2 as pb
from dasdec.v1.placement_pb2_grpc import PlacementServiceStub

WINDOW = Admission().burst_window
PAIR = {"datacenters": [{"name": "cloud"}, {"name": "poa", "parent": "cloud"}], "leafCpu": 10**6}


@pytest.fixture
async def stall(plant, monkeypatch):
    """A tree whose root takes in nothing until `resume` is called, and in which nothing times out meanwhile."""
    spec = {
        "datacenters": [{"name": "cloud"}, {"name": "poa", "parent": "cloud"}],
        "leafCpu": 100_000,
        "protocol": {"handoverTimeout": "10m", "requestTimeout": "10m"},
    }
    tree = plant(spec)
    await tree.start()
    await tree.settled()
    driver, held = tree["cloud"].driver, []
    monkeypatch.setattr(driver, "receive", lambda *frame: held.append(frame))

    def resume():
        monkeypatch.undo()
        for frame in held:
            driver.receive(*frame)

    return tree, resume


def place(service, poa="poa", service_class="rt", **fields):
    return pb.PlaceRequest(service=service, poa=poa, service_class=service_class, **fields)


async def fill_the_window(tree, calls=WINDOW, timeout_ms=0):
    call = tree.placement("poa").Execute()
    commands = [pb.Command(tag=n, place=place(f"u{n}"), timeout_ms=timeout_ms) for n in range(calls)]
    await call.write(pb.ExecuteRequest(commands=commands))
    await eventually(lambda: tree["poa"].driver.core.user_count == calls)
    return call


async def test_a_shed_call_is_told_when_to_call_again_and_leaves_nothing(stall):
    tree, resume = stall
    flood = await fill_the_window(tree)
    with pytest.raises(grpc.aio.AioRpcError) as refusal:
        await tree.placement("poa").Place(place("late"), timeout=3)
    assert (refusal.value.code(), refusal.value.details()) == (
        StatusCode.RESOURCE_EXHAUSTED,
        "poa is overloaded; call again later",
    )
    assert int(refusal.value.trailing_metadata()["grpc-retry-pushback-ms"]) > 1000
    resume()
    await tree.settled()
    assert tree["poa"].driver.core.user_count == WINDOW
    flood.cancel()


@pytest.mark.parametrize("how", ["deadline", "tags", "stream"])
async def test_commands_that_are_given_up_leave_nothing(stall, how):
    tree, resume = stall
    core = tree["poa"].driver.core
    call = await fill_the_window(tree, 3, timeout_ms=50 if how == "deadline" else 0)
    if how == "tags":
        await call.write(pb.ExecuteRequest(cancelled=range(3)))
    elif how == "stream":
        call.cancel()

    def all_gone():
        core.context.now = max(core.context.now, asyncio.get_running_loop().time() - 0.01)
        return not any(core.pending.is_wanted(service) for service in core.records.attached)

    await eventually(all_gone)
    resume()
    await tree.check()
    if how != "stream":
        await call.done_writing()
        codes = [result.error.code async for response in call for result in response.results]
        assert codes == [StatusCode.DEADLINE_EXCEEDED.value[0]] * 3


@pytest.mark.parametrize("entry", ["e1", "cloud"])
@pytest.mark.parametrize("unary", [False, True])
async def test_a_cancelled_waiter_goes_and_takes_nothing(tree, entry, unary):
    core = tree["e1"].driver.core
    async with Client(tree.addresses[entry]) as client:
        await client.place("first", poa="e1", service_class="low")
        if unary:
            waiter = tree.placement(entry).Place(place("waiter", "e1", "low", wait_for_room={"seconds": 600}))
        else:
            waiter = asyncio.create_task(client.place("waiter", poa="e1", service_class="low", wait_for_room_s=600))
        await eventually(lambda: core.counts["waited_for_room"])
        waiter.cancel()
        await eventually(lambda: core.status("waiter") is None)
        await client.release("first")
    await tree.check()


async def test_the_client_reports_a_refusal_that_it_has_no_time_to_repeat(stall):
    tree, _ = stall
    flood = await fill_the_window(tree)
    async with Client(tree.addresses["poa"], timeout_s=3) as client:
        with pytest.raises(UnavailableError, match="poa is overloaded") as refusal:
            await client.place("late", poa="poa", service_class="rt")
    assert refusal.value.retry_after_s > 1
    flood.cancel()


async def test_7000_simultaneous_single_calls_are_each_answered_or_shed(plant):
    tree = plant(PAIR)
    await tree.start()
    await tree.settled()
    stub = tree.placement("poa")
    calls = [stub.Place(place(f"u{n}")) for n in range(7000)]
    codes = Counter([await call.code() for call in calls])
    assert codes.keys() <= {StatusCode.OK, StatusCode.RESOURCE_EXHAUSTED}
    assert tree["poa"].driver.core.user_count == codes[StatusCode.OK] > 0


@pytest.mark.parametrize("tls", [False, True])
async def test_single_calls_at_twice_what_a_slow_process_can_take_are_shed_and_leave_no_user(
    plant, monkeypatch, tmp_path, tls
):
    """Their queue stands inside gRPC. Served in turn, the last would wait for longer than its deadline."""
    cost_s, deadline_s, calls = 0.02, 4, 600
    if tls:
        issue_all(tmp_path / "tls", "default", ["cloud", "poa"])
    tree = plant(PAIR, tls_dir=tmp_path / "tls" if tls else None)
    await tree.start()
    await tree.settled()
    core = tree["poa"].driver.core
    call = type(core).call
    monkeypatch.setattr(type(core), "call", lambda *arguments: (time.sleep(cost_s), call(*arguments)))

    def flood():
        if tls:
            files = [(tmp_path / "tls/admin" / name).read_bytes() for name in ("ca.crt", "tls.key", "tls.crt")]
            channel = grpc.secure_channel(tree.addresses["poa"], grpc.ssl_channel_credentials(*files), NO_PROXY)
        else:
            channel = grpc.insecure_channel(tree.addresses["poa"], NO_PROXY)
        with channel:
            stub, made = PlacementServiceStub(channel), []
            for n in range(calls):
                made.append(stub.Place.future(place(f"u{n}"), timeout=deadline_s))
                time.sleep(cost_s / 2)
            return [each.code() for each in made]

    codes = await asyncio.to_thread(flood)
    await tree.settled()
    assert set(codes) == {StatusCode.OK, StatusCode.RESOURCE_EXHAUSTED}
    placed = {f"u{n}" for n, code in enumerate(codes) if code is StatusCode.OK}
    assert {status.request.service for status in core.statuses()} == placed
    assert StatusCode.OK in codes[-calls // 4 :]
