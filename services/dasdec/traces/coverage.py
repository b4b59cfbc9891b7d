"""Turns SUMO's positions into a trace, by attaching each user to the nearest antenna."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.traces.antennas import GLOBE, AntennaMap, Box
from dasdec.traces.fcd import Step, read_steps
from dasdec.traces.files import error_at

_EARTH_RADIUS_M = 6_371_000


def read_sumo(
    path: Path, found: AntennaMap, *, persons: bool = True, range_m: float = 10_000, gap_s: float = 0
) -> Iterator[Event]:
    """Events with no class. Memory grows with the users present at once, not with the file.

    A user leaves once it has been unseen, or farther than `range_m` from every antenna, for more than `gap_s`.
    """
    coverage = _Coverage(path, found, range_m)
    attached: dict[str, tuple[str, float]] = {}  # each user's PoA, and when it was last seen
    for step in read_steps(path, persons=persons):
        present = coverage.attach(step)
        for user in [user for user, (_, seen) in attached.items() if user not in present and step.time - seen > gap_s]:
            del attached[user]
            yield Event(step.time, "leave", user)
        for user, poa in present.items():
            if user not in attached:
                yield Event(step.time, "arrive", user, poa)
            elif attached[user][0] != poa:
                yield Event(step.time, "move", user, poa)
            attached[user] = (poa, step.time)
    coverage.check_whole_file()


class _Coverage:
    def __init__(self, path: Path, found: AntennaMap, range_m: float) -> None:
        self._path = path
        self._in_degrees = found.in_degrees
        self._range_m = range_m
        first_at: dict[tuple[float, float], str] = {}
        for poa, _, x, y in found.antennas:
            first_at.setdefault((x, y), poa)
        self._poas = list(first_at.values())
        self._tree = KDTree(self._in_space(np.array(list(first_at))))
        self._low, self._high = np.full(2, np.inf), np.full(2, -np.inf)
        self._covered_any = False

    def attach(self, step: Step) -> dict[str, str]:
        if not step.positions:
            return {}
        points = np.array(list(step.positions.values()))
        self._low, self._high = np.minimum(self._low, points.min(0)), np.maximum(self._high, points.max(0))
        if self._in_degrees and not (GLOBE.holds(*self._low) and GLOBE.holds(*self._high)):
            problem = "positions are in metres, but the antennas in degrees; run SUMO with --fcd-output.geo"
            raise error_at(self._path, step.line, problem)
        _, nearest = self._tree.query(self._in_space(points), distance_upper_bound=self._range_m)
        pairs = zip(step.positions, nearest.tolist(), strict=True)
        present = {user: self._poas[index] for user, index in pairs if index < len(self._poas)}
        self._covered_any |= bool(present)
        return present

    def check_whole_file(self) -> None:
        """SUMO's x and y do not say whether they are metres or degrees. Their spread does."""
        if np.isinf(self._low[0]):
            raise InputError(f"{self._path} has no vehicles or persons")
        if not self._in_degrees and Box(*self._low, *self._high).looks_like_degrees():
            problem = "positions are in degrees, but the antennas in metres; run SUMO without --fcd-output.geo"
            raise InputError(f"{self._path}: {problem}")
        if not self._covered_any:
            problem = f"nobody comes within {self._range_m:g} m of an antenna; do both files use the same coordinates?"
            raise InputError(f"{self._path}: {problem}")

    def _in_space(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Degrees become points on a sphere, where the nearest by chord is the nearest along the ground."""
        if not self._in_degrees:
            return points
        lon, lat = np.radians(points).T
        from_axis = _EARTH_RADIUS_M * np.cos(lat)
        return np.column_stack([from_axis * np.cos(lon), from_axis * np.sin(lon), _EARTH_RADIUS_M * np.sin(lat)])
