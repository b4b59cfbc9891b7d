"""Reads CSV as people and spreadsheets save it: any delimiter, a title above the header, columns in any order."""

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.traces.files import error_at, read_lines

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 50

_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNDECODED = re.compile(r"[\udc80-\udcff]")
_UNIT = re.compile(r"\s*[(\[](?:s|sec|seconds|m|metres|meters|deg|degrees|°)[)\]]$")


class Table:
    """Call `find_header` or `assume_columns`, and then iterate. `line` is where the present row ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line = 0
        self._rest = read_lines(path)
        self.head = list(islice(self._rest, MAX_TITLE_LINES + 1))
        if not any(line.strip() for line in self.head):
            raise InputError(f"{path} is empty")
        self._delimiter = ","
        self._columns: Sequence[int | None] = ()
        self._width = 0
        self._decimal_mark = ""

    def find_header(
        self, required: Sequence[str], optional: Sequence[str] = (), aliases: Mapping[str, str] | None = None
    ) -> bool:
        """Look for a line that names every required column. Rows will hold those, and then the optional ones."""
        for number, delimiter, cells in self.first_rows():
            names = [_UNIT.sub("", cell.lstrip("# ").lower()) for cell in cells]
            names = [(aliases or {}).get(name, name) for name in names]
            if set(required) <= set(names):
                wanted = [*required, *optional]
                if repeated := [name for name in wanted if names.count(name) > 1]:
                    raise error_at(self.path, number, f"two columns give {repeated[0]!r}; remove one")
                columns = [names.index(name) if name in names else None for name in wanted]
                self.assume_columns(columns, len(names), delimiter, after_line=number)
                return True
        return False

    def require_header(self, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        if self.find_header(required, optional):
            return
        named = ({cell.lower() for cell in cells} & set(required) for *_, cells in self.first_rows())
        seen = max(named, key=len, default=set())
        missing = ", ".join(name for name in required if name not in seen)
        problem = f"the header has no column {missing}" if seen else "there is no header"
        raise InputError(f"{self.path}: {problem}; expected {','.join([*required, *optional])}")

    def assume_columns(self, columns: Sequence[int | None], width: int, delimiter: str, *, after_line: int) -> None:
        self._columns, self._width, self._delimiter, self.line = columns, width, delimiter, after_line

    def first_rows(self) -> Iterator[tuple[int, str, list[str]]]:
        """The number of each of the first lines, and its cells by each delimiter."""
        for number, line in enumerate(self.head, 1):
            if line.startswith("//"):
                continue
            for delimiter in DELIMITERS:
                try:
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                except csv.Error as error:
                    raise error_at(self.path, number, f"this is not CSV: {error}") from None
                yield number, delimiter, [cell.strip() for cell in cells]

    def __iter__(self) -> Iterator[list[str]]:
        skipped, width = self.line, self._width
        columns = [width if column is None else column for column in self._columns]
        reader = csv.reader(chain(self.head[skipped:], self._rest), delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                self.line = skipped + reader.line_num
                if len(cells) != width:
                    if cells and cells[0].startswith(("#", "//")) and not cells[0][1:2].isalnum():
                        continue
                    if any(cell.strip() for cell in cells[width:]):
                        raise self.error(
                            f"the row has {len(cells)} fields, not {width}; quote any that holds {self._delimiter!r}"
                        )
                    cells = cells[:width] + [""] * (width - len(cells))
                cells.append("")  # what an absent optional column reads
                row = [cells[column].strip() for column in columns]
                if any(row):
                    yield row
        except csv.Error as error:
            raise error_at(self.path, self.line + 1, f"this is not CSV (is a quote left open?): {error}") from None

    def number(self, text: str, column: str, *, below_thousand: bool = False) -> float:
        """Takes a decimal point or comma. Where semicolons divide the fields, a comma is the one to expect."""
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise self.error(f"{column} is {text[:40]!r}, which is not a number" if text else f"{column} is empty")
        mark = "," if "," in text else "." if "." in text else ""
        if mark and mark != self._decimal_mark:
            if self._decimal_mark:
                raise self.error(f"{column} is {text!r}, but earlier numbers mark decimals by {self._decimal_mark!r}")
            unexpected = (mark == ",") != (self._delimiter == ";")
            if unexpected and not below_thousand and _MAYBE_THOUSANDS.fullmatch(text):
                raise self.error(f"{column} is {text!r}, which is ambiguous; write {text}0 or {value * 1000:.0f}")
            self._decimal_mark = mark
        return value

    def text(self, cell: str) -> str:
        if not cell.isascii() and _UNDECODED.search(cell):
            raise self.error("the text is neither UTF-8 nor UTF-16; save the file as UTF-8")
        return cell

    def error(self, problem: object) -> InputError:
        return error_at(self.path, self.line, problem)
