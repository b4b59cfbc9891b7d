"""A datacenter's durable state: one SQLite file in WAL mode, which says whose it is and in what format."""

import os
import secrets
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.node.storage import folder, marks
from dasdec.node.storage.marks import Mark
from dasdec.node.storage.reading import (
    APPLICATION_ID,
    FILE_NAME,
    FORMAT,
    Owner,
    checksum_of,
    commits_in,
    has_pages,
    inspect,
    is_blank,
    pragma,
    rows_in,
    shortfall_of,
)
from dasdec.node.storage.rows import KIND_OF, to_text
from dasdec.node.telemetry.logs import Log
from dasdec.protocol.output import Row, RowKey, key_of

_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
    "CREATE TABLE owner (topology TEXT NOT NULL, identity TEXT NOT NULL, datacenter TEXT NOT NULL)",
    "CREATE TABLE rows (kind TEXT, key TEXT, value TEXT NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (kind, key))"
    " WITHOUT ROWID",
)
_MARKS_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS lives (life INTEGER PRIMARY KEY, commits INTEGER NOT NULL)",
    "CREATE TABLE IF NOT EXISTS neighbours (name TEXT PRIMARY KEY, life INTEGER NOT NULL, commits INTEGER NOT NULL)"
    " WITHOUT ROWID",
)
_PROBE_BYTES = 64 * 1024


class StoreError(Exception):
    """The disk would not take a write, or give a read."""


class Store:
    """With no directory, it lives in memory. Without `fsync`, it survives its process but not its machine."""

    def __init__(self, directory: Path | None, owner: Owner, fsync: bool) -> None:
        """Raises InputError, and leaves the files as they are, if they are not this datacenter's to use."""
        self._directory = directory
        self._path = directory / FILE_NAME if directory else None
        self._owner = owner
        self._fsync = fsync
        self._log = Log(owner.datacenter)
        self._connection: sqlite3.Connection | None = None
        self._lock = folder.lock(directory) if directory else None
        self._mark_file: int | None = None
        self._inodes: dict[str, int] = {}  # of the files that the connection writes to
        self._life = secrets.randbits(63)
        self._has_losses = True  # until a look finds none
        self.mark: Mark | None = None  # of the last commit. In memory there are none
        self.neighbours: dict[str, Mark] = {}  # what each has last told of its own store
        try:
            if self._path and self._path.exists():
                inspect(self._path, owner)
        except InputError:
            self.close()
            raise
        for loss in self.losses():
            self._log.error("stored state has been lost", loss=loss)

    def load(self) -> list[Row]:
        """Every row, once the disk has shown that it takes writes."""
        try:
            if self._directory:
                self._open_files(self._directory)
            elif not self._connection:
                self._connect(":memory:")
            assert self._connection
            return rows_in(self._connection)
        except (sqlite3.Error, ValueError, OSError, InputError) as error:
            raise StoreError(f"{self._path}: {error}") from None

    def commit(self, writes: Mapping[RowKey, Row | None]) -> None:
        """All or nothing. After a StoreError, `load` says which."""
        self._transact(lambda connection: _write(connection, writes))

    def remember(self, marks: Mapping[str, Mark | None]) -> None:
        def write(connection: sqlite3.Connection) -> None:
            for name, mark in marks.items():
                connection.execute("DELETE FROM neighbours WHERE name = ?", (name,))
                if mark:
                    connection.execute("INSERT INTO neighbours VALUES (?, ?, ?)", (name, *mark))

        self._transact(write)
        self.neighbours = {name: mark for name, mark in (self.neighbours | dict(marks)).items() if mark}

    def compare(self, neighbour: str, mark: Mark) -> None:
        """Records a loss if the store falls short of a mark that it once gave to that neighbour."""
        if not (self._directory and self._connection):
            return
        try:
            if commits_in(self._connection, mark.life) >= mark.commits:
                return
            reason = f"its store is missing or has gone back in time, for {neighbour} has known a later one"
            if self.losses():  # every neighbour will say the same
                self._log.warning("a neighbour confirms that stored state has been lost", neighbour=neighbour)
            else:
                self._record_loss(self._directory, reason, with_remains=False)
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"{self._path}: {error}") from None

    def check_in_place(self) -> None:
        """SQLite goes on writing to a file that has been deleted, where no restart would find it."""
        try:
            if not self._is_in_place():
                raise StoreError(f"{self._path}: its files have been deleted, moved or emptied")
        except OSError as error:
            raise StoreError(f"{self._path}: {error}") from None

    def losses(self) -> list[str]:
        found = folder.losses(self._directory) if self._directory and self._has_losses else []
        self._has_losses = bool(found)
        return found

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _transact(self, write: Callable[[sqlite3.Connection], None]) -> None:
        connection = self._connection
        assert connection, "load comes first"
        self.check_in_place()  # beforehand too, since a write would make an emptied WAL look whole
        mark = Mark(self._life, self.mark.commits + 1 if self.mark else 1)
        try:
            connection.execute("BEGIN")
            write(connection)
            connection.execute("REPLACE INTO lives VALUES (?, ?)", mark)
            connection.execute("COMMIT")
            if self._mark_file is not None:
                self.mark = mark
                marks.write(self._mark_file, mark)
        except (sqlite3.Error, OSError) as error:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise StoreError(f"{self._path}: {error}") from None
        self.check_in_place()

    def _is_in_place(self) -> bool:
        try:
            for path, inode in self._inodes.items():
                found = os.stat(path)
                if found.st_ino != inode or not found.st_size:
                    return False
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def _open_files(self, directory: Path) -> None:
        path = directory / FILE_NAME
        self._follow_folder(directory)
        if self._connection and not self._is_in_place():
            self._write_back(self._connection, directory)
        if self.mark and not self._connection and path.exists():  # written back, or left alone during an outage
            inspect(path, self._owner)
        self._disconnect()  # after an error, believe only the files
        # Before SQLite opens them to write, which would delete or overwrite a WAL that it cannot use.
        if shortfall := shortfall_of(path, self.mark or marks.read(directory / folder.MARK)):
            self._record_loss(directory, shortfall, with_remains=True)
            self.mark, self._life = None, secrets.randbits(63)
            for name in (folder.MARK,) if has_pages(path) else folder.STORE_FILES:
                (directory / name).unlink(missing_ok=True)
        folder.make_private(directory)
        os.close(_open_private(path))  # SQLite gives the WAL the same mode
        self._mark_file = _open_private(directory / folder.MARK)
        self._connect(path)
        self._inodes = {str(file): file.stat().st_ino for file in (path, directory / folder.WAL)}

    def _follow_folder(self, directory: Path) -> None:
        """The lock is on the folder itself, and so does not cover another that has taken its name."""
        assert self._lock is not None
        if not (directory.exists() and os.path.samestat(directory.stat(), os.fstat(self._lock))):
            old, self._lock = self._lock, folder.lock(directory)
            os.close(old)

    def _write_back(self, connection: sqlite3.Connection, directory: Path) -> None:
        """The files that are still open may be the only copy."""
        draft = directory / f"{FILE_NAME}.new"
        draft.unlink(missing_ok=True)
        os.close(_open_private(draft))
        with closing(sqlite3.connect(draft)) as copy:
            copy.execute("PRAGMA fullfsync = ON")
            connection.backup(copy)
        reason = "its files were deleted or moved while it ran. It wrote its store again, and no other file"
        self._record_loss(directory, reason, with_remains=True)
        self._disconnect()
        (directory / folder.WAL).unlink(missing_ok=True)
        draft.replace(directory / FILE_NAME)
        folder.sync(directory)

    def _record_loss(self, directory: Path, reason: str, *, with_remains: bool) -> None:
        loss = folder.record_loss(directory, reason, with_remains=with_remains)
        self._has_losses = True
        self._log.error("stored state has been lost", loss=loss)

    def _connect(self, path: Path | str) -> None:
        connection = self._connection = sqlite3.connect(path, isolation_level=None)
        # Exclusive, because that spares every commit its file locks, and the WAL its shared-memory index.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        connection.execute(f"PRAGMA synchronous = {'FULL' if self._fsync else 'OFF'}")
        connection.execute("PRAGMA fullfsync = ON")  # on macOS, a plain fsync stops at the drive's cache
        # A WAL that is soon written over stays in the cache, but with fsync each checkpoint stalls a commit.
        connection.execute(f"PRAGMA wal_autocheckpoint = {4000 if self._fsync else 256}")
        if is_blank(connection):
            connection.execute("PRAGMA page_size = 1024")  # a commit copies and sums a whole page for each short row
            connection.execute("PRAGMA journal_mode = MEMORY")  # so that the next line makes no journal file
        connection.execute("PRAGMA journal_mode = WAL")
        self._transact(self._prepare)
        self.neighbours = {name: Mark(*mark) for name, *mark in connection.execute("SELECT * FROM neighbours")}

    def _prepare(self, connection: sqlite3.Connection) -> None:
        if is_blank(connection):
            for statement in _SCHEMA:
                connection.execute(statement)
            connection.execute("INSERT INTO owner VALUES (?, ?, ?)", self._owner)
        else:
            # A disk with room for one page would have the datacenter come and go with every request.
            connection.execute("INSERT INTO rows VALUES ('probe', '', zeroblob(?), 0)", (_PROBE_BYTES,))
            connection.execute("DELETE FROM rows WHERE kind = 'probe'")
            _migrate(connection)
        for statement in _MARKS_SCHEMA:
            connection.execute(statement)

    def _disconnect(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
        if self._mark_file is not None:
            os.close(self._mark_file)
        self._connection, self._mark_file, self._inodes = None, None, {}


def _open_private(path: Path) -> int:
    return os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)


def _write(connection: sqlite3.Connection, writes: Mapping[RowKey, Row | None]) -> None:
    for (row_type, key_parts), row in writes.items():
        kind, key = KIND_OF[row_type], to_text(key_parts)
        if row is None:
            connection.execute("DELETE FROM rows WHERE kind = ? AND key = ?", (kind, key))
        else:
            value = to_text(row)
            connection.execute(
                "REPLACE INTO rows VALUES (?, ?, ?, ?)", (kind, key, value, checksum_of(kind, key, value))
            )


def _migrate(connection: sqlite3.Connection) -> None:
    """Within a transaction, so a crash leaves the store whole in one format or the other."""
    if pragma(connection, "user_version") != FORMAT:
        rows = rows_in(connection)
        connection.execute("DELETE FROM rows")
        _write(connection, {key_of(row): row for row in rows})
        connection.execute(f"PRAGMA user_version = {FORMAT}")
