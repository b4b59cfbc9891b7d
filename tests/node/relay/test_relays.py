"""A parent reaches its children only through the connections that they opened."""

import asyncio

import grpc
import pytest
from grpc import StatusCode
from tests.node.calls import execute, greet, place
from tests.node.tree import eventually, failure, roomy

from dasdec.node import limits
from dasdec.node.api.survey import Survey
from dasdec.node.errors import CallError
from dasdec.v1 import branch_pb2, probe_pb2
from dasdec.v1 import placement_pb2 as pb
from dasdec.v1.branch_pb2_grpc import BranchServiceStub
from dasdec.v1.probe_pb2_grpc import ProbeServiceStub


async def start_knowing_only_parents(tree, *names):
    for name in names or tree.topology.level:
        parent = tree.topology.parent[name]
        await tree.start(name, addresses={parent: tree.addresses[parent]} if parent else {})


@pytest.fixture
async def tree(plant):
    tree = plant(roomy(1000))
    await start_knowing_only_parents(tree)
    await tree.settled()
    return tree


async def test_every_kind_of_relayed_call_needs_no_address_of_a_child(tree):
    root = tree.placement()
    await root.Place(place("alice", "e1", "low"))
    pages = [page async for page in root.ListDatacenters(pb.ListDatacentersRequest())]
    assert {entry.name for page in pages for entry in page.datacenters} == set(tree.topology.level)
    assert [entry.service async for page in root.List(pb.ListRequest()) for entry in page.placements] == ["alice"]
    assert (await root.GetDatacenter(pb.GetDatacenterRequest(datacenter="e1"))).datacenter.users == 1
    assert (await root.Watch(pb.WatchRequest(subtree="e1")).read()).updates[0].placements[0].service == "alice"
    assert (await root.Drain(pb.DrainRequest(datacenter="w1"))).datacenter.draining
    trace = ProbeServiceStub(tree.channel("cloud")).Trace(probe_pb2.TraceRequest(datacenter="e2"))
    assert (await trace.read()).steps[0].text == "e2 is traced"


async def test_a_deadline_ends_a_call_all_the_way_down(tree):
    watch = tree.placement().Watch(pb.WatchRequest(subtree="e1"), timeout=2)
    await eventually(lambda: tree["e1"].watches.count)
    assert (await failure(watch))[0] is StatusCode.DEADLINE_EXCEEDED
    await eventually(lambda: not any(server.watches.count for server in tree.servers.values()))


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (CallError(StatusCode.ABORTED, "no"), (StatusCode.ABORTED, "no")),
        (KeyError(), (StatusCode.UNAVAILABLE, "by way of east: by way of e1: the call failed with KeyError")),
    ],
)
async def test_a_failure_beneath_reaches_the_caller_and_spares_the_links(tree, monkeypatch, error, status):
    def fail(*_):
        raise error

    monkeypatch.setattr(Survey, "_status", fail)
    assert await failure(tree.placement().GetDatacenter(pb.GetDatacenterRequest(datacenter="e1"))) == status
    assert not any(server.metrics.link_failures for server in tree.servers.values())


async def test_a_watch_that_is_full_at_every_hop_holds_up_neither_the_links_nor_other_relays(tree, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WATCH_BACKLOG_BYTES", 500_000)
    options = [("grpc.http2.bdp_probe", 0), ("grpc.enable_http_proxy", 0)]
    root = tree.placement()
    async with grpc.aio.insecure_channel(tree.addresses["cloud"], options) as channel:
        request = pb.WatchRequest(subtree="e1").SerializeToString()
        stalled = channel.unary_stream("/dasdec.v1.PlacementService/Watch")(request)
        await stalled.read()
        (watcher,) = tree["e1"].watches._watchers[""]
        near, users = tree.placement("e1"), 0
        while not watcher._error:  # the PoA gives up only when all the buffers above it are full
            assert users < 40_000
            await execute(near, *(place(f"{users + n:0256}", "e1", "low") for n in range(500)))
            users += 500
        assert (await root.Place(place("alice", "e1", "any"))).placement.datacenter
        assert (await root.GetDatacenter(pb.GetDatacenterRequest(datacenter="e1"))).datacenter.users == users + 1
    assert not any(server.metrics.link_failures for server in tree.servers.values())


async def test_a_call_waits_for_its_child_to_listen_and_only_that_child_can_serve_it(plant):
    tree = plant()
    await start_knowing_only_parents(tree, "cloud")
    _link, east = await greet(tree.control_plane("cloud"), "east", "cloud")
    _other, west = await greet(tree.control_plane("cloud"), "west", "cloud")
    asked = asyncio.ensure_future(tree.placement().GetDatacenter(pb.GetDatacenterRequest(datacenter="east")))

    stub = BranchServiceStub(tree.channel("cloud"))
    assert (await failure(stub.Listen(branch_pb2.ListenRequest())))[0] is StatusCode.FAILED_PRECONDITION
    listening = stub.Listen(branch_pb2.ListenRequest(), metadata=east)
    number = ("dasdec-call", str((await listening.read()).call))
    assert await stub.Serve(metadata=(*west, number)).read() is grpc.aio.EOF

    response = pb.GetDatacenterResponse(datacenter=pb.Datacenter(name="east"))
    serving = stub.Serve(metadata=(*east, number))
    await serving.write(branch_pb2.ServeRequest(response=response.SerializeToString(), ending={}))
    assert await asked == response


async def test_a_request_that_is_too_long_to_relay_is_refused_and_spares_the_link(tree):
    request = probe_pb2.TraceRequest(datacenter="e1", service="x" * limits.MAX_RELAYED_REQUEST_BYTES)
    assert (await failure(ProbeServiceStub(tree.channel("cloud")).Trace(request)))[0] is StatusCode.INVALID_ARGUMENT
    assert not tree["cloud"].metrics.link_failures


async def test_a_child_takes_up_only_so_many_of_its_parents_calls_at_once(plant, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RELAYED_CALLS", 2)
    tree = plant()
    await start_knowing_only_parents(tree, "cloud", "east")
    await tree["cloud"].links.wait_until_up("east")
    root = tree.placement()
    watches = [root.Watch(pb.WatchRequest(subtree="east")) for _ in range(2)]
    await eventually(lambda: tree["east"].watches.count == 2)
    asked = pb.GetDatacenterRequest(datacenter="east")
    assert (await failure(root.GetDatacenter(asked, timeout=0.5)))[0] is StatusCode.DEADLINE_EXCEEDED
    watches[0].cancel()
    assert (await root.GetDatacenter(asked)).datacenter.name == "east"
