"""Reads antenna positions: an OpenCelliD export, the authors' `.antloc`, or any table."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from dasdec.model.errors import InputError
from dasdec.model.spec import MAX_DATACENTERS
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.columns import COORDINATES, POSITION, Columns
from dasdec.traces.geometry import GLOBE, MAX_METRES, SWAPPED, Box, Point, Unit, looks_like_degrees
from dasdec.traces.sources import open_one
from dasdec.traces.spreadsheet import guard, unguard, write_rows
from dasdec.traces.table import Table

SITE_WORDS = ("site", "station", "basestation", "bs", "bts", "tower", "mast", "antenna", "enb", "enodeb", "ap")

_COLUMNS = Columns(
    {
        **POSITION,
        "id": ("id", *(word + suffix for suffix in ("id", "code", "no", "number", "ref", "") for word in SITE_WORDS)),
        "name": ("name", *(f"{word}name" for word in SITE_WORDS)),
        "cell": ("cellid", "cell", "cid", "ci"),
        "mcc": ("mcc",),
        "net": ("net|mnc",),
        "radio": (),
    },
    COORDINATES,
)
_OPENCELLID = _COLUMNS.told("radio,mcc,net,-,cell,-,lon,lat,-,-,-,-,-,-")
_ANTLOC = _COLUMNS.told("id,x,y")
_BLANKS = {"", "-", "na", "n/a", "nan", "null", "none"}
_RADIOS = {"GSM", "UMTS", "CDMA", "LTE", "NR", "NBIOT"}


class Antenna(NamedTuple):
    poa: str
    label: str  # its id or name in the file, if it had one
    x: float
    y: float


@dataclass(frozen=True)
class AntennaMap:
    antennas: list[Antenna]
    in_degrees: bool  # x is longitude and y latitude; otherwise both are metres
    rows: dict[str, str] = field(default_factory=dict, compare=False)  # the file and line of each PoA
    # For each of the columns id, name and cell, the PoA that a value names; empty if it names several.
    known_as: dict[str, dict[str, str]] = field(default_factory=dict, compare=False)
    is_a_part: bool = field(default=False, compare=False)  # the user chose these from among more

    def points(self) -> list[Point]:
        return [(antenna.x, antenna.y) for antenna in self.antennas]

    def box(self) -> Box:
        return Box.around(self.points())


class Sites:
    """Gathers antennas. Rows that agree in label and position, as the cells of one mast do, are one."""

    def __init__(self) -> None:
        self._antennas: dict[tuple[str, float, float], Antenna] = {}
        self._rows: dict[str, str] = {}
        self._known_as: dict[str, dict[str, str]] = {}

    def add(self, label: str, x: float, y: float, where: str) -> str:
        """Returns its PoA."""
        if (label, x, y) not in self._antennas:
            if len(self._antennas) == MAX_DATACENTERS:
                raise InputError(f"{where}: there are over {MAX_DATACENTERS:,} antennas; choose an area or a network")
            poa = self._new_name(label or str(len(self._antennas)))
            self._antennas[label, x, y], self._rows[poa] = Antenna(poa, label, x, y), where
        return self._antennas[label, x, y].poa

    def call(self, poa: str, column: str, value: str) -> bool:
        """Returns whether that value names no other PoA."""
        known = self._known_as.setdefault(column, {})
        if known.setdefault(value, poa) != poa:
            known[value] = ""
        return bool(known[value])

    def finish(self, in_degrees: bool, unit: Unit | None, source: object) -> AntennaMap:
        found = AntennaMap(list(self._antennas.values()), in_degrees, self._rows, self._known_as)
        if not in_degrees and unit is None and looks_like_degrees(found.points()):
            raise degrees_or_metres(source)
        return found

    def _new_name(self, label: str) -> str:
        """Accents go, and so does the `.0` that a spreadsheet puts after a whole number."""
        plain = unicodedata.normalize("NFKD", label.removesuffix(".0")).encode("ascii", "ignore").decode()
        words = re.sub(r"[^a-z0-9]+", "-", plain.lower()).removeprefix("poa-")[:48].strip("-")
        name = f"poa-{words or len(self._rows)}"
        while name in self._rows:
            name += f"-{len(self._rows)}"
        return name


def degrees_or_metres(source: object) -> InputError:
    return InputError(
        f"{source}: x and y are read as metres, but look like degrees; if so, name the columns lon and lat "
        "or give --unit degrees, and if not, give --unit metres"
    )


def read_antennas(
    path: Path,
    account: Account | None = None,
    *,
    network: str | None = None,
    area: Box | None = None,
    unit: Unit | None = None,
    columns: str | None = None,
    flag: str = "--antenna-columns",
) -> AntennaMap:
    """Keeps those of one `network` (MCC-MNC) and within `area`. `columns` is what the user gave to `flag`."""
    account = account or Account()
    if network and not re.fullmatch(r"[0-9]{3}-[0-9]{1,5}", network):
        raise InputError(f"the network is {network!r}; expected MCC-MNC, such as 212-10")
    wanted = [code.lstrip("0") for code in network.split("-")] if network else None
    sites, rows, kept = Sites(), 0, 0
    with open_one(path, account.reading(path)) as source:
        table = Table(source)
        _find_columns(table, _COLUMNS.told(columns, flag))
        axes = axes_of(table)
        in_degrees = unit is Unit.DEGREES if unit else axes[0] == "lon"
        for x_text, y_text, mcc, net, *labels in table.rows(*axes, "mcc", "net", "id", "name", "cell"):
            rows += 1
            if wanted and not mcc:
                raise table.error("to choose a network, the file needs the columns mcc and net")
            if wanted and [mcc.lstrip("0"), net.lstrip("0")] != wanted:
                account.skip("the antenna is of another network", table.where)
            elif x_text.lower() in _BLANKS and y_text.lower() in _BLANKS:
                account.skip("the antenna has no position", table.where)
            elif point := _position(table, x_text, y_text, axes, in_degrees, area, account):
                _add(sites, table, point, *map(unguard, labels))
                kept += 1
    if not kept:
        raise InputError(f"{path} has no antennas" + (" in that area or network" if area or network else ""))
    found = replace(sites.finish(in_degrees, unit, path), is_a_part=kept < rows)
    account.rows = rows
    account.read.append(f"{path}: {counted(rows, 'row')}, for {counted(len(found.antennas), 'PoA')}")
    return found


def write_antennas(path: Path, found: AntennaMap) -> None:
    """Tells which PoA each antenna became."""
    header = ("poa", "name", *(("lon", "lat") if found.in_degrees else ("x", "y")))
    write_rows(path, header, ((poa, guard(label), x, y) for poa, label, x, y in found.antennas))


def axes_of(table: Table) -> tuple[str, str]:
    return ("lon", "lat") if table.has("lon", "lat") else ("x", "y")


def has_position(row: Mapping[str, str]) -> bool:
    return all(re.fullmatch(r"[-+−]?[0-9.,]+([eE][-+]?[0-9]+| ?°? ?[NSEW]?)", row[r]) for r in POSITION if r in row)


def check_position(table: Table, x: float, y: float, in_degrees: bool) -> None:
    if in_degrees and not GLOBE.holds(x, y):
        cause = SWAPPED if GLOBE.holds(y, x) else "for metres, name the columns x and y or give --unit metres"
        detail = f"longitude {x:g}, latitude {y:g} is not on Earth; {cause}"
        raise table.bad_row(f"the position is not on Earth; {cause}", detail)
    if not in_degrees and max(abs(x), abs(y)) > MAX_METRES:
        raise table.bad_row(f"the position is more than {MAX_METRES:,.0f} metres from the origin")


def _find_columns(table: Table, columns: Columns) -> None:
    if columns.listed or columns.named:
        table.require(columns, has_position)
    elif not (
        table.find(columns)
        or table.find(_OPENCELLID, lambda row: row["radio"].upper() in _RADIOS)
        # In any other file, nothing says which of three bare numbers is which.
        or (".antloc" in table.source.name.lower() and table.find(_ANTLOC, lambda row: row["id"].isdigit()))
    ):
        raise InputError(
            f"{table.source.name}: expected an OpenCelliD export, an .antloc file, or a header with lon,lat or with "
            f"x,y in metres. For any other table, say what it holds: {columns.flag} id,lon,lat"
        )


def _position(
    table: Table, x_text: str, y_text: str, axes: tuple[str, str], in_degrees: bool, area: Box | None, account: Account
) -> Point | None:
    x, y = table.point(x_text, y_text, axes)
    if area and not area.holds(x, y):
        swapped = in_degrees and area.holds(y, x)
        account.skip("the antenna is outside --area" + (f"; its {SWAPPED}" if swapped else ""), table.where)
        account.stray(x, y)
        return None
    check_position(table, x, y, in_degrees)
    return x, y


def _add(sites: Sites, table: Table, point: Point, identifier: str, name: str, cell: str) -> None:
    poa = sites.add(table.text(identifier or name), *point, table.where)
    # Only a column that is called id must be unique: two sites may share a name, or the cells of a site its id.
    if identifier and not sites.call(poa, "id", identifier) and table.heading("id").lower() in ("id", ""):
        raise table.error(f"the antenna {identifier[:80]!r} is listed twice, at two positions")
    for column, value in (("name", name), ("cell", cell)):
        if value:
            sites.call(poa, column, value)
