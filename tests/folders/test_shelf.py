import itertools
import os
from pathlib import Path

import pytest

from dasdec.folders.shelf import Shelf

FILES = {"a": "1", "b": "2", "inner/c": "3"}


def fill(folder, files=FILES):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    return {str(file.relative_to(folder)): file.read_text() for file in folder.rglob("*") if file.is_file()}


def test_nothing_is_made_until_a_folder_is_needed(tmp_path):
    shelf = Shelf(tmp_path / "folders")
    shelf.remove(1)
    assert shelf.unused_slots() == os.listdir(tmp_path) == []
    assert shelf.path_of(1).stat().st_mode & 0o777 == shelf.root.stat().st_mode & 0o777 == 0o700


def test_a_slot_keeps_its_inode_and_has_only_the_lineages_files(tmp_path):
    shelf = Shelf(tmp_path)
    fill(shelf.path_of(7))
    slot = shelf.make_slot("w1")
    inode = slot.stat().st_ino
    fill(slot, {"a": "blank", "inner/stale-wal": "blank", "other": "blank"})
    assert shelf.move_into(7, "w1") == Shelf(tmp_path).path_of(7) == slot
    assert (contents(slot), slot.stat().st_ino) == (FILES, inode)


def test_a_used_slot_goes_with_its_lineage_and_an_unused_one_when_it_is_dropped(tmp_path):
    shelf = Shelf(tmp_path)
    fill(shelf.path_of(7))
    used, unused = shelf.make_slot("w1"), shelf.make_slot("w2")
    shelf.move_into(7, "w1")
    shelf.drop_slot("w1")
    shelf.drop_slot("w2")
    assert contents(used) == FILES
    assert not unused.exists()
    shelf.remove(7)
    assert list(tmp_path.rglob("*")) == [tmp_path / "slots"]


def test_removing_follows_no_link(tmp_path):
    shelf, outside = Shelf(tmp_path / "folders"), tmp_path / "outside"
    outside.mkdir()
    fill(outside)
    (shelf.make_slot("w1") / "out").symlink_to(outside)
    (shelf.path_of(7) / "out").symlink_to(outside)
    shelf.move_into(7, "w1")
    shelf.remove(7)
    assert contents(outside) == FILES


class CrashError(Exception):
    pass


@pytest.mark.parametrize("from_a_slot", [False, True])
def test_a_crash_at_any_step_of_a_move_loses_and_adds_nothing(tmp_path, monkeypatch, from_a_slot):
    def crash_after(steps, patch):
        left = itertools.count(steps, -1)

        def guarded(method):
            def step(*args, **kwargs):
                if not next(left):
                    raise CrashError
                return method(*args, **kwargs)

            return step

        for name in ("rename", "unlink", "symlink_to", "rmdir"):
            patch.setattr(Path, name, guarded(getattr(Path, name)))

    for steps in itertools.count():
        shelf = Shelf(tmp_path / str(steps))
        fill(shelf.path_of(7))
        if from_a_slot:
            shelf.make_slot("w0")
            shelf.move_into(7, "w0")
        fill(shelf.make_slot("w1"), {"a": "blank", "other": "blank"})
        with monkeypatch.context() as patch:
            crash_after(steps, patch)
            try:
                shelf.move_into(7, "w1")
                break
            except CrashError:
                pass
        shelf = Shelf(shelf.root)
        for name in shelf.unused_slots():
            shelf.drop_slot(name)
        assert contents(shelf.path_of(7)) == FILES
    assert steps > len(FILES)
