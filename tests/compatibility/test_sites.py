"""A datacenter that knows nothing of sites can be another site's parent, or its child."""

from contextlib import ExitStack

import pytest
from tests.compatibility.test_first_release import SPEC, MixedTree
from tests.live.rig import write_topology

PLAIN = [{"name": "cloud"}, {"name": "metro", "parent": "cloud"}, {"name": "poa", "parent": "metro"}]
WITH_SITES = [PLAIN[0] | {"site": "core"}, PLAIN[1] | {"site": "north"}, PLAIN[2]]


@pytest.mark.parametrize("old", [{"cloud"}, {"metro", "poa"}], ids=["above", "beneath"])
async def test_a_site_links_with_the_first_release(tmp_path, release, old):
    shared = {"serviceClasses": SPEC["serviceClasses"]}
    plain = write_topology(tmp_path / "plain.yaml", shared | {"datacenters": PLAIN})
    with_sites = shared | {"datacenters": WITH_SITES, "allowPlaintextBetweenSites": True}
    ours = write_topology(tmp_path / "sites.yaml", with_sites)
    with ExitStack() as stack:
        tree = MixedTree(tmp_path, plain, release, stack)
        for name in tree.topology.level:
            tree.file = plain if name in old else ours
            tree.start(name, old=name in old)
        await tree.settled()
        async with tree.client() as root:
            assert (await root.place("u", poa="poa", service_class="far")).datacenter == "cloud"
        await tree.check(u=("poa", "far"))
