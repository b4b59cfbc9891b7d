"""Reads the `.poa2cell` and `.poa` files that the paper's authors publish."""

import re
from collections.abc import Collection, Iterator
from decimal import Decimal
from itertools import count
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.traces.files import error_at, read_lines

_CELL = re.compile(r"([0-9]{1,9})[\s,;]+([0-9]{1,9})")
_SLOT = re.compile(r"t\s*=\s*([0-9]{1,9}(?:\.[0-9]{1,9})?)")
_PAIR = re.compile(r"\(\s*([0-9]{1,18})\s*,\s*([0-9]{1,9})\s*\)")


def read_cells(path: Path) -> dict[str, int]:
    """Each PoA's cell, from lines of `PoA cell`."""
    cells: dict[str, int] = {}
    for number, line in _statements(path):
        if not (match := _CELL.fullmatch(line)):
            raise error_at(path, number, f"expected a PoA's number and its cell's, not {line[:40]!r}")
        if (poa := f"poa-{int(match[1])}") in cells:
            raise error_at(path, number, f"PoA {match[1]} is listed twice")
        cells[poa] = int(match[2])
    if not cells:
        raise InputError(f"{path} lists no PoAs")
    return cells


def read_poa(path: Path, poas: Collection[str]) -> Iterator[Event]:
    """Events with no class, timed from the first slot. The file recycles ids, so each arrival gets a new name."""
    slots = _Slots(poas)
    for number, line in _statements(path):
        try:
            yield from slots.read(line)
        except InputError as error:
            raise error_at(path, number, error) from None
    if not slots.has_users:
        raise InputError(f"{path} has no users")


def _statements(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_lines(path), 1):
        if statement := line.partition("//")[0].strip():
            yield number, statement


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
            for user in rest.split():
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
        if stray := _PAIR.sub("", text).strip():
            raise InputError(f"expected pairs such as (0,45), not {stray[:40]!r}")
        for user, number in _PAIR.findall(text):
            if (poa := self._poas.get(f"poa-{int(number)}")) is None:
                raise InputError(f"unknown PoA {number}: the file of cells or antennas does not list it")
            yield user, poa
