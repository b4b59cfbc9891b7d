"""The protocol's rows as the store's format 1 has them: JSON arrays of their fields, in order.

A field may be added at the end of a row if it has a default. Any other change needs a new format.
"""

import msgspec

from dasdec.protocol.output import ClaimRow, DrainRow, HostedRow, Row, RunRow, UserRow

KIND_OF: dict[type[Row], str] = {
    HostedRow: "hosted",
    UserRow: "user",
    ClaimRow: "claim",
    RunRow: "run",
    DrainRow: "drain",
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
