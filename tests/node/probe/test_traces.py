import asyncio

import pytest
from grpc import StatusCode
from hypothesis import given
from hypothesis import strategies as st
from tests.node.calls import execute, place
from tests.node.tree import PATIENCE_S, eventually, failure, roomy
from tests.wire.strategies import instances

from dasdec.node.probe import limits
from dasdec.node.probe.steps import message_step
from dasdec.protocol.messages import RPC_OF, Copy, Inventory, Request
from dasdec.v1 import placing_pb2, tracking_pb2
from dasdec.v1 import probe_pb2 as pb
from dasdec.v1.probe_pb2_grpc import ProbeServiceStub
from dasdec.wire.convert import decoder
from dasdec.wire.schema import proto_class


async def begin(tree, target="cloud", **request):
    call = ProbeServiceStub(tree.channel(target)).Trace(pb.TraceRequest(**request))
    assert [step.action for step in (await call.read()).steps] == [pb.ACTION_BEGIN]
    return call


async def read_until(call, enough):
    steps = []
    async with asyncio.timeout(PATIENCE_S):
        while not enough(steps):
            steps += (await call.read()).steps
    return steps


def messages_passed(server):
    return sum(session.sent + session.received for session in server.links.sessions.values())


def messages_told(steps):
    return sum(step.omitted if step.action == pb.ACTION_SKIP else 1 for step in steps)


@given(st.one_of(map(instances, RPC_OF)))
def test_a_step_carries_any_kind_of_message_whole_but_for_an_instances_key(message):
    step, unpacked = message_step("a", pb.ACTION_SEND, "b", message), proto_class(type(message))()
    assert step.message.Unpack(unpacked)
    for field in ("serving", "predecessor"):
        if endpoint := getattr(message, field, None):
            message = message._replace(**{field: endpoint._replace(key="")})
    if hasattr(message, "key"):
        message = message._replace(key="")
    assert (decoder(type(message))(unpacked), step.rpc) == (message, RPC_OF[type(message)])


@pytest.mark.parametrize(("service", "kept"), [("", [f"u{number}" for number in range(100)]), ("u4321", ["u4321"])])
def test_a_long_list_is_cut_and_keeps_the_service_that_is_traced(service, kept):
    copies = tuple(Copy(Request(f"u{number}", "e1", "any", 1), "cloud", 1) for number in range(5000))
    step = message_step("cloud", pb.ACTION_SEND, "east", Inventory("east", 2, copies), service)
    assert [copy.request.service for copy in tracking_pb2.Inventory.FromString(step.message.value).copies] == kept
    assert step.omitted == 5000 - len(kept)


async def test_a_relayed_trace_shows_only_what_its_filters_match(tree):
    by_service = await begin(tree, datacenter="east", service="second", rpcs=["Sfs", "PushUp"])
    by_rpc = await begin(tree, datacenter="e1", rpcs=["PushUp"])
    for service in ("first", "second"):
        await tree.placement().Place(place(service, "e1"))
    steps = await read_until(by_service, lambda steps: len(steps) >= 4)
    assert [step.text.partition("/")[0] for step in steps] == [
        "east receives from e1: Offer(second@e1",
        "east sends to cloud: Offer(second@e1",
        "east receives from cloud: PushUp(second@e1",
        "east sends to e1: PushUp(second@e1",
    ]
    steps = await read_until(by_rpc, lambda steps: len(steps) >= 2)
    assert [placing_pb2.PushUp.FromString(step.message.value).request.service for step in steps] == ["first", "second"]


async def test_a_trace_that_falls_behind_holds_nothing_up_and_accounts_for_every_message(plant, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACE_BACKLOG", 100)
    tree = plant(roomy(5000) | {"protocol": {"tradeHorizon": "0s"}})
    await tree.start()
    await tree.settled()
    before, call = messages_passed(tree["east"]), await begin(tree, "east")
    results = await execute(tree.placement(), *(place(f"u{number}", "e1") for number in range(1000)))
    assert {result.placement.datacenter for result in results} == {"cloud"}
    await tree.settled()
    passed = messages_passed(tree["east"]) - before
    steps = await read_until(call, lambda steps: messages_told(steps) >= passed)
    assert messages_told(steps) == passed
    assert any(step.action == pb.ACTION_SKIP for step in steps)
    await tree.placement().Place(place("later", "e1"))
    await read_until(call, lambda steps: any("later@e1" in step.text for step in steps))


async def test_a_cancelled_trace_leaves_nothing_behind_and_frees_its_place(tree, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACES", 1)
    call = await begin(tree, datacenter="e1")
    another = ProbeServiceStub(tree.channel("east")).Trace(pb.TraceRequest())
    assert (await failure(another))[0] is StatusCode.RESOURCE_EXHAUSTED
    call.cancel()
    await eventually(lambda: not tree["e1"].links.on_traffic)
    await begin(tree, datacenter="e1")


async def test_a_trace_ends_when_its_datacenter_does(tree):
    call = await begin(tree, datacenter="e1")
    await tree.stop("e1")
    with pytest.raises(Exception, match=r"by way of east: .*e1") as ended:
        await call.read()
    assert ended.value.code() is StatusCode.UNAVAILABLE


@pytest.mark.parametrize(
    ("asked", "complaint"),
    [
        ({"datacenter": "north"}, "'north' is not in the subtree of cloud"),
        ({"datacenter": "e1", "rpcs": ["Push"]}, "there is no RPC 'Push'; the RPCs are Sfs, PushUp"),
        ({"service": "\n"}, "not printable"),
    ],
)
async def test_a_trace_that_could_match_nothing_is_refused(tree, asked, complaint):
    code, message = await failure(ProbeServiceStub(tree.channel("cloud")).Trace(pb.TraceRequest(**asked)))
    assert (code, complaint in message) == (StatusCode.INVALID_ARGUMENT, True)
