"""What the doctor and the metrics say of checkpoints and of the archive, with each fault caused."""

import asyncio
import os
import shutil
import threading

from tests.node.state.admin_rig import (
    SIZE,
    exported,
    findings,
    reading,
    refusal,
    serving,
    spec_of,
    stateful,
    stored,
    tar_of,
    until,
)
from tests.node.state.admin_rig import grow as grow
from tests.node.tree import eventually

from dasdec.client import FolderState
from dasdec.folders.objects import Directory

OFTEN = spec_of(stateful(state={"checkpoint": "100ms"}), hostGrace="1s")


async def test_a_corrupt_block_is_not_exported_and_is_reported(grow):
    tree, client, _ = await grow()
    await client.import_folder("ann", tar_of(a=b"precious"))
    next(path for path in stored(tree) if path.suffix == ".pack").write_bytes(b"pernicious")
    assert "DATA_LOSS" in await refusal(exported(client, "ann"))
    await eventually(lambda: reading(tree["cloud"], "archive_damaged_checkpoints"))
    assert [folder.damaged for folder in await client.folders()] == [True]
    assert "has 1 checkpoint damaged" in (await findings(tree))["ArchiveDamaged"]


async def test_an_archive_that_is_emptied_says_what_it_has_lost(grow):
    tree, client, _ = await grow()
    await client.import_folder("ann", tar_of(a=b"precious"))
    shutil.rmtree(tree.directory / "cloud/archive")
    await eventually(lambda: reading(tree["cloud"], "archive_damaged_checkpoints"))
    assert [folder.problem for folder in await client.folders()] == ["the archive has lost it"]


async def test_a_full_archive_says_so_can_be_read_and_recovers_by_itself(grow, monkeypatch):
    tree, client, _ = await grow()
    await client.import_folder("ann", tar_of(a=b"kept"))
    with monkeypatch.context() as patch:
        patch.setattr(os, "statvfs", lambda _: os.statvfs_result((4096, 4096, 1000, 10, 10, 0, 0, 0, 0, 255)))
        assert "is full" in await refusal(client.import_folder("ann", tar_of(b=b"new")))
        assert "is full" in (await findings(tree))["ArchiveDown"]
        assert await exported(client, "ann") == {"a": b"kept"}
    await eventually(lambda: reading(tree["cloud"], "archive_up"))


async def test_a_folder_that_is_too_large_says_why_and_is_exported_as_it_last_was(grow):
    tree, client, _ = await grow(OFTEN)
    _, folder = await serving(tree, client)
    (folder / "a").write_bytes(b"saved")
    assert await exported(client, "ann") == {"a": b"saved"}
    (folder / "big").write_bytes(bytes(SIZE))
    found = await until(lambda: findings(tree), bool)
    assert "e1 cannot checkpoint 1 folder: it has more than" in found["CheckpointFailing"]
    assert reading(tree["e1"], "checkpoints_failing") == 1 <= reading(tree["e1"], "checkpoint_failures")
    with open(os.devnull, "wb") as nowhere:  # noqa: ASYNC230
        status = await client.export_folder("ann", nowhere)
    assert (status.size, "state.size" in status.problem) == (5, True)
    (folder / "big").unlink()
    await until(lambda: findings(tree), lambda found: not found)
    assert reading(tree["e1"], "checkpoints_failing") == 0


async def test_a_checkpoint_is_overdue_while_the_archive_hangs(grow, monkeypatch):
    tree, client, _ = await grow(OFTEN)
    _, folder = await serving(tree, client)
    await exported(client, "ann")
    put, mended = Directory.put, threading.Event()
    monkeypatch.setattr(Directory, "put", lambda *arguments: mended.wait() and put(*arguments))
    try:
        (folder / "a").write_bytes(b"late")
        assert (await until(lambda: findings(tree), bool)).keys() == {"CheckpointOverdue"}
    finally:
        mended.set()
    await until(lambda: findings(tree), lambda found: not found)


async def test_an_import_restarts_a_running_service_and_keeps_its_last_writes_aside(grow):
    tree, client, _ = await grow(spec_of(stateful(state={"checkpoint": "1h"}), handoverTimeout="200ms"))
    _, folder = await serving(tree, client)
    await exported(client, "ann")
    (folder / "a").write_bytes(b"never checkpointed")
    assert (await client.import_folder("ann", tar_of(b=b"imported"))).replaced
    placement, folder = await serving(tree, client, after="new")
    assert (placement.data, await asyncio.to_thread(os.listdir, folder)) == ("restored", ["b"])
    _, aside = await until(client.folders, lambda folders: folders[-1].size == len(b"never checkpointed"))
    assert aside.state is FolderState.ASIDE
    assert await exported(client, "ann", lineage=aside.lineage) == {"a": b"never checkpointed"}
    assert (await findings(tree)).keys() == {"FolderRestored", "FolderKeptAside"}


async def test_a_running_folder_that_never_changes_heals_the_archive(grow):
    tree, client, _ = await grow(OFTEN)
    _, folder = await serving(tree, client)
    (folder / "a").write_bytes(b"precious")
    await exported(client, "ann")
    (pack,) = (path for path in stored(tree) if path.suffix == ".pack")
    pack.write_bytes(b"PRECIOUS")
    assert "DATA_LOSS" in await refusal(exported(client, "ann"))
    await eventually(lambda: set(stored(tree)) - {pack, pack.with_name("head")})
    await until(client.folders, lambda folders: not folders[0].damaged)
    assert await exported(client, "ann") == {"a": b"precious"}

    (tree.directory / "cloud/archive").rename(tree.directory / "gone")
    await eventually(lambda: pack.with_name("head").exists())
    await until(client.folders, lambda folders: folders[0].size)
    assert await exported(client, "ann") == {"a": b"precious"}
