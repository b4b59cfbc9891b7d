"""Sites in the document: who is at which, and what one site's document may leave out."""

import pytest
from tests.live.rig import dasdec, write_topology

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology

CLOUD = {"name": "cloud", "site": "core", "address": "cloud.example.net:7700"}
METRO = {"name": "metro", "parent": "cloud", "site": "north"}
POA = {"name": "poa", "parent": "metro"}
GPU = {"name": "vision", "cpu": [1, 1, 1], "cost": [3, 2, 1], "resources": {"nvidia.com/gpu": 1}}


def listing(*datacenters, **spec):
    return Topology.from_spec({"datacenters": list(datacenters), **spec})


def config_of(topology, name):
    return topology.with_sites(NodeConfig("city", "uid", topology.local_config(name), {"metro": "metro:1"}))


def test_a_datacenter_is_at_its_parents_site_unless_it_names_one():
    assert listing(POA, METRO, CLOUD).sites == {"cloud": "core", "metro": "north", "poa": "north"}
    assert listing({"name": "cloud"}, METRO).site_of("cloud") == "default"
    assert listing({"name": "cloud"}).site_of("cloud") is None


def test_only_a_child_at_another_site_dials_the_address():
    topology = listing(CLOUD, METRO | {"address": "metro.example.net:7700"}, POA)
    assert config_of(topology, "metro").addresses["cloud"] == "cloud.example.net:7700"
    assert config_of(topology, "poa").addresses == {"metro": "metro:1"}


def test_sites_go_by_the_topologys_name_and_a_site_by_its_own_identity():
    config = config_of(listing(CLOUD, METRO, POA), "metro")
    assert (config.identity_shared_with("cloud"), config.identity_shared_with("poa")) == ("city", "uid")
    assert NodeConfig.from_json(config.to_json()) == config


def test_a_child_at_another_site_may_have_a_level_and_no_children():
    topology = listing(CLOUD, METRO | {"level": 1}, site="core")
    assert (topology.level["cloud"], topology.poas, topology.local_config("cloud").poas) == (2, [], ())


def test_the_host_of_a_class_may_be_at_another_site():
    topology = listing(CLOUD, METRO, POA, serviceClasses=[GPU])
    with pytest.raises(InputError, match="no datacenter could ever host vision"):
        topology.whole("a simulation")


@pytest.mark.parametrize(
    ("datacenters", "spec", "complaint"),
    [
        ([CLOUD | {"address": "cloud.example.net"}], {}, r"datacenters\[0\].address: .* is not HOST:PORT"),
        ([CLOUD | {"address": "cloud:65536"}], {}, "is not HOST:PORT"),
        ([CLOUD | {"address": "https://cloud:7700"}], {}, "is not HOST:PORT"),
        ([CLOUD, METRO], {"site": "nroth"}, "spec.site: no datacenter is at nroth, only at core, north"),
        ([CLOUD, METRO, POA | {"site": "core"}], {}, "'poa' is at the site core, beneath north, which is beneath core"),
        ([CLOUD, METRO | {"level": 1}], {"site": "north"}, "'metro' has no children, so it is a PoA"),
        ([CLOUD, METRO | {"level": 1, "site": "core"}], {}, "'metro' has no children, so it is a PoA"),
    ],
)
def test_a_mistake_is_named(datacenters, spec, complaint):
    with pytest.raises(InputError, match=complaint):
        listing(*datacenters, **spec)


def test_a_document_that_stops_at_another_sites_top_is_not_whole():
    with pytest.raises(InputError, match="does not list what lies beneath metro, at the site north"):
        listing(CLOUD, METRO | {"level": 1}).whole("a simulation")


@pytest.mark.parametrize(
    "command",
    [
        "up {topology}",
        "simulate --topology {topology} --trace {trace}",
        "size --topology {topology} --trace {trace}",
        "replay --topology {topology} --trace {trace}",
        "compare --topology {topology} --trace {trace} --out {out}",
    ],
)
def test_a_command_that_needs_every_capacity_refuses_one_sites_document(tmp_path, command):
    topology = write_topology(tmp_path / "north.yaml", {"site": "north", "datacenters": [CLOUD, METRO, POA]})
    paths = {"topology": topology, "trace": tmp_path / "trace.csv", "out": tmp_path / "out"}
    paths["trace"].touch()
    complaint = dasdec(*(word.format(**paths) for word in command.split()), status=2).stderr
    assert "needs every datacenter and its capacity, but this document is that of the site north" in complaint


@pytest.mark.parametrize(("cloud", "is_guessed"), [(CLOUD, True), (CLOUD | {"cpu": 400}, False)])
def test_a_simulation_says_which_sites_capacities_it_has_had_to_assume(tmp_path, cloud, is_guessed):
    topology = write_topology(tmp_path / "north.yaml", {"datacenters": [cloud, METRO | {"cpu": 80}, POA]})
    trace = tmp_path / "trace.csv"
    trace.write_text("time,event,service,poa,class\n0,arrive,ann,poa,rt\n")
    said = dasdec("simulate", "--topology", topology, "--trace", trace).stderr
    assert ("gives no cpu for any datacenter at core" in said) == is_guessed


@pytest.mark.parametrize(
    ("name", "cloud", "complaint"),
    [
        ("cloud", CLOUD, "is the document of the site north, and cloud is at core"),
        ("metro", {"name": "cloud"}, "give --peer cloud=HOST:PORT, or give cloud an address in the topology"),
        ("metro", CLOUD, "links between sites need TLS: give --tls-dir, or set allowPlaintextBetweenSites: true"),
    ],
)
def test_a_datacenter_says_why_it_cannot_run_at_this_site(tmp_path, name, cloud, complaint):
    cloud = cloud | ({"address": "127.0.0.1:1"} if "address" in cloud else {})
    topology = write_topology(tmp_path / "north.yaml", {"site": "north", "datacenters": [cloud, METRO, POA]})
    assert complaint in dasdec("node", "--topology", topology, "--name", name, status=2).stderr
