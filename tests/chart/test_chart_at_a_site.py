"""The chart reads the topology for itself, and must find the same part of it as the operator does."""

import pytest
from tests.chart.test_chart import options
from tests.chart.values import ON
from tests.operator.trees import spec

from dasdec.model import sites
from dasdec.operator import admission

SPEC = spec(
    "n1<north north<cloud cloud n0<north far<n2 n2<north south<cloud",
    {
        "cloud": {"site": "core", "address": "cloud.example.net:7700"},
        "north": {"site": "north"},
        "n2": {"address": "n2.example.net:7700"},
        "far": {"site": "arctic"},
        "south": {"site": "south"},
    },
)


def values(site, **more):
    return {"site": site, "tls": ON, "topology": {"spec": SPEC}} | more


@pytest.mark.parametrize("site", ["core", "north", "arctic"])
def test_its_pods_call_the_sites_top_and_only_what_is_dialled_is_open(render, site):
    objects = render(values(site, traffic=ON, networkPolicy=ON))
    topology = admission.check_spec("dasdec", objects["EdgeTopology", "dasdec"]["spec"], options(objects))
    for pod in (objects["Pod", "dasdec-test"], objects["Deployment", "dasdec-traffic"]["spec"]["template"]):
        wanted = {f"--target=dasdec-{sites.top(topology)}.edge.svc:7700", f"--site={site}"}
        assert wanted <= set(pod["spec"]["containers"][0]["args"])
    policy = objects.get(("NetworkPolicy", "dasdec-sites"))
    opened = policy["spec"]["podSelector"]["matchExpressions"][0]["values"] if policy else []
    assert opened == sites.exposed(topology)


def test_other_sites_may_be_held_to_their_addresses(render):
    peers = [{"ipBlock": {"cidr": "192.0.2.0/24"}}]
    policy = render(values("core", networkPolicy=ON | {"sites": peers}))["NetworkPolicy", "dasdec-sites"]
    assert policy["spec"]["ingress"] == [{"ports": [{"port": "grpc", "protocol": "TCP"}], "from": peers}]


def test_a_change_of_the_tree_alters_no_pod_of_the_charts(render):
    grown = SPEC | {"datacenters": [*SPEC["datacenters"], {"name": "west", "parent": "cloud", "site": "west"}]}
    before, after = (
        render(values("core", traffic=ON, monitoring=ON, topology={"spec": each})) for each in (SPEC, grown)
    )
    assert [key for key in after if before.get(key) != after[key]] == [("EdgeTopology", "dasdec")]


def test_the_notes_speak_of_the_sites_own_poas_and_of_its_neighbours(notes):
    north, core = notes(values("north")), notes(values("core", expose={"type": "NodePort"}))
    assert "svc/dasdec-north 7700" in north
    assert "--poa n1 " in north
    assert "topology.spec.trust.core.authority=core.crt" in north
    assert ("expose.type" in north, "expose.type" in core) == (True, False)
    assert "the links to north, south" in core
    assert "dasdec place" not in core
