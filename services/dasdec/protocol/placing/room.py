"""Makes room for requests that have reached their highest datacenter and found none, or else refuses them.

A search that fails names the services that are in the way. Those are lifted, and the search is made again. A request
is refused when two searches in a row name the same, since nothing is moving any more; `cooldown` says why that comes
about. Other users may keep a subtree busy for ever, so a request also has a deadline.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from dasdec.model.amounts import CPU, Amounts
from dasdec.protocol.context import Context
from dasdec.protocol.events import Invalidated, SearchEnded
from dasdec.protocol.messages import Cause, Entry, PushDown, PushDownReply, Refused, Request, Seek
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.lifts import Lifts, SearchTimer
from dasdec.protocol.placing.push_down import Searcher
from dasdec.protocol.state.ledger import Ledger

_MAX_BACKOFF_DOUBLINGS = 6
# For so long after a refusal, more are likely, and it pays to learn which children are full.
_SHORTAGE_S = 10.0


@dataclass(slots=True)
class Homeless:
    seek: Seek
    asked_at: float  # when it was made or, for a lift, when the request that it makes room for was
    deadline: float
    searches: int = 0
    in_the_way: tuple[Entry, ...] | None = None  # what its last search named

    @property
    def is_waiter(self) -> bool:
        """It is in the queue for room, and stays there if the search fails."""
        return self.seek.watch and self.seek.cause is Cause.REQUEST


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
        new, known = self._homeless(seek), self.homeless.get(seek.request)
        if known is None or known.is_waiter:
            self.homeless[seek.request] = new
        elif not new.is_waiter:
            known.seek, known.asked_at = max(known.seek, seek), max(known.asked_at, new.asked_at)
        self._timer.start(self._context.push_down_delay_s)

    def _homeless(self, seek: Seek) -> Homeless:
        """Its deadline leaves half of the timeout for the answer to reach whoever asked."""
        now = self._context.now
        return Homeless(seek, now - seek.age_s, now + self._context.settings.request_timeout_s / 2)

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
            age_s=self._age_s(all_homeless),
        )

    def _age_s(self, requests: Iterable[Homeless]) -> float:
        return self._context.now - max(homeless.asked_at for homeless in requests)

    def _on_search_end(self, result: PushDownReply) -> None:
        context = self._context
        housed = [(self.homeless.pop(e.request).seek, e.generation) for e in result.taken if e.request in self.homeless]
        left = [self.homeless[request] for request in self._searched if request in self.homeless]
        for seek, generation in housed:
            if seek.generation > generation:  # the copy that the search made is already being moved on
                self.homeless[seek.request] = self._homeless(seek)
        if result.taken:
            context.post(Invalidated())  # where there was room for these, there may be more
        if self._lifts.under_way:
            return  # its end brings the next search
        in_the_way = result.liftable if context.parent in context.linked else ()
        lifting_for = []
        for homeless in left:
            changed = in_the_way != homeless.in_the_way
            homeless.in_the_way = in_the_way
            homeless.searches += 1
            in_time = context.now < homeless.deadline
            if in_time and changed and in_the_way:
                lifting_for.append(homeless)
            elif in_time and result.busy and not homeless.is_waiter:  # a waiter gives way to those of other classes
                context.counts["push_down_repeated"] += 1
            elif in_time and changed and context.variant.patient_search:
                pass  # look once more: the release that makes room may be on its way
            else:
                self._refuse(homeless)
                if homeless.seek.watch and result.busy:
                    context.post(Invalidated())
        if lifting_for:
            watch = any(homeless.seek.watch for homeless in left)
            self._lifts.begin(in_the_way, self._age_s(lifting_for), watch=watch)
        elif self.homeless:
            searches = min(waiting.searches for waiting in self.homeless.values())
            self._timer.start(self._context.push_down_delay_s * 2 ** min(searches, _MAX_BACKOFF_DOUBLINGS))

    def _refuse(self, homeless: Homeless) -> None:
        context = self._context
        del self.homeless[homeless.seek.request]
        self._short_until = context.now + _SHORTAGE_S
        if not homeless.is_waiter:
            self._hosting.on_refused(Refused(homeless.seek, context.level))
