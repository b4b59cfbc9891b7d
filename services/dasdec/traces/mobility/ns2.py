"""Reads ns-2 mobility files, as setdest, BonnMotion and SUMO's traceExporter write them, and plays the movements."""

import math
import re
from collections.abc import Iterator
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from dasdec.model.errors import InputError
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.files import error_at
from dasdec.traces.geometry import MAX_METRES, Point
from dasdec.traces.mobility.spool import Spool, open_spool
from dasdec.traces.mobility.track import GONE, Track
from dasdec.traces.sources import open_one
from dasdec.traces.trace import MAX_TIME_S

_ORDERS = {"node": str, "time": float, "verb": str, "a": float, "b": float, "speed": float}
_STATEMENT = re.compile(
    r"""(?:\$ns_?\s+at\s+(?P<time>\S+)\s+["{]\s*)?\\?\$(?:node_?|g)\((?P<node>[\w.-]{1,60})\)\s+
    (?:set\s+(?P<axis>[XYZ])_\s+(?P<value>[^\s";}]+)|setdest\s+(?P<goal>[^";}]+)|(?P<switch>start|stop))
    \s*["}]?\s*;?\s*(?:\#.*)?""",
    re.VERBOSE,
)
_BEFORE_ALL = -1.0  # the time of a statement that has none
_STRIDE_M = 2  # a slow node is looked at less than once a second
_MAX_LEG_S = 10**6


def read_ns2(path: Path, spool: Spool, account: Account, scratch: Path, activity: Path | None = None) -> Track:
    """A node is there from the start to the end, as in ns-2, unless `activity` says when it starts and stops."""
    with open_spool(scratch, _ORDERS) as orders:
        account.rows = sum(_read(file, orders, spool, account) for file in (path, activity) if file)
        switched = {node for (node,) in orders.query("SELECT DISTINCT node FROM spool WHERE verb = 'start'")}
        advance = account.begin("Moving the nodes", orders.count())
        for name, its_orders in groupby(chain.from_iterable(orders.sorted_by("node, time, origin")), itemgetter(0)):
            node = _Node(name, spool, is_on=name not in switched)
            for time, at_once in groupby(its_orders, itemgetter(1)):
                advance(node.obey(time, at_once))
            node.travel(math.inf)
    if not spool.count():
        raise InputError(f"{path} has no nodes; expected lines such as $node_(0) set X_ 150.0")
    if not switched:
        account.read.append("Every node is there from the start to the end (see --activity)")
    return Track(spool, str(path), in_degrees=False, end=0, ties="x > -1e300, service")


def _read(path: Path, orders: Spool, positions: Spool, account: Account) -> int:
    statements = 0
    with open_one(path, account.reading(path)) as source:
        origin = orders.new_file(source.name)
        positions.new_file(source.name)  # so that an origin means the same in both
        for number, line in enumerate(map(str.strip, source.lines(limited=False)), 1):
            if not line or line.startswith("#"):
                continue
            statements += 1
            if match := _STATEMENT.fullmatch(line):
                try:
                    orders.add(*_order(match), origin + number)
                except ValueError:
                    raise error_at(path, number, f"a number is missing or out of range in {line[:80]!r}") from None
            elif re.search(r"setdest|set\s+[XY]_", line):
                problem = f'expected $ns_ at TIME "$node_(N) setdest X Y SPEED", not {line[:80]!r}'
                raise error_at(path, number, problem)
            else:
                account.skip("the statement moves no node", f"{source.name}, line {number}")
    account.read.append(f"{path}: {counted(statements, 'statement')}")
    return statements


def _order(match: re.Match[str]) -> tuple[str, float, str, float, float, float]:
    time = float(match["time"]) if match["time"] else _BEFORE_ALL
    a, b, speed = map(float, match["goal"].split()) if match["goal"] else (float(match["value"] or 0), 0.0, 0.0)
    if not (abs(a) + abs(b) < MAX_METRES and 0 <= speed < math.inf and (not match["time"] or 0 <= time <= MAX_TIME_S)):
        raise ValueError
    return match["node"], time, match["axis"] or match["switch"] or "setdest", a, b, speed


class _Node:
    def __init__(self, name: str, spool: Spool, *, is_on: bool) -> None:
        self._name, self._spool, self._is_on = name, spool, is_on
        self._place: Point = (math.nan, math.nan)
        self._goal, self._speed = self._place, 0.0
        self._time = 0.0
        self._origin = 0
        self._reported = True

    def obey(self, time: float, orders: Iterator[tuple[Any, ...]]) -> int:
        """Carry out the orders of one moment, and return their number."""
        self.travel(max(time, 0))
        count = 0
        for _, _, verb, a, b, speed, self._origin in orders:
            count += 1
            if verb == "setdest":
                self._goal, self._speed = (a, b), speed
            elif verb in ("X", "Y"):
                self._place, self._speed = (a, self._place[1]) if verb == "X" else (self._place[0], a), 0
            elif verb in ("start", "stop"):
                self._is_on = verb == "start"
        if self._speed and math.isnan(sum(self._place)):
            raise InputError(f"{self._spool.where(self._origin)}: node {self._name} moves before X_ and Y_ are set")
        self._reported = False
        return count

    def travel(self, until: float) -> None:
        """Report where it is now, and at whole seconds on its way."""
        if until == self._time:
            return
        if not self._reported:
            self._report(self._time, self._place)
        if self._speed:
            needed = math.dist(self._place, self._goal) / self._speed
            end = min(until, self._time + needed)
            if end - self._time > _MAX_LEG_S:
                problem = f"node {self._name} would travel for over {_MAX_LEG_S:,} seconds"
                raise InputError(f"{self._spool.where(self._origin)}: {problem}")
            stride, last = math.ceil(min(_MAX_LEG_S, _STRIDE_M / self._speed)), math.ceil(end)
            for second in (*range(math.floor(self._time) + 1, last, stride), last):
                if self._time < second < until and self._is_on:
                    self._report(second, self._on_the_way(second, needed))
            self._place = self._on_the_way(end, needed)
        self._time = until

    def _on_the_way(self, time: float, needed: float) -> Point:
        share = min(1, (time - self._time) / needed) if needed else 1
        (x, y), (goal_x, goal_y) = self._place, self._goal
        return x + (goal_x - x) * share, y + (goal_y - y) * share

    def _report(self, time: float, place: Point) -> None:
        self._reported = True
        if not math.isnan(sum(place)):
            self._spool.add(self._name, time, *(place if self._is_on else (GONE, GONE)), self._origin)
