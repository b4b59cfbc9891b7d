"""A scan skips a file only where it can prove it unchanged."""

import mmap
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from tests.folders.contents import manifest_of

from dasdec.folders import scan
from dasdec.folders.handle import Handle
from dasdec.folders.manifest import BLOCK_BYTES, hash_of
from dasdec.folders.scan import Listing
from dasdec.folders.snapshot import Budget, Snapshot
from dasdec.folders.stamps import Quiet, clock_ns


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "folder").mkdir()
    if not clock_ns(tmp_path / "folder"):
        pytest.skip("this file system's stamps prove nothing")
    return tmp_path / "folder"


def next_tick(folder):
    """A time that is later than every stamp so far."""
    began = clock_ns(folder)
    while (now := clock_ns(folder)) == began:
        pass
    return now


def read(folder, known=None, quiet=None):
    return Listing(Handle(folder)).read(known, quiet or Quiet())


def test_a_quiet_file_is_not_read_again_until_it_is_written_to(folder):
    (file := folder / "file").write_bytes(b"one")
    first = read(folder, quiet=Quiet(next_tick(folder)))
    assert first.unproven_bytes == Listing(Handle(folder)).bytes_to_read(first.known) == 0
    assert read(folder, dict.fromkeys(first.known, b"k" * 32)).manifest.hashes() == {b"k" * 32}
    then = file.stat()
    file.write_bytes(b"two")
    os.utime(file, ns=(then.st_atime_ns, then.st_mtime_ns))
    assert read(folder, first.known).manifest.hashes() == {hash_of(b"two")}


def test_a_write_in_the_tick_of_the_last_is_seen(folder, monkeypatch):
    """The clock stands still here, as a coarse one does between its ticks."""
    tick = 10**18
    monkeypatch.setattr(scan, "stamp_of", lambda status: (status.st_dev, status.st_ino, status.st_size, tick, tick))
    covers = Quiet.covers
    monkeypatch.setattr(Quiet, "covers", lambda self, s: covers(self, SimpleNamespace(st_ctime_ns=tick, st_ino=0)))
    known = {}
    for text in (b"one", b"two"):
        (folder / "file").write_bytes(text)
        found, known, _ = read(folder, known, Quiet(tick))
        assert found.hashes() == {hash_of(text)}


def test_writes_as_fast_as_scans_are_all_seen(folder):
    known = {}
    with (folder / "file").open("wb", buffering=0) as file:
        for number in range(300):
            os.pwrite(file.fileno(), text := b"%3d" % number, 0)
            found, known, _ = read(folder, known, Quiet(clock_ns(folder)))
            assert found.hashes() == {hash_of(text)}


def test_a_write_through_a_mapping_is_seen_even_after_that_has_gone(folder):
    (file := folder / "file").write_bytes(b"000")
    with file.open("r+b") as opened, mmap.mmap(opened.fileno(), 3) as mapping:
        mapping[:] = b"one"
        first = read(folder, quiet=Quiet(next_tick(folder), {file.stat().st_ino}))
        mapping[:] = b"two"
    assert first.unproven_bytes == 3
    assert read(folder, first.known).manifest.hashes() == {hash_of(b"two")}


def test_a_mapping_that_is_made_after_the_scan_is_seen(folder):
    (file := folder / "file").write_bytes(b"one")
    first = read(folder, quiet=Quiet(next_tick(folder)))
    with file.open("r+b") as opened, mmap.mmap(opened.fileno(), 3) as mapping:
        mapping[:] = mapping[::-1]
    assert first.known
    assert read(folder, first.known).manifest.hashes() == {hash_of(b"eno")}


@pytest.mark.skipif(not os.path.isdir("/dev/shm"), reason="there is no tmpfs")
def test_nothing_is_skipped_on_tmpfs_which_does_not_stamp_mapped_writes():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as top:
        (folder := Path(top, "folder")).mkdir()
        (folder / "file").write_bytes(b"one")
        assert clock_ns(folder) == 0
        assert read(folder, quiet=Quiet(clock_ns(folder))).known == {}


def test_a_file_of_an_open_folder_must_have_settled(folder):
    (folder / "file").write_bytes(b"one")
    changed_at = (folder / "file").stat().st_ctime_ns
    assert not read(folder, quiet=Quiet.while_open(changed_at + 10**9, set())).known
    assert read(folder, quiet=Quiet.while_open(changed_at + 3 * 10**9, set())).known
    assert read(folder, quiet=Quiet.while_open(changed_at + 10**9, set(), rested_ns=changed_at + 1)).known


def test_a_snapshot_keeps_what_is_not_stored_as_it_was(tmp_path):
    blocks = [bytes([n]) * BLOCK_BYTES for n in range(1, 101)]
    (folder := tmp_path / "folder").mkdir()
    (folder / "db").write_bytes(b"".join(blocks))
    then, stored, budget = manifest_of(folder), set(map(hash_of, blocks[:10])), Budget(1000, 50)
    snapshot = Snapshot(Handle(folder))
    assert [snapshot.take({}, stored, 2**30, budget) for _ in range(3)] == [False, False, True]
    (folder / "db").write_bytes(b"later")
    assert (snapshot.manifest, snapshot.read(snapshot.blocks)) == (then, blocks[10:])
    assert list(tmp_path.iterdir()) == [folder]
    snapshot.close()
