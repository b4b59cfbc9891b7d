"""Reads antenna positions: an OpenCelliD export, the authors' `.antloc`, or a plain CSV."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dasdec.model.errors import InputError
from dasdec.model.spec import MAX_DATACENTERS
from dasdec.traces.spreadsheet import guard, unguard, write_rows
from dasdec.traces.table import Table

_ALIASES = {"longitude": "lon", "lng": "lon", "long": "lon", "latitude": "lat", "mnc": "net"}
_OPTIONAL = ("id", "name", "mcc", "net")
_RADIOS = {"GSM", "UMTS", "CDMA", "LTE", "NR", "NBIOT"}
_OPENCELLID_WIDTH = 14
_OPENCELLID_COLUMNS = (6, 7, None, None, 1, 2)  # lon and lat, and then the optional ones
_MAX_METRES = 1e8


class Box(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    def holds(self, x: float, y: float) -> bool:
        return self.west <= x <= self.east and self.south <= y <= self.north

    def looks_like_degrees(self) -> bool:
        """Read as metres, it would be a few steps wide."""
        span = max(self.east - self.west, self.north - self.south)
        return 0 < span < 5 and GLOBE.holds(self.west, self.south) and GLOBE.holds(self.east, self.north)


GLOBE = Box(-180, -90, 180, 90)


class Antenna(NamedTuple):
    poa: str
    label: str  # its id or name in the file, if it had one
    x: float
    y: float


@dataclass(frozen=True)
class AntennaMap:
    antennas: list[Antenna]
    in_degrees: bool  # x is longitude and y latitude; otherwise both are metres

    def box(self) -> Box:
        xs, ys = [antenna.x for antenna in self.antennas], [antenna.y for antenna in self.antennas]
        return Box(min(xs), min(ys), max(xs), max(ys))


def read_antennas(path: Path, *, network: str | None = None, area: Box | None = None) -> AntennaMap:
    """Keeps those of one `network` (MCC-MNC) and within `area`. Unnamed cells at one position are one antenna."""
    table = Table(path)
    in_degrees = _find_columns(table)
    antennas: dict[object, Antenna] = {}
    taken: set[str] = set()
    for label, x, y in _rows(table, in_degrees, network):
        if area and not area.holds(x, y):
            continue
        if label in antennas:
            raise table.error(f"the antenna {label[:80]!r} is listed twice")
        if label or (x, y) not in antennas:
            if len(antennas) == MAX_DATACENTERS:
                raise table.error(f"there are more than {MAX_DATACENTERS:,} antennas; choose an area or a network")
            antennas[label or (x, y)] = Antenna(_new_name(label or str(len(antennas)), taken), label, x, y)
    if not antennas:
        raise InputError(f"{path} has no antennas" + (" in that area or network" if area or network else ""))
    found = AntennaMap(list(antennas.values()), in_degrees)
    if not in_degrees and found.box().looks_like_degrees():
        raise InputError(f"{path}: x and y must be metres, but look like degrees; if so, name the columns lon and lat")
    return found


def write_antennas(path: Path, found: AntennaMap) -> None:
    """Tells which PoA each antenna became."""
    header = ("poa", "name", *(("lon", "lat") if found.in_degrees else ("x", "y")))
    write_rows(path, header, ((poa, guard(label), x, y) for poa, label, x, y in found.antennas))


def _find_columns(table: Table) -> bool:
    """Returns whether the positions are in degrees."""
    for position in (("lon", "lat"), ("x", "y")):
        if table.find_header(position, _OPTIONAL, _ALIASES):
            return position[0] == "lon"
    for number, delimiter, cells in table.first_rows():
        if len(cells) == _OPENCELLID_WIDTH and cells[0].upper() in _RADIOS:
            table.assume_columns(_OPENCELLID_COLUMNS, len(cells), delimiter, after_line=number - 1)
            return True
        # In any other file, nothing says which of three bare numbers is which.
        if ".antloc" in table.path.name.lower() and len(cells) == 3 and cells[0].isdigit():
            table.assume_columns((1, 2, 0, None, None, None), len(cells), delimiter, after_line=number - 1)
            return False
    raise InputError(
        f"{table.path}: expected an OpenCelliD export, an .antloc file, or a header with lon,lat or with x,y in metres"
    )


def _rows(table: Table, in_degrees: bool, network: str | None) -> Iterator[tuple[str, float, float]]:
    if network and not re.fullmatch(r"[0-9]{3}-[0-9]{1,5}", network):
        raise InputError(f"the network is {network!r}; expected MCC-MNC, such as 212-10")
    wanted = [code.lstrip("0") for code in network.split("-")] if network else None
    for x_text, y_text, identifier, name, mcc, net in table:
        if wanted and not mcc:
            raise table.error("to choose a network, the file needs the columns mcc and net")
        if wanted and [mcc.lstrip("0"), net.lstrip("0")] != wanted:
            continue
        x = table.number(x_text, "lon" if in_degrees else "x", below_thousand=in_degrees)
        y = table.number(y_text, "lat" if in_degrees else "y", below_thousand=in_degrees)
        if in_degrees and not GLOBE.holds(x, y):
            raise table.error(f"longitude {x:g}, latitude {y:g} is not on Earth; for metres, name the columns x and y")
        if max(abs(x), abs(y)) > _MAX_METRES:
            raise table.error(f"the position is more than {_MAX_METRES:,.0f} metres from the origin")
        yield table.text(unguard(identifier or name)), x, y


def _new_name(label: str, taken: set[str]) -> str:
    """Accents go, and so does the `.0` that a spreadsheet puts after a whole number."""
    plain = unicodedata.normalize("NFKD", label.removesuffix(".0")).encode("ascii", "ignore").decode()
    words = re.sub(r"[^a-z0-9]+", "-", plain.lower()).removeprefix("poa-")[:48].strip("-")
    name = f"poa-{words or len(taken)}"
    while name in taken:
        name += f"-{len(taken)}"
    taken.add(name)
    return name
