"""Each released chart and image are upgraded to these. Then a reinstall finds the store that they left."""

import json
import os
import subprocess

import pytest
from tests.chart.values import CHART
from tests.cluster.harness import eventually, run
from tests.cluster.witness import Witness
from tests.conftest import ROOT
from tests.operator.trees import service_class, spec

from dasdec.model.topology import Topology

RELEASES = {"first": "b6ba0e38b8d91efa6a4e32099e8bf04b20058166", "second": "21a465c77af03129e404a15f939e9c2686144974"}
# Installed today, `grafana` would get a spare name, as the chart keeps the usual one for itself.
SPEC = spec(
    "cloud p0<cloud grafana<cloud", leafCpu=170, serviceClasses=[service_class("low", 1), service_class("high", 2)]
)
VALUES = {"topology": {"spec": SPEC}}
READ_STORE = """
import sqlite3
store = sqlite3.connect("file:/var/lib/dasdec/state.db?immutable=1", uri=True)
print(*store.execute("SELECT identity FROM owner"), *store.execute("SELECT key FROM rows"))
"""


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    """The released source, from this clone's history."""
    if os.environ.get("DASDEC_TEST_IMAGE"):
        pytest.skip("the released image cannot be loaded into a cluster that is neither kind nor minikube")
    commit = RELEASES[request.param]
    folder = tmp_path_factory.mktemp("released")
    archive = ["git", "-C", ROOT, "archive", "--output", folder / "source.tar", commit]
    if subprocess.run(archive, capture_output=True, check=False).returncode:
        pytest.skip(f"this clone lacks the released commit {commit[:7]}; `git fetch --unshallow` brings it")
    run("tar", "-C", folder, "-xf", folder / "source.tar")
    return folder


def apply_crd(release, chart):
    release.kubectl("apply", "--server-side", "--force-conflicts", "--filename", chart / "crds")


@pytest.fixture(scope="module")
def release(released, namespaces, build_image):
    namespace = namespaces()
    build_image("dasdec:released", released)
    apply_crd(namespace, released / "helm/dasdec")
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


def test_a_released_install_upgrades_with_its_users_and_volumes(release, image):
    release.wait_ready()
    witness = Witness(release)
    for service, poa, service_class_name in [
        ("alice", "p0", "high"),
        ("bob", "p0", "low"),
        ("carol", "grafana", "low"),
    ]:
        witness.place(service, poa, service_class_name)
    hosts, before = witness.hosts(), volumes(release)
    assert hosts == {"alice": "cloud", "bob": "p0", "carol": "grafana"}

    apply_crd(release, CHART)
    tag = image.rpartition(":")[2]
    release.deploy("upgrade", {"image": {"tag": tag}}, "--reset-then-reuse-values", "--wait", "--timeout=5m")
    eventually(lambda: [pod["spec"]["containers"][0]["image"] for pod in release.get("pods")] == [image] * 4)
    release.wait_ready()
    eventually(lambda: witness.hosts() == hosts)
    assert volumes(release) == before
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
    eventually(lambda: release.get("pods,persistentvolumeclaims") == [])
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
