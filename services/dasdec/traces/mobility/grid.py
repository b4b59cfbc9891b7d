"""Stands in for antennas: a PoA in the middle of each square of a grid that somebody visits."""

from statistics import median_low

from dasdec.model.errors import InputError
from dasdec.model.spec import MAX_DATACENTERS
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.antennas import Antenna, AntennaMap, degrees_or_metres
from dasdec.traces.geometry import CITY_DEGREES, GLOBE, Box, Point, looks_like_degrees, metres_per_unit, outliers
from dasdec.traces.mobility.track import HAS_POSITION, Track

NEVER_OUTLYING_M = 10_000


def lay_grid(track: Track, side_m: float, account: Account, *, area: Box | None, keep_outliers: bool) -> AntennaMap:
    sample = account.positions
    if track.in_degrees is None and looks_like_degrees(sample, max_span=CITY_DEGREES):
        raise degrees_or_metres(track.name)
    in_degrees = bool(track.in_degrees)
    latitude = min(89, abs(round(median_low(y for _, y in sample), 1)))
    width, height = (side_m / metres for metres in metres_per_unit(latitude, in_degrees))
    within = area or (GLOBE if in_degrees else Box(-1e9, -1e9, 1e9, 1e9))
    squares = track.spool.query(
        f"""SELECT DISTINCT floor(y / ?), floor(x / ?) FROM spool
        WHERE {HAS_POSITION} AND x >= ? AND y >= ? AND x <= ? AND y <= ? ORDER BY ALL LIMIT {MAX_DATACENTERS}""",
        *(height, width, *within),
    )
    if not squares:
        raise InputError(f"{track.name} has no positions in that area; most lie in {_core(sample, in_degrees)}")
    if len(squares) == MAX_DATACENTERS:
        raise InputError(f"the grid has over {MAX_DATACENTERS:,} squares; give a larger --grid, or an --area")
    middles = [(round((column + 0.5) * width, 7), round((row + 0.5) * height, 7)) for row, column in squares]
    if not (area or keep_outliers) and (strays := outliers(middles, in_degrees=in_degrees, beyond_m=NEVER_OUTLYING_M)):
        middles = _without(middles, strays)
        account.warnings.append(
            f"the grid leaves out {counted(len(strays), 'square')} far from the rest, and covers "
            f"{Box.around(middles).as_flag(in_degrees)}; to keep all, give --keep-outliers"
        )
    account.read.append(f"A grid of {side_m:g} m has {counted(len(middles), 'square')} that somebody visits")
    return AntennaMap([Antenna(f"poa-{number}", "", *middle) for number, middle in enumerate(middles)], in_degrees)


def _without(points: list[Point], strays: list[int]) -> list[Point]:
    left_out = set(strays)
    return [point for at, point in enumerate(points) if at not in left_out]


def _core(sample: list[Point], in_degrees: bool) -> str:
    strays = outliers(sample, in_degrees=in_degrees, beyond_m=NEVER_OUTLYING_M)
    return Box.around(_without(sample, strays)).as_flag(in_degrees)
