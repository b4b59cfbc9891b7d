"""Optional moves. A datacenter fills free room with the service that saves most, or swaps one of its own for it.

A trade is a `Pull` down to the seller and its `Bid` back, and then, if there is no room here, a `Shed` down to a
datacenter that has some. Every step is an ordinary move that makes the new copy first.
"""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Absorbed, Bid, Cause, Entry, Prices, Pull, Refused, Seek, Shed
from dasdec.protocol.output import Timer
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.room import Room
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.trading.prices import PriceBook

MAX_BATCH = 16
_BUSY_PAUSE_S = 0.01


class Way(NamedTuple):
    """How to get room for one service: at `charge` per second, by shedding one of `shed_class` to `child`."""

    charge: float
    shed_class: str
    child: str


_FREE_ROOM = Way(0, "", "")


class Bargain(NamedTuple):
    gain_for_size: float
    service_class: str
    charge: float
    child: str


@dataclass
class Deal:
    service_class: str
    gain: float = 0.0  # per second, for each entry
    entries: list[Entry] | None = None  # None until the bid has come


class Trader:
    def __init__(
        self, context: Context, ledger: Ledger, hints: Hints, prices: PriceBook, hosting: Hosting, room: Room
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._prices = prices
        self._hosting = hosting
        self._room = room
        self._published = Prices()
        self._deal: Deal | None = None
        self._unanswered = context.waits(self._on_answer_lost)
        self._vacancy = context.waits(self._on_vacancy_lasted)
        self._vacancy_lasted = False
        self._timer_set = False
        # It doubles while whole bids are taken. A count of free slots would reveal how much is free.
        self._batch = 1

    @property
    def idle(self) -> bool:
        """Most reviews find nothing to do, and only an event can change that. Nobody need wait for those."""
        return not (self._deal or (self._timer_set and self._review_would_act()))

    def _review_would_act(self) -> bool:
        best = self._best_bargain()
        buys = best is not None and (self._vacancy_lasted or not self._ledger.has_room(best.service_class))
        return buys or self._unpublished() is not None

    def review_soon(self) -> None:
        """Requests come in waves, and prices taken in the middle of one would only have to be sent again."""
        self._review_after(self._context.settings.trade_delay_s)

    def on_prices(self, prices: Prices) -> None:
        self._take_prices(self._context.sender, prices)

    def _take_prices(self, child: str, prices: Prices) -> None:
        if self._prices.on_prices(child, prices):
            # The child has already let the wave pass.
            self._review_after(self._context.settings.push_down_delay_s)

    def _review_after(self, delay_s: float) -> None:
        if not self._timer_set:
            self._timer_set = True
            self._context.set_timer(Timer.TRADE, delay_s)

    def on_timer(self) -> None:
        self._timer_set = False
        self._publish()
        if not self._deal:
            self._open_deal()

    def on_link_change(self, neighbour: str) -> None:
        if neighbour == self._context.parent:
            self._published = Prices()
            self._prices.changed = True
        else:
            self._take_prices(neighbour, Prices())

    def take_config(self) -> None:
        """The parent must hear of prices that have changed, even if trading has been turned off."""
        self._prices.take_config()
        if self._published != Prices():
            self.review_soon()

    def _publish(self) -> None:
        if (prices := self._unpublished()) is not None:
            self._published = prices
            self._context.send(self._context.parent, prices)

    def _unpublished(self) -> Prices | None:
        context = self._context
        if context.parent in context.linked and (prices := self._prices.for_parent()) != self._published:
            return prices
        return None

    # The buyer

    def _open_deal(self) -> None:
        context, ledger, prices = self._context, self._ledger, self._prices
        best = self._best_bargain()
        vacant = best is not None and ledger.has_room(best.service_class)
        if not vacant:
            self._vacancy.cancel(None)
            self._vacancy_lasted = False
        if best is None:
            return
        if vacant and not self._vacancy_lasted:
            # A request would use the room with no migration. Wait for one until waiting has cost as much as moving.
            if not self._vacancy:
                gain = best.gain_for_size * ledger.size[best.service_class]
                self._vacancy.start(None, min(context.local.migration_cost / gain, prices.horizon_s(context.level)))
            return
        if self._room.being_made:
            self._review_after(_BUSY_PAUSE_S)  # room is being made for a request, and is not for sale
            return
        self._deal = Deal(best.service_class)
        least = prices.cost[best.service_class] + best.charge
        self._ask(best.child, Pull(context.name, best.service_class, least, self._batch))

    def _best_bargain(self) -> Bargain | None:
        ledger, bargains = self._ledger, []
        for service_class, gain, child in () if ledger.draining else self._prices.gains:
            way = self._cheapest_room(service_class)
            if way and gain > way.charge:
                gain_for_size = (gain - way.charge) / ledger.size[service_class]
                bargains.append(Bargain(gain_for_size, service_class, way.charge, child))
        return max(bargains) if bargains else None

    def _on_vacancy_lasted(self, _: None) -> None:
        self._vacancy_lasted = True
        self._review_after(0)

    def _cheapest_room(self, service_class: str) -> Way | None:
        ledger = self._ledger
        if ledger.has_room(service_class):
            return _FREE_ROOM
        if service_class in ledger.avoided:
            return None
        ways = [
            Way(quote.per_second * count, name, quote.source)
            for name, need in ledger.needs.items()
            if (quote := self._prices.charge(name, self._context.level))
            and (lacking := ledger.lacking(service_class)).keys() <= need.keys()
            and (count := lacking.count_of(need)) <= len(ledger.placed_by_class[name])
        ]
        return min(ways) if ways else None

    def _ask(self, child: str, message: Pull | Shed) -> None:
        self._context.send(child, message)
        self._unanswered.start(None, self._context.settings.request_timeout_s)

    def on_bid(self, bid: Bid) -> None:
        context, deal = self._context, self._deal
        if bid.buyer != context.name:
            self._answer(bid)
        elif deal is None or deal.entries is not None:
            self._decline(list(bid.entries))
        else:
            deal.entries = [entry for entry in bid.entries if entry.request.service_class == deal.service_class]
            deal.gain = bid.saving - self._prices.cost[deal.service_class]
            self._carry_on(deal, progress=bool(deal.entries))

    def on_absorbed(self, absorbed: Absorbed) -> None:
        if absorbed.seller != self._context.name:
            for copy in absorbed.copies:
                self._hints.forget_before(copy)
            self._answer(absorbed)
            return
        for copy in absorbed.copies:
            self._ledger.give_way(copy.request, copy.generation)
        if self._deal and self._deal.entries:
            self._carry_on(self._deal, progress=bool(absorbed.copies))

    def _carry_on(self, deal: Deal, *, progress: bool) -> None:
        context, ledger = self._context, self._ledger
        entries = deal.entries or []
        while entries and ledger.has_room(deal.service_class):
            entry = entries.pop()
            if not ledger.holds(entry.request):
                context.counts["trade"] += 1
                self._hosting.host(entry.request, entry.generation, Cause.TRADE)
        way = self._cheapest_room(deal.service_class) if entries and progress and not ledger.draining else None
        if way and way.charge < deal.gain:
            _, shed_class, child = way
            lacking = (ledger.needs[deal.service_class] * len(entries)).beyond(ledger.available)
            limit = min(len(entries), lacking.count_of(ledger.needs[shed_class]))
            self._ask(child, Shed(context.name, shed_class, deal.gain, max(1, limit)))
            return
        self._batch = min(2 * self._batch, MAX_BATCH) if progress and not entries else 1
        self._close_deal()
        if progress:
            self._publish()
            self._open_deal()
        if not self._deal:
            self._batch = 1

    def _close_deal(self) -> None:
        assert self._deal
        self._unanswered.cancel(None)
        self._decline(self._deal.entries or [])
        self._deal = None
        self.review_soon()

    def _decline(self, entries: list[Entry]) -> None:
        for entry in entries:
            self._context.counts["bid_declined"] += 1
            seek = Seek(entry.request, entry.generation, Cause.TRADE)
            self._context.send_toward(entry.request.poa, Refused(seek, self._context.level))

    def _on_answer_lost(self, _: None) -> None:
        self._context.counts["trade_timed_out"] += 1
        self._close_deal()

    # The datacenters beneath it

    def on_pull(self, pull: Pull) -> None:
        context, ledger, prices = self._context, self._ledger, self._prices
        quote = prices.saving(pull.service_class)
        if quote is None or quote.per_second <= pull.least:
            self._answer(Bid(pull.buyer))
        elif quote.source != context.name:
            context.send(quote.source, pull)
        else:
            requests = prices.sellable(pull.service_class, min(pull.limit, MAX_BATCH))
            for request in requests:
                prices.bid(request)
            cpu = ledger.cpu[pull.service_class]
            entries = [Entry(request, ledger.placed[request] + 1, cpu, Cause.TRADE) for request in requests]
            self._answer(Bid(pull.buyer, quote.per_second, tuple(entries)))

    def on_shed(self, shed: Shed) -> None:
        context, ledger, prices = self._context, self._ledger, self._prices
        level = context.local.ancestors[shed.seller]
        quote = prices.charge(shed.service_class, level)
        if quote is None or quote.per_second >= shed.most:
            self._answer(Absorbed(shed.seller))
        elif quote.source != context.name:
            context.send(quote.source, shed)
        else:
            copies = []
            for request, _, generation in list(islice(self._hints.tradable((shed.service_class, level)), shed.limit)):
                if ledger.has_room(shed.service_class):
                    self._hints.forget(request)
                    if not ledger.holds(request):
                        context.counts["shed"] += 1
                        copies.append(self._hosting.host(request, generation + 1, Cause.TRADE, shed.seller))
            self._answer(Absorbed(shed.seller, tuple(copies)))

    def _answer(self, answer: Bid | Absorbed) -> None:
        """Fresh prices go ahead of the answer, so that the buyer's next step rests on them."""
        self._publish()
        self._context.send(self._context.parent, answer)
