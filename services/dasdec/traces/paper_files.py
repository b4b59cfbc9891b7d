"""Reads the `.poa2cell` and `.poa` files that the paper's authors publish."""

import re
from collections.abc import Collection, Iterator
from decimal import Decimal
from itertools import count
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.columns import Columns
from dasdec.traces.files import error_at
from dasdec.traces.sources import open_one
from dasdec.traces.table import Table

_CELL_COLUMNS = Columns({"poa": (), "cell": ()}, [("poa", "cell")], listed=("poa", "cell"))
_WHOLE = re.compile(r"([0-9]{1,9})(?:\s*//.*)?")
_SLOT = re.compile(r"t\s*=\s*([0-9]{1,9}(?:\.[0-9]{1,9})?)")
_PAIR = re.compile(r"\(\s*([0-9]{1,18})\s*,\s*([0-9]{1,9})\s*\)")
_BETWEEN_ENTRIES = re.compile(r"[\s,;\[\]]+")


def read_cells(path: Path, account: Account | None = None) -> dict[str, int]:
    """Each PoA's cell, from rows of `PoA cell`."""
    cells: dict[str, int] = {}
    with open_one(path) as source:
        table = Table(source)
        if not table.find(_CELL_COLUMNS, lambda row: all(map(_WHOLE.fullmatch, row.values()))):
            raise InputError(f"{path} lists no PoAs; expected rows of a PoA's number and its cell's")
        for row in table.rows("poa", "cell"):
            numbers = [int(match[1]) for match in map(_WHOLE.fullmatch, row) if match]
            if len(numbers) != 2:
                raise table.error(f"expected a PoA's number and its cell's, not {' '.join(row).strip()[:40]!r}")
            if (poa := f"poa-{numbers[0]}") in cells:
                raise table.error(f"PoA {numbers[0]} is listed twice")
            cells[poa] = numbers[1]
    if account:
        account.read.append(f"{path}: {counted(len(cells), 'PoA')} in {counted(len(set(cells.values())), 'cell')}")
    return cells


def read_poa(path: Path, poas: Collection[str], account: Account | None = None) -> Iterator[Event]:
    """Events with no class, timed from the first slot. The file recycles ids, so each arrival gets a new name."""
    account, slots = account or Account(), _Slots(poas)
    with open_one(path, account.reading(path)) as source:
        for account.rows, line in enumerate(source.lines(), 1):
            try:
                if statement := line.partition("//")[0].strip():
                    yield from slots.read(statement)
            except InputError as error:
                raise error_at(path, account.rows, error) from None
    if not slots.has_users:
        raise InputError(f"{path} has no users")


class _Slots:
    def __init__(self, poas: Collection[str]) -> None:
        self.has_users = False
        self._poas = {poa: poa for poa in poas}
        self._names = (f"u{number}" for number in count())
        self._present: dict[str, str] = {}
        self._first: Decimal | None = None  # decimal, so that 30000.1 less 30000 is 0.1
        self._time = 0.0

    def read(self, line: str) -> Iterator[Event]:
        label, _, rest = line.partition(":")
        if slot := _SLOT.fullmatch(line):
            self._begin(Decimal(slot[1]))
        elif label not in ("usrs_that_left", "new_usrs", "old_usrs"):
            raise InputError(f"expected t = TIME, usrs_that_left:, new_usrs: or old_usrs:, not {line[:40]!r}")
        elif self._first is None:
            raise InputError("users are listed before the first t = TIME")
        elif label == "usrs_that_left":
            for user in _BETWEEN_ENTRIES.sub(" ", rest).split():
                yield Event(self._time, "leave", self._known(user))
                del self._present[user]
        elif label == "old_usrs":
            for user, poa in self._pairs(rest):
                yield Event(self._time, "move", self._known(user), poa)
        else:
            for user, poa in self._pairs(rest):
                if user in self._present:
                    raise InputError(f"user {user} arrives, but is already there")
                self._present[user], self.has_users = next(self._names), True
                yield Event(self._time, "arrive", self._present[user], poa)

    def _begin(self, slot: Decimal) -> None:
        if self._first is None:
            self._first = slot
        if (time := float(slot - self._first)) < self._time:
            raise InputError(f"slot {slot} is earlier than the one before it")
        self._time = time

    def _known(self, user: str) -> str:
        if user not in self._present:
            raise InputError(f"unknown user {user[:40]!r}: it has not arrived, or has already left")
        return self._present[user]

    def _pairs(self, text: str) -> Iterator[tuple[str, str]]:
        if stray := _BETWEEN_ENTRIES.sub(" ", _PAIR.sub("", text)).strip():
            raise InputError(f"expected pairs such as (0,45), not {stray[:40]!r}")
        for user, number in _PAIR.findall(text):
            if (poa := self._poas.get(f"poa-{int(number)}")) is None:
                raise InputError(f"unknown PoA {number}: the file of cells or antennas does not list it")
            yield user, poa
