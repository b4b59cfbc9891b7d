"""A child's second connection to its parent, through renewals of its certificate."""

import grpc
import psutil
from tests.node.tree import eventually

from dasdec.node import limits
from dasdec.node.certificates import issue_all
from dasdec.node.identity import datacenter_identity
from dasdec.node.links.servicer import SESSION_KEY
from dasdec.node.tunnel.tunnels import OPEN
from dasdec.v1.tunnel_pb2 import OpenRequest, OpenResponse


async def test_the_connection_of_an_earlier_certificate_lasts_just_as_long_as_its_calls(plant, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TLS_POLL_S", 0.02)
    monkeypatch.setattr(limits, "IDLE_CONNECTION_S", 3600)
    authority, tree = issue_all(tmp_path, "default", ["east", "e1"]), plant(tls_dir=tmp_path)
    await tree.start("east", "e1")
    child = tree["e1"]
    bulk = child._bulk_channel
    await eventually(lambda: bulk._session)

    def connections():
        return sum(each.raddr[1:] == (tree["east"].port,) for each in psutil.Process().net_connections("tcp"))

    async def renew_and_call():
        before = child.tls.trust
        authority.issue(datacenter_identity("default", "e1")).write(tmp_path / "datacenters" / "e1")
        await eventually(lambda: child.tls.trust != before)
        await child.tunnels.check("east")

    lasting = bulk.call(OPEN, ((SESSION_KEY, bulk._session),))
    await lasting.initial_metadata()
    for _ in range(4):
        await renew_and_call()
    await eventually(lambda: connections() == 3)  # the link's, the first certificate's and the newest's

    await lasting.write(OpenRequest(host="east").SerializeToString())
    assert not OpenResponse.FromString(await lasting.read()).refusal
    await lasting.done_writing()
    assert await lasting.read() is grpc.aio.EOF
    del lasting  # gRPC keeps a connection for as long as anything refers to one of its calls
    await eventually(lambda: connections() == 2)
    assert len(bulk._channel._open_calls) == 1
    assert not child.metrics.link_failures
