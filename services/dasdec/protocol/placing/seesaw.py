"""Ends a seesaw: waiters' searches push a class down to here, lift it away, and serve nobody by either.

A search keeps the moves that it has made even if it fails, and each move is a change that starts the next search. So
nothing else would stop them. Without lifts, services only go down, and the tree comes to rest.
"""

from dasdec.protocol.context import Context

MAX_SWINGS = 3  # the first may well be of use: a lift can mend a push-down that chose the wrong service


class Seesaw:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._offered: set[str] = set()  # the classes listed for a lift since one of theirs last came down
        self._swings: dict[str, tuple[int, float]] = {}  # by class: how many in a row, and when the last was

    def may_lift(self, service_class: str) -> bool:
        return self._recent_swings(service_class) < MAX_SWINGS

    def on_offered(self, service_class: str) -> None:
        self._offered.add(service_class)

    def on_pushed_down(self, service_class: str) -> None:
        if service_class in self._offered:
            self._offered.remove(service_class)
            self._swings[service_class] = self._recent_swings(service_class) + 1, self._context.now

    def _recent_swings(self, service_class: str) -> int:
        count, last_at = self._swings.get(service_class, (0, 0.0))
        return count if self._context.now - last_at < self._context.settings.request_timeout_s else 0
