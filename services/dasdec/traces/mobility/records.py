"""What tables of positions and of connections share: many files, rows to skip, and times to make sense of."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.model.names import check_service_id
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.antennas import has_position
from dasdec.traces.columns import Columns
from dasdec.traces.mobility.spool import Spool
from dasdec.traces.sources import WrongKindError, open_all
from dasdec.traces.spreadsheet import unguard
from dasdec.traces.table import BadRowError, Table
from dasdec.traces.times import UNIT_SUFFIX, Clock, is_time, read_flag, with_date
from dasdec.traces.trace import MAX_TIME_S

_NUMBERED = "(id|no|num|number|name)?"
USER_NAMES = (
    f"(vehicle|veh|taxi|cab|car|bus|user|subscriber|ue|device|node){_NUMBERED}|uid|vid|mmsi|imsi|msisdn",
    f"(driver|person|agent|phone|mobile|client|caller|object|unit|bike|truck){_NUMBERED}|(licen[sc]e)?plate{_NUMBERED}",
    "id",
    "(trip|track|traj|trajectory)(id)?|individuallocalidentifier|name",
)
TIME_NAMES = tuple(
    f"(gps|unix|epoch|utc|timestep)?({name})(utc|local)?{UNIT_SUFFIX}"
    for name in ("timestamp", "(base)?datetime", "time", "epoch|unix|ts|t|stime|recordedat|timestep|seconds")
)

_YEAR_S = 365 * 86_400
_REMEMBERED_IDS = 2**16
_SAMPLE_ROWS = 100_000
_MIN_GAP_S, _MAX_GAP_S, _GAP_IN_INTERVALS = 60, 3600, 10
_SPREADSHEET_DAYS = (25_569, 60_000)  # 1970 to 2064


@dataclass(frozen=True)
class Reading:
    """What the user said about a table."""

    columns: str | None = None
    clock: Clock = field(default_factory=Clock)
    start: str | None = None
    seconds: int | None = None
    gap_s: float | None = None
    keep_outliers: bool = False


class Records:
    """Read each of `tables` with `read`, then call `finish`."""

    def __init__(self, path: Path, spool: Spool, account: Account, reading: Reading, last_time: str = "time") -> None:
        """`last_time` is the spool's column that says when a row ends."""
        self._last_time = last_time
        self._path, self._spool, self._account, self._reading = path, spool, account, reading
        self._files = self._rows = self._bad = self._unwanted = 0
        self._first_bad: BadRowError | None = None
        self._layout = ""

    def tables(self, columns: Columns) -> Iterator[Table]:
        columns = columns.told(self._reading.columns)
        others: list[WrongKindError] = []
        for source in open_all(self._path, self._account.reading(self._path)):
            try:
                table = Table(source, limited=False)
                table.require(columns, _fits)
            except WrongKindError as error:
                others.append(error)
                empty = str(error).endswith("is empty")
                self._account.skip(f"the file {'is empty' if empty else 'lacks those columns'}", source.name, of="file")
                continue
            if not table.has("id") and not source.member:
                if not columns.listed:
                    problem = "no column says whose row it is; name one with --columns id=NAME"
                    raise table.error(f"{problem}, or list the columns if the file is of one user")
                self._account.warnings.append("--columns lists no id, so all rows are of one user")
            if columns.listed:
                self._account.skip("the line is above the first row that fits", f"{source.name}, line 1", table.line)
            self._files += 1
            self._layout = self._layout or _describe(table)
            yield table
        if not self._files:
            raise others[-1] if others else InputError(f"{self._path} holds no files")

    def read(self, table: Table, roles: tuple[str, ...], parse: Callable[..., tuple[object, ...]]) -> None:
        """Spool each row's user, and what `parse` makes of the cells of `roles`."""
        origin, add = self._spool.new_file(table.source.name), self._spool.add
        of_file = "" if table.has("id") else table.source.stem
        service_of = lru_cache(_REMEMBERED_IDS)(lambda cell: _service(cell or of_file, table))
        for cells in table.rows(*roles, "id", on_bad_row=self._skip):
            try:
                add(service_of(cells.pop()), *parse(*cells), origin + table.line)
                self._rows += 1
            except BadRowError as error:
                self._skip(error)

    def finish(self) -> float | None:
        """Keep the rows of the time that was asked for. Returns its start, if the user gave one."""
        if self._first_bad and self._bad > self._rows + self._unwanted:
            raise InputError(f"{self._first_bad}; {self._bad:,} of {self._bad + self._rows:,} rows are unusable")
        if not self._rows:
            raise InputError(
                f"{self._path} has no rows" + (" at those antennas or in that area" if self._unwanted else "")
            )
        clock, account = self._reading.clock, self._account
        clock.check_dates(self._path)
        if not self._reading.keep_outliers:
            self._remove_outlying_times()
        ((first, last),) = self._spool.query("SELECT min(time), max(time) FROM spool")
        self._check_spreadsheet_days(first, last)
        if clock.has_only_times_of_day and first < 3600 and 23 * 3600 < last < 24 * 3600:
            account.warnings.append("the times have no date, so all are of one day; if they cross midnight, add dates")
        account.rows = self._rows + self._bad + self._unwanted
        files = f" in {counted(self._files, 'file')}" if self._files > 1 else ""
        period = f"from {clock.spell(first)} to {clock.spell(last)}"
        account.read.append(f"{self._path}: {counted(account.rows, 'row')}{files}, {period} ({self._layout})")
        start = read_flag(self._reading.start, "--start", clock.seconds_per_unit("")) if self._reading.start else None
        self._cut(first if start is None else start, last, period)
        return start

    def gap_s(self) -> float:
        """How long a silent user stays: as the user said, or else ten times the usual interval between its rows."""
        interval, gap = self._usual_interval(), self._reading.gap_s
        if gap is None:
            gap = min(_MAX_GAP_S, max(_MIN_GAP_S, round(_GAP_IN_INTERVALS * (interval or 0))))
        usual = f"A user's rows are usually {interval:g} s apart. " if interval else ""
        self._account.read.append(f"{usual}A user leaves after {gap:g} s of silence (--gap)")
        if interval and interval > gap:
            self._account.warnings.append("most users leave between one row and the next; give a longer --gap")
        return gap

    def _skip(self, error: BadRowError) -> None:
        if error.chosen:
            self._unwanted += 1
        else:
            self._bad += 1
            self._first_bad = self._first_bad or error
        self._account.skip_row(error)

    def _cut(self, begin: float, last: float, period: str) -> None:
        end = begin + self._reading.seconds if self._reading.seconds else last + 1
        if end - begin > MAX_TIME_S:
            raise InputError(f"{self._path} runs {period}, which is too long; choose a part with --start and --seconds")
        outside = self._spool.remove(f"{self._last_time} < ? OR time >= ?", begin, end)
        self._account.skip("the time is outside --start and --seconds", *outside)
        if not self._spool.count():
            raise InputError(f"{self._path} has no rows in that time; it runs {period}")

    def _remove_outlying_times(self) -> None:
        """A receiver with no fix says 1970, and one such row would begin the trace fifty years early."""
        every = self._rows // _SAMPLE_ROWS + 1
        times = [time for (time,) in self._spool.query("SELECT time FROM spool WHERE rowid % ? = 0 ORDER BY 1", every)]
        middle = times[len(times) // 2]
        fence = max(_YEAR_S, 20 * sorted(abs(time - middle) for time in times)[len(times) // 2])
        reason = "the time is over a year from the rest (--keep-outliers keeps it)"
        self._account.skip(reason, *self._spool.remove("abs(time - ?) > ?", middle, fence))

    def _check_spreadsheet_days(self, first: float, last: float) -> None:
        clock, (earliest, latest) = self._reading.clock, _SPREADSHEET_DAYS
        may_be_days = not (clock.unit or clock.has_dates) and earliest < first <= last < latest
        if may_be_days and (self._usual_interval() or 1) < 0.045:  # of a day, about an hour
            problem = f"times such as {first:.12g} are ambiguous: they may be a spreadsheet's days"
            raise InputError(f"{self._path}: {problem}; give --time-unit d or --time-unit s")

    def _usual_interval(self) -> float | None:
        """The median, over the first rows of some users taken at random."""
        ((interval,),) = self._spool.query(
            f"""WITH some_rows AS (SELECT service, time FROM spool ORDER BY hash(service), time LIMIT {_SAMPLE_ROWS}),
            steps AS (SELECT time - lag(time) OVER (PARTITION BY service ORDER BY time) AS step FROM some_rows)
            SELECT quantile_disc(step, 0.5) FROM steps WHERE step > 0"""
        )
        return None if interval is None else round(float(interval), 6)


def _fits(row: Mapping[str, str]) -> bool:
    if ":" in row.get("id", "") and re.match("[0-9]{4}-[0-9]{2}-", row["id"]):
        return False  # the id and the time are the other way round
    day, time = row.get("date", ""), row.get("time", row.get("start"))
    return has_position(row) and is_time(day if time is None else with_date(day, time))


def _describe(table: Table) -> str:
    roles = sorted(table.layout.index, key=table.layout.index.__getitem__)
    named = [f"{role}={table.heading(role)}" if table.heading(role) not in ("", role) else role for role in roles]
    return ", ".join(named) + ("" if table.has("id") else "; each file is a user")


def _service(cell: str, table: Table) -> str:
    service = unguard(table.text(cell))
    try:
        check_service_id(service)
    except InputError as error:
        raise table.bad_row("the id is too long or not printable" if cell else "the id is empty", str(error)) from None
    return service
