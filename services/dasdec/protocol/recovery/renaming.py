"""Renames stored services when their class's application changes, since a gateway knows one as `APPLICATION/ID`.

Each datacenter renames its own rows as it starts, and all come to the same names. Neighbours that disagree about a
class's application do not link, so no message carries an id from one naming to the other.
"""

from collections.abc import Iterable, Mapping

from dasdec.model.local_config import LocalConfig
from dasdec.model.names import renamed_id
from dasdec.protocol.output import ApplicationRow, FolderRow, HolderRow, HostedRow, Row, RowKey, RunRow, UserRow, key_of


def applications(local: LocalConfig) -> dict[str, str]:
    return {name: entry.application for name, entry in local.classes.items()}


def renamed_classes(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Those that both have, under different applications."""
    return sorted(name for name in old.keys() & new.keys() if old[name] != new[name])


def rename(rows: Iterable[Row], local: LocalConfig) -> tuple[list[Row], dict[RowKey, Row | None]]:
    """The rows as that configuration names them, and the writes that make the store agree."""
    rows = list(rows)
    stored = {row.service_class: row.application for row in rows if type(row) is ApplicationRow}
    changes = {
        name: (stored.get(name, ""), application)
        for name, application in applications(local).items()
        if application != stored.get(name, "")
    }
    if not changes:
        return rows, {}
    before = {key_of(row): row for row in rows}
    after: dict[RowKey, Row] = {}
    # A running datacenter refuses to merge applications. One that starts so keeps the service that needs no new name.
    for old, new in sorted(((row, _renamed(row, changes)) for row in rows), key=lambda pair: _yields(*pair)):
        if type(old) is not ApplicationRow or old.service_class not in changes:
            after.setdefault(key_of(new), new)
    for name, (_, application) in changes.items():
        if application:
            after[ApplicationRow, (name,)] = ApplicationRow(name, application)
    writes: dict[RowKey, Row | None] = {key: None for key in before if key not in after}
    return list(after.values()), writes | {key: row for key, row in after.items() if before.get(key) != row}


def _yields(old: Row, new: Row) -> tuple[bool, bool]:
    return type(old) is UserRow and old.released, old != new


def _renamed(row: Row, changes: Mapping[str, tuple[str, str]]) -> Row:
    """An instance goes on under the id that it was told."""
    if isinstance(row, RunRow) and row.service_class in changes:
        service = renamed_id(row.service, *changes[row.service_class])
        return row._replace(service=service, alias=_alias(row.told, service))
    if isinstance(row, FolderRow | HolderRow) and row.folder.service_class in changes:
        return row._replace(folder=row.folder.under(changes[row.folder.service_class][1]))
    if not (isinstance(row, HostedRow | UserRow) and row.request.service_class in changes):
        return row
    request = row.request._replace(service=renamed_id(row.request.service, *changes[row.request.service_class]))
    if isinstance(row, UserRow) and row.serving:
        alias = _alias(row.serving.alias or row.request.service, request.service)
        row = row._replace(serving=row.serving._replace(alias=alias))
    return row._replace(request=request)


def _alias(told: str, service: str) -> str:
    return "" if told == service else told
