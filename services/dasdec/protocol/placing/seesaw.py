"""Ends a seesaw: waiters' searches push a class down to here, lift it away, and serve nobody by either.

A search keeps the moves that it has made even if it fails, and each move is a change that starts the next search. So
nothing else would stop them. Without lifts, services only go down, and the searches end. So lifts pause, for twice as
long after each swing, until a pause outlasts the searches.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.placing.hosting import Hosting

MAX_SWINGS = 3  # the first may well be of use: a lift can mend a push-down that chose the wrong service


class Seesaw:
    def __init__(self, context: Context, hosting: Hosting) -> None:
        self._context = context
        self._hosting = hosting
        self._requests_hosted = 0
        self._offered: set[str] = set()  # the classes listed for a lift since one of theirs last came down
        self._swings: dict[str, tuple[int, float]] = {}  # by class: how many in a row, and when the last was

    def may_lift(self, service_class: str) -> bool:
        count, last_at = self._swings_of(service_class)
        pause_s = self._context.settings.request_timeout_s * 2.0 ** (count - MAX_SWINGS)
        return count < MAX_SWINGS or self._context.now >= last_at + pause_s

    def on_offered(self, service_class: str) -> None:
        self._offered.add(service_class)

    def on_pushed_down(self, service_class: str) -> None:
        if service_class in self._offered:
            self._offered.remove(service_class)
            self._swings[service_class] = self._swings_of(service_class)[0] + 1, self._context.now

    def _swings_of(self, service_class: str) -> tuple[int, float]:
        if self._requests_hosted != self._hosting.requests_hosted:  # somebody has been served, so it is not in vain
            self._requests_hosted = self._hosting.requests_hosted
            self._swings.clear()
        return self._swings.get(service_class, (0, 0.0))
