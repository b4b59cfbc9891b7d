"""Makes room for requests that have reached their highest datacenter and found none, or else refuses them."""

import math
from dataclasses import dataclass

from dasdec.model.amounts import CPU, Amounts
from dasdec.protocol.context import Context
from dasdec.protocol.events import Invalidated, SearchEnded
from dasdec.protocol.messages import Cause, Entry, PushDown, PushDownReply, Refused, Request, Seek
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.lifts import Lifts, SearchTimer
from dasdec.protocol.placing.push_down import Searcher
from dasdec.protocol.state.ledger import Ledger

# These bound the work for one request, however busy the subtree stays.
MAX_SEARCHES = 40
MAX_REFUSED_LIFTS = 2
_MAX_UNDONE_LIFTS = 3  # in a crowd, it may be the search for another that undoes one
_MAX_BACKOFF_DOUBLINGS = 6
_MAX_SEARCHES_FOR_WAITER = 6  # it loses nothing by giving way to those of another class
# For so long after a refusal, more are likely, and it pays to learn which children are full.
_SHORTAGE_S = 10.0


@dataclass(slots=True)
class Homeless:
    seek: Seek
    searches: int = 0
    lifts: int = 0
    refused_lifts: int = 0
    undone_lifts: int = 0
    found_full: bool = False

    @property
    def is_waiter(self) -> bool:
        """It is in the queue for room, and stays there if the search fails."""
        return self.seek.watch and self.seek.cause is Cause.REQUEST

    @property
    def may_lift(self) -> bool:
        return self.refused_lifts < MAX_REFUSED_LIFTS and self.undone_lifts < _MAX_UNDONE_LIFTS


class Room:
    def __init__(
        self, context: Context, ledger: Ledger, hosting: Hosting, lifts: Lifts, timer: SearchTimer, searcher: Searcher
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hosting = hosting
        self._lifts = lifts
        self._timer = timer
        self._searcher = searcher
        self._searched: list[Request] = []
        self._searched_for_lift = False
        self._search_due = False
        self._short_until = -math.inf
        self.homeless: dict[Request, Homeless] = {}

    @property
    def idle(self) -> bool:
        return not (self.homeless or self._timer.running)

    @property
    def being_made(self) -> bool:
        return bool(self.homeless or self._searcher.search)

    @property
    def being_made_for_waiters(self) -> bool:
        return any(homeless.is_waiter for homeless in self.homeless.values())

    def make_for(self, seek: Seek) -> None:
        new, known = Homeless(seek), self.homeless.get(seek.request)
        if known is None or known.is_waiter:
            self.homeless[seek.request] = new
        elif not new.is_waiter:
            known.seek = max(known.seek, seek)
        self._timer.start(self._context.push_down_delay_s)

    def stop_making_for(self, waiter: Request) -> None:
        if waiter in self.homeless and self.homeless[waiter].is_waiter:
            del self.homeless[waiter]
            self._context.post(Invalidated())  # the search stood for those behind it too

    def on_timer(self) -> None:
        self._timer.running = False
        self._search_due = True
        self._resume()

    def on_search_ended(self, _: SearchEnded) -> None:
        self._resume()

    def _resume(self) -> None:
        """Start the search that is due, unless another is passing through."""
        if not self._search_due or self._searcher.search:
            return
        self._search_due = False
        ledger, entries = self._ledger, []
        for request, waiting in sorted(self.homeless.items(), key=self._first_served_first):
            seek, held = waiting.seek, ledger.holds(request)
            if (seek.cause is not Cause.DRAIN) if held else ledger.has_room(request.service_class):
                self._context.counts["room_came_by_itself"] += 1
                del self.homeless[request]
                self._hosting.host(request, seek.generation, seek.cause)
            else:
                entries.append(Entry(request, seek.generation, ledger.cpu[request.service_class], seek.cause))
        if entries:
            self._context.counts["push_down_started"] += 1
            self._searched = [entry.request for entry in entries]
            self._searched_for_lift = any(entry.cause is Cause.LIFT for entry in entries)
            deficit = Amounts.total(ledger.needs[request.service_class] for request in self._searched)
            order = PushDown(0, self._context.level, deficit[CPU], tuple(entries))
            self._searcher.start(self._with_watch(order), deficit, self._on_search_end)

    def _first_served_first(self, item: tuple[Request, Homeless]) -> tuple[int, bool, bool]:
        """By priority. Then waiters, then those that are in service or on the move, and new users last."""
        context, (request, homeless) = self._context, item
        is_new = context.variant.patient_search and homeless.seek.generation == 1 and not homeless.is_waiter
        return -context.classes[request.service_class].priority, not homeless.is_waiter, is_new

    def _with_watch(self, order: PushDown) -> PushDown:
        context, all_homeless = self._context, self.homeless.values()
        short = context.variant.remember_full and context.now < self._short_until
        return order._replace(
            watch=short or any(homeless.seek.watch for homeless in all_homeless),
            waiter_class=next((h.seek.request.service_class for h in all_homeless if h.is_waiter), ""),
            for_waiters_lift=any(h.seek.watch and not h.is_waiter for h in all_homeless),
        )

    def _on_search_end(self, result: PushDownReply) -> None:
        context = self._context
        housed = [(self.homeless.pop(e.request).seek, e.generation) for e in result.taken if e.request in self.homeless]
        left = [self.homeless[request] for request in self._searched if request in self.homeless]
        for seek, generation in housed:
            if seek.generation > generation:  # the copy that the search made is already being moved on
                self.homeless[seek.request] = Homeless(seek)
        if result.taken:
            context.post(Invalidated())  # where there was room for these, there may be more
        if self._lifts.under_way:
            return  # its end brings the next search
        lift_refused = self._lifts.take_refusal()
        can_lift = bool(result.liftable) and context.parent in context.linked
        last_tried = self._lifts.rounds_since(result.liftable)
        lift = False
        for waiting in left:
            waiting.searches += 1
            waiting.refused_lifts += lift_refused and waiting.searches > 1
            waiting.undone_lifts += last_tried <= waiting.lifts  # the same service stands in the way again
            # A lifted service's host offers none of its room meanwhile, and will not say when the lift is given up.
            inconclusive = result.busy or (waiting.is_waiter and self._searched_for_lift)
            if waiting.searches >= (_MAX_SEARCHES_FOR_WAITER if waiting.is_waiter else MAX_SEARCHES):
                self._refuse(waiting)
                if waiting.seek.watch and inconclusive:
                    context.post(Invalidated())
            elif can_lift and waiting.may_lift:
                waiting.lifts += 1
                lift = True
            elif inconclusive:
                context.counts["push_down_repeated"] += 1
            elif context.variant.patient_search and not waiting.found_full:
                waiting.found_full = True  # look once more: the release that makes room may be on its way
            else:
                self._refuse(waiting)
        if lift:
            self._lifts.begin(result.liftable, watch=any(waiting.seek.watch for waiting in left))
        elif self.homeless:
            searches = min(waiting.searches for waiting in self.homeless.values())
            self._timer.start(self._context.push_down_delay_s * 2 ** min(searches, _MAX_BACKOFF_DOUBLINGS))

    def _refuse(self, homeless: Homeless) -> None:
        context = self._context
        del self.homeless[homeless.seek.request]
        self._short_until = context.now + _SHORTAGE_S
        if not homeless.is_waiter:
            self._hosting.on_refused(Refused(homeless.seek, context.level))
