import os
import random
import socket
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from tests.folders.contents import churn, copy, described, manifest_of

from dasdec.folders import disk, manifest
from dasdec.folders.difference import Difference
from dasdec.folders.handle import Handle, StoppedError
from dasdec.folders.manifest import BLOCK_BYTES, Entry, FolderError, Kind, Manifest, hash_of
from dasdec.folders.patch import Patch
from dasdec.folders.scan import Listing
from dasdec.folders.shelf import remove_tree


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return tmp_path / "source"


@pytest.fixture
def target(tmp_path):
    (tmp_path / "target").mkdir()
    return tmp_path / "target"


@pytest.mark.parametrize("seed", range(40))
def test_a_copy_becomes_like_its_source_whatever_it_had(source, target, seed):
    rng = random.Random(seed)
    for _ in range(5):
        churn(source, rng, 15)
        churn(target, rng, rng.choice([0, 6]))
        before = described(source)
        if rng.random() < 0.5:
            copy(source, target, blocks_before_cut=rng.randrange(8))
        listed, _ = copy(source, target)
        assert described(target) == described(source) == before
        assert listed == manifest_of(target) == Manifest.from_bytes(listed.to_bytes())
        assert copy(source, target)[1] == 0


@pytest.mark.parametrize("seed", range(20))
def test_a_first_copy_bears_changes_after_the_scan_and_knows_what_it_lacks(source, target, seed):
    rng = random.Random(seed)
    churn(source, rng, 40)
    scanned = manifest_of(source)
    churn(source, rng, 20)
    have, _ = copy(source, target, manifest=scanned, exact=False)
    copy(source, target, have=have)
    assert described(target) == described(source)


def test_a_first_copy_bears_an_application_that_races_with_it(source, target):
    stop = threading.Event()

    def race(rng):
        while not stop.is_set():
            churn(source, rng, 1)

    racer = threading.Thread(target=race, args=(random.Random(1),))
    racer.start()
    try:
        for _ in range(30):
            have, _ = copy(source, target, manifest=manifest_of(source, still=False), exact=False)
    finally:
        stop.set()
        racer.join()
    copy(source, target, have=have)
    assert described(target) == described(source)


def test_only_the_changed_blocks_are_sent(source, target):
    (source / "db").write_bytes(random.Random(0).randbytes(200 * BLOCK_BYTES))
    assert copy(source, target)[1] == 200
    with (source / "db").open("r+b") as file:
        file.seek(150 * BLOCK_BYTES - 1)
        file.write(b"xy")
    assert copy(source, target)[1] == 2
    assert Listing(Handle(source)).read(threads=3).manifest == manifest_of(target)


def test_holes_stay_holes_and_new_ones_are_made(source, target):
    (source / "sparse").write_bytes(b"x" * 64 * BLOCK_BYTES)
    copy(source, target)
    os.truncate(source / "sparse", 1)
    os.truncate(source / "sparse", 1000 * BLOCK_BYTES)
    assert copy(source, target)[1] == 1
    assert described(target) == described(source)
    assert (target / "sparse").stat().st_blocks * 512 <= 2 * BLOCK_BYTES


def test_special_files_and_setuid_bits_neither_travel_nor_stay(source, target, monkeypatch):
    for folder in (source, target):
        monkeypatch.chdir(folder)  # a socket's path must be short
        os.mkfifo(f"fifo-of-{folder.name}")
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind("socket")
        Path("tool").write_bytes(b"#!")
        os.utime("tool", (1, 1))
        Path("tool").chmod(0o6755)
    copy(source, target)
    assert {name: stat.S_IMODE(mode) for name, (mode, *_) in described(target).items()} == {b"tool": 0o755}


def test_nothing_outside_is_read_or_written_through_a_link(source, target, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "file").write_bytes(b"private")
    before = described(outside)
    (source / "out").symlink_to(outside)
    (source / "directory").mkdir()
    for name in ("directory/file", "soft", "hard"):
        (source / name).write_bytes(b"the application's")
    (target / "directory").symlink_to(outside)
    (target / "soft").symlink_to(outside / "file")
    (target / "hard").hardlink_to(outside / "file")
    listed, _ = copy(source, target)
    assert described(target) == described(source)
    assert described(outside) == before
    assert hash_of(b"private") not in listed.hashes()


@pytest.mark.parametrize("swap", ["directory", "file", "fifo"])
def test_what_is_swapped_after_the_listing_is_not_followed(source, target, tmp_path, swap):
    for top in (source / "d", tmp_path / "outside"):
        top.mkdir()
        (top / "f").write_bytes(top.name.encode()[:1])
    racing, still, scanned = Listing(Handle(source), still=False), Listing(Handle(source)), manifest_of(source)
    (source / "d/f").unlink()
    if swap == "directory":
        (source / "d").rmdir()
        (source / "d").symlink_to(tmp_path / "outside")
    elif swap == "file":
        (source / "d/f").symlink_to(tmp_path / "outside/f")
    else:
        os.mkfifo(source / "d/f")
    assert racing.read().manifest.hashes() == {manifest.UNKNOWN}
    with pytest.raises(FolderError, match="'d/f' changed while it was being copied"):
        still.read()
    with pytest.raises(FolderError, match="a block of 'd/f' is not what its list of files says"):
        copy(source, target, manifest=scanned)
    assert (target / "d/f").read_bytes() == b"\0"


def file(path, **fields):
    return Entry(path, Kind.FILE, **fields)


@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        *(([file(name)], "is not allowed") for name in (b"..", b"../x", b"/x", b"", b".", b"a\0", b"x" * 256)),
        ([file(b"a/" * 100 + b"a")], "directories deep"),
        ([file(b"a/b")], "not in a directory"),
        ([Entry(b"a", Kind.SYMLINK, target=b".."), file(b"a/b")], "not in a directory"),
        ([Entry(b"a", Kind.HARD_LINK, target=b"../x")], "is a hard link to what is not a file"),
        ([Entry(b"a", Kind.SYMLINK, target=b"x"), Entry(b"b", Kind.HARD_LINK, target=b"a")], "is a hard link to"),
        ([Entry(b"a", Kind.SYMLINK)], "a target that is not allowed"),
        ([file(b"a", mode=0o4755)], "a mode or a time"),
        ([file(b"a", mtime_ns=2**63)], "a mode or a time"),
        ([file(b"a", size=1)], "does not match its blocks"),
        ([file(b"a", size=-1)], "does not match its blocks"),
        ([file(b"a", size=1001, hashes=manifest.HOLE)], "more than the 1,000 bytes"),
    ],
)
def test_a_list_that_could_do_harm_is_refused(entries, reason):
    with pytest.raises(FolderError, match=reason) as refusal:
        Manifest.from_bytes(Manifest(entries).to_bytes(), 1000)
    assert str(refusal.value).isprintable()
    with pytest.raises(FolderError, match=reason):
        Difference.from_bytes(Manifest(), Difference(Manifest(), Manifest(entries)).to_bytes(), 1000)


@pytest.mark.parametrize("path", [b"d", b"f"])
@pytest.mark.parametrize("is_removed", [True, False])
def test_a_difference_may_not_take_away_what_unchanged_entries_rest_on(path, is_removed):
    old = Manifest([Entry(b"d", Kind.DIRECTORY), file(b"d/x"), file(b"f"), Entry(b"g", Kind.HARD_LINK, target=b"f")])
    link = [] if is_removed else [Entry(path, Kind.SYMLINK, target=b"..")]
    new = Manifest([*(entry for entry in old if entry.path != path), *link])
    with pytest.raises(FolderError, match=r"not in a directory|is a hard link"):
        Difference.from_bytes(old, Difference(old, new).to_bytes())


def test_a_list_that_is_cut_short_is_refused(source):
    churn(source, random.Random(0), 10)
    data = manifest_of(source).to_bytes()
    for length in range(len(data)):
        with pytest.raises(FolderError, match="malformed"):
            Manifest.from_bytes(data[:length])


def test_a_folder_beyond_a_limit_is_refused_before_it_is_read(source, monkeypatch):
    (source / "a").write_bytes(b"x" * 600)
    (source / "b").hardlink_to(source / "a")
    assert manifest_of(source, max_size=600).size == 600
    with pytest.raises(FolderError, match="more than the 599 bytes"):
        Listing(Handle(source), 599)
    source.joinpath(*"d" * 101).mkdir(parents=True)
    with pytest.raises(FolderError, match="100 directories deep"):
        Listing(Handle(source))
    monkeypatch.setattr(manifest, "MAX_ENTRIES", 10)
    with pytest.raises(FolderError, match="more than 10 files"):
        Listing(Handle(source))


def test_a_folder_of_any_depth_can_be_removed(source, monkeypatch):
    monkeypatch.chdir(source)
    for _ in range(2 * sys.getrecursionlimit()):
        os.mkdir("deep")
        os.chdir("deep")
    os.symlink(source.parent, "out")
    remove_tree(source)
    assert list(source.parent.iterdir()) == []


def test_work_ends_when_it_is_told_to_stop(source):
    (source / "a").write_bytes(b"x")
    listing = Listing(handle := Handle(source))
    handle.stop()
    with pytest.raises(StoppedError):
        listing.read()


def test_all_that_was_written_is_synced_with_its_directory(source, target, monkeypatch):
    for name in ("kept", "emptied", "grown"):
        (source / name).mkdir()
        (source / name / "file").touch()
    have, _ = copy(source, target)
    (source / "emptied/file").unlink()
    (source / "grown/new").touch()
    synced = set()
    monkeypatch.setattr(disk.os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))

    def finish(have, was_synced):
        patch = Patch(Handle(target), Difference(have, manifest_of(source)), exact=True)
        patch.clear()
        return patch.finish(was_synced=was_synced)

    have = finish(have, was_synced=True)
    assert synced == {(target / name).stat().st_ino for name in ("", "emptied", "grown", "grown/new")}
    finish(have, was_synced=False)
    assert synced == {path.stat().st_ino for path in (target, *target.rglob("*"))}


AS_A_USER = """
import os, pathlib, sys
from dasdec.folders.shelf import remove_tree
from tests.folders.contents import copy, manifest_of
os.chdir(sys.argv[1])
if os.geteuid() == 0:  # whom no mode shuts out
    os.chown(".", 65534, 65534)
    os.setuid(65534)
source, target = pathlib.Path("source"), pathlib.Path("target")
modes = {"shut/read-only/file": 0o400, "shut/read-only": 0o500, "shut/secret": 0o000, "shut": 0o000}
(source / "shut/read-only").mkdir(parents=True)
for text in (b"first", b"second"):
    for name in ("shut/read-only/file", "shut/secret", f"shut/read-only/{text.decode()}"):
        (source / name).write_bytes(text)
    for name, mode in modes.items():
        (source / name).chmod(mode)
    listed, _ = copy(source, target)
    assert listed == manifest_of(source) == manifest_of(target)
    assert {name: listed.entries[name.encode()].mode for name in modes} == modes
    for name in reversed(modes):
        assert (source / name).stat().st_mode & 0o777 == modes[name]
        (source / name).chmod(0o700)
    (source / "shut/read-only" / text.decode()).unlink()
for name in reversed(modes):
    assert (target / name).stat().st_mode & 0o777 == modes[name]
    (target / name).chmod(0o700)
for name, mode in modes.items():
    (source / name).chmod(mode)
remove_tree(source)
"""


def test_modes_that_shut_out_the_owner_are_copied_and_left_as_they_were(tmp_path):
    subprocess.run([sys.executable, "-c", AS_A_USER, tmp_path], check=True, cwd=Path(__file__).parents[2])
    assert (tmp_path / "target/shut/secret").read_bytes() == b"second"
    assert sorted(os.listdir(tmp_path / "target/shut/read-only")) == ["file", "second"]
