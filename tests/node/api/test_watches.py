import asyncio

import grpc
from grpc import StatusCode
from tests.node.calls import execute, place
from tests.node.tree import NO_PROXY, PATIENCE_S, PlacementServiceStub, eventually, failure, roomy

from dasdec.node import limits
from dasdec.v1 import placement_pb2 as pb


class Mirror:
    """What a watcher believes."""

    def __init__(self, call):
        self.call = call
        self.users = {}
        self.revisions = {}
        self.unreachable = []

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE_S):
            while not condition():
                for update in (await self.call.read()).updates:
                    self._apply(update)

    def _apply(self, update):
        self.unreachable += update.unreachable
        if update.reset:
            self.users[update.poa] = {}
        for placement in update.placements:
            self.users[update.poa][placement.service] = placement.datacenter
            if placement.state in (pb.PLACEMENT_STATE_RELEASED, pb.PLACEMENT_STATE_MOVED):
                del self.users[update.poa][placement.service]
        if update.current:
            self.revisions[update.poa] = update.revision


async def test_a_watch_gives_the_present_and_then_every_change(plant):
    tree = plant(roomy(1000))
    await tree.start()
    await tree.settled()
    root = tree.placement()
    await execute(root, *(place(f"u{n}", "e1", "low") for n in range(600)))
    mirror = Mirror(root.Watch(pb.WatchRequest()))
    await mirror.until(lambda: len(mirror.revisions) == 3)
    assert [len(mirror.users[poa]) for poa in ("e1", "e2", "w1")] == [600, 0, 0]

    await execute(root, *(pb.MoveRequest(service=f"u{n}", poa="w1", from_poa="e1") for n in range(599)))
    await tree.settled()
    await mirror.until(lambda: all(tree[poa].activity().revision == seen for poa, seen in mirror.revisions.items()))
    assert mirror.users == {"e1": {"u599": "e1"}, "e2": {}, "w1": {f"u{n}": "w1" for n in range(599)}}


async def test_a_watch_may_follow_one_service_in_one_subtree(tree):
    root = tree.placement()
    mirror = Mirror(root.Watch(pb.WatchRequest(subtree="east", service="u")))
    await execute(root, place("other", "e2"), place("u", "e1", "mid"), pb.MoveRequest(service="u", poa="e2"))
    await mirror.until(lambda: mirror.users == {"e1": {}, "e2": {"u": "east"}})
    assert set(mirror.revisions) == {"e1", "e2"}


async def test_a_watch_outlives_a_restart_beneath_it(tree):
    mirror = Mirror(tree.placement().Watch(pb.WatchRequest()))
    await mirror.until(lambda: len(mirror.revisions) == 3)
    await tree.stop("west")
    await mirror.until(lambda: "west" in mirror.unreachable)
    await tree.placement("w1").Place(place("u", "w1", "low"))
    await tree.start("west")
    await mirror.until(lambda: mirror.users["w1"] == {"u": "w1"})
    assert mirror.unreachable.count("west") == 1


async def test_a_watcher_that_does_not_read_is_dropped_and_holds_up_nobody_who_shares_its_relay(tree, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WATCH_BACKLOG_BYTES", 1_000_000)
    stub = tree.placement("east")
    small_window = [*NO_PROXY, ("grpc.http2.bdp_probe", 0)]
    async with grpc.aio.insecure_channel(tree.addresses["east"], small_window) as channel:
        slow = PlacementServiceStub(channel).Watch(pb.WatchRequest(subtree="e1"))
        await anext(aiter(slow))
        for _ in range(14):
            results = await execute(stub, *(place(f"{n:0256}", "e1", "low") for n in range(400)))
            assert all(result.HasField("placement") for result in results)
        assert (await failure(slow))[0] is StatusCode.RESOURCE_EXHAUSTED
    await eventually(lambda: tree["e1"].watches.count == 0)


async def test_a_cancelled_watch_ends_all_the_way_down(tree):
    mirror = Mirror(tree.placement().Watch(pb.WatchRequest()))
    await mirror.until(lambda: len(mirror.revisions) == 3)
    assert all(server.watches.count == 1 for server in tree.servers.values())
    mirror.call.cancel()
    await eventually(lambda: not any(server.watches.count for server in tree.servers.values()))


async def test_one_stream_too_many_is_refused(tree, monkeypatch):
    monkeypatch.setattr(limits, "MAX_OPEN_STREAMS", 1)
    stub = tree.placement("e1")
    first = stub.Watch(pb.WatchRequest())
    await first.read()
    assert (await failure(stub.Watch(pb.WatchRequest())))[0] is StatusCode.RESOURCE_EXHAUSTED
