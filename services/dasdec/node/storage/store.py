"""A datacenter's durable state: one SQLite file in WAL mode, which says whose it is and in what format."""

import fcntl
import os
import sqlite3
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote
from zlib import crc32

from dasdec.model.errors import InputError
from dasdec.model.wording import counted
from dasdec.node.storage.rows import KIND_OF, from_format_1, from_text, to_text
from dasdec.protocol.output import HostedRow, Row, RowKey, UserRow, key_of

FORMAT = 2
FILE_NAME = "state.db"
APPLICATION_ID = int.from_bytes(b"DSDC")

_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
    "CREATE TABLE owner (topology TEXT NOT NULL, identity TEXT NOT NULL, datacenter TEXT NOT NULL)",
    "CREATE TABLE rows (kind TEXT, key TEXT, value TEXT NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (kind, key))"
    " WITHOUT ROWID",
)
_PROBE_BYTES = 64 * 1024


class Owner(NamedTuple):
    topology: str
    identity: str
    datacenter: str


class StoreError(Exception):
    """The disk would not take a write, or give a read."""


class Store:
    """With no directory, it lives in memory. Without `fsync`, it survives its process but not its machine."""

    def __init__(self, directory: Path | None, owner: Owner, fsync: bool) -> None:
        """Raises InputError, and leaves the files as they are, if they are not this datacenter's to use."""
        self._path = directory / FILE_NAME if directory else None
        self._owner = owner
        self._fsync = fsync
        self._connection: sqlite3.Connection | None = None
        self._lock = _lock(directory) if directory else None
        try:
            if self._path and self._path.exists():
                _inspect(self._path, owner)
        except InputError:
            self.close()
            raise

    def load(self) -> list[Row]:
        """Every row, once the disk has shown that it takes writes."""
        try:
            if self._path or not self._connection:
                self._disconnect()  # after an error, believe only the files
                self._connection = sqlite3.connect(self._path or ":memory:", isolation_level=None)
                self._prepare(self._connection)
            return _rows(self._connection)
        except (sqlite3.Error, ValueError) as error:
            raise StoreError(f"{self._path}: {error}") from None

    def commit(self, writes: Mapping[RowKey, Row | None]) -> None:
        """All or nothing. After a StoreError, `load` says which."""
        connection = self._connection
        assert connection, "load comes first"
        try:
            if several := len(writes) > 1:
                connection.execute("BEGIN")
            _write(connection, writes)
            if several:
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise StoreError(f"{self._path}: {error}") from None

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _prepare(self, connection: sqlite3.Connection) -> None:
        # Exclusive, because that spares every commit its file locks, and the WAL its shared-memory index.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        connection.execute(f"PRAGMA synchronous = {'FULL' if self._fsync else 'OFF'}")
        # A WAL that is soon written over stays in the cache, but with fsync each checkpoint stalls a commit.
        connection.execute(f"PRAGMA wal_autocheckpoint = {4000 if self._fsync else 256}")
        if is_new := _is_blank(connection):
            connection.execute("PRAGMA page_size = 1024")  # a commit copies and sums a whole page for each short row
            connection.execute("PRAGMA journal_mode = MEMORY")  # so that the next line makes no journal file
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("BEGIN")
        if is_new:
            for statement in _SCHEMA:
                connection.execute(statement)
            connection.execute("INSERT INTO owner VALUES (?, ?, ?)", self._owner)
        else:
            # A disk with room for one page would have the datacenter come and go with every request.
            connection.execute("INSERT INTO rows VALUES ('probe', '', zeroblob(?), 0)", (_PROBE_BYTES,))
            connection.execute("DELETE FROM rows WHERE kind = 'probe'")
            _migrate(connection)
        connection.execute("COMMIT")

    def _disconnect(self) -> None:
        if self._connection:
            with suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None


def directory_within(shared: Path, owner: Owner) -> Path:
    """Where to keep a store in a directory that others may have used: at its top, unless another's store is there."""
    own = shared / quote(f"{owner.datacenter}.{owner.identity}", safe="")
    if own.exists():
        return own
    try:
        with closing(_open_to_read(shared / FILE_NAME)) as connection:
            return shared if _is_same(_owner_of(connection), owner) else own
    except (sqlite3.Error, ValueError):
        return shared  # nothing is there, or something that may be this datacenter's and that `Store` will explain


def users_stored_in(directory: Path) -> int:
    """Of a store that is not in use. With none that can be read, it is 0."""
    try:
        with closing(_open_to_read(directory / FILE_NAME)) as connection:
            return _count_users(_rows(connection))
    except (sqlite3.Error, ValueError):
        return 0


def _count_users(rows: list[Row]) -> int:
    hosted = {row.request.service for row in rows if isinstance(row, HostedRow)}
    return len(hosted | {row.request.service for row in rows if isinstance(row, UserRow) and not row.released})


def _lock(directory: Path) -> int:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot use {directory} for the datacenter's state: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        reason = "another datacenter is using it" if isinstance(error, BlockingIOError) else error.strerror
        raise InputError(f"cannot lock {directory}: {reason}") from None
    return descriptor


def _open_to_read(path: Path) -> sqlite3.Connection:
    """An ordinary connection would fold the WAL into the file, even one that only reads. This one changes no byte."""
    has_wal = path.with_name(f"{path.name}-wal").exists()
    uri = f"{path.absolute().as_uri()}?mode=ro&{'vfs=unix-none' if has_wal else 'immutable=1'}"
    connection = sqlite3.connect(uri, uri=True)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def _inspect(path: Path, owner: Owner) -> None:
    afresh = f"It is untouched. To start empty, move {path.parent} away"
    try:
        with closing(_open_to_read(path)) as connection:
            if _is_blank(connection):
                return
            if _pragma(connection, "application_id") != APPLICATION_ID:
                raise InputError(f"{path} is not a DASDEC store. {afresh}")
            if (version := int(_pragma(connection, "user_version"))) > FORMAT:
                raise InputError(f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade dasdec")
            if (verdict := _pragma(connection, "quick_check(1)")) != "ok":
                raise ValueError(" ".join(str(verdict).split()))
            if not _is_same(found := _owner_of(connection), owner):
                count = _count_users(_rows(connection))
                holds = f", and holds {counted(count, 'user')}" if count else ""
                raise InputError(f"{path} belongs to {_describe(found)}, not to {_describe(owner)}{holds}. {afresh}")
            _rows(connection)
    except InputError:
        raise
    except (sqlite3.Error, ValueError) as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_CANTOPEN:
            raise InputError(f"cannot open {path}: it must be a file that this user may read and write") from None
        raise InputError(f"{path} is corrupt ({error}). {afresh}") from None


def _owner_of(connection: sqlite3.Connection) -> Owner:
    (found,) = map(Owner._make, connection.execute("SELECT topology, identity, datacenter FROM owner"))
    return found


def _is_same(first: Owner, second: Owner) -> bool:
    return (first.identity, first.datacenter) == (second.identity, second.datacenter)


def _rows(connection: sqlite3.Connection) -> list[Row]:
    rows, read = [], from_format_1 if _pragma(connection, "user_version") == 1 else from_text
    for kind, key, value, checksum in connection.execute("SELECT kind, key, value, checksum FROM rows"):
        if checksum != _checksum(kind, key, value):
            raise ValueError("a row does not match its checksum")
        if (row := read(kind, value)) is not None:
            rows.append(row)
    return rows


def _write(connection: sqlite3.Connection, writes: Mapping[RowKey, Row | None]) -> None:
    for (row_type, key_parts), row in writes.items():
        kind, key = KIND_OF[row_type], to_text(key_parts)
        if row is None:
            connection.execute("DELETE FROM rows WHERE kind = ? AND key = ?", (kind, key))
        else:
            value = to_text(row)
            connection.execute("REPLACE INTO rows VALUES (?, ?, ?, ?)", (kind, key, value, _checksum(kind, key, value)))


def _migrate(connection: sqlite3.Connection) -> None:
    """Within a transaction, so a crash leaves the store whole in one format or the other."""
    if _pragma(connection, "user_version") != FORMAT:
        rows = _rows(connection)
        connection.execute("DELETE FROM rows")
        _write(connection, {key_of(row): row for row in rows})
        connection.execute(f"PRAGMA user_version = {FORMAT}")


def _checksum(kind: str, key: str, value: str) -> int:
    """SQLite checks its own structure, but not what it holds."""
    return crc32(f"{kind}{key}{value}".encode())


def _is_blank(connection: sqlite3.Connection) -> bool:
    """True also of a file whose making was cut short."""
    return _pragma(connection, "schema_version") == 0 and _pragma(connection, "application_id") == 0


def _pragma(connection: sqlite3.Connection, name: str) -> int | str:
    value: int | str = connection.execute(f"PRAGMA {name}").fetchone()[0]
    return value


def _describe(owner: Owner) -> str:
    return f"{owner.datacenter} of the topology {owner.topology} ({owner.identity})"
