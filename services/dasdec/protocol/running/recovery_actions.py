"""The host's side of health: it carries out what a PoA orders about an instance that does not become ready."""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Cause, Copy, Order, Start
from dasdec.protocol.placing.eviction import Eviction
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.running.workloads import Workloads
from dasdec.protocol.state.ledger import Ledger

MAX_DOUBLINGS = 3


class RecoveryActions:
    def __init__(
        self, context: Context, ledger: Ledger, hosting: Hosting, eviction: Eviction, workloads: Workloads
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hosting = hosting
        self._eviction = eviction
        self._workloads = workloads
        self._avoidances = context.waits(ledger.stop_avoiding)
        self._last_avoidance: dict[str, tuple[int, float]] = {}  # by class: its doublings, and when it ends

    def on_start(self, start: Start) -> None:
        copy, predecessor, order = start
        if order in (Order.RUN, Order.SWITCH) or copy.host != self._context.name:
            self._workloads.on_start(start)
        elif order is Order.AVOID:
            self._avoid(copy.request.service_class)
        elif order is Order.LEAVE:
            if copy.request in self._ledger.placed:
                self._eviction.move_away(copy.request)
        elif predecessor and self._workloads.is_ready(copy.request, predecessor.run):
            self._take_back(copy)

    def _avoid(self, service_class: str) -> None:
        """For longer each time, until as long as the longest has passed with no complaint."""
        context, grace_s = self._context, self._context.settings.host_grace_s
        doublings, ends_at = self._last_avoidance.get(service_class, (0, float("-inf")))
        if service_class not in self._avoidances:
            context.counts["host_avoided"] += 1
            is_relapse = context.now < ends_at + grace_s * 2**MAX_DOUBLINGS
            doublings = min(doublings + 1, MAX_DOUBLINGS) if is_relapse else 0
        duration_s = grace_s * 2**doublings
        self._last_avoidance[service_class] = doublings, context.now + duration_s
        self._avoidances.start(service_class, duration_s)
        self._ledger.avoid(service_class)

    def _take_back(self, copy: Copy) -> None:
        """Also in a drain, which then tries another host or reports the service as stuck."""
        request, ledger = copy.request, self._ledger
        if ledger.holds(request):
            return
        if ledger.fits(request.service_class):
            self._context.counts["move_undone"] += 1
            self._hosting.host(request, copy.generation, Cause.DRAIN)
        else:
            self._context.counts["undo_found_no_room"] += 1
