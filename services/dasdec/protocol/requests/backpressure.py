"""Backpressure between siblings: slows a child that floods its parent, so that the others are still served quickly.

Long queues let calls share frames and commits, which makes the tree several times as fast. But links deliver in order,
so everybody waits in them. Admission control therefore keeps them short only while somebody else would suffer.
"""

import math
from dataclasses import dataclass

from dasdec.protocol.context import Context
from dasdec.protocol.messages import GiveWay

_FLOOD_CLAIMS, _FLOOD_S = 64, 0.128  # 500 a second. Each place or move sends one claim up.
_BUNCH = 8  # claims in one frame. A child that sends so many has a queue of its own, however slowly it is served.
_LASTS_S = 1.0  # for which a flood is remembered, and so is word to give way
_QUIET_FOR_S = 10.0  # after its last claim, a quiet child is taken to be there still


@dataclass(slots=True)
class _Child:
    claims: int = 0
    counted_from: float = -math.inf
    claimed_at: float = -math.inf
    flooded_at: float = -math.inf
    bunch: int = 0
    bunched_at: float = -math.inf


class Backpressure:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._children = {name: _Child() for name in context.local.children}
        self._told_at: dict[str, float] = {}
        self._until = -math.inf

    def take_config(self) -> None:
        self._children = {name: self._children.get(name) or _Child() for name in self._context.local.children}

    @property
    def giving_way(self) -> bool:
        return self._context.now < self._until

    def note_claim(self) -> None:
        now, child = self._context.now, self._children.get(self._context.sender)
        if child is None:
            return
        if now - child.counted_from > _FLOOD_S:
            child.claims, child.counted_from = 0, now
        child.claims += 1
        child.bunch = child.bunch + 1 if now == child.claimed_at else 1
        child.claimed_at = now
        if child.bunch == _BUNCH:
            child.bunched_at = now
        if child.claims == _FLOOD_CLAIMS:
            child.flooded_at = now
            if any(self._is_quiet(other) for other in self._children.values()):
                self._give_way(_LASTS_S, upward=True, downward=True)

    def on_give_way(self, word: GiveWay) -> None:
        """The flood is admitted somewhere on its way to the root, above or beneath the datacenter that saw it."""
        from_parent = self._context.sender == self._context.parent
        self._give_way(word.for_s, upward=not from_parent, downward=from_parent)

    def _is_quiet(self, child: _Child) -> bool:
        busy_until = max(child.flooded_at, child.bunched_at) + _LASTS_S
        return child.claimed_at > max(self._context.now - _QUIET_FOR_S, busy_until)

    def _give_way(self, for_s: float, *, upward: bool, downward: bool) -> None:
        context = self._context
        self._until = context.now + for_s
        if upward:
            self._tell(context.parent)
        if downward:
            for name, child in self._children.items():
                if context.now - child.flooded_at < _LASTS_S:
                    self._tell(name)

    def _tell(self, neighbour: str) -> None:
        context = self._context
        if context.now - self._told_at.get(neighbour, -math.inf) > _LASTS_S / 4:
            self._told_at[neighbour] = context.now
            context.send(neighbour, GiveWay(_LASTS_S))
