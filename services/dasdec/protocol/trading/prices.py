"""What this subtree would save if an ancestor took a service from it, and what it would charge to take one back.

Both are costs per second, with each migration spread over the time that it should last. They are built from the cost
tables, which everyone has, so they say where a service could go but never how much room is there. A class that does not
trade is never quoted, so nobody asks for its services or sheds them.
"""

from collections.abc import Iterator
from typing import NamedTuple

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Charge, Prices, Request, Saving
from dasdec.protocol.state.hints import MAX_GENERATION, Hints
from dasdec.protocol.state.ledger import Ledger


class Quote(NamedTuple):
    per_second: float
    source: str  # the child that quoted it, or this datacenter


class PriceBook:
    def __init__(self, context: Context, ledger: Ledger, hints: Hints) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._of_child: dict[str, Prices] = {}
        self._bids = context.waits(self._on_bid_lost)
        self.take_config()

    def take_config(self) -> None:
        context, ledger = self._context, self._ledger
        local, ancestors = context.local, context.local.ancestors.values()
        self.enabled = context.variant.trade and context.settings.trade_horizon_s > 0
        traded = self._traded = {name: entry for name, entry in local.classes.items() if entry.trades}
        self._rent = {name: context.classes[name].cost[local.level] for name in ledger.cpu}
        self.cost = {name: self._cost_at(local.level, name) for name in ledger.cpu}
        self._cheapest_above = {
            name: min(self._cost_at(level, name) for level in ancestors if level < len(entry.cost))
            for name, entry in traded.items()
            if any(level < len(entry.cost) for level in ancestors)
        }
        self._equipped = {name for name in ledger.offered if ledger.capacity.covers(local.classes[name].resources)}
        self._savings_below: dict[str, Quote] = {}
        self._charges_below: dict[tuple[str, int], Quote] = {}
        self._own_charge = dict(self._useful_charges()) if self.enabled else {}
        self._hints.price(self._own_charge)
        self._chargeable = sorted(self._own_charge)  # the classes and levels that the parent may be quoted a charge for
        # For each class, what hosting the best service from beneath would save, and which child has it.
        self.gains: list[tuple[str, float, str]] = []
        self._best_gain = 0.0
        self.changed = False
        self._merge_quotes()

    def horizon_s(self, level: int) -> float:
        """How long a move to that level should last. A higher host covers more ground, so users outrun it later."""
        return (level + 1) * self._context.settings.trade_horizon_s

    def _cost_at(self, level: int, service_class: str) -> float:
        """Per second, with the move there."""
        context = self._context
        move = context.local.migration_cost / self.horizon_s(level) if self.enabled else 0
        return context.classes[service_class].cost[level] + move

    def _useful_charges(self) -> Iterator[tuple[tuple[str, int], float]]:
        """A charge that no saving could repay is never quoted, which keeps most PoAs silent."""
        local = self._context.local
        for level in local.ancestors.values():
            costs = {name: entry.cost for name, entry in self._traded.items() if level < len(entry.cost)}
            most_saved = max(
                (max(cost[:level]) - self._cost_at(level, name) for name, cost in costs.items()), default=0
            )
            for name, cost in costs.items():
                charge = self.cost[name] - cost[level]
                if charge < most_saved:
                    yield (name, level), charge

    # What this datacenter could give up

    def sellable(self, service_class: str, most: int) -> list[Request]:
        """Newest first: a user who has just moved is most likely to move again, which a high host survives."""
        ledger, bids = self._ledger, self._bids.deadlines
        found: list[Request] = []
        for request in reversed(ledger.placed_by_class[service_class]):
            if len(found) == most:
                break
            if not request.pinned and ledger.placed[request] < MAX_GENERATION and request not in bids:
                found.append(request)
        return found

    def bid(self, request: Request) -> None:
        """Keep the service for one buyer, so that two do not both make room for it."""
        self._bids.start(request, self._context.settings.request_timeout_s)
        self.changed = True

    def withdraw_bid(self, request: Request) -> None:
        self.changed |= self._bids.cancel(request)

    def _on_bid_lost(self, request: Request) -> None:
        self.changed |= request in self._ledger.placed

    # Quotes

    def on_prices(self, child: str, prices: Prices) -> bool:
        """Says whether the best quotes have changed."""
        self._of_child[child] = prices
        return self._merge_quotes()

    def _merge_quotes(self) -> bool:
        """A child's prices may date from before a class was changed."""
        classes = self._traded
        savings: dict[str, Quote] = {}
        charges: dict[tuple[str, int], Quote] = {}
        for source, (child_savings, child_charges) in self._of_child.items():
            for service_class, saving in child_savings:
                if service_class not in classes or service_class not in self._ledger.offered:
                    continue
                if service_class not in savings or saving > savings[service_class][0]:
                    savings[service_class] = Quote(saving, source)
            for service_class, level, charge in child_charges:
                key = service_class, level
                if service_class not in classes or level >= len(classes[service_class].cpu):
                    continue
                if key not in charges or charge < charges[key][0]:
                    charges[key] = Quote(charge, source)
        if savings == self._savings_below and charges == self._charges_below:
            return False
        if charges.keys() != self._charges_below.keys():
            self._chargeable = sorted(
                {key for key in charges if key[1] > self._context.level} | self._own_charge.keys()
            )
        self._savings_below, self._charges_below = savings, charges
        cost = self.cost
        self.gains = [
            (name, saved - cost[name], child)
            for name, (saved, child) in savings.items()
            if saved > cost[name] and name in self._equipped
        ]
        self._best_gain = max([gain for _, gain, _ in self.gains], default=0.0)
        return True

    def saving(self, service_class: str) -> Quote | None:
        """The cost that the subtree is rid of when its best service of this class goes, chains included."""
        ledger, best = self._ledger, self._savings_below.get(service_class)
        if service_class in self._traded and ledger.placed_by_class[service_class] and self.sellable(service_class, 1):
            refill = 0.0
            for name, gain, _ in () if ledger.draining else self.gains:
                if gain > refill and (lacking := ledger.lacking(name)) and ledger.needs[service_class].covers(lacking):
                    refill = gain
            own = self._rent[service_class] + refill
            if best is None or own > best.per_second:
                return Quote(own, self._context.name)
        return best

    def charge(self, service_class: str, level: int) -> Quote | None:
        key = service_class, level
        best = self._charges_below.get(key)
        if key in self._own_charge and self._ledger.has_room(service_class) and self._hints.has_tradable(key):
            own = self._own_charge[key] + self._best_gain  # room that a service beneath could use is not free to give
            if best is None or own <= best.per_second:
                return Quote(own, self._context.name)
        return best

    def for_parent(self) -> Prices:
        savings, charges = [], []
        for name, cheapest_above in self._cheapest_above.items():
            if (quote := self.saving(name)) and quote.per_second > cheapest_above:
                savings.append(Saving(name, quote.per_second))
        for service_class, level in self._chargeable:
            if quote := self.charge(service_class, level):
                charges.append(Charge(service_class, level, quote.per_second))
        return Prices(tuple(savings), tuple(charges))
