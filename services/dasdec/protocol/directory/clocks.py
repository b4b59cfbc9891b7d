"""Carries the time of a claim's call from one datacenter's clock to the next one's.

A claim may queue for seconds, in a link or in a frozen process, so its age cannot be told by adding up what each hop
knows. Each end of a link therefore measures how the other's clock differs from its own, as NTP does: the other read
its clock at some moment of a round trip, so the difference is known to within half of that. Clocks need only run at
much the same rate. They need not agree, and nothing is measured but when a link comes up or a timed claim crosses it.
"""

from typing import NamedTuple

from dasdec.protocol.context import Context
from dasdec.protocol.messages import MAX_DOUBT_S, Claim, ClockProbe

LEAST_DOUBT_S = 1e-6  # a time of day in seconds has no more digits than this
_DRIFT = 1e-4  # by which two clocks' rates may differ. Quartz is good to a few parts in 100,000
_GOOD_ENOUGH = 1 / 256  # of `handoverTimeout`: with less doubt than this, a link is not measured again


class _Offset(NamedTuple):
    seconds: float  # to add to the neighbour's time
    doubt_s: float
    measured_at: float


class Clocks:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._offsets: dict[str, _Offset] = {}
        self._probing: set[str] = set()

    def on_link_up(self, neighbour: str) -> None:
        """Before anything else is sent, while the link is empty. The neighbour may have restarted on another clock."""
        self._offsets.pop(neighbour, None)
        self._probe(neighbour)

    def _probe(self, neighbour: str) -> None:
        self._probing.add(neighbour)
        self._context.send(neighbour, ClockProbe(self._context.now))

    def on_probe(self, probe: ClockProbe) -> None:
        context, neighbour = self._context, self._context.sender
        if not probe.answer:
            context.send(neighbour, ClockProbe(probe.asked_at, context.now, answer=True))
            return
        self._probing.discard(neighbour)
        half_s = abs(context.now - probe.asked_at) / 2
        seconds, (known_s, doubt_s) = probe.asked_at + half_s - probe.answered_at, self._offset_of(neighbour)
        if half_s <= doubt_s or abs(seconds - known_s) > half_s + doubt_s:  # it is closer, or a clock has been paused
            self._offsets[neighbour] = _Offset(seconds, half_s, context.now)

    def _offset_of(self, neighbour: str) -> tuple[float, float]:
        """With its doubt, which grows as the clocks drift."""
        if (offset := self._offsets.get(neighbour)) is None:
            return 0.0, MAX_DOUBT_S
        return offset.seconds, offset.doubt_s + _DRIFT * (self._context.now - offset.measured_at)

    def translate(self, claim: Claim) -> Claim:
        """The timed claim in hand, by this datacenter's clock."""
        context, neighbour = self._context, self._context.sender
        seconds, doubt_s = self._offset_of(neighbour)
        if doubt_s > _GOOD_ENOUGH * context.settings.handover_timeout_s and neighbour not in self._probing:
            context.counts["clocks_measured_again"] += 1
            self._probe(neighbour)
        return claim._replace(offset_s=claim.offset_s + seconds, doubt_s=min(claim.doubt_s + doubt_s, MAX_DOUBT_S))
