import json
import socket
import ssl

import pytest
from tests.chart.values import ON
from tests.cluster import closed
from tests.cluster.harness import eventually, run
from tests.cluster.witness import Witness
from tests.operator.trees import service_class, spec

from dasdec.model.topology import Topology
from dasdec.node.certificates import issue_all

SPEC = spec("cloud m0<cloud p0<m0 p1<m0 p2<cloud", leafCpu=170)
SPEC["serviceClasses"] = [service_class("low", 2), service_class("high", 3)]
TOPOLOGY = Topology.from_spec(SPEC)


@pytest.fixture(scope="module")
def release(install):
    return install({"tls": ON, "topology": {"spec": SPEC}})


@pytest.fixture
def credentials(release, tmp_path):
    return lambda holder: release.save_secret(f"dasdec-{holder}", tmp_path / holder)


@pytest.fixture
def grpcurl(release, tool):
    def call(datacenter, method, request, directory, anonymous=False):
        flags = ["-cacert", directory / "ca.crt", "-authority", "datacenter.dasdec", "-connect-timeout", "5"]
        if not anonymous:
            flags += ["-cert", directory / "tls.crt", "-key", directory / "tls.key"]
        return run(
            tool("grpcurl"), *flags, "-d", json.dumps(request), release.address(datacenter), f"dasdec.v1.{method}"
        )

    return call


def test_helm_test_passes(release):
    assert "Succeeded" in release.helm("test", "dasdec")


def test_a_caller_with_no_certificate_or_a_siblings_is_refused(release, credentials, grpcurl):
    admin, sibling = credentials("admin"), credentials("p1-tls")
    identity = release.get("edgetopology", "dasdec")["metadata"]["uid"]
    as_p0 = {"datacenter": "p0", "parent": "m0", "topology_identity": identity}
    assert '"p0"' in grpcurl("p0", "PlacementService/GetDatacenter", {}, admin)
    with pytest.raises(AssertionError, match="Code: PermissionDenied"):
        grpcurl("m0", "DatacenterService/Link", as_p0, sibling)
    with pytest.raises(AssertionError, match="Code: PermissionDenied"):
        grpcurl("p0", "PlacementService/Release", {"service": "alice"}, sibling)
    with pytest.raises(AssertionError, match="Code: PermissionDenied"):
        grpcurl("p0", "PlacementService/Drain", {}, credentials("client"))
    with pytest.raises(AssertionError, match="Failed to dial"):
        grpcurl("p0", "PlacementService/GetDatacenter", {}, admin, anonymous=True)


def test_an_upgrade_that_drops_the_values_opens_nothing(release, tool):
    before = release.pods()
    release.deploy(
        "upgrade", {"topology": {"spec": SPEC}}, "--set=operator.maxDatacenters=50", "--wait", "--timeout=5m"
    )
    release.wait_ready()
    assert closed.security(release) == closed.DEFAULT | {"plaintextPortForward": False}
    assert release.pods() == before
    with pytest.raises(AssertionError, match="Failed to dial"):
        run(tool("grpcurl"), "-plaintext", "-connect-timeout", "3", release.address("cloud"), "list")


def test_pods_deleted_under_traffic_lose_no_acknowledged_placement(release, credentials):
    witness = Witness(release, credentials("admin"))
    for index in range(9):
        witness.place(f"resident-{index}", f"p{index % 3}", ("low", "high")[index % 2])
    for index in range(4):
        witness.place(f"roamer-{index}", "p0", ("low", "high")[index % 2], resident=False)
    for name in ("p0", "m0", "cloud"):
        with witness.traffic(TOPOLOGY.poas):
            before = release.pods()[name]
            release.kubectl("delete", f"pod/dasdec-{name}-0", "--grace-period=1")
            eventually(lambda name=name, before=before: release.pods().get(name, before) != before)
            release.kubectl("wait", "--for=condition=Ready", f"pod/dasdec-{name}-0", "--timeout=4m")
    print(f"{witness.handovers} handovers")
    witness.check(TOPOLOGY)


def test_a_deleted_certificate_is_issued_anew_and_served_without_a_restart(release, credentials):
    admin, before = credentials("admin"), release.pods()
    witness = Witness(release, admin)
    witness.place("alice", "p2", "low")
    old = (credentials("cloud-tls") / "tls.crt").read_text()
    release.kubectl("delete", "secret/dasdec-cloud-tls")
    new = eventually(lambda: (credentials("cloud-tls") / "tls.crt").read_text())
    assert new != old
    eventually(lambda: served_certificate(release.address("cloud"), admin) == ssl.PEM_cert_to_DER_cert(new))
    assert release.pods() == before
    witness.check(TOPOLOGY)


def test_the_users_own_certificates_take_over_without_losing_state(release, credentials, tmp_path):
    witness = Witness(release, credentials("admin"))
    host = witness.place("alice", "p0", "low")
    release.deploy("upgrade", {"tls": ON | {"generate": False}, "topology": {"spec": SPEC}}, "--wait", "--timeout=5m")
    release.kubectl("delete", "secrets", "--selector", "dasdec.io/topology=dasdec")
    release.kubectl("annotate", "edgetopology/dasdec", "test/sync=now")
    assert "Secret dasdec-admin needs" in release.wait_for("MissingCertificate")

    own = tmp_path / "own"
    issue_all(own, "dasdec", TOPOLOGY.level)
    folders = {"admin": own / "admin"} | {f"{name}-tls": own / "datacenters" / name for name in TOPOLOGY.level}
    for holder, folder in folders.items():
        release.kubectl("create", "secret", "generic", f"dasdec-{holder}", f"--from-file={folder}")
    release.kubectl("annotate", "pods", "--all", "--overwrite", "test/sync=again")
    release.wait_ready()
    newcomer = Witness(release, own / "admin")
    newcomer.users = witness.users
    eventually(lambda: newcomer.hosts() == {"alice": host})
    newcomer.check(TOPOLOGY)


def served_certificate(address, directory):
    context = ssl.create_default_context(cafile=directory / "ca.crt")
    context.load_cert_chain(directory / "tls.crt", directory / "tls.key")
    context.set_alpn_protocols(["h2"])
    host, port = address.split(":")
    try:
        with context.wrap_socket(socket.create_connection((host, port), 5), server_hostname="datacenter.dasdec") as tls:
            return tls.getpeercert(binary_form=True)
    except OSError as error:  # the port-forward is starting again
        raise AssertionError(error) from None
