"""A file is replaced only if DASDEC made it and nobody has edited it."""

import os
from pathlib import Path

import pytest

from dasdec.model.errors import InputError
from dasdec.model.outputs import RECORDS, Outputs


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out/log.csv"


def write(path, text, **options):
    with Outputs(**options).file(path) as draft:
        draft.write_text(text)


def test_its_own_file_is_replaced_even_after_its_folder_has_moved(path, tmp_path):
    write(path, "first")
    moved = path.parent.rename(tmp_path / "moved") / path.name
    write(moved, "second")
    assert moved.read_text() == "second"


def test_an_edit_that_keeps_the_size_and_the_time_is_seen(path):
    write(path, "first")
    was = path.stat()
    path.write_text("FIRST")
    os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))
    for attempt in (lambda: write(path, "second"), lambda: Outputs().remove(path)):
        with pytest.raises(InputError, match=r"log\.csv was edited.*--force"):
            attempt()
    assert path.read_text() == "FIRST"
    write(path, "second", force=True)
    write(path, "third")


def test_a_file_that_appears_during_the_work_is_kept_and_no_other_is_written(path):
    def work():
        with Outputs().folder(path.parent) as scratch:
            for name in ("a.csv", path.name, "z.csv"):
                (scratch / name).write_text("ours")
            path.write_text("theirs")

    with pytest.raises(InputError, match="--force"):
        work()
    assert {each.name: each.read_text() for each in path.parent.iterdir()} == {path.name: "theirs"}


def test_a_failure_to_replace_leaves_the_file_its_own(path, monkeypatch):
    write(path, "first")
    replace = Path.replace

    def fail(draft, target):
        if target.name == path.name:
            raise OSError(0, "no luck")
        replace(draft, target)

    with monkeypatch.context() as failing:
        failing.setattr(Path, "replace", fail)
        with pytest.raises(InputError, match="no luck"):
            write(path, "second")
    assert path.read_text() == "first"
    write(path, "third")


def test_a_link_is_written_through_and_its_target_is_guarded(path, tmp_path):
    target = tmp_path / "notes"
    target.write_text("theirs")
    path.parent.mkdir()
    path.symlink_to(target)
    with pytest.raises(InputError, match="--force"):
        write(path, "ours")
    write(path, "ours", force=True)
    write(path, "again")
    assert (path.is_symlink(), target.read_text()) == (True, "again")


def test_an_input_is_not_replaced_even_by_force(path):
    write(path, "first")
    with pytest.raises(InputError, match="an input of this command"):
        write(path, "second", force=True, inputs=[path])


def test_a_file_is_written_where_its_record_cannot_be(path):
    path.parent.mkdir()
    (path.parent / RECORDS).write_text("in the way")
    write(path, "first")
    assert path.read_text() == "first"
