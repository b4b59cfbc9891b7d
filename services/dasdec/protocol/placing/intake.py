"""Spares the offers that every ancestor would decline.

The high datacenters are nearly always full. One that keeps declining a child's offers tells it to stop, and tells it
again when there is room, here or above. A seek is never held back, so this bears on cost alone.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Intake, Request
from dasdec.protocol.state.ledger import Ledger

# Closing and opening cost a message each, as do an offer and its answer. So they pay only for a child that offers
# often: one that has just been declined twice, and that gathers the offers of other datacenters' children.
_DECLINES_TO_CLOSE = 2


class Intakes:
    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context = context
        self._ledger = ledger
        self.take_config()
        self._closed_above: set[str] = set()
        self.declines: dict[str, dict[str, int]] = {}  # by class and child, since there was last room for that class

    def take_config(self) -> None:
        local = self._context.local
        grandparents = {local.parents.get(local.parents[poa], "") for poa in local.poas if poa in local.parents}
        self._busy_children = {local.routes[name] for name in grandparents if name in local.routes}

    def worth_offering(self, request: Request) -> bool:
        return self._context.can_rise(request) and request.service_class not in self._closed_above

    def on_declined(self, request: Request) -> None:
        """An offer goes back down, and nobody has taken it."""
        context, service_class = self._context, request.service_class
        child = context.routes[request.poa]
        may_close = context.variant.spare_offers and child in self._busy_children
        if may_close and not self._is_open(service_class):
            declines = self.declines.setdefault(service_class, {})
            declines[child] = declines.get(child, 0) + 1
            if declines[child] == _DECLINES_TO_CLOSE:
                context.counts["intake_closed"] += 1
                context.send(child, Intake(service_class, open=False))

    def on_intake(self, intake: Intake) -> None:
        if intake.open:
            self._closed_above.discard(intake.service_class)
            self.reopen()
        else:
            self._closed_above.add(intake.service_class)

    def on_link_change(self, neighbour: str) -> None:
        if neighbour == self._context.parent:
            self._closed_above.clear()
            self.reopen()
        for declines in self.declines.values():
            declines.pop(neighbour, None)

    def reopen(self) -> None:
        for service_class in [name for name in self.declines if self._is_open(name)]:
            for child, count in self.declines.pop(service_class).items():
                if count >= _DECLINES_TO_CLOSE:
                    self._context.send(child, Intake(service_class, open=True))

    def _is_open(self, service_class: str) -> bool:
        above = self._context.parent_fits(service_class) and service_class not in self._closed_above
        return above or self._ledger.has_room(service_class)
