"""Reads SUMO's floating car data (`--fcd-output`), as XML, CSV or Parquet."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.model.names import check_service_id
from dasdec.model.text import detect_encoding
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.columns import Columns
from dasdec.traces.geometry import Unit
from dasdec.traces.mobility.fcd import PERSON, FcdXml, Sighting
from dasdec.traces.mobility.spool import Spool
from dasdec.traces.mobility.track import UNKNOWN, Track
from dasdec.traces.sources import Source, open_one
from dasdec.traces.table import Table
from dasdec.traces.times import Clock
from dasdec.traces.trace import MAX_TIME_S

_NO_POSITION = 1e9  # SUMO writes -1073741824, perhaps less the network's offset
_FIELDS = ("id", "x", "y", "lane", "edge", "type")
_COLUMNS = Columns(
    {
        "time": ("timesteptime", "time"),
        **{name: (f"vehicle{name}", name, f"person{name}") for name in _FIELDS},
        **{f"person {name}": (f"person{name}",) for name in _FIELDS[:3]},  # xml2csv gives them columns of their own
    },
    [("time", "id", "x", "y")],
    flag="",
)
_UNCONVERTED = (
    "these are projected metres (such as UTM), which SUMO writes when it cannot convert. "
    "Run a SUMO built with PROJ, on a network that has a projection, or give the antennas in the same metres"
)
_NOT_GEO = "run SUMO with --fcd-output.geo"


def read_sumo(
    path: Path, spool: Spool, account: Account, *, persons: bool = True, gap_s: float = 0, unit: Unit | None = None
) -> Track:
    """A user leaves at the first step at which it has been unseen for more than `gap_s`."""
    times, rows = set(), 0
    with open_one(path, account.reading(path)) as source:
        xml = FcdXml(source) if _is_xml(source) else None
        origin = spool.new_file(source.name)
        for line, time, user, x, y in xml or _table_rows(Table(source, limited=False)):
            times.add(time)
            if not user:
                continue
            rows += 1
            if not persons and user.startswith(PERSON):
                account.skip("the user is a person (--no-persons)", spool.where(origin + line))
                continue
            if max(abs(x), abs(y)) > _NO_POSITION:
                account.skip("SUMO gave no position", spool.where(origin + line))
                x = y = UNKNOWN
            spool.add(user, time, x, y, origin + line)
    if not spool.count():
        raise InputError(f"{path} has no vehicles or persons")
    step, last = _usual_step(times), max(times)
    account.rows = rows
    account.read.append(f"{path}: {counted(rows, 'position')}, in steps of {step:g} s up to second {last:,.10g}")
    advice = f"{_NOT_GEO}. If you did, {_UNCONVERTED}"
    if xml:
        advice = f"the file's header asks for degrees, so {_UNCONVERTED}" if xml.geo else _NOT_GEO
    return Track(
        spool,
        str(path),
        in_degrees=unit is Unit.DEGREES if unit else None,
        end=last,
        linger_s=step * (math.floor(round(gap_s / step, 6)) + 1),
        slack_s=step / 4,
        in_metres_advice=advice,
        in_degrees_advice="run SUMO without --fcd-output.geo",
    )


def _usual_step(times: set[float]) -> float:
    """With --fcd-output.skip-empty some steps are missing, so the next one written may be long after."""
    intervals = Counter(round(later - earlier, 6) for earlier, later in pairwise(sorted(times)))
    return min(intervals, key=lambda interval: (-intervals[interval], interval), default=1.0) or 1.0


def _is_xml(source: Source) -> bool:
    head = source.stream.peek(1)[:256]
    return head.decode(detect_encoding(head), "ignore").lstrip().startswith("<")


def _table_rows(table: Table) -> Iterator[Sighting]:
    table.require(_COLUMNS)
    clock = Clock()
    # Persons and vehicles share the columns, which are named for whichever came first. Only a vehicle has a lane,
    # but in a mesoscopic run it has none either.
    lanes_tell = table.heading("id").lower().startswith("person")
    all_persons = lanes_tell and not table.has("lane")
    for when, user, x, y, lane, edge, kind, *person in table.rows(*_COLUMNS.vocabulary):
        if not 0 <= (time := clock.read(when, table, 1)) <= MAX_TIME_S:
            raise table.error(f"the step's time is {when[:40]!r}; expected seconds from 0, or H:M:S")
        lanes_tell = lanes_tell or bool(lane)
        is_person = all_persons or "PEDTYPE" in kind or (lanes_tell and bool(edge) and not lane)
        for name, x_text, y_text, prefix in ((user, x, y, PERSON * is_person), (*person, PERSON)):
            if name:
                try:
                    check_service_id(prefix + name)
                except InputError as error:
                    raise table.error(error) from None
                yield table.line, time, prefix + name, *table.point(x_text, y_text, ("x", "y"))
        yield table.line, time, "", 0, 0
