"""Groups antennas into cells by quartering their area again and again, as the paper does."""

import math

from dasdec.traces.antennas import AntennaMap
from dasdec.traces.cell_tree import check_levels

_MAX_TILES = 16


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


def _tiles(width: float, height: float) -> tuple[int, int]:
    """The columns and rows of the root's children."""
    short, long = sorted((width, height))
    squares = round(min(_MAX_TILES, long / short)) if short else 4
    if squares == 1:
        return 2, 2
    return (squares, 1) if width > height else (1, squares)


def _strip(offset: float, length: float, strips: int) -> int:
    return min(strips - 1, int(offset / length * strips)) if length else 0
