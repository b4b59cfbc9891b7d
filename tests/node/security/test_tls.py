import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from tests.node.calls import greet, hello, place, seek
from tests.node.tree import SPEC, eventually, failure

from dasdec.model.errors import InputError
from dasdec.node import limits
from dasdec.node.certificates import Authority, issue_all
from dasdec.node.identity import admin_identity, client_identity, datacenter_identity
from dasdec.v1 import datacenter_pb2 as wire
from dasdec.v1 import placement_pb2 as pb

NAMES = [entry["name"] for entry in SPEC["datacenters"]]


def datacenter(name):
    return datacenter_identity("default", name)


@pytest.fixture
def authority(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TLS_POLL_S", 0.02)
    return issue_all(tmp_path, "default", NAMES)


@pytest.fixture
async def tree(plant, authority, tmp_path):
    tree = plant(tls_dir=tmp_path, health_listen="127.0.0.1:0")
    await tree.start()
    await tree.settled()
    return tree


async def test_a_client_places_and_only_an_admin_drains(tree, authority):
    client, admin = (
        tree.placement("cloud", authority.issue(role("ann"))) for role in (client_identity, admin_identity)
    )
    assert (await client.Place(place("u", "e1", "mid"))).placement.datacenter == "east"
    for call in (client.Drain(pb.DrainRequest()), client.GetDatacenter(pb.GetDatacenterRequest())):
        code, message = await failure(call)
        assert (code, "names ann.client.dasdec" in message) == (StatusCode.PERMISSION_DENIED, True)
    assert (await admin.Drain(pb.DrainRequest(datacenter="east"))).datacenter.draining
    await tree.check(u=("e1", "mid"))


async def test_a_caller_without_a_good_certificate_does_not_connect(tree, authority):
    good = authority.issue(admin_identity("ann"))
    foreign = Authority.create().issue(admin_identity("ann"))._replace(ca=good.ca)
    expired = authority.issue(admin_identity("ann"), days=-0.01)
    for credentials in (None, good._replace(certificate=None, key=None), foreign, expired):
        code, _ = await failure(tree.placement("cloud", credentials).Place(place("u", "e1")))
        assert code is StatusCode.UNAVAILABLE
    await tree.check()


@pytest.mark.parametrize(
    "identity",
    [
        datacenter("west"),
        datacenter("e2"),
        datacenter_identity("other", "e1"),
        admin_identity("e1"),
        datacenter("cloud"),
    ],
)
async def test_only_the_child_itself_may_speak_for_a_child(tree, authority, identity):
    for rpc, request in (("Link", hello("e1")), ("Sfs", wire.SfsRequest(seeks=[seek("u")]))):
        assert await tree.refusal("east", rpc, request, authority.issue(identity)) is StatusCode.PERMISSION_DENIED
    assert not tree["east"].metrics.link_failures


async def test_a_sibling_cannot_join_a_session_whose_name_it_knows(tree, authority):
    await tree.stop("e1")
    _link, session = await greet(tree.control_plane("east", authority.issue(datacenter("e1"))))
    call = tree.control_plane("east", authority.issue(datacenter("e2"))).Ack(iter([]), metadata=session)
    assert (await failure(call))[0] is StatusCode.PERMISSION_DENIED
    assert "e1" in tree["east"].links.sessions


@pytest.mark.parametrize("name", ["west", "e1"])
async def test_of_datacenters_only_the_parent_may_make_a_users_calls(tree, authority, name):
    call = tree.placement("east", authority.issue(datacenter(name))).Place(place("u", "e1"))
    assert (await failure(call))[0] is StatusCode.PERMISSION_DENIED


async def test_a_child_does_not_link_to_a_parent_with_anothers_certificate(tree, authority, tmp_path, caplog):
    await tree.stop("west", "w1")
    authority.issue(datacenter("east")).write(tmp_path / "datacenters" / "west")
    await tree.start("west")
    caplog.clear()
    await tree.start("w1")
    await eventually(lambda: "cannot reach the parent" in caplog.messages)
    assert not tree["w1"].links.sessions


async def test_the_health_port_needs_no_certificate(tree):
    tree.addresses["probe"] = f"127.0.0.1:{tree['e1'].health_port}"
    answer = await health_pb2_grpc.HealthStub(tree.channel("probe")).Check(health_pb2.HealthCheckRequest())
    assert answer.status == answer.SERVING
    assert (await failure(tree.placement("probe").Get(pb.GetRequest(service="u"))))[0] is StatusCode.UNIMPLEMENTED


async def test_a_new_authority_takes_over_with_no_restart_and_no_loss(tree, authority, tmp_path, caplog):
    caplog.set_level("INFO", "dasdec.node")
    old, new = authority, Authority.create()
    both = old.certificate_pem + new.certificate_pem
    await tree.placement("cloud", old.issue(client_identity("ann"))).Place(place("u", "e1"))

    async def roll_out(issuer, trusted):
        caplog.clear()
        for name in NAMES:
            issuer.issue(datacenter(name))._replace(ca=trusted).write(tmp_path / "datacenters" / name)
        await eventually(lambda: caplog.messages.count("certificate reloaded") == len(NAMES))

    await roll_out(old, both)
    await roll_out(new, both)
    assert not any(server.metrics.link_failures for server in tree.servers.values())
    await roll_out(new, new.certificate_pem)
    await tree.check(u=("e1", "any"))
    assert all(server.metrics.link_failures for server in tree.servers.values())

    get = pb.GetRequest(service="u", poa="e1")
    assert (await tree.placement("cloud", new.issue(client_identity("ann"))).Get(get)).placement.datacenter == "cloud"
    outdated = old.issue(client_identity("ann"))._replace(ca=both)
    assert (await failure(tree.placement("cloud", outdated).Get(get)))[0] is StatusCode.UNAVAILABLE


async def test_a_half_written_rotation_is_not_taken_up(tree, authority, tmp_path, caplog):
    (tmp_path / "datacenters/cloud/tls.key").write_bytes(authority.issue(datacenter("cloud")).key)
    await eventually(lambda: "keeping the old certificate" in caplog.messages)
    client = tree.placement("cloud", authority.issue(client_identity("ann")))
    assert (await client.Place(place("u", "e1"))).placement.datacenter == "cloud"


@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [("ca.crt", b"", "holds no PEM"), ("tls.key", b"junk", "its unencrypted key"), ("tls.crt", None, "cannot read")],
)
async def test_bad_files_are_named_at_the_start(plant, authority, tmp_path, name, content, complaint):
    path = tmp_path / "datacenters/e1" / name
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(InputError, match=complaint):
        await plant(tls_dir=tmp_path).start("e1")


def test_an_authority_is_loaded_only_with_its_own_key(authority):
    assert Authority.load(authority.certificate_pem, authority.key_pem).certificate_pem == authority.certificate_pem
    with pytest.raises(InputError, match="does not belong"):
        Authority.load(authority.certificate_pem, Authority.create().key_pem)
