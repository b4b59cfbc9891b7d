"""The services that are being lifted to make room here, and the timer for the search that follows."""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Cause, Entry, Request, Seek
from dasdec.protocol.output import Timer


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

    @property
    def under_way(self) -> bool:
        return bool(self._lifting)

    def begin(self, entries: tuple[Entry, ...], age_s: float, *, watch: bool) -> None:
        """Each seeks a place above like a new request, and keeps the one that it has until it finds one."""
        context = self._context
        for entry in entries:
            context.counts["lift"] += 1
            self._lifting.start(entry.request, context.settings.request_timeout_s)
            context.send(context.parent, Seek(entry.request, entry.generation, Cause.LIFT, watch=watch, age_s=age_s))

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
        # No delay: the search follows the news down, and reaches the freed room before anything else can.
        self._timer.start(0)
