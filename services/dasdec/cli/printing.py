"""Words placements for people and for programs. Nothing here reads markup, so users' text stays text."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

from dasdec.client import Allocation, FolderStatus, Obstacle, Placement, State
from dasdec.model.amounts import CPU
from dasdec.model.wording import pause

_OBSTACLES = {
    Obstacle.FULL: "full",
    Obstacle.DRAINING: "draining",
    Obstacle.UNREACHABLE: "unreachable",
    Obstacle.OUT_OF_RANGE: "out of latency range",
    Obstacle.UNSPECIFIED: "refused",
}
# An arrival is no move, and needs no word.
_CAUSES = {"arrival": "", "": "", "push_down": " after a push-down"}


def print_json(value: Mapping[str, Any]) -> None:
    print(json.dumps(value), flush=True)


def print_timed(time: datetime, line: str) -> None:
    print(f"{time:%H:%M:%S}.{time.microsecond // 1000:03}  {line}", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def printable(text: str) -> str:
    """A workload's last words may hold anything, such as a terminal's escape sequences."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def fields(record: Placement | Allocation | FolderStatus) -> dict[str, Any]:
    """The keys follow the flags and the trace's columns, where the word is `class`."""
    return {"class" if key == "service_class" else key: value for key, value in asdict(record).items()}


def span(seconds: float) -> str:
    for unit, length_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds // length_s:.0f} {unit}"
    return f"{seconds:.{int(seconds < 10)}f} s"


def headline(placement: Placement) -> str:
    who = f"{placement.service} ({placement.service_class}, at {placement.poa})"
    if placement.state is State.MOVED:
        return printable(f"{who} moved to {placement.reason}")
    line = f"{who} is {placement.state}"
    if placement.datacenter:
        cause = _CAUSES.get(placement.cause, f" after a {placement.cause.replace('_', ' ')}")
        line += f" on {placement.datacenter}{cause}"
    if placement.endpoint:
        line += f", serving at {placement.endpoint}"
    if placement.data and placement.endpoint:
        line += f", with {placement.data} data"
        if placement.pause_s:
            line += f" after a pause of {pause(placement.pause_s)}"
    if placement.reason:
        line += f": {placement.reason}"
    return printable(line)


def print_placement(placement: Placement, as_json: bool) -> None:
    if as_json:
        print_json(fields(placement))
        return
    print(headline(placement))
    width = max((len(refusal.datacenter) for refusal in placement.refusals), default=0)
    named = any(refusal.resource not in ("", CPU) for refusal in placement.refusals)  # "full" alone means of CPU
    for refusal in placement.refusals:
        lack = f": not enough {printable(refusal.resource)}" if named and refusal.resource else ""
        print(f"  level {refusal.level}  {refusal.datacenter:{width}}  {_OBSTACLES[refusal.obstacle]}{lack}")
