"""Real datacenters of three owners, each of whom may sign whatever it likes."""

import asyncio
import re
import time
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from grpc import ChannelConnectivity, StatusCode
from tests.live.rig import dasdec
from tests.node.calls import hello, place, seek
from tests.node.security.owners import datacenter
from tests.node.tree import eventually, failure

from dasdec.client import CallError, Client
from dasdec.node import limits
from dasdec.node.certificates import issue_all
from dasdec.node.identity import admin_identity, client_identity
from dasdec.node.links.servicer import DatacenterServicer
from dasdec.node.security.authority import Authority
from dasdec.node.security.enrolment import SITES_FILE
from dasdec.node.security.signers import vouched_until
from dasdec.replay import remote_access
from dasdec.replay.inspection import inspect
from dasdec.v1 import datacenter_pb2 as wire
from dasdec.v1 import placement_pb2 as pb

DENIED = StatusCode.PERMISSION_DENIED


async def test_sites_that_swap_public_certificates_while_they_run_form_one_tree(owners):
    tree = owners.tree
    await tree.start()
    await owners.logged("east", "site core is not enrolled here")
    owners.enrol("core", at="north")
    await owners.logged("east", "site core may not have enrolled site north")
    assert not tree["cloud"].links.sessions

    owners.enrol_all()
    await tree.settled()
    client = tree.placement("cloud", owners.credentials("core", "client"))
    assert (await client.Place(place("u", "e1"))).placement.datacenter == "cloud"
    await tree.check(u=("e1", "any"))


async def test_sites_may_share_one_authority(owners, tmp_path):
    authority = issue_all(tmp_path, "default", owners.tree.topology.level, force=True)
    await owners.tree.start()
    await owners.tree.settled()
    admin = owners.tree.placement("cloud", authority.issue(admin_identity("ann")))
    assert (await admin.Drain(pb.DrainRequest(datacenter="e1"))).datacenter.draining


@pytest.mark.parametrize("signer", ["south", "core"])
async def test_no_other_site_can_speak_for_a_child(joined, signer):
    forged = joined.mint(signer, datacenter("east"))
    for rpc, request in (("Link", hello("east", "cloud", "default")), ("Sfs", wire.SfsRequest(seeks=[seek("u")]))):
        assert await joined.tree.refusal("cloud", rpc, request, forged) is DENIED
    assert not joined.link_failures()


async def test_a_site_that_runs_anothers_datacenter_is_refused_and_both_ends_say_why(owners):
    owners.enrol_all()
    forged = owners.authority("south").issue(datacenter("east"))
    forged.write(owners["north"].path / "datacenters/east")
    await owners.tree.start("cloud", "east")
    for end in ("cloud", "east"):
        await owners.logged(end, "cloud has east at site north, and the caller's certificate is signed by site south")
    assert not owners.tree["cloud"].links.sessions


async def test_a_parent_cannot_pose_as_a_datacenter_of_its_childs_site(joined):
    assert await joined.tree.refusal("east", "Link", hello("e1"), joined.mint("core", datacenter("e1"))) is DENIED
    assert not joined.link_failures()


@pytest.mark.parametrize("signer", ["south", "north"])
async def test_no_other_site_can_pose_as_the_parent(owners, signer):
    owners.enrol_all()
    owners.enrol("south", at="north")
    forged = owners.mint(signer, datacenter("cloud"))
    forged.write(owners["core"].path / "datacenters/cloud")
    await owners.tree.start("cloud", "east")
    await owners.logged("east", "is not signed by the authority that is enrolled here for site core")
    assert not owners.tree["east"].links.sessions
    assert (await failure(owners.tree.placement("east", forged).Place(place("u", "e1"))))[0] is DENIED


@pytest.mark.parametrize("role", [client_identity, admin_identity])
@pytest.mark.parametrize(("signer", "target"), [("north", "cloud"), ("core", "east")])
async def test_another_sites_clients_and_admins_are_not_obeyed(joined, role, signer, target):
    stub = joined.tree.placement(target, joined.mint(signer, role("eve")))
    code, message = await failure(stub.Place(place("u", "e1")))
    assert (code, f"signed by site {signer}" in message) == (DENIED, True)
    assert (await failure(stub.Drain(pb.DrainRequest())))[0] is DENIED
    await joined.tree.check()


async def test_the_site_above_administers_only_while_it_is_granted_that(joined):
    admin = joined.tree.placement("cloud", joined.credentials("core", "admin"))
    posing = joined.tree.placement("east", joined.mint("core", datacenter("cloud")))

    async def listed():
        pages = [page async for page in admin.ListDatacenters(pb.ListDatacentersRequest())]
        return {each.name for page in pages for each in page.datacenters}

    async def is_refused():
        for call in (admin.Drain(pb.DrainRequest(datacenter="e1")), posing.GetDatacenter(pb.GetDatacenterRequest())):
            code, message = await failure(call)
            assert (code, "site core may not administer east" in message) == (DENIED, True)
        assert await listed() == {"cloud"}

    await is_refused()
    joined.enrol("core", at="north", admin=True)
    await joined.taken_up()
    assert await listed() == {"cloud", "east", "e1", "e2"}
    joined.enrol("core", at="north", admin=False)
    await eventually(lambda: joined.tree["cloud"].metrics.link_failures["east"])
    await joined.tree.settled()
    await is_refused()


async def test_a_site_that_shares_no_status_is_not_shown_as_down_nor_audited_as_empty(joined):
    joined.enrol("core", at="south", admin=True)
    await joined.taken_up()
    target, admin = joined.tree.addresses["cloud"], joined["core"].path / "admin"
    shown = await asyncio.to_thread(dasdec, "status", "--target", target, "--tls-dir", admin)
    assert re.search(r"east +linked; its site does not share its status\n.*west", shown.stdout)
    async with Client(target, tls_dir=admin) as client:
        for audit in (remote_access(client, joined.tree.topology), inspect(client, joined.tree.topology, {})):
            with pytest.raises(CallError, match="cannot read east: its site must enrol"):
                await audit


async def test_a_revoked_site_loses_its_open_link_and_is_refused_until_it_is_enrolled_again(joined):
    tree = joined.tree
    await tree.placement("e1", joined.credentials("north", "client")).Place(place("u", "e1", "mid"))
    joined["core"].revoke("north")
    for end in ("cloud", "east"):
        await joined.logged(end, "east is at site north, which cloud has revoked")
    assert (
        await tree.refusal("cloud", "Link", hello("east", "cloud"), joined.mint("north", datacenter("east"))) is DENIED
    )
    assert set(tree["cloud"].links.sessions) == {"west"}
    assert not tree["cloud"].metrics.link_failures["west"]

    joined.enrol("north", at="core")
    await tree.check(u=("e1", "mid"))
    assert not tree["cloud"].access.refusals


async def test_a_revoked_site_leaves_no_disagreement_in_the_status(joined):
    joined["core"].revoke("north")
    await joined.taken_up()
    for site, code in (("north", DENIED), ("south", StatusCode.FAILED_PRECONDITION)):
        unlisted = joined.mint(site, datacenter(f"{site}-9"))
        assert await joined.tree.refusal("cloud", "Link", hello(f"{site}-9", "cloud"), unlisted) is code
    admin = joined.tree.placement("cloud", joined.credentials("core", "admin"))
    status = (await admin.GetDatacenter(pb.GetDatacenterRequest())).datacenter
    assert [refusal.neighbour for refusal in status.link_refusals] == ["south-9"]


async def test_a_site_revokes_the_one_above_it_and_the_calls_that_it_has_open(joined):
    tree = joined.tree
    watch = tree.placement("east", joined.mint("core", datacenter("cloud"))).Watch(pb.WatchRequest())
    updates = aiter(watch)
    await anext(updates)
    joined["north"].revoke("core")
    assert await failure(updates) == (DENIED, "cloud is at site core, which east has revoked")
    await eventually(lambda: "east" not in tree["cloud"].links.sessions)
    assert set(tree["east"].links.sessions) == {"e1", "e2"}


async def test_a_parent_that_is_revoked_before_it_answers_is_not_linked(owners, monkeypatch):
    greet, greeted, revoked = DatacenterServicer._greet, asyncio.Event(), asyncio.Event()

    async def greet_slowly(self, context):
        greeted.set()
        await revoked.wait()
        return await greet(self, context)

    monkeypatch.setattr(DatacenterServicer, "_greet", greet_slowly)
    owners.enrol_all()
    await owners.tree.start("cloud", "east")
    await eventually(greeted.is_set)
    owners["north"].revoke("core")
    await owners.taken_up()
    revoked.set()
    await owners.logged("east", "site core is revoked")
    assert not owners.tree["east"].links.sessions


@pytest.mark.parametrize(
    ("site", "name", "said"), [("north", "east", "of east expired on"), ("core", "cloud", "of cloud or its authority")]
)
async def test_an_expired_certificate_is_named_and_its_renewal_needs_no_restart(owners, site, name, said):
    owners.enrol_all()
    owners.authority(site).issue(datacenter(name), days=-0.01).write(owners[site].path / "datacenters" / name)
    await owners.tree.start("cloud", "east")
    await owners.logged("east", said)
    owners.issue(site)
    await eventually(lambda: owners.tree["east"].links.sessions)


async def test_each_certificates_end_is_a_metric_until_its_site_is_revoked(joined):
    joined["core"].revoke("south")
    await joined.taken_up()
    days_left = {
        (labels["certificate"], labels["site"]): round((value - time.time()) / 86400)
        for name, labels, value in joined.tree["cloud"].tls.readings()
        if name == "certificate_expiry_timestamp_seconds"
    }
    assert days_left == {("datacenter", ""): 365, ("authority", ""): 3650, ("site", "north"): 3650}


async def test_a_connection_gains_nothing_when_its_site_is_forgotten(joined):
    stub = joined.tree.placement("cloud", joined.mint("north", admin_identity("eve")))
    assert (await failure(stub.Drain(pb.DrainRequest())))[0] is DENIED
    (joined["core"].path / "datacenters/cloud" / SITES_FILE).unlink()
    await eventually(lambda: not joined.tree["cloud"].links.sessions)
    code, message = await failure(stub.Drain(pb.DrainRequest()))
    assert (code, "no authority that is trusted now" in message) == (DENIED, True)


async def test_a_broken_key_does_not_hold_up_a_revocation_nor_does_a_broken_list_undo_one(joined):
    cloud = joined["core"].path / "datacenters/cloud"
    (cloud / "tls.key").write_text("junk")
    joined["core"].revoke("north")
    await eventually(lambda: "east" not in joined.tree["cloud"].links.sessions)
    (cloud / SITES_FILE).write_text("[")
    await joined.logged("cloud", "must be a JSON object")
    assert joined.tree["cloud"].tls.trust.is_revoked("north")
    assert set(joined.tree["cloud"].links.sessions) == {"west"}


@pytest.mark.parametrize("site", ["north", "core"])
async def test_a_site_changes_its_authority_with_no_restart(joined, site):
    tree, old = joined.tree, joined.mint(site, client_identity("ann"))
    await tree.placement("cloud", joined.credentials("core", "client")).Place(place("u", "e1"))
    assert joined.issue(site, step="new") == []
    joined.enrol_all()
    await joined.taken_up()
    assert not joined.link_failures()

    assert joined.issue(site, step="switch")
    await joined.taken_up()
    assert not joined.link_failures()

    joined.issue(site, step="retire")
    joined.enrol_all()
    await joined.taken_up()
    await eventually(joined.link_failures)
    await tree.check(u=("e1", "any"))
    top = {"north": "east", "core": "cloud"}[site]
    outdated = tree.placement(top, old._replace(ca=joined[site].public()))
    assert (await failure(outdated.Get(pb.GetRequest(service="u"))))[0] is StatusCode.UNAVAILABLE


def sign(name, key, issuer, signer, is_authority):
    now, subject = datetime.now(UTC), x509.Name.from_rfc4514_string(f"CN={name}")
    return (
        x509.CertificateBuilder(issuer or subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=None), critical=True)
        .sign(signer, hashes.SHA256())
    )


def pem(certificate):
    return certificate.public_bytes(serialization.Encoding.PEM)


def chain(is_authority):
    """A root's certificate, and an authority that issues under the certificate that the root gave it."""
    root_key, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    root = sign("root", root_key, None, root_key, is_authority=True)
    return pem(root), Authority(sign("between", key, root.subject, root_key, is_authority), key)


async def test_a_site_may_issue_through_an_intermediate(owners):
    root, between = chain(is_authority=True)
    owners.enrol_all()
    owners["core"].enrol("north", root)
    own = between.issue(datacenter("east"))
    own._replace(ca=root, certificate=own.certificate + own.ca).write(owners["north"].path / "datacenters/east")
    await owners.tree.start("cloud", "east")
    await eventually(lambda: "east" in owners.tree["cloud"].links.sessions)


@pytest.mark.parametrize("is_authority", [True, False])
def test_only_an_authority_counts_as_a_step_in_a_chain(is_authority):
    root, between = chain(is_authority)
    admin = between.issue(admin_identity("eve"))
    assert bool(vouched_until(root, admin.certificate, between.certificate_pem)) is is_authority


async def test_a_tunnel_is_dialled_with_the_certificates_of_today_though_its_link_is_older(owners, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_CONNECTION_S", 1)  # the least that gRPC takes
    tree = owners.tree
    owners.enrol_all()
    await tree.start("cloud", "east")
    await tree["east"].links.wait_until_up("cloud")
    await eventually(lambda: tree["east"]._bulk_channel._session)
    await tree["east"].tunnels.check("cloud")
    first = tree["east"]._bulk_channel._channel._newest
    for step in ("new", "switch"):
        owners.issue("core", step=step)
        owners.enrol_all()
        await owners.taken_up()
    await eventually(lambda: first.get_state() is ChannelConnectivity.IDLE)
    await tree["east"].tunnels.check("cloud")
    await tree["cloud"].tunnels.check("east")
    assert not owners.link_failures()
