"""What an import tells its user: what it read, what it skipped and why, what looks wrong, and how far it has come."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from dasdec.model.wording import counted
from dasdec.traces.geometry import Point
from dasdec.traces.sources import OnRead, size_of
from dasdec.traces.table import BadRowError

Advance = Callable[[int], None]

_MAX_STRAYS = 500


@dataclass
class Skipped:
    reason: str
    count: int
    of: str  # "row" or "file"
    first: str  # the file and line of one of them

    def __str__(self) -> str:
        return f"Skipped {counted(self.count, self.of)}: {self.reason} (such as {self.first})"


@dataclass
class Account:
    begin: Callable[[str, int], Advance] = lambda step, total: lambda done: None  # a step of that size; 0 if unknown
    rows: int = 0  # of the input that the command is named for
    read: list[str] = field(default_factory=list)
    skipped: dict[str, Skipped] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    positions: list[Point] = field(default_factory=list)  # a sample, for the map
    strays: list[Point] = field(default_factory=list)  # some of the positions that were left out

    def reading(self, path: Path) -> OnRead:
        return self.begin(f"Reading {path.name}", size_of(path))

    def skip(self, reason: str, where: str, count: int = 1, *, of: str = "row") -> None:
        if count:
            self.skipped.setdefault(reason, Skipped(reason, 0, of, where)).count += count

    def skip_row(self, error: BadRowError) -> None:
        self.skip(error.reason, error.where)

    def stray(self, x: float, y: float) -> None:
        if len(self.strays) < _MAX_STRAYS:
            self.strays.append((x, y))
