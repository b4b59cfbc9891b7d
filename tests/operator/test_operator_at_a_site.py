"""Two clusters, each with its own operator and document, whose datacenters form one tree."""

import asyncio
import json

import pytest
from tests.operator.trees import service_class, spec

from dasdec.operator import traffic
from dasdec.operator.options import Exposure

CORE, NORTH = "cloud p0<cloud m1<cloud", "cloud m1<cloud p1<m1 p2<m1"


def document(cluster, shape, **entries):
    at = {"cloud": {"site": "core", "level": 2, "address": cluster.addresses["cloud"]}, "m1": {"site": "north"}}
    entries = {name: at.get(name, {}) | entries.get(name, {}) for name in at | entries}
    return spec(shape, entries, serviceClasses=[service_class("high", 3)], allowPlaintextBetweenSites=True)


@pytest.fixture
async def both(clusters):
    core, north = clusters(site="core"), clusters(site="north")
    for cluster, shape in ((core, CORE), (north, NORTH)):
        await cluster.become(document(cluster, shape))
    for cluster in (core, north):
        await cluster.until("SitesLinked", "SitesLinked")
    await core.linked(north)
    return core, north


async def place(cluster, service, poa):
    async with cluster.client(poa) as client:
        return (await client.place(service, poa=poa, service_class="high")).datacenter


async def test_each_operator_runs_its_own_site_and_they_form_one_tree(both):
    core, north = both
    assert (core.servers.keys(), north.servers.keys()) == ({"cloud", "p0"}, {"m1", "p1", "p2"})
    assert (north.status["datacenters"], north.status["rootService"]) == (3, "edge-m1")
    assert not [name for _, name in north.api.objects if "cloud" in name]
    assert await place(north, "alice", "p1") == "cloud"


async def test_a_site_is_ready_alone_and_says_which_link_it_lacks(clusters):
    north = clusters(site="north")
    await north.become(document(north, NORTH))
    message = await north.until("SiteLinksDown", "SitesLinked")
    assert message == f"m1 is not linked with cloud at the site core: it dials {north.addresses['cloud']}"
    assert north.condition("Ready")["status"] == "True"


@pytest.mark.parametrize(
    ("site", "change", "reason", "cause"),
    [
        (None, {}, "WrongSite", "set the chart value site to say which this cluster is: core, north"),
        ("nort", {}, "WrongSite", "no datacenter is there, only at core, north"),
        ("north", {"site": "core"}, "WrongSite", "spec.site is core, but this cluster is north"),
        ("north", spec(NORTH), "WrongSite", "none has the field site"),
        ("north", spec(NORTH, {"m1": {"site": "north"}}), "InvalidSpec", "give cloud an address"),
        ("north", {"allowPlaintextBetweenSites": False}, "TlsRequired", "between m1 and cloud at the site core"),
    ],
)
async def test_a_document_that_does_not_fit_the_cluster_starts_nothing(clusters, site, change, reason, cause):
    cluster = clusters(site=site)
    cluster.set_spec(document(cluster, NORTH) | change)
    assert cause in await cluster.until(reason)
    assert len(cluster.api.objects) == 1


async def test_a_datacenter_is_exposed_on_its_addresss_port_for_as_long_as_it_may_be_dialled(clusters):
    core = clusters(site="core", expose=Exposure(type="NodePort", annotations={"a": "b"}, spec={"ipFamilies": []}))
    core.set_spec(document(core, CORE, cloud={"address": "cloud.example.net:30770"}))
    await core.reconcile()
    service = core.api.get("Service", "edge-cloud-sites")
    assert [(port["name"], port["port"], port["nodePort"]) for port in service["spec"]["ports"]] == [
        ("grpc", 30770, 30770)
    ]
    assert (service["spec"]["type"], service["spec"]["ipFamilies"]) == ("NodePort", [])
    assert service["spec"]["selector"] == core.api.get("Service", "edge-cloud")["spec"]["selector"]
    assert service["metadata"]["annotations"] == {"a": "b"}

    await core.become(document(core, "cloud p0<cloud", cloud={"address": None}))
    assert core.api.get("Service", "edge-cloud-sites") is None


async def test_the_exposing_service_and_a_datacenter_never_share_a_name(clusters):
    core = clusters(site="core")
    for shape in (CORE, f"{CORE} cloud-sites<cloud"):
        core.set_spec(document(core, shape))
        await core.reconcile()
    services = {name: live for (kind, name), live in core.api.objects.items() if kind == "Service"}
    assert len(services) == 4
    assert services["edge-cloud-sites"]["metadata"]["labels"]["dasdec.io/exposes"] == "cloud"


async def test_a_whole_document_tells_a_site_no_other_sites_capacity(clusters):
    north = clusters(site="north")
    north.set_spec(document(north, f"{NORTH} p0<cloud", cloud={"cpu": 900_001}, p0={"cpu": 900_001}))
    await north.reconcile()
    assert "900001" not in json.dumps([live for (kind, _), live in north.api.objects.items() if kind != "EdgeTopology"])


async def test_a_site_is_not_cut_off_while_its_users_are_hosted_here(both):
    core, north = both
    assert await place(north, "alice", "p1") == await place(core, "bob", "p0") == "cloud"
    core.set_spec(document(core, "cloud p0<cloud"))
    assert "cloud hosts 1 service ('alice') for m1, at the site north" in await core.until("RemovalBlocked")
    async with core.client() as client:
        assert not (await client.datacenter()).draining
    async with north.client("m1") as client:
        await client.release("alice", poa="p1")
    assert "it would strand 1 user by taking away m1" in await core.until("ConfigRefused")
    await north.become(document(north, "m1 p1<m1 p2<m1"))
    await core.settle()
    assert "SitesLinked" not in [condition["type"] for condition in core.status["conditions"]]


async def test_a_site_does_not_leave_the_tree_while_its_users_are_hosted_above(both):
    core, north = both
    assert await place(north, "alice", "p1") == "cloud"
    north.set_spec(document(north, "m1 p1<m1 p2<m1"))
    assert "p1 has 1 user ('alice') hosted by cloud, at the site core" in await north.until("RemovalBlocked")
    async with core.client() as client:
        await client.drain("cloud")
    await north.settle()
    async with north.client("p1") as client:
        assert (await client.get("alice", poa="p1")).datacenter in ("m1", "p1")


async def test_the_helm_test_and_the_crowd_keep_to_their_own_site(both):
    core, north = both
    said = []
    async with core.client() as client:
        await traffic.wait_until_whole(client, 60)
        assert await traffic.try_one(client, "t", said.append)
    assert said[:2] == ["place t at p0: on cloud", "move t at p0: on cloud"]

    stop = asyncio.Event()
    crowd = asyncio.create_task(traffic.TrafficGenerator(lambda: north.client("m1"), 1, 0.01, "north").run(stop))
    async with north.client("m1") as client, asyncio.timeout(60):
        users = []
        while not users:
            users = (await client.placements()).items
        stop.set()
        await crowd
    assert users[0].service == "traffic-0@north"


async def test_the_helm_test_passes_at_a_site_with_no_poa_before_any_other_has_joined(clusters):
    core = clusters(site="core")
    await core.become(document(core, "cloud m1<cloud"))
    async with core.client() as client:
        await traffic.wait_until_whole(client, 60)
        assert await traffic.try_one(client, "t", print)
