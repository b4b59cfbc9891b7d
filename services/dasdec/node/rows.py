"""The protocol's rows as the store's format 1 has them: JSON arrays of their fields, in order.

A field may be added at the end of a row if it has a default. Any other change needs a new format.
"""

import json
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Any, get_args, get_type_hints

from dasdec.protocol.output import ClaimRow, DrainRow, HostedRow, Row, RunRow, UserRow

KIND_OF: dict[type[Row], str] = {
    HostedRow: "hosted",
    UserRow: "user",
    ClaimRow: "claim",
    RunRow: "run",
    DrainRow: "drain",
}

to_text: Callable[[object], str] = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def _reader(hint: Any) -> Callable[[Any], Any]:
    if isinstance(hint, UnionType):
        (read,) = (_reader(choice) for choice in get_args(hint) if choice is not NoneType)
        return lambda value: None if value is None else read(value)
    if issubclass(hint, tuple):
        readers = [_reader(field) for field in get_type_hints(hint).values()]
        return lambda values: hint(*(read(value) for read, value in zip(readers[: len(values)], values, strict=True)))
    convert: Callable[[Any], Any] = hint
    return convert


_READERS = {kind: _reader(row_type) for row_type, kind in KIND_OF.items()}


def from_text(kind: str, text: str) -> Row:
    try:
        row: Row = _READERS[kind](json.loads(text))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"a row of kind {kind!r} cannot be read") from None
    return row
