"""The services that are being lifted to make room here, and the timer for the search that follows."""

from collections import deque
from math import inf

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Cause, Entry, Request, Seek
from dasdec.protocol.output import Timer

_ROUNDS_REMEMBERED = 8


class SearchTimer:
    """At most one runs."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.running = False

    def start(self, delay_s: float) -> None:
        if not self.running:
            self.running = True
            self._context.set_timer(Timer.PUSH_DOWN, delay_s)


class Lifts:
    def __init__(self, context: Context, timer: SearchTimer) -> None:
        self._context = context
        self._timer = timer
        self._lifting = context.waits(self._on_lost)
        self._refused = False
        self._rounds: deque[frozenset[Request]] = deque(maxlen=_ROUNDS_REMEMBERED)  # the latest first

    @property
    def under_way(self) -> bool:
        return bool(self._lifting)

    def take_refusal(self) -> bool:
        """Whether any has been refused since this was last asked."""
        refused, self._refused = self._refused, False
        return refused

    def rounds_since(self, entries: tuple[Entry, ...]) -> float:
        """How many rounds of lifts ago one of these was last named: 1 for the latest, infinite for none."""
        requests = {entry.request for entry in entries}
        return next((age for age, named in enumerate(self._rounds, 1) if not named.isdisjoint(requests)), inf)

    def begin(self, entries: tuple[Entry, ...], *, watch: bool) -> None:
        """Each seeks a place above like a new request, and keeps the one that it has until it finds one."""
        context = self._context
        self._rounds.appendleft(frozenset(entry.request for entry in entries))
        for entry in entries:
            context.counts["lift"] += 1
            self._lifting.start(entry.request, context.settings.request_timeout_s)
            context.send(context.parent, Seek(entry.request, entry.generation, Cause.LIFT, watch=watch))

    def end(self, request: Request, *, lifted: bool) -> None:
        if self._lifting.deadlines and self._lifting.cancel(request):
            self._after(lifted)

    def stop_waiting(self) -> None:
        for request in list(self._lifting.deadlines):
            self.end(request, lifted=False)

    def _on_lost(self, _: Request) -> None:
        self._context.counts["lift_timed_out"] += 1
        self._after(lifted=False)

    def _after(self, lifted: bool) -> None:
        if not lifted:
            self._context.counts["lift_refused"] += 1
            self._refused = True
        # No delay: the search follows the news down, and reaches the freed room before anything else can.
        self._timer.start(0)
