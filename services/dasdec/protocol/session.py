"""Puts the frames of one link back in order.

The protocol needs each link to deliver in order and at most once, or else to be declared down. A link's streams
overtake each other, so the sender numbers its frames from 1 in each session, across all of them.
"""

from typing import Generic, TypeVar

MAX_EARLY_FRAMES = 4096  # how far ahead one is says nothing: a quiet stream overtakes all that waits on a busy one

Frame = TypeVar("Frame")


class GapError(Exception):
    """A frame is missing for good. The session must end, so that the next one reconciles."""


class Sequencer(Generic[Frame]):
    def __init__(self) -> None:
        self._next = 1
        self._early: dict[int, Frame] = {}

    @property
    def has_gap(self) -> bool:
        return bool(self._early)

    @property
    def delivered(self) -> int:
        """Every frame up to this one has been."""
        return self._next - 1

    def passes(self, sequence: int) -> bool:
        """Whether it is the next frame and no other waits. If so, it counts as delivered."""
        if sequence != self._next or self._early:
            return False
        self._next += 1
        return True

    def accept(self, sequence: int, frame: Frame) -> list[Frame]:
        """The frames that can now be delivered. A repeated frame gives none."""
        if self.passes(sequence):
            return [frame]
        if sequence > self._next and len(self._early) >= MAX_EARLY_FRAMES:
            raise GapError(f"{len(self._early)} later frames have come while frame {self._next} is missing")
        if sequence >= self._next:
            self._early.setdefault(sequence, frame)
        ready = []
        while self._next in self._early:
            ready.append(self._early.pop(self._next))
            self._next += 1
        return ready
