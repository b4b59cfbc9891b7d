"""The queue for room. A refused request that chose to wait is known to every datacenter that might host it.

Each gives its own room to its waiters, in order, as soon as it has any. Should two do so at once, the PoA releases one
copy, and that room goes to the next. Room that has to be made, by a push-down or a lift, is the business of the highest
one: it searches once, and again whenever something changes that its search was watching (`fullness`).

The queue is not stored. A child lists its waiters when its link comes up, and they are dropped when it goes down.
"""

from collections.abc import Iterator

from dasdec.protocol.context import Context, Waits
from dasdec.protocol.events import Invalidated
from dasdec.protocol.messages import Cause, Request, Seek, Wait
from dasdec.protocol.placing.holdback import Holdback
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.room import Room
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.state.waiters import Waiter, Waiters

_SEARCHED_AT_ONCE = 16
_SEARCH_PAUSE_S = 0.05  # a busy subtree changes all the time


class WaitQueue:
    def __init__(self, context: Context, ledger: Ledger, waiters: Waiters, hosting: Hosting, room: Room) -> None:
        self._context = context
        self._ledger = ledger
        self._waiters = waiters
        self._hosting = hosting
        self._room = room
        self._holdback = Holdback(context, ledger)
        self._pause: Waits[None] = context.waits(lambda _: None)
        self._round: set[str] = set()  # the classes that are still to be searched for
        self._invalidated = False  # another round is due after this one
        self._reordered = False
        self.needs_review = False  # some wait, or one has just stopped

    @property
    def idle(self) -> bool:
        return not (self._waiters.by_request and (self._invalidated or self._round))

    # Joining and leaving

    def on_wait(self, wait: Wait) -> None:
        context, (request, generation, waited_s, over) = self._context, wait
        if over:
            self._room.stop_making_for(request)
            self._waiters.remove(request)
        else:
            line = self._waiters.by_class.get(request.service_class, ())
            # Room may have come since it was refused, unless the search for another like it is watching.
            self._invalidated |= not any(waiter.request.poa == request.poa for waiter in line)
            self._waiters.add(request, generation, context.now - waited_s)
        self._reordered = self.needs_review = True
        if self._goes_higher(request):
            context.send(context.parent, wait)

    def on_link_up(self, neighbour: str) -> None:
        context = self._context
        if neighbour == context.parent:
            for since, _, request, generation in self._waiters.by_request.values():
                if self._goes_higher(request):
                    context.send(neighbour, Wait(request, generation, context.now - since))

    def on_link_down(self, neighbour: str) -> None:
        routes = self._context.routes
        for request in [request for request in self._waiters.by_request if routes.get(request.poa) == neighbour]:
            self._end(request)

    def _goes_higher(self, request: Request) -> bool:
        return self._context.can_rise(request)

    def _end(self, request: Request) -> None:
        """Here and above: a waiter that is not listed here would outlive the link that brought it."""
        self.on_wait(Wait(request, over=True))

    # Serving

    def on_invalidated(self, _: Invalidated) -> None:
        self._invalidated = bool(self._waiters.by_request)

    def review(self) -> None:
        """After each batch. Until then, the room that it freed was held back."""
        ledger = self._ledger
        if ledger.changed or self._reordered or self._holdback.turned:
            held_for = ledger.held_for
            self._give_room()
            let_go = held_for not in ("", ledger.held_for) and not ledger.is_full
            self._invalidated |= ledger.changed or (let_go and bool(self._waiters.by_class.keys() - {held_for}))
            ledger.changed |= let_go
            self._reordered = False
        if self._waiters.by_request and not self._room.being_made_for_waiters:
            self._search()
        self.needs_review = self._reordered or bool(self._waiters.by_request)

    def _give_room(self) -> None:
        ledger, waiters = self._ledger, self._waiters
        ledger.held_for = ""
        passed_over = {name for name in waiters.by_class if not ledger.could_host(name)}
        first: Waiter | None = None
        while head := next((h for h in waiters.heads() if h.request.service_class not in passed_over), None):
            request = head.request
            if request in ledger.placed:
                self._end(request)  # its PoA has been told
            elif request not in ledger.reserved and ledger.has_room(request.service_class):
                self._context.counts["waiter_served"] += 1
                self._end(request)
                self._hosting.host(request, head.generation, Cause.REQUEST)
            else:
                passed_over.add(request.service_class)
                if first is None:
                    self._holdback.hold_for(first := head)
        if first is None:
            self._holdback.end()

    def _search(self) -> None:
        """For one class at a time, since a search may use the room that is held back for its class."""
        context = self._context
        if not self._round:
            if self._pause or not self._invalidated:
                return
            self._invalidated, self._round = False, set(self._waiters.by_class)
        for head in self._waiters.heads():
            name = head.request.service_class
            if name in self._round and not self._goes_higher(head.request):
                self._round.remove(name)
                self._pause.start(None, _SEARCH_PAUSE_S)
                context.counts["waiters_woken"] += 1
                for since, _, request, generation in self._foremost(name):
                    age_s = (context.now - since) / 2  # lifts from the first half of its wait may be undone
                    self._room.make_for(Seek(request, generation, watch=True, age_s=age_s))
                return
        self._round.clear()

    def _foremost(self, service_class: str) -> Iterator[Waiter]:
        """The first few, and the first at each other PoA, whose path may have room that theirs have not."""
        poas = set()
        for place, waiter in enumerate(self._waiters.by_class[service_class]):
            if place < _SEARCHED_AT_ONCE or waiter.request.poa not in poas:
                poas.add(waiter.request.poa)
                yield waiter
