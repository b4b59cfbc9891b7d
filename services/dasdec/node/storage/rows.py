"""The protocol's rows as the store's format 2 has them: JSON arrays of their fields, in order.

A field may be added at the end of a row if it has a default. Any other change needs a new format, and a
migration from the last.
"""

import msgspec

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
)

KIND_OF: dict[type[Row], str] = {
    HostedRow: "hosted",
    UserRow: "user",
    RunRow: "run",
    DrainRow: "drain",
    ApplicationRow: "application",
    FolderRow: "folder",
    HolderRow: "holder",
    RegistryRow: "registry",
}
_TYPE_OF = {kind: row_type for row_type, kind in KIND_OF.items()}
_encode = msgspec.json.Encoder().encode


def to_text(fields: tuple[object, ...]) -> str:
    return _encode(fields).decode()


def from_text(kind: str, text: str) -> Row:
    try:
        row: Row = msgspec.json.decode(text, type=_TYPE_OF[kind])
    except (KeyError, TypeError, msgspec.DecodeError):
        raise ValueError(f"a row of kind {kind!r} cannot be read") from None
    return row


def from_format_1(kind: str, text: str) -> Row | None:
    """None for a row that stood for a call in progress, which was never acknowledged and is not taken up again.

    Requests had no incarnation, so a PoA and its hosts agree on the default. A user's ninth field was a caller's hint.
    """
    if kind == "claim":
        return None
    if kind != "user":
        return from_text(kind, text)
    fields = msgspec.json.decode(text, type=list[object])
    row = from_text(kind, to_text((*fields[:8], *fields[9:])))
    return row if isinstance(row, UserRow) and (row.request.service_class or row.released) else None
