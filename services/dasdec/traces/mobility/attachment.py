"""Follows users' positions in time order, and says when each arrives, is handed over, and leaves."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import numpy as np

from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.wording import counted
from dasdec.traces.account import Account
from dasdec.traces.geometry import SWAPPED, Box
from dasdec.traces.mobility.coverage import Coverage, Points
from dasdec.traces.mobility.track import GONE, UNKNOWN, Track

_JUMP_M_S, _JUMP_M = 150, 1000  # faster than any train, and farther than a receiver errs
_PRECISION_S = 1e-6  # of a float that holds Unix time


def attach(track: Track, coverage: Coverage, account: Account, margin_m: float = 0) -> Iterator[Event]:
    """Events with no class. Memory grows with the users present at once, not with the track."""
    zero, events = track.zero, 0
    for event in _Attachment(track, coverage, account, margin_m).events():
        zero = event.time if zero is None else zero
        events += 1
        yield Event(round(event.time - zero, 6), event.kind, event.service, event.poa)
    if not events:
        problem = f"nobody comes within {coverage.range_m:g} m of an antenna; do both files use the same coordinates?"
        where = Box.around(account.positions)
        raise InputError(f"{track.name}: {problem} The positions span {','.join(f'{edge:g}' for edge in where)}")


class _Attachment:
    def __init__(self, track: Track, coverage: Coverage, account: Account, margin_m: float) -> None:
        self._track, self._coverage, self._account, self._margin_m = track, coverage, account, margin_m
        self._slack_s = max(track.slack_s, _PRECISION_S)
        # Each user's antenna, and when and where it was last seen. The longest silent comes first.
        self._present: OrderedDict[str, tuple[int, float, list[float]]] = OrderedDict()
        self._jumps, self._first_jump = 0, 0

    def events(self) -> Iterator[Event]:
        present, poas = self._present, self._coverage.poas
        now = -math.inf
        held: list[Event] = []  # those of this moment, which come after its departures
        for (user, time, x, _, origin), nearest, place in self._rows():
            if time != now:
                yield from self._close(now, held, time)
                now = time
            antenna, seen, last_place = present.get(user) or (-1, -math.inf, place)
            if x == GONE:
                if present.pop(user, None):
                    held.append(Event(time, "leave", user))
                continue
            if seen == time:
                self._account.skip("the user has another row at the same time", self._track.spool.where(origin))
                continue
            if nearest < 0:
                if x != UNKNOWN or antenna < 0:
                    continue
                place = last_place
            elif antenna < 0:
                antenna = nearest
                held.append(Event(time, "arrive", user, poas[antenna]))
            elif nearest != antenna and self._is_clearly_nearer(nearest, antenna, place):
                antenna = nearest
                held.append(Event(time, "move", user, poas[antenna]))
                if math.dist(place, last_place) > max(_JUMP_M, _JUMP_M_S * (time - seen)):
                    self._jumps, self._first_jump = self._jumps + 1, self._first_jump or origin
            present[user] = (antenna, time, place)
            present.move_to_end(user)
        yield from self._close(now, held, now)
        yield from self._close(self._track.end, held, self._track.end)
        if self._jumps:
            self._account.warnings.append(
                f"in {counted(self._jumps, 'handover')} the user jumps at over {_JUMP_M_S} m/s, first at "
                f"{self._track.spool.where(self._first_jump)}; a bad fix, a shared id or a wrong unit does that"
            )

    def _close(self, now: float, held: list[Event], following: float) -> list[Event]:
        """The events of `now`, and the departures from then until the `following` moment."""
        events = [*self._depart(now + self._slack_s, now), *held, *self._depart(following - self._slack_s, following)]
        held.clear()
        return events

    def _depart(self, before: float, latest: float) -> Iterator[Event]:
        while self._present:
            user, (_, seen, _) = next(iter(self._present.items()))
            if (due := seen + self._track.linger_s) >= before:
                return
            del self._present[user]
            yield Event(min(due, latest), "leave", user)

    def _is_clearly_nearer(self, new: int, old: int, place: list[float]) -> bool:
        """Between antennas that stand close together the margin shrinks, or else it could never be met."""
        if not self._margin_m:
            return True
        there, here = self._coverage.places[new], self._coverage.places[old]
        return math.dist(place, here) - math.dist(place, there) > min(self._margin_m, math.dist(here, there) / 2)

    def _rows(self) -> Iterator[tuple[tuple[Any, ...], int, list[float]]]:
        """Each row, with its nearest antenna and its place in metres."""
        spool, coverage = self._track.spool, self._coverage
        advance = self._account.begin("Sorting, and attaching users", spool.count())
        for batch in spool.sorted_by(f"time, {self._track.ties}"):
            points = np.array([row[2:4] for row in batch])
            nearest = coverage.nearest(points)
            lost = np.flatnonzero((nearest < 0) & (np.abs(points[:, 0]) < UNKNOWN))
            self._report_lost(points[lost], [batch[at][-1] for at in lost])
            yield from zip(batch, nearest.tolist(), coverage.in_space(points).tolist(), strict=True)
            advance(len(batch))

    def _report_lost(self, points: Points, origins: list[int]) -> None:
        coverage = self._coverage
        swapped = (coverage.nearest(points[:, ::-1]) >= 0) & coverage.in_degrees
        too_far = f"the position is over {coverage.range_m:g} m from every PoA"
        for reason, chosen in ((SWAPPED, np.flatnonzero(swapped)), (too_far, np.flatnonzero(~swapped))):
            if len(chosen):
                self._account.skip(reason, self._track.spool.where(origins[chosen[0]]), len(chosen))
        for x, y in points[:: len(points) // 50 + 1].tolist():
            self._account.stray(x, y)
