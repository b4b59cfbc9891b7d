import shutil

from tests.doctor.rig import finds


async def test_a_store_that_has_gone_missing(tree):
    await tree.stop("park")
    shutil.rmtree(tree.directory / "park")
    await tree.start("park")
    await tree.settled()
    (found,) = await finds(tree.addresses["cloud"], "StoreLost@park")
    (record,) = (tree.directory / "park").glob("store-lost-*")
    assert found.message.endswith(f"for cloud has known a later one (see {record})")
    assert "remove that folder" in found.advice
