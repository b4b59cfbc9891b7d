"""Addresses that lead to the wrong datacenter, and addresses to listen on."""

import errno
import socket

import pytest
from tests.node.tree import eventually

from dasdec.model.errors import InputError
from dasdec.node.rpc import transport


@pytest.fixture
def bare(plant):
    return plant()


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
