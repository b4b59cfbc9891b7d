"""A store that has gone missing or back in time is noticed and named, and an ordinary crash is not."""

import asyncio
import random
import shutil
import urllib.request
from dataclasses import replace

import pytest
from grpc import StatusCode
from tests.doctor.rig import finds
from tests.live.rig import dasdec
from tests.node.calls import execute, place
from tests.node.test_process import spawn  # noqa: F401
from tests.node.tree import PATIENCE_S, SPEC, eventually, failure, roomy

from dasdec.model.topology import Topology
from dasdec.node import limits
from dasdec.v1 import placement_pb2 as pb

USERS = 40


@pytest.fixture
async def tree(plant):
    tree = plant(roomy(1000), metrics_listen="127.0.0.1:0")
    await tree.start()
    await tree.settled()
    for number in range(USERS):
        await tree.placement("e1").Place(place(f"u{number}", "e1", "low"))
    return tree


async def losses(tree):
    pages = tree.placement().ListDatacenters(pb.ListDatacentersRequest())
    return {each.name: each.store_losses async for page in pages for each in page.datacenters if each.store_losses}


async def users(tree):
    return {user.service async for page in tree.placement("e1").List(pb.ListRequest()) for user in page.placements}


async def crash(tree, name):
    """Leaves the files as kill -9 would."""
    folder = tree.directory / name
    image = shutil.copytree(folder, tree.directory / "image")
    await tree.stop(name)
    shutil.rmtree(folder)
    return image.rename(folder)


async def restart(tree, name):
    if name in tree.servers:
        await tree.stop(name)
    await tree.start(name)
    await tree.settled()


def flip_a_bit(folder):
    data = bytearray((folder / "state.db-wal").read_bytes())
    data[len(data) // 2] ^= 1
    (folder / "state.db-wal").write_bytes(data)


DAMAGE = {
    "emptied": (lambda folder: (folder / "state.db").write_bytes(b""), "missing or empty"),
    "deleted": (lambda folder: (folder / "state.db").unlink(), "missing or empty"),
    "no WAL": (lambda folder: (folder / "state.db-wal").unlink(), "gone back in time by at least"),
    "a flipped bit": (flip_a_bit, "gone back in time by at least"),
}


@pytest.mark.parametrize("kind", DAMAGE)
async def test_damage_is_recorded_once_and_what_was_left_is_kept(tree, kind, caplog):
    damage, words = DAMAGE[kind]
    damage(folder := await crash(tree, "e1"))
    left = {path.name: path.read_bytes() for path in folder.glob("state.*")}
    for _ in range(2):
        caplog.clear()
        await restart(tree, "e1")
        assert "stored state has been lost" in caplog.messages
        (kept,) = folder.glob("store-lost-*")
        assert {path.name: path.read_bytes() for path in kept.glob("state.*")} == left
        ((name, (loss,)),) = (await losses(tree)).items()
        assert (name, words in loss, str(kept) in loss) == ("e1", True, True)
    assert len(await users(tree)) < USERS


@pytest.mark.parametrize("name", ["e1", "east", "cloud"])
async def test_neighbours_tell_of_a_deleted_folder_and_it_is_named_until_the_record_is_removed(tree, name):
    def metrics():
        with urllib.request.urlopen(f"http://127.0.0.1:{tree[name].metrics_port}/metrics") as page:
            return [line.split()[-1] for line in page.read().decode().splitlines() if line.startswith("dasdec_store_l")]

    await tree.stop(*tree.servers)
    shutil.rmtree(tree.directory / name)
    await tree.start()
    await tree.settled()
    (finding,) = await finds(tree.addresses["cloud"], f"StoreLost@{name}")
    assert "has known a later one" in finding.message
    shown = await asyncio.to_thread(dasdec, "status", "--target", tree.addresses["cloud"])
    assert f"{name} has lost stored state: its store is missing" in shown.stdout
    assert await asyncio.to_thread(metrics) == ["1.0"]

    shutil.rmtree(*(tree.directory / name).glob("store-lost-*"))
    assert (await losses(tree), await asyncio.to_thread(metrics)) == ({}, ["0.0"])
    await restart(tree, name)
    assert await losses(tree) == {}


async def test_an_old_backup_is_noticed_however_far_it_has_run_alone(tree):
    await tree.stop("e1")
    backup = shutil.copytree(tree.directory / "e1", tree.directory / "backup")
    await restart(tree, "e1")
    await tree.stop("e1", "east")
    shutil.rmtree(tree.directory / "e1")
    backup.rename(tree.directory / "e1")
    await tree.start("e1")
    for number in range(USERS):
        await tree.placement("e1").Place(place(f"later{number}", "e1", "low"))
    await restart(tree, "east")
    assert list(await losses(tree)) == ["e1"]


@pytest.mark.parametrize("what", ["", "state.db", "state.db-wal"])
async def test_nothing_is_acknowledged_into_deleted_files_and_the_store_is_written_again(tree, what, monkeypatch):
    monkeypatch.setattr(limits, "STORE_CHECK_S", 1000)
    await restart(tree, "e1")
    path = tree.directory / "e1" / what
    path.unlink() if what else shutil.rmtree(path)
    assert (await failure(tree.placement("e1").Place(place("refused", "e1", "low"))))[0] == StatusCode.UNAVAILABLE
    await tree.settled()
    await tree.placement("e1").Place(place("after", "e1", "low"))
    await crash(tree, "e1")
    await restart(tree, "e1")
    assert await users(tree) >= {"after", *(f"u{number}" for number in range(USERS))}
    ((loss,),) = (await losses(tree)).values()
    assert "deleted or moved while it ran" in loss


async def test_an_idle_datacenter_notices_too(tree):
    shutil.rmtree(tree.directory / "w1")
    await eventually(lambda: list(tree.directory.glob("w1/store-lost-*")))


async def test_kills_in_the_midst_of_writing_raise_no_alarm(plant, spawn):  # noqa: F811
    tree, chance = plant(roomy(10_000)), random.Random(1)
    await tree.start("cloud", "east")
    for life in range(6):
        process = await spawn(tree, "e1")
        async with asyncio.timeout(PATIENCE_S):
            await tree["east"].links.wait_until_up("e1")
        stub = tree.placement("e1")
        calls = [stub.Place(place(f"u{life}-{number}", "e1", "mid")) for number in range(200)]
        await calls[chance.randrange(100)]
        process.kill()
        await asyncio.gather(process.wait(), *calls, return_exceptions=True)
        await crash(tree, "east")
        await tree.start("east")
    await tree.start("e1", "e2", "west", "w1")
    await tree.settled()
    await execute(tree.placement(), place("last", "e1"))
    assert await losses(tree) == {}


async def test_a_datacenter_that_was_removed_may_come_back_with_a_new_store(tree):
    others = [entry for entry in roomy(1000)["datacenters"] if entry["name"] != "e2"]
    smaller = Topology.from_spec(SPEC | {"datacenters": others})
    await tree.stop("e2")
    await tree.settled(ends_down=1)
    await tree["east"].reconfigure(replace(tree.config("east"), local=smaller.local_config("east")))
    shutil.rmtree(tree.directory / "e2")
    await tree["east"].reconfigure(tree.config("east"))
    await restart(tree, "e2")
    assert await losses(tree) == {}
