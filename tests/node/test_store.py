import errno
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import get_args

import pytest

from dasdec.model.errors import InputError
from dasdec.node.storage.reading import FILE_NAME, Owner, directory_within
from dasdec.node.storage.rows import KIND_OF, from_format_1
from dasdec.node.storage.store import Store, StoreError
from dasdec.protocol.messages import Data, Endpoint, Epoch, Folder, Request
from dasdec.protocol.output import (
    ApplicationRow,
    DrainRow,
    FolderRow,
    HolderRow,
    HostedRow,
    RegistryRow,
    Row,
    RunRow,
    UserRow,
    key_of,
)

OWNER = Owner("city", "uid-1", "e1")
FILES = FILE_NAME, "state.db-wal", "state.mark"
REQUEST = Request('ü "1"', "e1", "mid", 2**62, pinned=True)
ENDPOINT = Endpoint("east", "1n1", "127.0.0.1:8000")
ROWS = {
    (DrainRow, ()): DrainRow(),
    (HostedRow, REQUEST): HostedRow(REQUEST, 3),
    (RunRow, ("1n2",)): RunRow("1n2", REQUEST.service, "mid", None),
    (UserRow, (REQUEST.service,)): UserRow(REQUEST, "east", 3, False, ENDPOINT),
}
FOLDER, EPOCH = Folder(REQUEST.service, "notes", "mid"), Epoch(2**52, 7)
SINCE_FORMAT_2 = [
    ApplicationRow("mid", "notes"),
    FolderRow(FOLDER, EPOCH, "east", 6, "1n2", Data.RESTORED),
    HolderRow(FOLDER, EPOCH, "/5f", 12.5, 60.0, Epoch(5, 3), 1.8e9, Data.NEW, "east", 4),
    RegistryRow("/5f", True, 3600.0),
]


def load(directory, owner=OWNER):
    with closing(Store(directory, owner, fsync=True)) as store:
        return store.load()


def sql(directory, script):
    with closing(sqlite3.connect(directory / FILE_NAME)) as connection:
        connection.executescript(script)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture
def killed(tmp_path):
    """The files as kill -9 leaves them, with every row still in the WAL."""
    with closing(Store(tmp_path / "live", OWNER, fsync=False)) as store:
        store.load()
        store.commit(ROWS)
        return shutil.copytree(tmp_path / "live", tmp_path / "killed")


def test_every_kind_of_row_survives_a_kill(tmp_path):
    rows = [*ROWS.values(), *SINCE_FORMAT_2]
    assert set(KIND_OF) == set(get_args(Row)) == set(map(type, rows))
    with closing(Store(tmp_path / "live", OWNER, fsync=False)) as store:
        store.load()
        store.commit({key_of(row): row for row in rows})
        killed = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    assert sorted(map(repr, load(killed))) == sorted(map(repr, rows))


def test_format_1_opens_and_its_rows_can_be_deleted_by_key(tmp_path):
    sql(tmp_path, (Path(__file__).parent / "store_format_1.sql").read_text(encoding="utf-8"))
    with closing(Store(tmp_path, OWNER, fsync=False)) as store:
        assert repr(store.load()) == repr(list(ROWS.values()))
        store.commit(dict.fromkeys(ROWS))
    assert load(tmp_path) == []


def test_a_whole_row_of_format_1_keeps_each_field_but_the_hint():
    request = '["u","e1","",7,false]'
    row = from_format_1("user", f'[{request},"",0,false,null,"",12.5,true,"w1",true,false]')
    assert row == UserRow(Request("u", "e1", "", 7), "", 0, False, None, called_at=12.5, chosen=True, released=True)
    assert from_format_1("user", f'[{request},"",0,false,null]') is None  # a move that had yet to learn its class


def test_format_1_is_migrated_once_and_for_all(tmp_path):
    sql(tmp_path, (Path(__file__).parent / "store_format_1.sql").read_text(encoding="utf-8"))
    assert load(tmp_path) == load(tmp_path) == list(ROWS.values())
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (2,)


def overwrite(directory, offset, data):
    load(directory)
    with (directory / FILE_NAME).open("r+b") as file:
        file.seek(offset)
        file.write(data)


def spoil_page(directory, index):
    load(directory)
    size = int.from_bytes((directory / FILE_NAME).read_bytes()[16:18])  # the page size, in SQLite's header
    assert (directory / FILE_NAME).stat().st_size >= (index + 1) * size
    overwrite(directory, index * size, b"\xff" * size)


@pytest.mark.parametrize(
    ("damage", "owner", "complaint"),
    [
        (None, OWNER._replace(identity="uid-2"), r"belongs to e1 of the topology city \(uid-1\), not to .*uid-2"),
        (None, OWNER._replace(datacenter="e2"), "belongs to e1 .* not to e2"),
        (lambda d: sql(d, "PRAGMA user_version = 3"), OWNER, "has format 3, and this release reads up to 2"),
        (lambda d: sql(d, "PRAGMA application_id = 7"), OWNER, "is not a DASDEC store"),
        (lambda d: sql(d, "UPDATE rows SET value = replace(value, 'mid', 'low')"), OWNER, "corrupt .*checksum"),
        (lambda d: sql(d, "DELETE FROM owner"), OWNER, "is corrupt"),
        (lambda d: overwrite(d, 0, b"not a database, but a note"), OWNER, "is corrupt"),
        (lambda d: spoil_page(d, 1), OWNER, "is corrupt"),
        (lambda d: spoil_page(d, 2), OWNER, "is corrupt"),
    ],
)
def test_a_foreign_newer_or_corrupt_store_is_refused_and_untouched(killed, damage, owner, complaint):
    if damage:
        damage(killed)
    before = contents(killed)
    for _ in range(2):
        with pytest.raises(InputError, match=complaint):
            load(killed, owner)
    assert contents(killed) == before


def test_in_a_shared_directory_each_owner_finds_its_own_store_and_touches_no_other(killed):
    before = {path: path.read_bytes() for path in killed.iterdir()}
    later = [OWNER._replace(identity="uid-2"), OWNER._replace(identity="../3"), OWNER._replace(datacenter="e2")]
    for owner in later * 2:
        assert load(directory_within(killed, owner), owner) == []
    assert len([path for path in killed.iterdir() if path.is_dir()]) == len(later)
    assert {path: path.read_bytes() for path in before} == before
    assert set(load(directory_within(killed, OWNER))) == set(ROWS.values())

    for path in before:
        path.unlink(missing_ok=True)
    assert directory_within(killed, later[0]) != killed


def test_a_shared_directory_is_no_way_round_a_store_too_damaged_to_say_whose_it_is(killed):
    sql(killed, "DELETE FROM owner")
    with pytest.raises(InputError, match="is corrupt"):
        load(directory_within(killed, OWNER))


def test_a_store_whose_making_was_cut_short_is_made_again(tmp_path):
    sql(tmp_path, "PRAGMA journal_mode = WAL")
    assert load(tmp_path) == []
    with pytest.raises(InputError, match="belongs to e1"):
        load(tmp_path, OWNER._replace(datacenter="e2"))


def test_two_datacenters_cannot_share_a_directory(tmp_path):
    with closing(Store(tmp_path, OWNER, fsync=False)), pytest.raises(InputError, match="another datacenter is using"):
        load(tmp_path)


def test_a_directory_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot use .*file/state for the datacenter's state: Not a directory"):
        load(tmp_path / "file" / "state")


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_commit_that_fails_halfway_writes_nothing(tmp_path, on_disk):
    with closing(Store(tmp_path if on_disk else None, OWNER, fsync=False)) as store:
        store.load()
        store._connection.execute("PRAGMA max_page_count = 6")
        many = {(RunRow, (str(n),)): RunRow(str(n), "u" * 256, "mid", None) for n in range(100)}
        with pytest.raises(StoreError, match="full"):
            store.commit(many)
        store._connection.execute("PRAGMA max_page_count = 1000")
        assert store.load() == []


def modes(directory):
    return {path.name: path.stat().st_mode & 0o777 for path in (directory, *directory.iterdir())}


@pytest.fixture
def lax_umask():
    before = os.umask(0)
    yield
    os.umask(before)


def test_a_new_store_is_private(tmp_path, lax_umask):
    with closing(Store(tmp_path / "above/new", OWNER, fsync=False)) as store:
        store.load()
        assert modes(tmp_path / "above") == {"above": 0o700, "new": 0o700}
        assert modes(tmp_path / "above/new") == {"new": 0o700} | dict.fromkeys(FILES, 0o600)


@pytest.mark.parametrize("folder", ["its own", "a project", "root's"])
def test_an_open_store_is_made_private_and_so_is_a_folder_that_is_its_own(killed, folder, monkeypatch):
    if folder == "a project":
        (killed / "notes.txt").touch()
    for path in (killed, *killed.iterdir()):
        path.chmod(0o775 if path.is_dir() else 0o664)
    (killed / "folders").mkdir(0o700)
    if folder == "root's":
        monkeypatch.setattr(Path, "chmod", failing(Path.chmod, PermissionError(), lambda path, _: path == killed))
    with closing(Store(killed, OWNER, fsync=False)) as store:
        assert len(store.load()) == len(ROWS)
        found = modes(killed)
    assert found.pop("folders") == 0o700
    assert found.pop("killed") == (0o700 if folder == "its own" else 0o775)
    assert (found.pop("notes.txt", 0o664), found) == (0o664, dict.fromkeys(FILES, 0o600))


def test_commits_reach_the_drive_on_macos(tmp_path):
    with closing(Store(tmp_path, OWNER, fsync=True)) as store:
        store.load()
        assert store._connection.execute("PRAGMA fullfsync").fetchone() == (1,)


def failing(function, error, when):
    def call(*args, **kwargs):
        if when(*args):
            raise error
        return function(*args, **kwargs)

    return call


def sqlite_error(code):
    error = sqlite3.DatabaseError("as SQLite words it")
    error.sqlite_errorcode = code
    return error


@pytest.mark.parametrize("code", [sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_CORRUPT])
def test_a_read_that_fails_once_is_tried_again(killed, monkeypatch, code):
    """SQLite reports a page that met EIO as corrupt."""
    first = iter([True])
    monkeypatch.setattr(sqlite3, "connect", failing(sqlite3.connect, sqlite_error(code), lambda _: next(first, False)))
    assert len(load(killed)) == len(ROWS)


@pytest.mark.parametrize("code", [sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_CORRUPT])
def test_a_disk_that_cannot_be_read_is_not_called_corruption(killed, monkeypatch, code):
    monkeypatch.setattr(sqlite3, "connect", failing(None, sqlite_error(code), lambda _: True))
    if code == sqlite3.SQLITE_CORRUPT:
        monkeypatch.setattr(Path, "read_bytes", failing(None, OSError(errno.EIO, "I/O error"), lambda _: True))
    with pytest.raises(InputError, match=r"^cannot read .*Check the disk, and try again$"):
        load(killed)


def test_the_wal_of_an_emptied_store_is_kept_though_it_has_no_mark(killed):
    (killed / "state.mark").unlink(missing_ok=True)
    (killed / FILE_NAME).write_bytes(b"")
    wal = (killed / "state.db-wal").read_bytes()
    assert load(directory_within(killed, OWNER)) == []
    assert [path.read_bytes() for path in killed.glob("store-lost-*/state.db-wal")] == [wal]


@pytest.mark.parametrize("left", [b"", bytes(20), b"\x7f" * 20])
def test_a_mark_that_a_power_cut_has_spoilt_raises_no_alarm(killed, left):
    (killed / "state.mark").write_bytes(left)
    assert (len(load(killed)), list(killed.glob("store-lost-*"))) == (len(ROWS), [])


@pytest.mark.parametrize("name", [FILE_NAME, "state.db-wal"])
def test_nothing_is_committed_to_a_file_that_was_emptied_while_open(tmp_path, name):
    with closing(Store(tmp_path, OWNER, fsync=False)) as store:
        store.load()
        os.truncate(tmp_path / name, 0)
        with pytest.raises(StoreError, match="emptied"):
            store.commit(ROWS)


def test_a_store_that_cannot_be_written_back_whole_is_not_used(killed):
    load(killed)
    with closing(Store(killed, OWNER, fsync=False)) as store:
        store.load()
        store._connection.execute("PRAGMA shrink_memory")
        os.truncate(killed / FILE_NAME, 0)
        for _ in range(2):
            with pytest.raises(StoreError):
                store.load()
