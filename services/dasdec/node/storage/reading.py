"""Reads a store without changing a byte: whose it is, whether it is sound, and what it holds."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote
from zlib import crc32

from dasdec.model.errors import InputError
from dasdec.model.wording import counted
from dasdec.node.storage import folder
from dasdec.node.storage.marks import Mark
from dasdec.node.storage.rows import from_format_1, from_text
from dasdec.protocol.output import HostedRow, Row, UserRow

FORMAT = 2
FILE_NAME = folder.STORE
APPLICATION_ID = int.from_bytes(b"DSDC")
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)  # the last for a missing table


class Owner(NamedTuple):
    topology: str
    identity: str
    datacenter: str


def directory_within(shared: Path, owner: Owner) -> Path:
    """Where to keep a store in a directory that others may have used: at its top, unless another's store is there."""
    own = shared / quote(f"{owner.datacenter}.{owner.identity}", safe="")
    if own.exists():
        return own
    try:
        with closing(_open_to_read(shared / FILE_NAME)) as connection:
            return shared if _is_same(_owner_of(connection), owner) else own
    except (sqlite3.Error, ValueError, OSError):
        return shared  # nothing is there, or something that may be this datacenter's and that `Store` will explain


def users_stored_in(directory: Path) -> int:
    """Of a store that is not in use. With none that can be read, it is 0."""
    try:
        with closing(_open_to_read(directory / FILE_NAME)) as connection:
            return _count_users(rows_in(connection))
    except (sqlite3.Error, ValueError, OSError):
        return 0


def _count_users(rows: list[Row]) -> int:
    hosted = {row.request.service for row in rows if isinstance(row, HostedRow)}
    return len(hosted | {row.request.service for row in rows if isinstance(row, UserRow) and not row.released})


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def has_pages(path: Path) -> bool:
    """SQLite takes a file of one byte for an empty one."""
    return _size(path) > 1


def _open_to_read(path: Path) -> sqlite3.Connection:
    """An ordinary connection would fold the WAL into the file, even one that only reads. This one changes no byte."""
    # Any connection that looks for a WAL deletes one that it finds beside an empty file.
    has_wal = path.with_name(folder.WAL).exists() and has_pages(path)
    uri = f"{path.absolute().as_uri()}?mode=ro&{'vfs=unix-none' if has_wal else 'immutable=1'}"
    connection = sqlite3.connect(uri, uri=True)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def shortfall_of(path: Path, mark: Mark | None) -> str:
    """What is wrong if the files have less than they once had."""
    if not has_pages(path):
        return f"its {FILE_NAME} was missing or empty" if mark or _size(path.with_name(folder.WAL)) else ""
    if mark is None:
        return ""
    with closing(_open_to_read(path)) as connection:
        missing = mark.commits - commits_in(connection, mark.life)
    return f"its store had gone back in time by at least {counted(missing, 'commit')}" if missing > 0 else ""


def commits_in(connection: sqlite3.Connection, life: int) -> int:
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'lives'").fetchone():
        return 0
    return sum(commits for (commits,) in connection.execute("SELECT commits FROM lives WHERE life = ?", (life,)))


def inspect(path: Path, owner: Owner) -> None:
    """SQLite reports some failed reads as damage. Real damage is found again after the files have been read whole."""
    try:
        with suppress(sqlite3.Error, ValueError):
            return _check(path, owner)
        for name in (FILE_NAME, folder.WAL):
            with suppress(FileNotFoundError):
                path.with_name(name).read_bytes()
        return _check(path, owner)
    except InputError:
        raise
    except (sqlite3.Error, ValueError, OSError) as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code == sqlite3.SQLITE_CANTOPEN or isinstance(error, PermissionError | IsADirectoryError):
            raise InputError(f"cannot open {path}: it must be a file that this user may read and write") from None
        if isinstance(error, OSError) or code not in _DAMAGE:
            raise InputError(f"cannot read {path} ({error}). It is untouched. Check the disk, and try again") from None
        raise InputError(f"{path} is corrupt ({error}). {_afresh(path)}") from None


def _check(path: Path, owner: Owner) -> None:
    with closing(_open_to_read(path)) as connection:
        if is_blank(connection):
            return
        if pragma(connection, "application_id") != APPLICATION_ID:
            raise InputError(f"{path} is not a DASDEC store. {_afresh(path)}")
        if (version := int(pragma(connection, "user_version"))) > FORMAT:
            raise InputError(f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade dasdec")
        if (verdict := pragma(connection, "quick_check(1)")) != "ok":
            raise ValueError(" ".join(str(verdict).split()))
        count = _count_users(rows_in(connection))
        if not _is_same(found := _owner_of(connection), owner):
            holds = f", and holds {counted(count, 'user')}" if count else ""
            raise InputError(f"{path} belongs to {_describe(found)}, not to {_describe(owner)}{holds}. {_afresh(path)}")


def _afresh(path: Path) -> str:
    return f"It is untouched. To start empty, move {path.parent} away"


def _owner_of(connection: sqlite3.Connection) -> Owner:
    (found,) = map(Owner._make, connection.execute("SELECT topology, identity, datacenter FROM owner"))
    return found


def _is_same(first: Owner, second: Owner) -> bool:
    return (first.identity, first.datacenter) == (second.identity, second.datacenter)


def rows_in(connection: sqlite3.Connection) -> list[Row]:
    rows, read = [], from_format_1 if pragma(connection, "user_version") == 1 else from_text
    for kind, key, value, checksum in connection.execute("SELECT kind, key, value, checksum FROM rows"):
        if checksum != checksum_of(kind, key, value):
            raise ValueError("a row does not match its checksum")
        if (row := read(kind, value)) is not None:
            rows.append(row)
    return rows


def checksum_of(kind: str, key: str, value: str) -> int:
    """SQLite checks its own structure, but not what it holds."""
    return crc32(f"{kind}{key}{value}".encode())


def is_blank(connection: sqlite3.Connection) -> bool:
    """True also of a file whose making was cut short."""
    return pragma(connection, "schema_version") == 0 and pragma(connection, "application_id") == 0


def pragma(connection: sqlite3.Connection, name: str) -> int | str:
    value: int | str = connection.execute(f"PRAGMA {name}").fetchone()[0]
    return value


def _describe(owner: Owner) -> str:
    return f"{owner.datacenter} of the topology {owner.topology} ({owner.identity})"
