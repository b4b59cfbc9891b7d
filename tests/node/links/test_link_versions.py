"""Neighbours of different link versions refuse each other by name, and each goes on serving."""

import grpc
import pytest
from grpc import StatusCode
from tests.node.calls import hello, place
from tests.node.tree import eventually, failure

from dasdec.doctor.examination import examine
from dasdec.node.links import uplink
from dasdec.node.links.servicer import SERVICE
from dasdec.node.links.version import LINK_VERSION
from dasdec.v1 import datacenter_pb2 as wire
from dasdec.v1 import placement_pb2 as pb


async def reported(tree, name, caplog):
    """What that datacenter's status, log and doctor say of its refusals."""
    await eventually(tree[name].handshake.refusals)
    status = (await tree.placement(name).GetDatacenter(pb.GetDatacenterRequest())).datacenter
    logged = [record.fields for record in caplog.records if record.message == "link refused"]
    findings = (await examine(tree.addresses[name], None, 60)).report.findings
    return (
        [(refusal.neighbour, refusal.reason, refusal.detail) for refusal in status.link_refusals],
        [(fields["neighbour"], fields["error"]) for fields in logged if fields["datacenter"] == name],
        [(found.reason, found.message) for found in findings if found.datacenter == name],
    )


def naming(neighbour, detail):
    return [(neighbour, "version", detail)], [(neighbour, detail)], [("LinkVersionsDiffer", detail)]


@pytest.mark.parametrize(("forged", "older"), [(0, "west"), (LINK_VERSION + 1, "cloud")])
async def test_both_ends_name_the_older_and_serve_until_they_agree(plant, monkeypatch, caplog, forged, older):
    def forge(**fields):
        return wire.LinkRequest(**fields | ({"link_version": forged} if fields.get("datacenter") == "west" else {}))

    tree = plant()
    with monkeypatch.context() as patch:
        patch.setattr(uplink, "LinkRequest", forge)
        await tree.start()
        await eventually(lambda: len(tree["east"].links.sessions) == 3 and tree["w1"].links.sessions)
        versions = f"cloud has link version {LINK_VERSION} and west has link version {forged}"
        detail = f"{versions}, so they cannot link: upgrade {older}"
        assert await reported(tree, "cloud", caplog) == naming("west", detail)
        assert await reported(tree, "west", caplog) == naming("cloud", detail)
        assert "west" not in tree["cloud"].links.sessions
        assert (await tree.placement("w1").Place(place("cut", "w1"))).placement.datacenter == "west"
        assert (await tree.placement().Place(place("whole", "e1"))).placement.datacenter == "cloud"
        await tree.stop("west")
    await tree.start("west")
    await tree.check(cut=("w1", "any"), whole=("e1", "any"))
    assert tree["cloud"].handshake.refusals() == []


async def test_a_parent_that_knows_no_versions_finds_no_name_in_the_greeting_and_is_named(plant, caplog):
    async def link(greetings, context):
        greeting = wire.LinkRequest.FromString(await anext(greetings))
        assert 3 not in greeting.DESCRIPTOR.fields_by_number  # where such a parent looks for its name
        await context.abort(StatusCode.FAILED_PRECONDITION, "this is east, not ''")

    tree, parent = plant(), grpc.aio.server()
    methods = {"Link": grpc.stream_stream_rpc_method_handler(link)}
    parent.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, methods)])
    tree.addresses["east"] = f"127.0.0.1:{parent.add_insecure_port('127.0.0.1:0')}"
    await parent.start()
    try:
        await tree.start("e1")
        detail = f"east has link version 0 and e1 has link version {LINK_VERSION}, so they cannot link: upgrade east"
        assert await reported(tree, "e1", caplog) == naming("east", detail)
        assert (await tree.placement("e1").Place(place("u", "e1"))).placement.datacenter == "e1"
    finally:
        await parent.stop(None)


async def test_another_refusal_is_not_taken_for_a_difference_in_version(plant, caplog):
    tree = plant()
    await tree.start("west")
    await tree.start("e1", addresses={"east": tree.addresses["west"]})
    await tree.start("cloud")
    call = tree.control_plane("cloud").Link(iter([hello("e1", "cloud")]))
    assert await failure(call) == (StatusCode.FAILED_PRECONDITION, "'e1' is not a child of cloud")
    assert (await call.trailing_metadata())["dasdec-link-version"] == str(LINK_VERSION)
    await eventually(lambda: any("and reached west" in record.fields.get("error", "") for record in caplog.records))
    assert [refusal for server in tree.servers.values() for refusal in server.handshake.refusals()] == []
