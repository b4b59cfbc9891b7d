"""Makes room for requests that have reached their highest datacenter and found none, or else refuses them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dasdec.protocol.messages import Cause, Entry, PushDown, PushDownReply, Refused, Request, Seek
from dasdec.protocol.output import Timer

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter

# These bound the work for one request, however busy the subtree stays.
MAX_SEARCHES = 40
MAX_REFUSED_LIFTS = 2
_MAX_BACKOFF_DOUBLINGS = 6


@dataclass(slots=True)
class Homeless:
    seek: Seek
    searches: int = 0
    refused_lifts: int = 0
    found_full: bool = False


class Room:
    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = context = datacenter.context
        self._ledger = datacenter.ledger
        self._delay_s = (context.level + 1) * context.settings.push_down_delay_s
        self._timers = 0
        self._searched: list[Request] = []
        self._search_due = False
        self._lift_refused = False
        self.homeless: dict[Request, Homeless] = {}
        self.lifting = context.waits(self._on_lift_lost)

    @property
    def idle(self) -> bool:
        return not (self.homeless or self._timers)

    def make_for(self, seek: Seek) -> None:
        if waiting := self.homeless.get(seek.request):
            waiting.seek = max(waiting.seek, seek)
        else:
            self.homeless[seek.request] = Homeless(seek)
        self._search_after(self._delay_s)

    def _search_after(self, delay_s: float) -> None:
        if not self._timers:
            self._timers += 1
            self._context.set_timer(Timer.PUSH_DOWN, delay_s)

    def on_timer(self) -> None:
        self._timers -= 1
        self._search_due = True
        self.resume()

    def resume(self) -> None:
        """Start the search that is due, unless another is passing through."""
        if not self._search_due or self._datacenter.searcher.search:
            return
        self._search_due = False
        ledger, entries = self._ledger, []
        for request, waiting in list(self.homeless.items()):
            seek, held = waiting.seek, ledger.holds(request)
            if (seek.cause is not Cause.DRAIN) if held else ledger.has_room(request.service_class):
                self._context.counts["room_came_by_itself"] += 1
                del self.homeless[request]
                self._datacenter.results.host(request, seek.generation, seek.cause)
            else:
                entries.append(Entry(request, seek.generation, ledger.cpu[request.service_class], seek.cause))
        if entries:
            self._context.counts["push_down_started"] += 1
            self._searched = [entry.request for entry in entries]
            order = PushDown(0, self._context.level, sum(entry.cpu for entry in entries), tuple(entries))
            self._datacenter.searcher.start(order, self._on_search_end)

    def _on_search_end(self, result: PushDownReply) -> None:
        context = self._context
        housed = [(self.homeless.pop(entry.request).seek, entry.generation) for entry in result.taken]
        left = [self.homeless[request] for request in self._searched if request in self.homeless]
        for seek, generation in housed:
            if seek.generation > generation:  # the copy that the search made is already being moved on
                self.homeless[seek.request] = Homeless(seek)
        if self.lifting:
            return  # its end brings the next search
        lift_refused, self._lift_refused = self._lift_refused, False
        can_lift = bool(result.liftable) and context.parent in context.linked
        lift = False
        for waiting in left:
            waiting.searches += 1
            waiting.refused_lifts += lift_refused and waiting.searches > 1
            if waiting.searches >= MAX_SEARCHES:
                self._refuse(waiting.seek)
            elif can_lift and waiting.refused_lifts < MAX_REFUSED_LIFTS:
                lift = True
            elif result.busy:
                context.counts["push_down_repeated"] += 1
            elif context.variant.patient_search and not waiting.found_full:
                waiting.found_full = True  # look once more: the release that makes room may be on its way
            else:
                self._refuse(waiting.seek)
        if lift:
            self._lift(result.liftable)
        elif self.homeless:
            searches = min(waiting.searches for waiting in self.homeless.values())
            self._search_after(self._delay_s * 2 ** min(searches, _MAX_BACKOFF_DOUBLINGS))

    def _refuse(self, seek: Seek) -> None:
        del self.homeless[seek.request]
        self._datacenter.results.on_refused(Refused(seek, self._context.level))

    def _lift(self, entries: tuple[Entry, ...]) -> None:
        """Each seeks a place above like a new request, and keeps the one that it has until it finds one."""
        context = self._context
        for entry in entries:
            context.counts["lift"] += 1
            self.lifting.start(entry.request, context.settings.request_timeout_s)
            context.send(context.parent, Seek(entry.request, entry.generation, Cause.LIFT))

    def end_lift(self, request: Request, *, lifted: bool) -> None:
        if self.lifting.cancel(request):
            self._after_lift(lifted)

    def stop_waiting(self) -> None:
        for request in list(self.lifting.deadlines):
            self.end_lift(request, lifted=False)

    def _on_lift_lost(self, _: Request) -> None:
        self._context.counts["lift_timed_out"] += 1
        self._after_lift(lifted=False)

    def _after_lift(self, lifted: bool) -> None:
        if not lifted:
            self._context.counts["lift_refused"] += 1
            self._lift_refused = True
        # No delay: the search follows the news down, and reaches the freed room before anything else can.
        self._search_after(0)
