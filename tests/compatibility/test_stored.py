"""What earlier releases wrote to disk opens whole: stores, certificates, and what a site has learned of another."""

import pytest
from grpc import StatusCode
from tests.compatibility.releases import OURS, eventually
from tests.live.rig import SMALL, dasdec, write_topology

from dasdec.client import CallError, State


@pytest.mark.parametrize("writer", ["first", "previous"])
async def test_a_trees_stores_open_whole(plant, request, writer):
    tree = plant(SMALL | {"fatTree": {"levels": 2, "fanout": 3}})
    tree.start(request.getfixturevalue(writer))
    await tree.settled()
    async with tree.client() as root:
        await root.place("pinned", poa="poa-0", service_class="near", pinned=True, version=7)
        await root.place("é/ü", poa="poa-0", service_class="edge")
        assert (await root.place("rejected", poa="poa-0", service_class="edge")).state is State.REJECTED
        await root.place("moved", poa="poa-0", service_class="far")
        await root.move("moved", poa="poa-1", from_poa="poa-0")
        await root.place("gone", poa="poa-1", service_class="edge")
        await root.release("gone")
        await root.drain("poa-2")
        await tree.settled()
        before = {each.service: each for each in (await root.placements()).items}
        allocations = set((await root.allocations()).items)
    assert before.keys() == {"pinned", "é/ü", "rejected", "moved"}

    tree.start(OURS)
    await tree.settled()
    async with tree.client() as root:
        after = {service: await root.get(service) for service in before}
        assert set(map(_stored, after.values())) == set(map(_stored, before.values()))
        assert set((await root.allocations()).items) == allocations
        assert (await root.datacenter("poa-2")).draining
        with pytest.raises(CallError) as late:
            await root.move("pinned", poa="poa-1", version=6)
        assert late.value.code is StatusCode.ABORTED
    await tree.check(after)


def _stored(placement):
    fields = "service", "poa", "service_class", "version", "pinned", "state", "datacenter"
    return tuple(getattr(placement, field) for field in fields)


async def test_two_sites_link_with_the_certificates_and_the_files_of_the_previous_release(plant, previous, tmp_path):
    shared = {key: SMALL[key] for key in ("serviceClasses", "protocol")}
    cloud = {"name": "cloud", "site": "core", "level": 2}
    metro, poa = {"name": "metro", "parent": "cloud", "site": "north"}, {"name": "poa", "parent": "metro"}
    tree = plant(shared | {"datacenters": [cloud, metro, poa]})
    documents = {"core": [cloud, metro], "north": [cloud | {"address": tree.addresses["cloud"]}, metro, poa]}

    def trust(release, site, *arguments):
        dasdec("trust", *arguments, "--dir", tmp_path / site, env=release.environment)

    for site, datacenters in documents.items():
        file = write_topology(tmp_path / f"{site}.yaml", shared | {"site": site, "datacenters": datacenters})
        trust(previous, site, "issue", "--topology", file)
        for name in filter(lambda name, site=site: tree.topology.site_of(name) == site, tree.topology.level):
            tree.flags[name] = ["--topology", file, "--tls-dir", tmp_path / site / "datacenters" / name]
            tree.admin_tls_dirs[name] = tmp_path / site / "admin"
    trust(previous, "core", "enrol", "north", tmp_path / "north/site.crt")
    trust(previous, "north", "enrol", "core", tmp_path / "core/site.crt", "--admin")
    tree.start(previous)
    await tree.settled()
    async with tree.client() as root:
        placed = await root.place("u", poa="poa", service_class="far")
    assert placed.datacenter == "cloud"

    # The core's document does not name the PoA, so it has only what it stored to explain the service that it hosts.
    tree.stop("cloud", "metro", "poa")
    tree.start(OURS, "cloud")
    async with tree.client() as root:
        alone = await eventually(root.datacenter)
    assert (alone.placed["far"], alone.kept_aside) == (1, 0)

    # This release goes on with the folder, under the authority that the other site has enrolled.
    trust(OURS, "north", "issue", "--topology", tmp_path / "north.yaml")
    tree.start(OURS, "metro", "poa")
    await tree.check({"u": placed})
