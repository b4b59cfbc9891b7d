"""Writes CSV in which users' text stays text, since a spreadsheet runs a cell that begins like a formula."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dasdec.traces.files import create

# Apostrophes already in front count too, so that the guard can be taken off again without doubt.
_FORMULA = re.compile(r"'*\s*[-=+@\uff0d\uff1d\uff0b\uff20]")


def guard(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def format_time(seconds: float) -> str:
    """Whole seconds have no fraction, and any other time reads back as the very same float."""
    return str(int(seconds)) if seconds == int(seconds) else repr(seconds)


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with create(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
