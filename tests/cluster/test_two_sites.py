"""docs/tutorials/two-clusters.md, with two namespaces as its clusters. Each test starts where the last ended."""

import json
import os
import re
import sys
from pathlib import Path

import pytest
import yaml
from tests.chart.values import CHART
from tests.cluster.device import drive, start_device
from tests.cluster.harness import eventually, run
from tests.cluster.witness import Witness
from tests.conftest import ROOT
from tests.workloads.rig import COUNTER

from dasdec.model.topology import Topology

PAGE = ROOT / "docs/tutorials/two-clusters.md"


@pytest.fixture(scope="module")
def sites(namespaces, image):
    if image != "dasdec:dev":
        pytest.skip("the page installs the chart's default image")
    return {site: namespaces() for site in ("core", "north")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    (folder / "helm").symlink_to(CHART.parent)
    return folder


@pytest.fixture(scope="module")
def follow(sites, folder, tool):
    """Runs the commands under a heading of the page."""
    config = json.loads(sites["core"].kubectl("config", "view", "--minify", "--flatten", "--raw", "--output=json"))
    context = config["contexts"][0]["context"]
    config["contexts"] += [
        {"name": f"kind-{site}", "context": context | {"namespace": release.namespace}}
        for site, release in sites.items()
    ]
    (folder / "kubeconfig").touch(0o600)
    (folder / "kubeconfig").write_text(json.dumps(config))
    programs = [str(Path(program).parent) for program in (tool("helm"), tool("kubectl"), sys.executable)]
    path = os.pathsep.join([*programs, os.environ["PATH"]])
    environment = os.environ | {"KUBECONFIG": str(folder / "kubeconfig"), "PATH": path}

    def follow(heading):
        section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
        script = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
        script = re.sub(r".* port-forward .*", "", script)
        script = re.sub(r"(?m)^dasdec .*", lambda call: f"{call[0]} --target {sites['core'].address('cloud')}", script)
        return run("bash", "-euo", "pipefail", "-c", f'cd "$0"\n{script}', folder, env=environment)

    return follow


def lives(sites):
    """It changes if any pod of either site is replaced, or any of its containers restarts."""
    return {site: release.lives() for site, release in sites.items()}


def upgrade(release, *flags, values=None):
    flags = "--reset-then-reuse-values", "--values=-", *flags
    release.helm("upgrade", "dasdec", CHART, *flags, stdin=json.dumps(values or {}))


def datacenters(folder, site):
    return yaml.safe_load((folder / f"{site}.yaml").read_text())["topology"]["spec"]["datacenters"]


def test_each_site_is_ready_alone_and_links_once_enrolled(sites, follow):
    follow("Describe each site")
    follow("Install")
    assert [release.pods().keys() for release in sites.values()] == [{"cloud", "campus"}, {"north", "north-0"}]
    assert "north is not linked with cloud at the site core" in sites["north"].wait_for("SiteLinksDown", "SitesLinked")
    before = lives(sites)
    follow("Enrol each site at the other")
    assert lives(sites) == before


def test_a_user_crosses_the_sites_and_neither_sees_the_others_capacity(sites, follow, folder):
    placed, moved = [line for line in follow("Use the tree").splitlines() if line.startswith("alice")]
    assert ("north-0" in placed, "cloud" in placed, "campus" in moved) == (True, True, True)
    listing = Witness(sites["core"], folder / "tls").call(lambda client: client.datacenters())
    assert ({status.name for status in listing.items}, listing.unreachable) == ({"cloud", "campus"}, ["north"])
    assert "Succeeded" in sites["core"].helm("test", "dasdec")


def test_adding_a_poa_restarts_no_pod(sites, follow):
    before = lives(sites)
    assert re.search(r"^alice.*north-1", follow("Add a PoA"), re.MULTILINE)
    after = lives(sites)
    del after["north"]["dasdec-north-1-0"]
    assert after == before


def test_the_tree_keeps_its_promises_while_a_site_shrinks_under_traffic(sites, folder):
    core, north = sites.values()
    before = lives(sites)
    upgrade(north, "--set=topology.spec.trust.core.admin=true")
    witness = Witness(core, folder / "tls")
    eventually(lambda: not witness.call(lambda client: client.datacenters()).unreachable)
    witness.call(lambda client: client.release("alice", poa="north-1"))
    witness.place("last", "north-1", "rt")
    witness.place("resident", "north-0", "rt")
    witness.place("roamer", "campus", "rt", resident=False)
    smaller = datacenters(folder, "north")[:-1]
    smaller[1]["cpu"] = 68
    with witness.traffic(["campus", "north-0"]):
        upgrade(north, values={"topology": {"spec": {"datacenters": smaller}}})
        eventually(lambda: "north-1 has 1 user ('last') attached" in north.wait_for("RemovalBlocked"))
        witness.move("last", "north-0")
        north.wait_ready()
    witness.check(Topology.from_spec({"datacenters": datacenters(folder, "core")[:2] + smaller[1:]}))
    del before["north"]["dasdec-north-1-0"]
    eventually(lambda: lives(sites) == before)


def test_a_revoked_site_is_cut_off_and_goes_on_serving_its_own(sites):
    core, north = sites.values()
    upgrade(core, "--set=topology.spec.trust.north.revoked=true")
    assert "cloud is not linked with north" in core.wait_for("SiteLinksDown", "SitesLinked")
    assert "Succeeded" in north.helm("test", "dasdec")
    upgrade(core, "--set=topology.spec.trust.north.revoked=false")
    core.wait_for("SitesLinked", "SitesLinked")


def test_a_devices_traffic_and_its_count_cross_the_sites(sites, image, is_testcluster):
    core, north = sites.values()
    sample = yaml.safe_load((COUNTER / "values.yaml").read_text())["topology"]["spec"]["serviceClasses"][0]
    near, far = sample | {"name": "near", "cpu": [5], "cost": [1]}, sample | {"cpu": [5] * 3, "cost": [90, 50, 1]}
    values = {
        "workloads": {"enabled": True},
        "networkPolicy": {"enabled": True},
        "topology": {"spec": {"gateway": {"auth": "none"}, "serviceClasses": [near, far]}},
    }
    if is_testcluster:
        values["gateway"] = {"image": {"repository": "localhost/haproxy", "tag": "test"}}
    for release in (core, north):
        release.kubectl("create", "configmap", "counter", f"--from-file={COUNTER}")
        upgrade(release, values=values)
    start_device(core, image)
    for release in (core, north):
        release.wait_ready()
    for release in (core, north):
        release.wait_for("SitesLinked", "SitesLinked")
    core.kubectl("wait", "--for=condition=Ready", "pod/device", "--timeout=2m")

    north_0 = f"north-0.{north.namespace}"
    assert [stop["count"] for stop in drive(core, "bob", "counter", [f"{north_0}=cloud", "campus=cloud"])] == [1, 2]
    assert drive(core, "carol", "near", ["campus", north_0, "campus", north_0], pause_s=1)[-1]["count"] >= 4

    # One node joins the pods' networks, so check that the state did not take that way.
    def predecessor():
        pods = north.get("pods", selector="dasdec.io/host=north-0")
        assert len(pods) == 1
        return north.kubectl("exec", pods[0]["metadata"]["name"], "--", "printenv", "DASDEC_PREDECESSOR")

    assert eventually(predecessor) == f"{north.get('pod', 'dasdec-north-0-0')['status']['podIP']}:7702\n"
