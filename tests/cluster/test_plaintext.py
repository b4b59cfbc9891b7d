"""An install that turns TLS off, and then an upgrade that leaves that value out."""

import pytest
from tests.cluster import closed
from tests.cluster.harness import eventually
from tests.cluster.witness import Witness
from tests.operator.trees import service_class, spec

from dasdec.model.topology import Topology

SPEC = spec("cloud p0<cloud", leafCpu=170, serviceClasses=[service_class("high", 2)])
VALUES = {"topology": {"spec": SPEC}}


@pytest.fixture(scope="module")
def release(install):
    release = install(VALUES | {"tls": {"enabled": False}})
    release.wait_ready()
    return release


def test_any_pod_is_served_and_the_operator_may_not_read_secrets(release, image):
    assert "Succeeded" in release.helm("test", "dasdec")
    assert "/dasdec.v1.PlacementService/GetDatacenter" in closed.calls_served_to_a_stranger(release, image)
    Witness(release).call(lambda client: client.drain("cloud", cancel=True))  # the stranger has called Drain too
    account = f"--as=system:serviceaccount:{release.namespace}:dasdec-operator"
    with pytest.raises(AssertionError, match="\nno\n"):
        release.kubectl("auth", "can-i", "get", "secrets", account)


def test_an_upgrade_without_the_value_closes_it_and_keeps_its_users(release, image):
    witness = Witness(release)
    assert witness.place("alice", "p0", "high") == "cloud"
    before = release.pods()
    release.deploy("upgrade", VALUES, "--wait", "--timeout=5m")
    eventually(lambda: len(set(release.pods().values()) - set(before.values())) == len(before))
    release.wait_ready()
    eventually(lambda: witness.hosts() == {"alice": "cloud"})
    assert closed.security(release) == closed.DEFAULT
    assert closed.calls_served_to_a_stranger(release, image) == set()
    witness.check(Topology.from_spec(SPEC))
