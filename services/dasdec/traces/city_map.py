"""Draws an import as an SVG map: the PoAs, the tree over them, and where the users were."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from statistics import fmean

from dasdec.model.topology import Topology
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.antennas import AntennaMap
from dasdec.traces.files import create
from dasdec.traces.floor_plan import FloorPlan
from dasdec.traces.geometry import Box, Point, metres_per_unit

_WIDTH, _MAX_HEIGHT, _MIN_HEIGHT = 1000, 860, 240
_TOP, _BOTTOM, _SIDE, _PADDING = 76, 84, 20, 30
_BRANCH_COLOURS = ("#0072b2", "#009e73", "#e69f00", "#9a5fb5", "#56b4e9", "#8c6d31")  # none is the red of strays
_INK, _FAINT, _STRAY = "#222", "#666", "#d7191c"
_MAX_REACH = 3  # the frame grows to show positions up to this many times the PoAs' own span away


def draw_map(path: Path, topology: Topology, found: AntennaMap | None, account: Account, visits: Counter[str]) -> None:
    """`visits` counts the arrivals and handovers at each PoA. With no antennas, the layout is only a sketch."""
    places = {poa: (x, y) for poa, _, x, y in found.antennas} if found else FloorPlan(topology).middles()
    frame = _Frame(list(places.values()), account.positions, in_degrees=bool(found and found.in_degrees))
    pixels = {poa: frame.pixel(point) for poa, point in places.items()}
    for name in reversed(topology.level):
        if children := topology.children[name]:
            pixels[name] = (
                fmean(pixels[child][0] for child in children),
                fmean(pixels[child][1] for child in children),
            )
    fullest = max(Counter(topology.parent[poa] for poa in topology.poas).values())
    facts = f"{counted(len(places), 'PoA')}, at most {fullest:,} under one parent"
    facts += f"; {len(visits):,} visited" if visits else ""
    height = _TOP + frame.height + _BOTTOM
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" height="{height}" '
        'font-family="sans-serif" font-size="13" stroke-linecap="round">',
        f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>',
        _text((_SIDE, 30), topology.name, 'font-size="20" font-weight="bold"'),
        _text((_SIDE, 56), facts + ("" if found else ". The files give no positions, so this layout is a sketch")),
        f'<rect x="{_SIDE}" y="{_TOP}" width="{_WIDTH - 2 * _SIDE}" height="{frame.height}" '
        'fill="none" stroke="#ccc"/>',
        *_tree(topology, pixels, visits),
        _positions(frame.pixel(point) for point in account.positions if frame.shows(point)),
        *(_cross(pixel) for pixel in dict.fromkeys(map(frame.pixel, account.strays))),
        *(frame.labels() if found else ()),
        *_legend(height - 20, account, bool(visits)),
        "</svg>\n",
    ]
    with create(path) as file:
        file.write("\n".join(parts))


class _Frame:
    def __init__(self, poas: list[Point], positions: list[Point], *, in_degrees: bool) -> None:
        core = Box.around(poas)
        reach = _MAX_REACH * core.span or math.inf
        near = Box(core.west - reach, core.south - reach, core.east + reach, core.north + reach)
        xs, ys = (sorted(point[axis] for point in positions if near.holds(*point)) for axis in (0, 1))
        trim = len(xs) // 100
        self._box = Box.around([*poas, *([(xs[trim], ys[trim]), (xs[~trim], ys[~trim])] if xs else [])])
        self._in_degrees = in_degrees
        self._middle = ((self._box.west + self._box.east) / 2, (self._box.south + self._box.north) / 2)
        self._metres = metres_per_unit(self._middle[1], in_degrees)
        width_m = max(10, (self._box.east - self._box.west) * self._metres[0])
        height_m = max(10, (self._box.north - self._box.south) * self._metres[1])
        self._per_metre = min((_WIDTH - 2 * (_SIDE + _PADDING)) / width_m, (_MAX_HEIGHT - 2 * _PADDING) / height_m)
        self.height = max(_MIN_HEIGHT, round(height_m * self._per_metre) + 2 * _PADDING)

    def shows(self, point: Point) -> bool:
        return self._reach(point) <= 1

    def pixel(self, point: Point) -> Point:
        """A point beyond the frame is drawn on its edge, in its direction."""
        east, north = self._offset(point)
        beyond = max(1, self._reach(point))
        return round(_WIDTH / 2 + east / beyond, 1), round(_TOP + self.height / 2 - north / beyond, 1)

    def labels(self) -> Iterator[str]:
        """The extent in words, since a city in the wrong sea looks like any other, and a scale."""
        west, south, east, north = self._box
        extent = f"x from {west:,.0f} to {east:,.0f} m, y from {south:,.0f} to {north:,.0f} m"
        if self._in_degrees:
            lon, lat = (
                [f"{abs(v):.3f}° {ends[v < 0]}" for v in pair]
                for pair, ends in (((west, east), "EW"), ((south, north), "NS"))
            )
            extent = f"Longitude {lon[0]} to {lon[1]}, latitude {lat[0]} to {lat[1]}"
        y = _TOP + self.height + 24
        yield _text((_SIDE, y), extent)
        longest_m = 200 / self._per_metre
        power = 10 ** math.floor(math.log10(longest_m))
        length_m = max(step * power for step in (1, 2, 5) if step * power <= longest_m)
        left = _WIDTH - _SIDE - length_m * self._per_metre
        yield f'<path d="M{left:.1f} {y - 9}v5H{_WIDTH - _SIDE}v-5" fill="none" stroke="{_INK}"/>'
        yield _text(
            (left - 8, y), f"{length_m / 1000:,g} km" if length_m >= 1000 else f"{length_m:g} m", 'text-anchor="end"'
        )

    def _offset(self, point: Point) -> Point:
        """In pixels, from the frame's middle."""
        east, north = ((point[axis] - self._middle[axis]) * self._metres[axis] * self._per_metre for axis in (0, 1))
        return east, north

    def _reach(self, point: Point) -> float:
        """1 on the frame's edge."""
        east, north = self._offset(point)
        return max(abs(east) / (_WIDTH / 2 - _SIDE), abs(north) / (self.height / 2))


def _tree(topology: Topology, pixels: Mapping[str, Point], visits: Counter[str]) -> Iterator[str]:
    """Each of the root's branches has a colour. A datacenter is drawn in the middle of its children."""
    radius = min(6.0, max(1.0, 70 / math.sqrt(len(topology.poas))))
    busiest = max(visits.values(), default=1)
    for number, branch in enumerate(topology.children[topology.root]):
        colour = _BRANCH_COLOURS[number % len(_BRANCH_COLOURS)]
        yield f'<g fill="{colour}" stroke="{colour}">'
        names = list(topology.subtree(branch))
        for level in sorted({topology.level[name] for name in names}):
            links = ((pixels[name], pixels[topology.paths[name][1]]) for name in names if topology.level[name] == level)
            lines = "".join(f"M{a[0]:.1f} {a[1]:.1f}L{b[0]:.1f} {b[1]:.1f}" for a, b in links)
            yield f'<path d="{lines}" fill="none" stroke-width="{0.6 + 0.5 * level:g}" stroke-opacity="0.5"/>'
        for name in sorted(names, key=topology.level.__getitem__, reverse=True):
            if topology.children[name]:
                yield _square(pixels[name], 1 + 1.2 * topology.level[name], name)
            else:
                size = radius * (0.7 + 1.3 * math.sqrt(visits[name] / busiest)) if visits else radius
                yield _circle(pixels[name], size, name, hollow=bool(visits) and not visits[name])
        yield "</g>"
    yield f'<g stroke="{_INK}">{_square(pixels[topology.root], 7, topology.root)}</g>'


def _legend(y: float, account: Account, has_visits: bool) -> Iterator[str]:
    entries = [(_circle((0, -4), 4), "PoA, larger with more visits" if has_visits else "PoA")]
    entries += [(_circle((0, -4), 3, hollow=True), "never visited")] * has_visits
    entries += [(_square((0, -4), 4), "datacenter above")]
    entries += [(_positions([(-3, -2), (0, -7), (3, -3)]), "a sample of positions")] * bool(account.positions)
    entries += [(_cross((0, -4)), "left out (on the edge, if beyond it)")] * bool(account.strays)
    x = _SIDE + 5.0
    for symbol, words in entries:
        yield f'<g transform="translate({x:.0f} {y})" fill="{_FAINT}" stroke="{_FAINT}">{symbol}</g>'
        yield _text((x + 11, y), words)
        x += 40 + 6.6 * len(words)


def _positions(pixels: Iterable[Point]) -> str:
    dots = "".join(f"M{x} {y}h.1" for x, y in dict.fromkeys((round(x), round(y)) for x, y in pixels))
    return f'<path d="{dots}" fill="none" stroke="#000" stroke-opacity="0.5" stroke-width="1.5" pointer-events="none"/>'


def _circle(at: Point, radius: float, name: str = "", *, hollow: bool = False) -> str:
    paint = 'fill="#fff"' if hollow else 'stroke="#fff" stroke-width="0.4"'
    return f'<circle cx="{at[0]:.1f}" cy="{at[1]:.1f}" r="{radius:.1f}" {paint}><title>{name}</title></circle>'


def _square(at: Point, half: float, name: str = "") -> str:
    corner = f'x="{at[0] - half:.1f}" y="{at[1] - half:.1f}" width="{2 * half:.1f}" height="{2 * half:.1f}"'
    return f'<rect {corner} fill="#fff" stroke-width="1.3"><title>{name}</title></rect>'


def _cross(at: Point) -> str:
    return f'<path d="M{at[0] - 3:.1f} {at[1] - 3:.1f}l6 6m0 -6l-6 6" stroke="{_STRAY}" stroke-width="1.4"/>'


def _text(at: Point, words: str, style: str = "") -> str:
    return f'<text x="{at[0]:.0f}" y="{at[1]:.0f}" fill="{_INK}" {style}>{escape(words)}</text>'
