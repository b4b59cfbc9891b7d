import asyncio
from contextlib import closing

import grpc
import pytest
from grpc import StatusCode
from tests.node.calls import execute, greet, hello, open_session, place, seek
from tests.node.tree import SPEC, eventually, failure

from dasdec.node import limits
from dasdec.node.storage.reading import Owner
from dasdec.node.storage.store import Store
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Crowd, Request
from dasdec.protocol.output import HostedRow, UserRow
from dasdec.v1 import datacenter_pb2 as wire
from dasdec.v1 import placement_pb2 as pb


async def test_children_may_start_before_their_parent_and_place_without_it(tree):
    await tree.stop(*tree.servers)
    await tree.start("e1", "e2", "w1", "east", "west")
    await tree.settled(ends_down=2)  # a PoA that is still reconciling keeps what it had offered
    assert (await tree.placement("east").Place(place("u", "e1"))).placement.datacenter == "east"
    await tree.start("cloud")
    await tree.check(u=("e1", "any"))


@pytest.mark.parametrize("name", ["cloud", "east", "e1"])
@pytest.mark.parametrize("disk", ["kept", "lost"])
async def test_a_restart_ends_with_every_user_of_a_kept_disk_placed_once(tree, name, disk):
    users = {"a": ("e1", "low"), "b": ("e1", "mid"), "c": ("e1", "any"), "d": ("e2", "mid"), "e": ("w1", "any")}
    await execute(tree.placement(), *(place(service, *user) for service, user in users.items()))
    await tree.stop(name)
    if disk == "lost":
        (tree.directory / name).rename(tree.directory / "lost")
        users = {service: user for service, user in users.items() if user[0] != name}
    await tree.start(name)
    await tree.check(**users)
    assert all(user.host for holdings in tree.holdings() for user in holdings.attached)


async def test_nobody_is_called_absent_while_a_branch_is_silent(tree):
    root = tree.placement()
    await execute(root, place("here", "e1"), place("there", "w1"))
    await tree.stop("w1")
    assert (await root.Get(pb.GetRequest(service="here"))).placement.poa == "e1"
    for call in (root.Get(pb.GetRequest(service="there")), root.Release(pb.ReleaseRequest(service="there"))):
        code, message = await failure(call)
        assert (code, "w1" in message) == (StatusCode.UNAVAILABLE, True)


async def test_a_link_has_five_streams_and_both_ends_count_the_same_bytes(tree):
    await tree.placement().Place(place("u", "e1"))
    await tree.settled()
    sessions = [session for server in tree.servers.values() for session in server.links.sessions.values()]
    assert [set(session.streams) for session in sessions] == [{"Link", "Sfs", "PushUp", "PushDown", "Ack"}] * 10
    sent, received = (
        sum(sum(getattr(server.metrics, way).bytes.values()) for server in tree.servers.values())
        for way in ("sent", "received")
    )
    assert sent == received > 0


@pytest.mark.parametrize(
    ("greeting", "complaint"),
    [
        (hello(child="w1"), "'w1' is not a child of east"),
        (hello(parent="west"), "this is east, not 'west'"),
        (hello(identity="other"), "east belongs to another topology"),
    ],
)
async def test_a_stranger_gets_no_session_and_ends_none(tree, greeting, complaint):
    assert await failure(tree.control_plane("east").Link(iter([greeting]))) == (
        StatusCode.FAILED_PRECONDITION,
        complaint,
    )
    assert not tree["east"].metrics.link_failures


async def test_a_new_session_takes_the_place_of_the_old(plant):
    tree = plant()
    await tree.start("east")
    stub = tree.control_plane("east")
    old, stale = await greet(stub)
    _new, _ = await greet(stub)
    with pytest.raises(grpc.aio.AioRpcError, match="a new session took its place"):
        await old.read()
    code = await tree.refusal("east", "Sfs", wire.SfsRequest(sequence=1, seeks=[seek("u")]), metadata=stale)
    assert code is StatusCode.FAILED_PRECONDITION
    assert "e1" in tree["east"].links.sessions


async def test_a_session_has_one_call_to_each_method(plant):
    tree = plant()
    await tree.start("east")
    stub = tree.control_plane("east")
    _link, session = await greet(stub)
    _ack = stub.Ack(metadata=session)
    await eventually(lambda: "Ack" in tree["east"].links.sessions["e1"].streams)
    code, message = await failure(stub.Ack(metadata=session))
    assert (code, message) == (StatusCode.INVALID_ARGUMENT, "the session has a call to Ack already")


async def test_a_session_ends_if_its_child_leaves_a_method_uncalled(plant, monkeypatch):
    tree = plant()
    await tree.start("east")
    stub, open_link = tree.control_plane("east"), tree["east"].links.open

    def open_impatiently(child):
        monkeypatch.setattr(limits, "HANDSHAKE_TIMEOUT_S", 0.2)
        return open_link(child)

    monkeypatch.setattr(tree["east"].links, "open", open_impatiently)
    link, _ = await greet(stub)
    with pytest.raises(grpc.aio.AioRpcError, match="the child did not call Sfs, PushUp, PushDown, Ack"):
        await link.read()
    assert not tree["east"].links.sessions


@pytest.mark.parametrize("rpc", ["Link", "Sfs", "PushUp", "PushDown", "Ack"])
async def test_the_end_of_any_call_ends_the_session(plant, rpc):
    tree = plant()
    await tree.start("east")
    calls = await open_session(tree.control_plane("east"))
    await eventually(lambda: len(tree["east"].links.sessions["e1"].streams) == 5)
    calls.pop(rpc).cancel()
    await eventually(lambda: not tree["east"].links.sessions)


@pytest.fixture
def heard(monkeypatch):
    """The messages that reach the core, which is spared them."""
    heard = []
    monkeypatch.setattr(Datacenter, "receive", lambda _, now, sender, batch: heard.extend(batch))
    return heard


async def test_a_frame_waits_for_an_earlier_one_on_another_stream(plant, heard):
    tree = plant()
    await tree.start("east")
    calls = await open_session(tree.control_plane("east"))
    await calls["Sfs"].write(wire.SfsRequest(sequence=2, seeks=[seek("u")]))
    await eventually(lambda: tree["east"].metrics.received.frames)
    assert heard == []
    await calls["Link"].write(wire.LinkRequest(sequence=1, syncs=[{"branch": "e1"}]))
    await eventually(lambda: heard)
    assert [type(message).__name__ for message in heard] == ["Sync", "Seek"]


async def test_a_stream_that_is_far_ahead_is_left_unread_until_the_others_catch_up(plant, heard, monkeypatch):
    """As when a frozen datacenter thaws, and finds a backlog on each stream."""
    monkeypatch.setattr("dasdec.protocol.session.MAX_EARLY_FRAMES", 8)
    tree = plant()
    await tree.start("east")
    calls, numbers = await open_session(tree.control_plane("east")), range(101, 201)
    for number in numbers:
        await calls["Sfs"].write(wire.SfsRequest(sequence=number, seeks=[seek(f"u{number}")]))
    for number in range(1, 101):
        await calls["Link"].write(wire.LinkRequest(sequence=number))
    await eventually(lambda: len(heard) == len(numbers) or tree["east"].metrics.link_failures)
    assert [message.request.service for message in heard] == [f"u{number}" for number in numbers]


async def test_a_child_speaks_only_for_its_own_poas(plant):
    tree = plant()
    await tree.start("east")
    calls = await open_session(tree.control_plane("east"))
    await calls["Sfs"].write(wire.SfsRequest(sequence=1, seeks=[seek("forged", poa="e2"), seek("own")]))
    held = await eventually(lambda: tree["east"].driver.core.holdings().held)
    assert [entry.service for entry in held] == ["own"]
    assert tree["east"].metrics.invalid_messages == 1


async def test_too_many_unsent_messages_end_the_session(plant, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNSENT_MESSAGES", 1)
    tree = plant()
    await tree.start("east")
    stub = tree.control_plane("east")
    link, session = await greet(stub)
    sfs = stub.Sfs(metadata=session)
    await sfs.write(wire.SfsRequest(sequence=1, seeks=[seek(f"u{n}") for n in range(2)]))
    with pytest.raises(grpc.aio.AioRpcError, match="more than 1 messages were waiting"):
        [await link.read() for _ in range(10)]


async def test_an_inventory_longer_than_a_grpc_message_reconciles(plant):
    host, poa, count = "h" * 63, "p" * 63, 11_000
    tree = plant(SPEC | {"datacenters": [{"name": host, "cpu": count}, {"name": poa, "parent": host, "cpu": 0}]})
    requests = [Request(f"{n:0256}", poa, "mid", 1) for n in range(count)]
    for name, writes in (
        (host, {(HostedRow, request): HostedRow(request, 1) for request in requests}),
        (poa, {(UserRow, request[:1]): UserRow(request, host, 1, False, None) for request in requests[1:]}),
    ):
        with closing(Store(tree.directory / name, Owner("default", "test", name), fsync=False)) as store:
            store.load()
            store.commit(writes)
    await tree.start()
    await tree.settled()
    assert tree[poa].metrics.received.bytes["Reconcile"] > 4 * 2**20
    assert (tree[poa].driver.core.counts["copy_lost"], tree[host].driver.core.available_cpu) == (0, 1)


async def test_a_seek_with_no_session_is_served_and_then_collected(tree):
    await tree.placement().Place(place("real", "e1", "mid"))
    ((real, _),) = tree["east"].driver.core.copies()
    seeks = [seek("probe"), {"request": real._asdict(), "generation": 99}]
    answers = [answer async for answer in tree.control_plane("east").Sfs(iter([wire.SfsRequest(seeks=seeks)]))]
    assert [answer.accepted for answer in answers] == [2]
    await tree.check(real=("e1", "mid"))
    assert tree["e1"].driver.core.counts["orphan_released"] == 1
    assert not tree["east"].metrics.link_failures
    assert not tree["e1"].metrics.migrations


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        ({"seeks": [seek("u", poa="w1")]}, "'w1' is not a PoA beneath east"),
        ({"seeks": [seek("u", service_class="low")]}, "level 1 is out of reach for the class low"),
        ({"offers": [seek("u")]}, "only seeks can be sent with no session"),
    ],
)
async def test_a_bad_seek_with_no_session_is_told_what_is_wrong(tree, frame, complaint):
    call = tree.control_plane("east").Sfs(iter([wire.SfsRequest(**frame)]))
    assert await failure(call) == (StatusCode.INVALID_ARGUMENT, complaint)


async def test_a_bug_in_the_protocol_restarts_the_datacenter_from_its_store(tree, monkeypatch):
    monkeypatch.setattr(limits, "STORE_RETRY_S", 0.01)
    await tree.placement().Place(place("u", "e1", "mid"))
    broken = tree["east"].driver.core
    monkeypatch.setattr(broken, "_on_message", {})
    tree["e1"].links.sessions["east"].send([Crowd(coming=False)])
    await eventually(lambda: tree["east"].driver.core is not broken)
    assert tree["east"].metrics.restarts.pop("bug") == 1
    await tree.check(u=("e1", "mid"))


async def test_shutting_down_ends_open_calls_with_a_reason(tree):
    watch = tree.placement().Watch(pb.WatchRequest())
    await watch.initial_metadata()
    ending, _ = await asyncio.gather(failure(watch), tree.stop("cloud"))
    assert ending == (StatusCode.UNAVAILABLE, "cloud is shutting down; call again")
