"""What outlives a release, and what its workloads may ask for. In order, since each test takes over the last's tree."""

import json

import pytest
from tests.cluster.harness import eventually
from tests.cluster.witness import Witness
from tests.operator.trees import service_class, spec

SPEC = spec("cloud p0<cloud", leafCpu=170, serviceClasses=[service_class("low", 1), service_class("high", 2)])
VALUES = {"topology": {"spec": SPEC}, "workloads": {"enabled": True}}
HOSTS = {"alice": "cloud", "bob": "p0"}
KEPT = {"persistentvolumeclaim/dasdec-cloud", "persistentvolumeclaim/dasdec-p0", "secret/dasdec-ca"}
SELECTOR = "dasdec.io/topology=dasdec"
WAIT = "--wait", "--timeout=5m"


@pytest.fixture(scope="module")
def release(install):
    release = install(VALUES)
    release.wait_ready()
    witness = Witness(release)
    witness.place("alice", "p0", "high")
    witness.place("bob", "p0", "low")
    assert witness.hosts() == HOSTS
    return release


def parts(release):
    kinds = "pods,statefulsets,services,configmaps,secrets,persistentvolumeclaims"
    return set(release.kubectl("get", kinds, "--selector", SELECTOR, "--output", "name").split())


def authority(release):
    return release.get("secret", "dasdec-ca")["data"]


def assert_hosts(release, hosts):
    release.wait_ready()
    witness = Witness(release)
    eventually(lambda: witness.hosts() == hosts)


def test_a_privileged_template_is_refused_until_the_chart_allows_it(release):
    container = {"name": "app", "image": "app", "securityContext": {"privileged": True}}
    app = service_class("app", 1, workload={"template": {"spec": {"containers": [container]}}})
    values = VALUES | {"topology": {"spec": SPEC | {"serviceClasses": [*SPEC["serviceClasses"], app]}}}
    field = "spec.containers.securityContext.privileged"
    release.deploy("upgrade", values)
    assert f"{field!r} in the chart value workloads.allow.fields" in release.wait_for("WorkloadForbidden")
    assert "privileged" not in json.dumps(release.get("configmap", "dasdec-p0"))

    release.deploy("upgrade", values | {"workloads": {"enabled": True, "allow": {"fields": [field]}}})
    release.wait_for("Accepted", "Accepted")


def test_a_reinstall_straight_after_an_uninstall_has_the_users_and_the_authority(release):
    before = authority(release)
    release.close_forwards()
    release.helm("uninstall", "dasdec", *WAIT)
    release.deploy("install", VALUES, *WAIT)
    assert_hosts(release, HOSTS)
    assert authority(release) == before


def test_they_also_outlive_turning_the_charts_topology_off(release):
    before = authority(release)
    release.close_forwards()
    release.deploy("upgrade", VALUES | {"topology": {"create": False}})
    eventually(lambda: parts(release) == KEPT)
    release.deploy("upgrade", VALUES, *WAIT)
    assert_hosts(release, HOSTS)
    assert authority(release) == before


def test_the_command_in_the_notes_removes_them(release):
    before = authority(release)
    [command] = [line for line in release.helm("get", "notes", "dasdec").splitlines() if " delete " in line]
    release.close_forwards()
    release.helm("uninstall", "dasdec", *WAIT)
    eventually(lambda: parts(release) == KEPT)
    release.kubectl(*command.split()[1:])
    assert parts(release) == set()
    release.deploy("install", VALUES, *WAIT)
    assert_hosts(release, {})
    assert authority(release) != before
