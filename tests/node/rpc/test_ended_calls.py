"""However a call ends, it is freed at once and logs no error. A datacenter runs the garbage collector seldom."""

import asyncio
import gc

import grpc
import pytest
from grpc import StatusCode
from tests.node.calls import execute, greet, hello, place
from tests.node.tree import eventually, failure

from dasdec.node import limits
from dasdec.node.security.access import Access
from dasdec.v1 import placement_pb2 as pb


def count_calls():
    """gRPC's record of a call at a server, which holds the call's native memory and its connection's."""
    return sum(type(thing).__name__ == "RPCState" for thing in gc.get_objects())


async def cancel_a_watch(tree, stub):
    call = stub.Watch(pb.WatchRequest())
    await call.read()
    call.cancel()


async def cancel_a_listing(tree, stub):
    call = stub.ListDatacenters(pb.ListDatacentersRequest())
    await call.read()
    call.cancel()


async def cancel_commands(tree, stub):
    call = stub.Execute()
    await call.write(pb.ExecuteRequest(commands=[pb.Command(get=pb.GetRequest(service="nobody", poa="e1"))]))
    await call.read()
    call.cancel()


async def finish_a_listing(tree, stub):
    assert [response async for response in stub.ListDatacenters(pb.ListDatacentersRequest())]


async def fail_a_call(tree, stub):
    assert (await failure(stub.Get(pb.GetRequest(service="nobody"))))[0] is StatusCode.NOT_FOUND


async def fail_commands(tree, stub):
    too_many = pb.ExecuteRequest(commands=[pb.Command()] * (limits.MAX_COMMANDS_A_MESSAGE + 1))
    assert (await failure(stub.Execute(iter([too_many]))))[0] is StatusCode.INVALID_ARGUMENT


async def fail_a_watch_beneath(tree, stub):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "MAX_WATCH_BACKLOG_BYTES", 0)
        call = stub.Watch(pb.WatchRequest(subtree="e1"))
        await call.read()
        await execute(stub, place("alice", "e1", "low"), pb.ReleaseRequest(service="alice", poa="e1"))
        assert (await failure(read_to_end(call)))[0] is StatusCode.RESOURCE_EXHAUSTED


async def replace_a_session(tree, stub):
    link, _ = await greet(tree.control_plane("east"))
    assert (await failure(read_to_end(link)))[0] is StatusCode.UNAVAILABLE  # the real child has dialled again
    await tree.settled()


async def read_to_end(call):
    while await call.read() is not grpc.aio.EOF:
        pass


@pytest.mark.parametrize(
    "end",
    [
        cancel_a_watch,
        cancel_a_listing,
        cancel_commands,
        finish_a_listing,
        fail_a_call,
        fail_commands,
        fail_a_watch_beneath,
        replace_a_session,
    ],
)
async def test_a_call_that_has_ended_does_not_wait_for_the_garbage_collector(tree, monkeypatch, end):
    monkeypatch.setattr(limits, "LAST_REDIAL_S", 0.1)
    stub = tree.placement()
    await finish_a_listing(tree, stub)  # relays keep their connections
    await end(tree, stub)  # and links the streams that this opens
    await tree.settled()
    gc.collect()
    gc.disable()
    try:
        allowed = count_calls() + len(tree.servers)  # each server holds on to its latest call
        for _ in range(2 * len(tree.servers)):
            await end(tree, stub)
        await eventually(lambda: count_calls() <= allowed)
    finally:
        gc.enable()


@pytest.mark.parametrize("rpc", ["Watch", "Execute", "Link"])
async def test_a_stop_at_any_turn_of_a_streams_start_tells_the_caller_to_call_again(plant, monkeypatch, rpc):
    """The fixture checks the log."""
    began = asyncio.Event()
    for first_step in ("require_client", "require_any_child"):
        monkeypatch.setattr(Access, first_step, lambda *_: began.set())
    for turns in range(12):
        tree = plant()
        await tree.start("cloud")
        began.clear()
        call = await start_stream(tree, rpc)
        await began.wait()
        for _ in range(turns):
            await asyncio.sleep(0)
        await tree.stop("cloud")
        code, message = await failure(read_to_end(call))
        assert (code, message) == (StatusCode.UNAVAILABLE, "cloud is shutting down; call again")


async def start_stream(tree, rpc):
    if rpc == "Watch":
        return tree.placement().Watch(pb.WatchRequest())
    if rpc == "Link":
        link = tree.control_plane("cloud").Link()
        await link.write(hello("east", "cloud"))  # a write that the stop overtook would hide the status
        return link
    call = tree.placement().Execute()
    await call.write(pb.ExecuteRequest(commands=[pb.Command(get=pb.GetRequest(service="nobody", poa="e1"))]))
    return call
