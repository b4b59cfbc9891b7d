"""Addresses that lead to the wrong datacenter, and addresses to listen on."""

import asyncio
import errno
import socket

import pytest
from grpc import StatusCode
from tests.node.tree import eventually, failure

from dasdec.model.errors import InputError
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.relay.listener import Listener
from dasdec.node.rpc import transport
from dasdec.v1 import placement_pb2 as pb


@pytest.fixture
def bare(plant):
    return plant()


@pytest.mark.parametrize("reached", ["east", "cloud", "e2"], ids=["itself", "its parent", "another child"])
async def test_a_wrong_address_for_an_older_child_is_an_error_that_names_both_ends(bare, reached, caplog, monkeypatch):
    monkeypatch.setattr(Downlinks, "on_link", lambda *_: None)  # as if no child would listen
    monkeypatch.setattr(Listener, "run", lambda *_: asyncio.Event().wait())
    await bare.start()
    await bare.settled()
    address = bare.addresses["e1"] = bare.addresses[reached]
    complaint = f"east dialled e1 at {address}, and reached {reached}"

    stub = bare.placement()
    for call in (
        lambda: stub.Drain(pb.DrainRequest(datacenter="e1")),
        lambda: stub.GetDatacenter(pb.GetDatacenterRequest(datacenter="e1")),
    ):
        code, message = await failure(call())
        assert (code, complaint in message) == (StatusCode.UNAVAILABLE, True), message
    pages = [page async for page in stub.ListDatacenters(pb.ListDatacentersRequest())]
    assert [name for page in pages for name in page.unreachable] == ["e1"]
    assert [record.fields["error"] for record in caplog.records if "meant for" in record.message] == [complaint]
    await bare.check()


@pytest.mark.parametrize(
    ("parent", "identity", "reached"), [("west", "test", "west"), ("east", "other", "east of another topology")]
)
async def test_a_child_that_dials_the_wrong_parent_says_whom_it_reached(bare, caplog, parent, identity, reached):
    await bare.start(parent, identity=identity)
    await bare.start("e1", addresses={"east": bare.addresses[parent]})
    complaint = f"e1 dialled east at {bare.addresses[parent]}, and reached {reached}"

    def complaints():
        return [record.fields.get("error", "") for record in caplog.records if record.fields["datacenter"] == "e1"]

    await eventually(lambda: any(complaint in logged for logged in complaints()))
    assert not bare["e1"].links.sessions


async def test_listening_on_every_address_needs_no_ipv6(monkeypatch):
    class WithoutIpv6(socket.socket):
        def __init__(self, family=socket.AF_INET, *arguments, **options):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")
            super().__init__(family, *arguments, **options)

    monkeypatch.setattr(socket, "socket", WithoutIpv6)
    server, port = transport.listen("[::]:0", None)
    assert port
    await server.stop(None)
    with pytest.raises(InputError, match="address family not supported"):
        transport.listen("[::1]:0", None)
