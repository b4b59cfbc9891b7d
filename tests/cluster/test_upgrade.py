"""The previous release's chart and image are upgraded to these. Then a reinstall finds the store that they left."""

import json
import os

import pytest
import yaml
from tests.chart.values import CHART
from tests.cluster import closed
from tests.cluster.harness import eventually
from tests.cluster.witness import Witness
from tests.compatibility.releases import PREVIOUS, install
from tests.operator.trees import service_class, spec
from tests.workloads.rig import COUNTER

from dasdec.client import State
from dasdec.model.pod_names import HOST_LABEL
from dasdec.model.topology import Topology


def counter_class():
    """The sample, which may be one level up. It runs on the released image before and after."""
    (counter,) = yaml.safe_load((COUNTER / "values.yaml").read_text())["topology"]["spec"]["serviceClasses"]
    counter["workload"]["template"]["spec"]["containers"][0]["image"] = "dasdec:released"
    return counter


# hostGrace has its default, which the operator's upgrade must end within.
# Installed today, `grafana` would get a spare name, as the chart keeps the usual one for itself.
SPEC = spec(
    "cloud p0<cloud grafana<cloud",
    leafCpu=170,
    serviceClasses=[service_class("low", 1), service_class("high", 2), counter_class()],
)
VALUES = {"topology": {"spec": SPEC}, "workloads": {"enabled": True}}
ADD_ONE = """
import json, sys, urllib.request
print(json.load(urllib.request.urlopen(f"http://{sys.argv[1]}/", b""))["count"])
"""
READ_STORE = """
import sqlite3
store = sqlite3.connect("file:/var/lib/dasdec/state.db?immutable=1", uri=True)
print(*store.execute("SELECT identity FROM owner"), *store.execute("SELECT key FROM rows"))
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The released source, from this clone's history."""
    if os.environ.get("DASDEC_TEST_IMAGE"):
        pytest.skip("the released image cannot be loaded into a cluster that is neither kind nor minikube")
    return install(tmp_path_factory.mktemp("released"), PREVIOUS).folder


def apply_crd(release, chart):
    release.kubectl("apply", "--server-side", "--force-conflicts", "--filename", chart / "crds")


@pytest.fixture(scope="module")
def release(released, namespaces, build_image):
    namespace = namespaces()
    build_image("dasdec:released", released)
    apply_crd(namespace, released / "helm/dasdec")
    namespace.kubectl("create", "configmap", "counter", f"--from-file={released / 'k8s/counter'}")
    flags = ["--values=-", "--set=image.tag=released", "--wait", "--timeout=5m"]
    try:
        namespace.helm("install", "dasdec", released / "helm/dasdec", *flags, stdin=json.dumps(VALUES))
        yield namespace
    finally:
        apply_crd(namespace, CHART)
        namespace.close_forwards()
        namespace.helm("uninstall", "dasdec", "--ignore-not-found")


def volumes(release):
    return {claim["metadata"]["name"]: claim["spec"]["volumeName"] for claim in release.get("persistentvolumeclaims")}


def workload_pods(release):
    """The uid of each, and how often its containers have restarted."""
    pods = [pod["metadata"] for pod in release.get("pods", selector=HOST_LABEL)]
    assert not any("deletionTimestamp" in pod for pod in pods)
    lives = release.lives()
    return {pod["name"]: lives[pod["name"]] for pod in pods}


def add_one(release, witness, service):
    """From inside the instance's own pod, which the cluster's network policies allow."""

    def endpoint():
        placement = witness.call(lambda client: client.get(service))
        return placement.state is State.READY and placement.endpoint

    address = eventually(endpoint)
    pods = release.get("pods", selector=HOST_LABEL)
    (pod,) = (pod for pod in pods if pod["status"].get("podIP") == address.rpartition(":")[0].strip("[]"))
    return int(release.kubectl("exec", pod["metadata"]["name"], "--", "python3", "-c", ADD_ONE, address))


def test_a_released_install_upgrades_with_its_users_volumes_and_workload_pods(release, image):
    release.wait_ready()
    witness = Witness(release)
    for service, poa, service_class_name in [
        ("alice", "p0", "high"),
        ("bob", "p0", "low"),
        ("carol", "grafana", "low"),
        ("car", "p0", "counter"),
        ("van", "grafana", "counter"),
    ]:
        witness.place(service, poa, service_class_name)
    hosts, before = witness.hosts(), volumes(release)
    assert hosts == {"alice": "cloud", "bob": "p0", "carol": "grafana", "car": "cloud", "van": "cloud"}
    assert [add_one(release, witness, service) for service in ("car", "van")] == [1, 1]
    instances = workload_pods(release)
    assert len(instances) == 2

    apply_crd(release, CHART)
    tag = image.rpartition(":")[2]
    release.deploy("upgrade", {"image": {"tag": tag}}, "--reset-then-reuse-values", "--wait", "--timeout=5m")

    def images():
        return [pod["spec"]["containers"][0]["image"] for pod in release.get("pods", selector=f"!{HOST_LABEL}")]

    eventually(lambda: images() == [image] * 4)
    release.wait_ready()
    eventually(lambda: witness.hosts() == hosts)
    assert volumes(release) == before
    assert [add_one(release, witness, service) for service in ("car", "van")] == [2, 2]
    assert workload_pods(release) == instances
    assert closed.security(release) == closed.DEFAULT
    assert closed.calls_served_to_a_stranger(release, image) == set()
    lives = release.lives()
    release.set_spec(grown := SPEC | {"datacenters": [*SPEC["datacenters"], {"name": "p1", "parent": "cloud"}]})
    release.wait_ready()
    assert lives.items() < release.lives().items()
    witness.move("alice", "p1")
    witness.check(Topology.from_spec(grown))


def test_a_reinstall_starts_beside_the_store_of_the_install_before(release):
    def patch_volume(**fields):
        release.kubectl("patch", "persistentvolume", volume, "--type=merge", "--patch", json.dumps({"spec": fields}))

    Witness(release).place("dora", "p0", "low")
    identity, volume = release.get("edgetopology", "dasdec")["metadata"]["uid"], volumes(release)["dasdec-p0"]
    patch_volume(persistentVolumeReclaimPolicy="Retain")
    release.close_forwards()
    release.helm("uninstall", "dasdec", "--wait", "--timeout=2m")
    eventually(lambda: release.get("pods") == [])
    # The release made these claims with an owner, which the upgrade took off.
    assert (
        release.get("persistentvolumeclaim", "dasdec-p0")["metadata"]
        .keys()
        .isdisjoint({"ownerReferences", "deletionTimestamp"})
    )
    release.kubectl("delete", "pvc,secret", "-l", "dasdec.io/topology=dasdec")
    eventually(lambda: release.get("persistentvolumeclaims") == [])
    # The next claim of that name gets the same folder, as on a minikube that has been restarted.
    patch_volume(claimRef={"uid": None, "resourceVersion": None})

    release.deploy("install", VALUES, "--wait", "--timeout=5m")
    release.wait_ready()
    assert volumes(release)["dasdec-p0"] == volume
    patch_volume(persistentVolumeReclaimPolicy="Delete")
    witness = Witness(release)
    assert witness.hosts() == {}
    assert witness.place("erin", "p0", "low") == "p0"
    earlier = release.kubectl("exec", "dasdec-p0-0", "--", "python", "-c", READ_STORE)
    assert (identity in earlier, "dora" in earlier, "erin" in earlier) == (True, True, False)
