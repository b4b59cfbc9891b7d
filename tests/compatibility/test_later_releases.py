"""The third release has a stream for each RPC. The fourth has one for the link, as ours does."""

from contextlib import ExitStack

import pytest
from tests.compatibility.test_first_release import SPEC, MixedTree, replay_cleanly
from tests.live.rig import write_topology


@pytest.fixture(params=["third_release", "fourth_release"])
def tree(tmp_path, request):
    release = request.getfixturevalue(request.param)
    with ExitStack() as stack:
        yield MixedTree(tmp_path, write_topology(tmp_path / "topology.yaml", SPEC), release, stack)


async def test_a_trace_replays_through_links_of_every_pairing(tmp_path, tree):
    for name in tree.topology.level:
        tree.start(name, old=name in ("l1-0", "poa-0", "poa-3"))
    await replay_cleanly(tree, tmp_path)


async def test_links_follow_an_upgrade_in_either_order_and_every_user_stays(tree):
    for name in tree.topology.level:
        tree.start(name, old=True)
    await tree.settled()
    users = {f"user-{poa}": (poa, "near") for poa in tree.topology.poas}
    async with tree.client() as root:
        before = [await root.place(name, poa=poa, service_class=kind) for name, (poa, kind) in users.items()]
    for name in ("poa-0", "cloud", "l1-0", "l1-1", "poa-3"):
        tree.start(name, old=False)
        await tree.check(**users)
        async with tree.client("poa-2") as door:
            assert [await door.get(placement.service) for placement in before] == before
