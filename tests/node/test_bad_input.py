"""Malformed, oversized and contradictory input to every RPC of a live datacenter."""

import asyncio
import logging
from contextlib import suppress

import grpc
import pytest
from grpc import StatusCode
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from tests.node.calls import execute, greet, hello, place
from tests.node.lies import BAD_TEXTS, lie
from tests.node.tree import PATIENCE_S, Tree, eventually

from dasdec.protocol.messages import Copy, Entry, Offer, PushDownReply, Release, Request, Seek
from dasdec.v1 import datacenter_pb2 as wire
from dasdec.v1 import placement_pb2 as pb
from dasdec.wire.frames import encode
from dasdec.wire.layout import lay_out
from dasdec.wire.schema import LINK, STREAMS, kinds

METHODS = [
    f"/{service.full_name}/{method.name}"
    for module in (wire, pb)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
]
REFUSALS = {
    StatusCode.INVALID_ARGUMENT,
    StatusCode.FAILED_PRECONDITION,
    StatusCode.RESOURCE_EXHAUSTED,
    StatusCode.NOT_FOUND,
    StatusCode.UNAVAILABLE,
}
examples = settings(max_examples=120, suppress_health_check=list(HealthCheck))


class Victim:
    """`east`, with users, whose child e2 is played by the test."""

    async def start(self, directory):
        self.tree = Tree(directory)
        await self.tree.start()
        await self.tree.settled()
        self.stub = self.tree.placement("east")
        await execute(self.stub, place("a", "e1", "mid"), place("b", "e1", "any"), place("c", "e1", "low"))
        await self.tree.settled()
        await self.tree.stop("e2")
        self.channel, self.control_plane = self.tree.channel("east"), self.tree.control_plane("east")
        self.holdings = self.tree.holdings()

    async def send(self, method, data):
        """The status. All calls look alike on the wire, but a streamed write that fails would hide it as INTERNAL."""
        call = self.channel.unary_stream(method)(data, timeout=PATIENCE_S)
        with suppress(grpc.aio.AioRpcError):
            async for _ in call:
                if method.endswith("Watch"):
                    call.cancel()
                    return StatusCode.OK
        return await call.code()

    async def send_in_session(self, rpc, data):
        method = self.channel.stream_stream(f"/dasdec.v1.DatacenterService/{rpc}")
        if rpc == LINK:
            call = link = method(iter([hello("e2").SerializeToString(), data]), timeout=PATIENCE_S)
        else:
            link, session = await greet(self.control_plane, "e2")
            call = method(iter([data]), metadata=session, timeout=PATIENCE_S)
        with suppress(grpc.aio.AioRpcError):
            async for _ in call:  # the status waits behind any frame that is not read
                pass
        assert await call.code() is not StatusCode.DEADLINE_EXCEEDED
        link.cancel()

    async def assert_unharmed(self):
        await eventually(lambda: all(server.activity().idle for server in self.tree.servers.values()))
        assert (await self.stub.Get(pb.GetRequest(service="a", poa="e1"))).placement.datacenter == "east"
        assert self.tree.holdings() == self.holdings
        assert not self.tree["east"].metrics.restarts
        assert set(self.tree["east"].metrics.link_failures) == {"e2"}


@pytest.fixture
def victim(tmp_path, caplog):
    """Hypothesis cannot drive a coroutine, so the tree lives in a loop that each example runs for a while."""
    with asyncio.Runner() as runner:
        victim = Victim()
        victim.run = runner.run
        runner.run(victim.start(tmp_path))
        yield victim
        runner.run(victim.tree.close())
    assert [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []


@pytest.mark.parametrize("data", [b"\xff\xff", b"\x0a\x02\xc3\x28" * 2, bytes(5 * 2**20)], ids=["junk", "utf8", "huge"])
def test_every_rpc_refuses_what_it_cannot_read(victim, data):
    for method in METHODS:
        code = victim.run(victim.send(method, data))
        assert code in REFUSALS or (code is StatusCode.OK and method.endswith("Sfs")), method
    for rpc in STREAMS:
        victim.run(victim.send_in_session(rpc, data))
    victim.run(victim.assert_unharmed())


@examples
@given(st.sampled_from([method for method in METHODS if not method.endswith("Drain")]), st.binary(max_size=40))
def test_arbitrary_bytes_change_nothing(victim, method, data):
    assert victim.run(victim.send(method, data)) in {StatusCode.OK, *REFUSALS}
    if (rpc := method.rpartition("/")[2]) in STREAMS:
        victim.run(victim.send_in_session(rpc, data))
    victim.run(victim.assert_unharmed())


def about(value, request):
    """The same message, with `request` in place of each of its own."""
    if isinstance(value, Request):
        return request
    if not isinstance(value, tuple):
        return value
    items = [about(item, request) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def send_from_e2(victim, message):
    """How many messages `east` then refuses."""
    metrics, (layout,) = victim.tree["east"].metrics, lay_out([message])
    refused, received = metrics.invalid_messages, sum(metrics.received.messages.values())
    victim.run(victim.send_in_session(layout[0], encode(layout, True, 1)))
    assert sum(metrics.received.messages.values()) > received
    return metrics.invalid_messages - refused


@pytest.mark.parametrize(
    "say",
    [
        lambda request: Seek(request, 9),
        lambda request: Offer(request, 9, request.poa),
        lambda request: Release(Copy(request, "east", 1)),
        lambda request: PushDownReply(1, (Entry(request, 1, 1),), ()),
    ],
    ids=["Seek", "Offer", "Release", "PushDownReply"],
)
def test_what_a_child_may_say_of_its_own_user_is_refused_for_its_siblings(victim, say):
    (request,) = [request for request, _ in victim.tree["east"].driver.core.copies() if request.service == "a"]
    assert send_from_e2(victim, say(request)) == 1
    victim.run(victim.assert_unharmed())
    assert send_from_e2(victim, say(request._replace(service="own", poa="e2"))) == 0


@examples
@given(st.sampled_from(kinds(upward=True)), st.randoms(use_true_random=True))
def test_a_child_cannot_touch_its_siblings_services(victim, kind, chance):
    """Whatever it says of one of their requests changes nothing, be the message refused or not."""
    requests = sorted(request for server in victim.tree.servers.values() for request, _ in server.driver.core.copies())
    told = lie(kind, victim.tree.topology, chance)
    message = about(told, chance.choice(requests))
    if repr(message) != repr(told):  # it names a request
        send_from_e2(victim, message)
        victim.run(victim.assert_unharmed())


@examples
@given(st.sampled_from(["place", "move", "release", "renew", "get"]), st.data())
def test_a_command_with_one_bad_field_fails_alone(victim, kind, data):
    command = pb.Command(tag=1, **{kind: {"service": "a", "poa": "e1"}})
    call = getattr(command, kind)
    if kind == "place":
        call.service_class = "mid"
    unprintable = st.text(st.characters(categories=["Cc"]), min_size=1)
    spoilers = {
        "service": unprintable | st.sampled_from(["", "é" * 129]),
        "poa": unprintable | st.sampled_from([*BAD_TEXTS[2:], "cloud", "east"]),
        "from_poa": unprintable | st.sampled_from(["east", "cloud"]),
        "service_class": unprintable | st.sampled_from(BAD_TEXTS[1:]),
        "version": st.integers(2**63, 2**64 - 1),
    }
    field = data.draw(st.sampled_from([name for name in spoilers if hasattr(call, name)]))
    setattr(call, field, data.draw(spoilers[field]))
    request = pb.ExecuteRequest(commands=[command, {"tag": 2}, {"tag": 3, "get": {"service": "a", "poa": "e1"}}])

    async def codes():
        return {
            r.tag: r.error.code async for response in victim.stub.Execute(iter([request])) for r in response.results
        }

    invalid = StatusCode.INVALID_ARGUMENT.value[0]
    assert victim.run(codes()) == {1: invalid, 2: invalid, 3: 0}
    victim.run(victim.assert_unharmed())
