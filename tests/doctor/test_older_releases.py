from tests.compatibility.conftest import release as release
from tests.doctor.rig import ask, finds, misdirect


async def test_an_older_datacenter_is_named_from_every_side(tree, spawn, release):
    await tree.stop("metro")
    await spawn(tree, "metro", release=release)
    (found,) = await finds(tree.addresses["cloud"], "TooOld@cloud")
    assert (found.warning, found.advice.startswith("Upgrade metro.")) == (True, True)
    assert (await ask(tree.addresses["cloud"])).unexamined == ["home", "metro"]
    await finds(tree.addresses["metro"], "TooOld@")
    await finds(tree.addresses["home"])

    await misdirect(tree, "park", tree.addresses["metro"])
    await finds(tree.addresses["park"], "WrongDatacenter@park")
