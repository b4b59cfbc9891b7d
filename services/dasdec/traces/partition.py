"""Groups antennas into cells by quartering their area again and again, as the paper does."""

import math
from collections import Counter

from dasdec.model.errors import InputError
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.antennas import AntennaMap
from dasdec.traces.cell_tree import POAS_IN_A_CELL, check_levels
from dasdec.traces.geometry import SWAPPED, outliers

_MAX_TILES = 16
_MAX_NAMED = 5


def partition(found: AntennaMap, levels: int) -> dict[str, int]:
    """Each PoA's cell, in Z-order. A long area, such as Monaco's, is first cut into a row of squares."""
    check_levels(levels)
    box = found.box()
    width, height = box.east - box.west, box.north - box.south
    squeeze = math.cos(math.radians((box.south + box.north) / 2)) if found.in_degrees else 1.0
    columns, rows = _tiles(width * squeeze, height)
    halvings = levels - 3
    cells = {}
    for poa, _, x, y in found.antennas:
        column = _strip(x - box.west, width, columns << halvings)
        row = _strip(y - box.south, height, rows << halvings)
        cell = (row >> halvings) * columns + (column >> halvings)
        for bit in reversed(range(halvings)):
            cell = 4 * cell + 2 * (row >> bit & 1) + (column >> bit & 1)
        cells[poa] = cell
    return cells


def check_partition(found: AntennaMap, levels: int, account: Account, *, keep_outliers: bool, beyond_m: float) -> None:
    """Name the antennas that lie far from the rest, and refuse a tree that their distance has collapsed."""
    total, sizes = len(found.antennas), _cell_sizes(found, levels)
    crowded = f"{sizes[0]:,} of {total:,} PoAs would share one parent"
    rest, collapsed = _without_outliers(found, levels, beyond_m)
    if len(rest.antennas) < total:
        problem = _name_outliers(found, rest)
        problem += f". So {crowded}" if collapsed else ""
        them = "it" if len(rest.antennas) == total - 1 else "them"
        problem += f". To leave {them} out, give {rest.box().as_flag(rest.in_degrees)}"
    elif sizes[0] > max(4 * POAS_IN_A_CELL, total / 3, total / 4 ** (levels - 3)):
        collapsed = sum(sizes[:2]) > 0.9 * total
        problem = f"the PoAs are in tight groups, so {crowded}. Choose one with --area, or give more --levels"
    else:
        return
    if collapsed and not keep_outliers:
        raise InputError(f"{problem}; to build this tree all the same, give --keep-outliers")
    account.warnings.append(problem.replace("would share", "share"))


def _cell_sizes(found: AntennaMap, levels: int) -> list[int]:
    return sorted(Counter(partition(found, levels).values()).values(), reverse=True)


def _without_outliers(found: AntennaMap, levels: int, beyond_m: float) -> tuple[AntennaMap, bool]:
    """The rest, and whether the outliers more than double the fullest cell. Far ones may hide nearer ones."""
    strays = set(outliers(found.points(), in_degrees=found.in_degrees, beyond_m=beyond_m))
    if not strays:
        return found, False
    rest = AntennaMap([antenna for at, antenna in enumerate(found.antennas) if at not in strays], found.in_degrees)
    core, still_collapsed = _without_outliers(rest, levels, beyond_m)
    if still_collapsed:
        return core, True
    return rest, _cell_sizes(found, levels)[0] > 2 * _cell_sizes(rest, levels)[0]


def _name_outliers(found: AntennaMap, rest: AntennaMap) -> str:
    kept, box = set(rest.antennas), rest.box()
    strays = [antenna for antenna in found.antennas if antenna not in kept]
    names, last_file = [], ""
    for poa, _, x, y in strays[:_MAX_NAMED]:
        file, _, line = found.rows.get(poa, poa).rpartition(", ")
        cause = f", where {SWAPPED}" if found.in_degrees and box.holds(y, x) else ""
        names.append(f"{line if file == last_file else f'{file}, {line}'} ({x:.10g}, {y:.10g}{cause})")
        last_file = file
    more = f"; and {len(strays) - _MAX_NAMED:,} more" if len(strays) > _MAX_NAMED else ""
    return f"found {counted(len(strays), 'antenna')} far from the rest: {'; '.join(names)}{more}"


def _tiles(width: float, height: float) -> tuple[int, int]:
    """The columns and rows of the root's children."""
    short, long = sorted((width, height))
    squares = round(min(_MAX_TILES, long / short)) if short else 4
    if squares == 1:
        return 2, 2
    return (squares, 1) if width > height else (1, squares)


def _strip(offset: float, length: float, strips: int) -> int:
    return min(strips - 1, int(offset / length * strips)) if length else 0
