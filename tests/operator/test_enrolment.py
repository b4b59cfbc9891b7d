"""Two clusters, whose owners exchange nothing but `status.authority`."""

import json

import pytest
from tests.operator.trees import OWNER, spec

from dasdec.node.security.authority import Authority
from dasdec.operator import naming

SITES = {"cloud": {"site": "core", "address": "cloud.example.net:7700"}, "m0": {"site": "north"}}
NORTH = Authority.create().certificate_pem.decode()


def city(**trust):
    return spec("cloud m0<cloud p0<m0", SITES, trust=trust)


def handed_out(cluster):
    return json.loads(cluster.api.get("ConfigMap", naming.trust_config_map(OWNER.name))["data"]["sites.json"])


async def reconciled(cluster, document):
    cluster.set_spec(document)
    await cluster.reconcile()
    return cluster.condition("SitesEnrolled")


@pytest.fixture
async def core(clusters):
    return clusters(site="core", tls=True)


async def test_a_site_has_certificates_for_its_own_datacenters_only_and_publishes_no_key(core):
    condition = await reconciled(core, city())
    assert (condition["reason"], "spec.trust.north.authority" in condition["message"]) == ("NotEnrolled", True)
    secrets = {name for kind, name in core.api.objects if kind == "Secret"}
    assert secrets == {"edge-ca", "edge-admin", "edge-client", "edge-cloud-tls"}
    assert "BEGIN CERTIFICATE" in core.status["authority"]
    assert "PRIVATE" not in json.dumps(core.status)


async def test_enrolling_and_revoking_change_one_config_map_and_no_pod(core):
    await reconciled(core, city())
    for revoked in (False, True):
        core.api.writes.clear()
        condition = await reconciled(core, city(north={"authority": NORTH, "revoked": revoked}))
        assert (condition["status"], "revoked: north" in condition["message"]) == ("True", revoked)
        assert [write for write in core.api.writes if write[0] != "status"] == [("apply", "ConfigMap", "edge.trust")]
        assert handed_out(core) == {"north": {"authority": NORTH, "revoked": revoked, "admin": False}}
    await reconciled(core, city())
    assert handed_out(core) == {}


async def test_a_revocation_is_handed_out_though_the_spec_and_its_authority_are_refused(core):
    await reconciled(core, city(north={"authority": NORTH}))
    broken = city(north={"authority": "junk", "revoked": True}) | {"leafCpu": -1}
    assert (await reconciled(core, broken))["reason"] == "BadEnrolment"
    assert core.condition("Accepted")["reason"] == "InvalidSpec"
    assert handed_out(core)["north"]["revoked"]


async def test_a_site_keeps_its_authority_when_it_is_given_a_wrong_one(core):
    await reconciled(core, city(north={"authority": NORTH}))
    key = Authority.create().key_pem.decode()
    for wrong, complaint in (("north.crt", "no PEM"), (key, "private key"), (core.status["authority"], "site's own")):
        assert complaint in (await reconciled(core, city(north={"authority": wrong})))["message"]
        assert handed_out(core)["north"]["authority"] == NORTH


async def test_trust_without_tls_is_not_passed_over_in_silence(clusters):
    document = city(north={"revoked": True}) | {"allowPlaintextBetweenSites": True}
    assert "tls.enabled" in (await reconciled(clusters(site="core"), document))["message"]


async def test_two_clusters_link_once_they_enrol_each_other_and_part_on_a_revocation(core, clusters):
    north = clusters(site="north", tls=True)
    for cluster in (core, north):
        await cluster.become(city())
    servers = core.servers | north.servers

    async def trusting(cluster, **trust):
        await reconciled(cluster, city(**trust))
        await cluster.run_pods()

    await trusting(core, north={"authority": north.status["authority"]})
    await trusting(north, core={"authority": core.status["authority"]})
    await core.linked(north)
    async with core.client() as client:
        assert (await client.place("car", poa="p0", service_class="rt")).datacenter == "cloud"

    await trusting(core, north={"authority": north.status["authority"], "revoked": True})
    await core.until("SiteLinksDown", "SitesLinked")
    assert core.servers | north.servers == servers, "a pod restarted"
