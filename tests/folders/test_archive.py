"""The archive, in a directory and in a real bucket."""

import os
import random
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from dasdec.folders import archive as archive_module
from dasdec.folders import lineage as lineage_module
from dasdec.folders.archive import OWNER, AbsentError, Archive, ArchiveError, DamagedError, StaleError
from dasdec.folders.bucket import Bucket
from dasdec.folders.lineage import PACK_BYTES, PATIENCE_S
from dasdec.folders.manifest import BLOCK_BYTES, Entry, Kind, Manifest, hash_of
from dasdec.folders.moving import copy_archive
from dasdec.folders.objects import Directory
from dasdec.protocol.messages import Checkpoint, Epoch, Folder

FOLDER = Folder("notes/ålice", "notes", "small")


def block(seed, size=BLOCK_BYTES):
    return random.Random(seed).randbytes(size)


def listing(seeds, size=BLOCK_BYTES):
    files = (Entry(b"%d" % i, Kind.FILE, 0o600, 1, size, hash_of(block(seed, size))) for i, seed in enumerate(seeds))
    return Manifest(files)


def send(archive, seeds, lineage=7, size=BLOCK_BYTES):
    """Returns the seeds of the blocks that were asked for."""
    by_hash = {hash_of(block(seed, size)): seed for seed in seeds}
    asked = archive.missing(lineage, by_hash)
    for digest in asked:
        archive.put_blocks(lineage, {digest: block(by_hash[digest], size)})
    return [by_hash[digest] for digest in asked]


def commit(archive, seeds, lineage=7, number=1, at_rest=False, size=BLOCK_BYTES):
    return archive.commit(Checkpoint(FOLDER, Epoch(lineage, number), at_rest), listing(seeds, size).to_bytes())


def upload(archive, seeds, lineage=7, size=BLOCK_BYTES, **epoch):
    sent = send(archive, seeds, lineage, size)
    commit(archive, seeds, lineage, size=size, **epoch)
    return sent


def has(archive, seeds, lineage=7, size=BLOCK_BYTES):
    manifest = Manifest.from_bytes(archive.head(lineage)[1])
    blocks = archive.get_blocks(lineage, manifest.hashes())
    return manifest == listing(seeds, size) and set(blocks.values()) == {block(seed, size) for seed in seeds}


def packs(objects):
    return [f"7/{name}" for name in objects.sizes("7") if name.endswith(".pack")]


def overwrite(objects, key, change):
    objects.put(key, change(objects.get(key)[0]))


def flip(at):
    return lambda data: data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


@pytest.fixture(params=["directory", "bucket"])
def objects(request, tmp_path):
    if request.param == "bucket":
        return Bucket(request.getfixturevalue("s3").settings(), "city")
    return Directory(tmp_path / "archive")


@pytest.fixture
def losses():
    return []


@pytest.fixture
def archive(objects, losses):
    return Archive(objects, "city", lambda: losses.append(1))


@pytest.fixture
def wait(monkeypatch):
    """Lets readers and uploads lapse."""
    now = [1000.0]
    for module in (archive_module, lineage_module):
        monkeypatch.setattr(module, "monotonic", lambda: now[0])
    return lambda: now.__setitem__(0, now[0] + PATIENCE_S + 1)


def test_a_checkpoint_outlasts_the_process_and_only_new_blocks_are_asked_for(archive, objects):
    assert archive.list() == []
    assert upload(archive, [1, 2, 3]) == [1, 2, 3]
    again = Archive(objects, "city")
    assert upload(again, [1, 2, 4]) == [4]
    (listed,) = Archive(objects, "city").list()
    assert (listed.folder, listed.epoch, listed.size, listed.damaged) == (FOLDER, (7, 1), 3 * BLOCK_BYTES, False)
    assert has(Archive(objects, "city"), [1, 2, 4])
    assert send(again, [1], lineage=8) == [1]


def test_an_earlier_epoch_never_replaces_a_later_one(archive, objects):
    upload(archive, [1], number=3, at_rest=True)
    for epoch in ({"number": 2, "at_rest": True}, {"number": 3}):
        with pytest.raises(StaleError):
            upload(Archive(objects, "city"), [2], **epoch)
    assert has(archive, [1])


def test_of_two_roots_the_one_that_has_not_seen_the_head_is_refused(archive, objects):
    upload(archive, [1])
    upload(Archive(objects, "city"), [1, 2], number=5)
    with pytest.raises(ArchiveError, match="something else"):
        upload(archive, [1], number=2)
    with pytest.raises(StaleError):
        upload(archive, [1], number=2)
    assert has(archive, [1, 2])


def test_a_checkpoint_with_a_block_missing_or_wrong_is_refused(archive):
    upload(archive, [1])
    with pytest.raises(ArchiveError, match="corrupted on its way"):
        archive.put_blocks(7, {hash_of(block(2)): block(3)})
    with pytest.raises(ArchiveError, match="lacks 1 of"):
        commit(archive, [1, 2])
    assert has(archive, [1])


def test_thousands_of_small_files_are_two_objects_and_a_few_fsyncs(tmp_path, monkeypatch):
    objects, synced = Directory(tmp_path), []
    monkeypatch.setattr(os, "fsync", synced.append)
    upload(Archive(objects, "city"), range(3000), size=100)
    assert len(objects.sizes("7")) == 2
    assert 4 <= len(synced) <= 8


def test_space_and_objects_stay_bounded_through_many_checkpoints(archive, objects):
    seeds, chance = list(range(60)), random.Random(0)
    for step in range(60):
        seeds[chance.randrange(60)] = 100 + step
        upload(archive, seeds, size=4096)
        assert sum(objects.sizes("7").values()) < 2.2 * 60 * 4096
        assert len(packs(objects)) <= 17
    assert has(Archive(objects, "city"), seeds, size=4096)
    archive.erase(7)
    assert (archive.list(), objects.sizes("7")) == ([], {})


def test_memory_does_not_follow_the_folders_size(tmp_path):
    archive, seeds = Archive(Directory(tmp_path, fsync=False), "city"), range(8 * PACK_BYTES // BLOCK_BYTES)
    tracemalloc.start()
    try:
        upload(archive, seeds)
        upload(archive, seeds[::3])
        assert tracemalloc.get_traced_memory()[1] < 3 * PACK_BYTES
    finally:
        tracemalloc.stop()


def test_what_a_reader_or_an_upload_counts_on_is_kept_until_it_lapses(archive, objects, wait):
    upload(archive, [1])
    archive.head(7)
    upload(archive, [2])
    assert send(archive, [2, 3]) == [3]
    upload(archive, [4])
    assert archive.get_blocks(7, [hash_of(block(1))]) == {hash_of(block(1)): block(1)}
    commit(archive, [2, 3], number=2)
    assert has(archive, [2, 3])
    upload(archive, [5], number=2)
    wait()
    archive.tend()
    assert [len(objects.get(key)[0]) for key in packs(objects)] == [BLOCK_BYTES]


def test_the_packs_of_an_upload_that_a_crash_cut_are_swept(archive, objects):
    send(archive, range(PACK_BYTES // BLOCK_BYTES))
    assert len(packs(objects)) == 1
    Archive(objects, "city").tend()
    assert objects.sizes("7") == {}


@pytest.mark.parametrize(
    ("harm", "asked"),
    [(flip(BLOCK_BYTES + 5), [2]), (lambda data: data[:10], [1, 2, 3]), (lambda _: b"", [1, 2, 3]), (None, [1, 2, 3])],
    ids=["a flipped bit", "cut short", "empty", "gone"],
)
def test_a_bad_block_is_never_served_and_the_next_upload_heals_it(archive, objects, losses, harm, asked):
    upload(archive, [1, 2, 3], at_rest=True)
    (before,), (pack,) = archive.list(), packs(objects)
    overwrite(objects, pack, harm) if harm else objects.delete([pack])
    for _ in range(2):
        with pytest.raises(DamagedError, match="corrupt or missing"):
            has(archive, [1, 2, 3])
    assert losses == [1]
    restarted = Archive(objects, "city")
    assert restarted.list() == [before._replace(damaged=True)]
    assert upload(restarted, [1, 2, 3], at_rest=True) == asked
    assert Archive(objects, "city").list() == [before]
    assert has(Archive(objects, "city"), [1, 2, 3])


def test_a_pack_that_goes_is_noticed_with_no_reader_and_serves_again_if_it_is_put_back(archive, objects, losses):
    upload(archive, [1, 2])
    (pack,) = packs(objects)
    data, _ = objects.get(pack)
    objects.delete([pack])
    archive.tend()
    assert ([each.damaged for each in archive.list()], losses) == ([True], [1])
    objects.put(pack, data)
    assert has(archive, [1, 2])
    assert ([each.damaged for each in Archive(objects, "city").list()], losses) == ([False], [1, 1])


@pytest.mark.parametrize(("at", "listed", "error"), [(-9, [True], DamagedError), (20, [], AbsentError)])
def test_a_corrupt_head_is_reported_and_replaced(archive, objects, losses, at, listed, error):
    upload(Archive(objects, "city"), [1])
    overwrite(objects, "7/head", flip(at))
    archive.tend()
    with pytest.raises(error):
        archive.head(7)
    assert ([each.damaged for each in archive.list()], losses, bool(archive.unreadable)) == (listed, [1], not listed)
    assert len(packs(objects)) == 1
    assert upload(archive, [1]) == [1]
    assert has(archive, [1])
    assert ([each.damaged for each in archive.list()], archive.unreadable) == ([False], set())


@pytest.mark.parametrize("is_tended", [True, False])
def test_an_archive_that_is_emptied_is_noticed_and_filled_again(archive, objects, losses, is_tended):
    upload(archive, [1, 2])
    objects.delete([OWNER, "7/head", *packs(objects)])
    if is_tended:
        archive.tend()
    else:
        with pytest.raises(ArchiveError, match="must be sent again"):
            upload(archive, [1, 2])
    assert losses
    assert upload(archive, [1, 2]) == [1, 2]
    assert has(Archive(objects, "city"), [1, 2])


def test_a_lineage_that_goes_while_nobody_uses_it_is_noticed(archive, objects, losses):
    upload(Archive(objects, "city"), [1])
    archive.list()
    objects.delete(["7/head", *packs(objects)])
    archive.tend()
    archive.tend()
    assert losses == [1]


def test_lineages_are_written_from_many_threads(archive):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: [upload(archive, [n, step], lineage=n) for step in range(4)], range(10, 18)))
    assert all(has(archive, [n, 3], lineage=n) for n in range(10, 18))


def test_another_topology_may_not_use_the_place_until_it_is_handed_over(archive, objects):
    upload(archive, [1])
    other = Archive(objects, "town")
    for use in (other.list, lambda: other.head(7), lambda: other.erase(7), other.tend):
        with pytest.raises(ArchiveError, match=r"belongs to another topology \(city\)"):
            use()
    objects.delete([OWNER])
    assert has(other, [1])


def test_a_disk_that_is_nearly_full_is_left_alone(tmp_path, monkeypatch):
    archive, real = Archive(Directory(tmp_path), "city"), os.statvfs(tmp_path)
    upload(archive, [1])
    with monkeypatch.context() as patch:
        patch.setattr(os, "statvfs", lambda _: os.statvfs_result((4096, 4096, 1000, 110, 110, *real[5:])))
        with pytest.raises(ArchiveError, match="is full"):
            upload(archive, [2])
        assert has(archive, [1])
    assert upload(archive, [2]) == [2]


def test_an_archive_is_copied_to_a_new_place_and_back_without_going_back_in_time(archive, objects, tmp_path):
    old = Directory(tmp_path / "old")
    upload(Archive(old, "city"), [1, 2])
    copy_archive(old, objects, "town")
    assert archive.list() == []
    copy_archive(old, objects, "city")
    assert archive.list() == Archive(old, "city").list()
    upload(archive, [1, 3], number=2)
    copy_archive(old, objects, "city")
    copy_archive(objects, old, "city")
    assert has(Archive(objects, "city"), [1, 3])
    assert has(Archive(old, "city"), [1, 3])


def test_topologies_that_share_a_bucket_and_a_prefix_do_not_mix(s3):
    settings = s3.settings()
    city, cityscape = (Archive(Bucket(settings, name), name) for name in ("city", "cityscape"))
    upload(city, [1])
    assert cityscape.list() == []
    upload(cityscape, [2])
    cityscape.erase(7)
    assert has(city, [1])


def test_with_no_credentials_the_library_that_would_look_for_some_is_not_even_loaded(s3, monkeypatch):
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    with pytest.raises(ArchiveError, match=r"pip install 'dasdec\[s3\]'"):
        Archive(Bucket(s3.settings(), "city"), "city").list()
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(ArchiveError, match="needs credentials: give the root AWS_ACCESS_KEY_ID"):
        Archive(Bucket(s3.settings(), "city"), "city").list()


def test_a_wrong_secret_and_a_wrong_bucket_are_named(s3, monkeypatch):
    with pytest.raises(ArchiveError, match=r"it answers NoSuchBucket$"):
        Archive(Bucket(replace(s3.settings(), bucket="misspelt"), "city"), "city").list()
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    with pytest.raises(ArchiveError, match=r"it answers SignatureDoesNotMatch$"):
        Archive(Bucket(s3.settings(), "city"), "city").list()


def test_a_bucket_that_is_down_is_not_taken_for_one_that_is_damaged(s3, losses):
    archive = Archive(Bucket(s3.settings(), "city"), "city", lambda: losses.append(1))
    upload(archive, [1])
    s3.stop()
    try:
        for use in (archive.list, archive.tend, lambda: has(archive, [1]), lambda: upload(archive, [2])):
            with pytest.raises(ArchiveError, match=r"cannot be used: connection refused$"):
                use()
    finally:
        s3.start()
    assert has(archive, [1])
    upload(archive, [2])
    assert (has(archive, [2]), losses) == (True, [])
