"""What a child and its parent really send, as a proxy between them reads it from HTTP/2."""

import asyncio
from collections import defaultdict
from contextlib import closing, suppress

import pytest
from hpack import Decoder
from hyperframe.frame import DataFrame, Frame, HeadersFrame
from tests.node.calls import place
from tests.node.tree import SPEC

from dasdec.v1 import datacenter_pb2 as wire
from dasdec.v1.placement_pb2 import ReleaseRequest

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
SERVICE = "/dasdec.v1.DatacenterService/"


class Proxy:
    def __init__(self, port):
        self._port = port
        self.calls = []  # the method of each call to DatacenterService
        self._bodies = defaultdict(bytes)  # by method, and "Request" or "Response"

    async def serve(self, child_reader, child_writer):
        parent_reader, parent_writer = await asyncio.open_connection("127.0.0.1", self._port)
        parent_writer.write(await child_reader.readexactly(len(PREFACE)))
        paths = {}
        await asyncio.gather(
            self._pass_on(child_reader, parent_writer, "Request", paths),
            self._pass_on(parent_reader, child_writer, "Response", paths),
        )

    async def _pass_on(self, reader, writer, way, paths):
        headers = Decoder()
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                head = await reader.readexactly(9)
                frame, length = Frame.parse_frame_header(memoryview(head))
                body = await reader.readexactly(length)
                frame.parse_body(memoryview(body))
                if isinstance(frame, HeadersFrame):
                    if (path := dict(headers.decode(frame.data)).get(":path", "")).startswith(SERVICE):
                        paths[frame.stream_id] = path.removeprefix(SERVICE)
                        self.calls.append(paths[frame.stream_id])
                elif isinstance(frame, DataFrame) and frame.stream_id in paths:
                    self._bodies[paths[frame.stream_id], way] += frame.data
                writer.write(head + body)

    def frames(self, method, way):
        """The gRPC messages, each of which follows a flag and its length."""
        data, frames = self._bodies[method, way], []
        while data:
            end = 5 + int.from_bytes(data[1:5])
            frames.append(getattr(wire, method + way).FromString(data[5:end]))
            data = data[end:]
        return frames

    def listed(self, method, way, field):
        return [message for frame in self.frames(method, way) for message in getattr(frame, field)]


@pytest.fixture
async def tapped(plant):
    """A root with room for two services, and two PoAs. The proxy is on the link of `near`, which has room for one."""
    datacenters = [
        {"name": "top", "cpu": 2},
        {"name": "near", "parent": "top", "cpu": 1},
        {"name": "far", "parent": "top", "cpu": 0},
    ]
    tree = plant({"datacenters": datacenters, "serviceClasses": SPEC["serviceClasses"][:2]})
    await tree.start("top", "far")
    proxy = Proxy(tree["top"].port)
    async with await asyncio.start_server(proxy.serve, "127.0.0.1", 0) as server:
        await tree.start("near", addresses={"top": f"127.0.0.1:{server.sockets[0].getsockname()[1]}"})
        await tree.settled()
        yield tree, proxy
        await tree.stop("near")


async def test_five_streams_open_at_the_handshake(tapped):
    _, proxy = tapped
    assert sorted(proxy.calls) == ["Ack", "Link", "PushDown", "PushUp", "Sfs"]
    assert proxy.frames("Link", "Request")[0].datacenter == "near"


async def test_a_placement_travels_on_sfs_push_up_and_ack_and_a_push_down_on_its_own_stream(tapped):
    tree, proxy = tapped
    near = tree.placement("near")

    # The PoA has room, so it reserves that and offers the service. The root takes it, for less.
    assert (await near.Place(place("offered", "near", "mid"))).placement.datacenter == "top"
    assert [offer.request.service for offer in proxy.listed("Sfs", "Request", "offers")] == ["offered"]
    (push_up,) = proxy.listed("PushUp", "Response", "push_ups")
    assert (push_up.request.service, push_up.host) == ("offered", "top")

    # While the PoA is full it seeks a host, and the root acknowledges.
    await near.Place(place("filler", "near", "low"))
    assert (await near.Place(place("sought", "near", "mid"))).placement.datacenter == "top"
    assert [seek.request.service for seek in proxy.listed("Sfs", "Request", "seeks")] == ["sought"]
    (placed,) = proxy.listed("Ack", "Response", "placed")
    assert (placed.copy.request.service, placed.copy.host) == ("sought", "top")
    await near.Release(ReleaseRequest(service="filler"))
    await tree.settled()
    assert proxy.frames("PushDown", "Response") == []

    # The root is full, and makes room for a user who has none elsewhere.
    assert (await tree.placement("far").Place(place("late", "far", "mid"))).placement.datacenter == "top"
    await tree.check(offered=("near", "mid"), sought=("near", "mid"), late=("far", "mid"))
    (push_down,), (reply,) = (
        proxy.listed("PushDown", "Response", "push_downs"),
        proxy.listed("PushDown", "Request", "replies"),
    )
    (moved,) = tree["near"].driver.core.holdings().held
    assert moved.service in [entry.request.service for entry in push_down.entries]
    assert [entry.request.service for entry in reply.taken] == [moved.service]

    for way, counted in (("Request", tree["near"].metrics.sent), ("Response", tree["near"].metrics.received)):
        frames = [frame for method in proxy.calls for frame in proxy.frames(method, way)[method == "Link" :]]
        assert sorted(frame.sequence for frame in frames) == list(range(1, counted.frames + 1))
        assert sum(5 + frame.ByteSize() for frame in frames) == sum(counted.bytes.values())
