"""Makes copies, and carries results between hosts and PoAs: a copy was made, a seek was refused, a copy is unwanted."""

from dasdec.protocol.context import Context
from dasdec.protocol.events import MoveRefused
from dasdec.protocol.messages import Cause, Copy, Placed, Refused, Release, Request, Shortage
from dasdec.protocol.placing.cooldown import Cooldown
from dasdec.protocol.placing.lifts import Lifts
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger


class Hosting:
    def __init__(self, context: Context, ledger: Ledger, hints: Hints, lifts: Lifts, cooldown: Cooldown) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._lifts = lifts
        self._cooldown = cooldown

    def host(self, request: Request, generation: int, cause: Cause, seller: str = "") -> Copy:
        """Place a service here, and tell its PoA."""
        copy = self._ledger.place(request, generation)
        if cause is Cause.LIFT:
            self._cooldown.start(request)
        self._lifts.end(request, lifted=True)
        self._context.deliver(request.poa, Placed(copy, cause, seller))
        return copy

    def on_placed(self, placed: Placed) -> None:
        self.note_copy_above(placed.copy)
        self._context.deliver(placed.copy.request.poa, placed)

    def note_copy_above(self, copy: Copy) -> None:
        """Word of an ancestor's copy is passing on its way down."""
        self._ledger.give_way(copy.request, copy.generation)
        self._hints.note(copy)
        self._lifts.end(copy.request, lifted=True)

    def on_refused(self, refused: Refused) -> None:
        context = self._context
        request, cause = refused.seek.request, refused.seek.cause
        self._lifts.end(request, lifted=False)
        if cause is not Cause.REQUEST and request in self._ledger.placed:
            context.post(MoveRefused(request))
        elif cause is Cause.REQUEST and self._is_last_resort(request):
            context.counts["placed_as_last_resort"] += 1
            self.host(request, refused.seek.generation, cause)
        elif cause is Cause.REQUEST or request.poa != context.name:
            context.deliver(request.poa, self._with_shortage(refused) if cause is Cause.REQUEST else refused)

    def _with_shortage(self, refused: Refused) -> Refused:
        """Each datacenter that a refusal passes names what it lacks, unless the class needs nothing but CPU."""
        context, service_class = self._context, refused.seek.request.service_class
        if context.classes[service_class].resources and (resource := self._ledger.scarcest(service_class)):
            return refused._replace(shortages=(*refused.shortages, Shortage(context.level, resource)))
        return refused

    def _is_last_resort(self, request: Request) -> bool:
        """A host that is avoided is better than none, since the fault may have been one user's, or may have passed."""
        ledger, service_class = self._ledger, request.service_class
        may_take = service_class in ledger.avoided and not (ledger.draining or ledger.holds(request))
        return may_take and ledger.fits(service_class)

    def on_release(self, release: Release) -> None:
        request, host, generation = copy = release.copy
        context = self._context
        if host != context.name:
            self._hints.forget_copy(copy)
            context.send(context.parent, release)
        elif self._ledger.placed.get(request, generation + 1) <= generation:
            self._ledger.free(request)
