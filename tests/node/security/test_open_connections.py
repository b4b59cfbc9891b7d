"""A connection outlasts the certificate and the authority that opened it, and its rights do not."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
import time_machine
from grpc import StatusCode
from tests.node.calls import place
from tests.node.security.owners import datacenter
from tests.node.tree import eventually, failure

from dasdec.node.identity import admin_identity
from dasdec.node.security.authority import Authority
from dasdec.node.security.credentials import Credentials
from dasdec.node.security.folder import SiteFolder
from dasdec.v1 import placement_pb2 as pb

DENIED = StatusCode.PERMISSION_DENIED


@pytest.fixture
def site(tmp_path):
    site = SiteFolder(tmp_path / "tls")
    site.issue("default", ["cloud", "east", "e1"])
    return site


@pytest.fixture
def tree(plant, site):
    return plant(tls_dir=site.path)


def authority_of(site):
    return Authority.load(*((site.path / "authority" / name).read_bytes() for name in ("ca.crt", "ca.key")))


async def take_up(tree, site):
    def on_disk(name):
        folder = site.path / "datacenters" / name
        return Credentials(*((folder / file).read_bytes() for file in ("ca.crt", "tls.crt", "tls.key")))

    await eventually(lambda: all(tree[name].tls.trust.credentials == on_disk(name) for name in tree.servers))


def days_later(days):
    return time_machine.travel(datetime.now(UTC) + timedelta(days=days))


async def open_streams(stub):
    watch, execute = stub.Watch(pb.WatchRequest()), stub.Execute()
    await asyncio.gather(watch.initial_metadata(), execute.initial_metadata())
    return watch, execute


async def assert_shut_out(stub, streams, words):
    for call in (stub.Get(pb.GetRequest(service="u")), stub.Release(pb.ReleaseRequest(service="u")), *streams):
        code, message = await failure(call)
        assert (code, words in message) == (DENIED, True), message


async def test_a_retired_authority_lets_nobody_in_on_a_connection_that_is_open(tree, site):
    await tree.start("e1")
    old = tree.placement("e1", authority_of(site).issue(admin_identity("eve")))
    await old.Place(place("u", "e1", "low"))
    streams = await open_streams(old)
    for step in ("new", "switch"):
        site.issue("default", ["e1"], step=step)
        await take_up(tree, site)
        await old.Get(pb.GetRequest(service="u"))
    new = tree.placement("e1", authority_of(site).issue(admin_identity("ann"))._replace(ca=site.public()))
    kept = await open_streams(new)

    site.issue("default", ["e1"], step="retire")
    await take_up(tree, site)
    await assert_shut_out(old, streams, "no authority that is trusted now")
    assert (await new.Get(pb.GetRequest(service="u"))).placement.datacenter == "e1"
    assert not any(stream.done() for stream in kept)


async def test_a_certificate_that_expires_ends_its_streams_and_no_others(tree, site):
    await tree.start("e1")
    stubs = [tree.placement("e1", authority_of(site).issue(admin_identity("ann"), days)) for days in (1, 3)]
    await stubs[0].Place(place("u", "e1", "low"))
    streams = [await open_streams(stub) for stub in stubs]
    with days_later(2):
        await assert_shut_out(stubs[0], streams[0], "expired at")
        assert (await stubs[1].Get(pb.GetRequest(service="u"))).placement.datacenter == "e1"
    with days_later(4):
        assert [(await failure(stream))[0] for stream in streams[1]] == [DENIED, DENIED]


@pytest.mark.parametrize("holder", ["east", "cloud"])
async def test_a_link_outlasts_a_renewal_and_is_made_anew_when_its_certificate_expires(tree, site, holder):
    folder, authority = site.path / "datacenters" / holder, authority_of(site)
    authority.issue(datacenter(holder), days=1).write(folder)
    await tree.start("cloud", "east")
    await tree["cloud"].links.wait_until_up("east")
    await eventually(lambda: tree["east"]._bulk_channel._session)
    await tree["east"].tunnels.check("cloud")
    first = tree["cloud"].links.sessions["east"]
    authority.issue(datacenter(holder)).write(folder)
    await take_up(tree, site)
    assert not first.reason
    with days_later(2):
        await eventually(lambda: tree["cloud"].links.sessions.get("east", first) is not first)
        await tree["cloud"].tunnels.check("east")
