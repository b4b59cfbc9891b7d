import asyncio
import platform
import random

import pytest
from tests.node.state.transfers import archived, begin, freezes, grow, move, moved_bytes, outcomes, ready, replica
from tests.node.tree import eventually

from dasdec.folders import stamps
from dasdec.folders.manifest import BLOCK_BYTES
from dasdec.folders.objects import ArchiveError, Directory
from dasdec.folders.snapshot import Snapshot
from dasdec.node.state.archivist import Archivist
from dasdec.v1 import placement_pb2 as pb

DATABASE = random.Random(0).randbytes(4 * 2**20)

# It counts in three places, in order and as fast as it can. Two are mapped, and so leave no stamp.
COUNTER = """
import mmap
os.chdir(os.environ['DASDEC_STATE_DIR'])
with open('db', 'w+b') as db, open('log', 'wb', buffering=0) as log:
    db.write(os.urandom(2**22))
    db.flush()
    pages, count = mmap.mmap(db.fileno(), 0), 0
    while count := count + 1:
        pages[-8:] = count.to_bytes(8)
        pages[:8] = count.to_bytes(8)
        os.pwrite(log.fileno(), count.to_bytes(8), 0)
        if count % 100 == 0:
            time.sleep(0.0001)
"""


async def two_more_checkpoints(tree, host="e1"):
    """The second began after this was called."""

    def count():
        return outcomes(tree, host, "upload", "done") + outcomes(tree, host, "upload", "unchanged")

    then = count()
    await eventually(lambda: count() >= then + 2)


async def test_a_checkpoint_sends_what_has_changed_and_else_neither_sends_nor_freezes(plant):
    tree = await grow(plant, checkpoint="100ms")
    path, lineage = await begin(tree), replica(tree, "e1").lineage
    (path / "db").write_bytes(DATABASE)
    await two_more_checkpoints(tree)
    assert archived(tree, lineage) == {"db": DATABASE}
    sent, frozen, saved_at = (
        moved_bytes(tree, "e1", "upload", "sent"),
        freezes(tree, "e1"),
        replica(tree, "e1").saved_at,
    )
    await two_more_checkpoints(tree)
    assert (moved_bytes(tree, "e1", "upload", "sent"), freezes(tree, "e1")) == (sent, frozen)
    assert replica(tree, "e1").saved_at > saved_at
    with (path / "db").open("r+b") as file:
        file.write(b"new")
    await two_more_checkpoints(tree)
    assert archived(tree, lineage) == {"db": b"new" + DATABASE[3:]}
    assert BLOCK_BYTES < moved_bytes(tree, "e1", "upload", "sent") - sent < 2 * BLOCK_BYTES


async def test_each_checkpoint_of_a_busy_application_is_of_one_moment(plant):
    tree = await grow(plant, COUNTER, checkpoint="100ms")
    path, lineage = await begin(tree), replica(tree, "e1").lineage
    await eventually(lambda: (path / "log").exists() and (path / "log").stat().st_size)
    counts = []
    for _ in range(8):
        await two_more_checkpoints(tree)
        files = archived(tree, lineage)
        first, second, third = map(int.from_bytes, (files["db"][-8:], files["db"][:8], files["log"]))
        assert third + 1 >= first >= second >= third
        counts.append(third)
    assert counts == sorted(set(counts))
    assert outcomes(tree, "e1", "upload", "failed") == 0


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it calls Linux by number")
@pytest.mark.parametrize(
    ("program", "is_skipped"),
    [
        ("os.open('db', os.O_RDWR)", True),
        ("os.open('db', os.O_RDWR | os.O_DIRECT)", False),
        ("assert not ctypes.CDLL(None).syscall(206, 1, ctypes.byref(ctypes.c_ulong()))  # io_setup", False),
    ],
)
async def test_a_freeze_skips_a_file_just_written_unless_a_direct_write_may_be_under_way(
    plant, monkeypatch, program, is_skipped
):
    monkeypatch.setattr(stamps, "SETTLE_S", 3600)
    prelude = "import ctypes\nos.chdir(os.environ['DASDEC_STATE_DIR'])\nopen('db', 'w').write('x' * 5000)\n"
    tree = await grow(plant, f"{prelude}{program}\nopen('begun', 'w')\ntime.sleep(900)", checkpoint="100ms")
    path, skips, take = await begin(tree), [], Snapshot.take
    if not stamps.clock_ns(path):
        pytest.skip("this file system's stamps prove nothing")
    await eventually((path / "begun").exists)
    await two_more_checkpoints(tree)

    def noting(self, known, *arguments):
        skips.append(stamps.stamp_of((path / "db").stat()) in known)
        return take(self, known, *arguments)

    monkeypatch.setattr(Snapshot, "take", noting)
    (path / "other").touch()
    await eventually(lambda: skips)
    assert skips[0] is is_skipped


async def test_a_freeze_with_much_to_copy_is_given_up_and_tried_again(plant, monkeypatch):
    tree = await grow(plant, checkpoint="100ms")
    path, lineage = await begin(tree), replica(tree, "e1").lineage
    large, taken, take = random.Random(1).randbytes(300 * BLOCK_BYTES), [], Snapshot.take

    def just_after_a_large_write(self, *arguments):
        if not taken:
            (path / "large").write_bytes(large)
        taken.append((take(self, *arguments), len(self.blocks)))
        return taken[-1][0]

    monkeypatch.setattr(Snapshot, "take", just_after_a_large_write)
    (path / "small").touch()
    await two_more_checkpoints(tree)
    assert taken[:2] == [(False, 300), (True, 0)]
    assert archived(tree, lineage) == {"large": large, "small": b""}


async def test_an_archive_that_fails_is_named_and_the_next_checkpoint_makes_up_for_it(plant, monkeypatch):
    tree = await grow(plant, checkpoint="100ms")
    path, held = await begin(tree), replica(tree, "e1")

    def full(*_):
        raise ArchiveError("the archive\nis full")

    with monkeypatch.context() as patch:
        patch.setattr(Directory, "put", full)
        (path / "db").write_bytes(DATABASE)
        assert await eventually(lambda: held.problem) == "the archive is full"
    await two_more_checkpoints(tree)
    assert (held.problem, archived(tree, held.lineage)) == ("", {"db": DATABASE})


async def test_checkpoints_that_keep_failing_do_not_fill_the_archive(plant, monkeypatch):
    def refuse(*_):
        raise OSError("it cannot be frozen")

    def failures():
        return outcomes(tree, "e1", "upload", "failed")

    monkeypatch.setattr("dasdec.folders.lineage.PATIENCE_S", 0)
    monkeypatch.setattr("dasdec.folders.lineage.PACK_BYTES", BLOCK_BYTES)
    tree = await grow(plant, checkpoint="100ms")
    path, lineage, size = await begin(tree), replica(tree, "e1").lineage, 20 * BLOCK_BYTES
    with monkeypatch.context() as patch:
        patch.setattr(Snapshot, "take", refuse)
        for seed in range(4):
            (path / "db").write_bytes(data := random.Random(seed).randbytes(size))
            await eventually(lambda then=failures(): failures() >= then + 3)  # noqa: B008
        assert 0 < sum(pack.stat().st_size for pack in tree.directory.glob("cloud/archive/*/*.pack")) <= size
    await two_more_checkpoints(tree)
    assert archived(tree, lineage) == {"db": data}


async def test_a_folder_over_its_size_keeps_its_last_checkpoint(plant):
    tree = await grow(plant, checkpoint="100ms", size="1Mi")
    path, held = await begin(tree), replica(tree, "e1")
    (path / "db").write_bytes(DATABASE)
    assert "more than the 1,048,576 bytes" in await eventually(lambda: held.problem)
    assert archived(tree, held.lineage) == {}


@pytest.fixture
def hang(monkeypatch):
    """Call it to have the archive hang until the event is set. The list has the calls that do."""

    def begin_to_hang():
        waiting, go_on, missing = [], asyncio.Event(), Archivist.missing

        async def hanging(*arguments):
            waiting.append(arguments)
            await go_on.wait()
            return await missing(*arguments)

        monkeypatch.setattr(Archivist, "missing", hanging)
        return waiting, go_on

    return begin_to_hang


async def test_a_checkpoint_that_hangs_does_not_hold_up_a_move(plant, hang):
    tree = await grow(plant, checkpoint="100ms")
    path = await begin(tree)
    waiting, _ = hang()
    (path / "db").write_bytes(DATABASE)
    await eventually(lambda: waiting)
    await move(tree, "w1")
    assert (await ready(tree, "w1") / "db").read_bytes() == DATABASE
    assert outcomes(tree, "e1", "upload", "overtaken") == 1
    assert tree["e1"].driver.core.counts["checkpoint_failed"] == 0


async def test_waking_cancels_the_upload_of_the_folder_at_rest(plant, hang):
    tree = await grow(plant)
    path, held = await begin(tree), replica(tree, "e1")
    (path / "db").write_bytes(b"at rest")
    waiting, go_on = hang()
    await tree.placement("e1").Release(pb.ReleaseRequest(service="u"))
    await eventually(lambda: waiting)
    await tree.placement("e1").Place(pb.PlaceRequest(service="u", poa="e1", service_class="low"))
    await eventually(lambda: outcomes(tree, "e1", "upload", "overtaken"))
    go_on.set()
    assert (await ready(tree, "e1") / "db").read_bytes() == b"at rest"
    assert not tree["cloud"].archivist.get().archive.head(held.lineage)[0].at_rest
