"""Carries out calls at a PoA: what repeats an earlier one, what is too late, and what begins an attachment."""

from dasdec.protocol.attachment.arrivals import Arrival, Arrivals
from dasdec.protocol.attachment.leases import Leases
from dasdec.protocol.attachment.lifecycle import Lifecycle
from dasdec.protocol.attachment.precedence import admits
from dasdec.protocol.attachment.states import (
    Attachment,
    Claiming,
    Newcomer,
    PastRelease,
    Record,
    Released,
    Undecided,
    Waiting,
)
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.events import Call, LookedUp
from dasdec.protocol.messages import ARRIVING, MAX_VERSION, Ask, Motive, Outcome, Request, State, Verb
from dasdec.protocol.requests.pending import PendingCalls

_NEWCOMER = Newcomer()


class RequestHandler:
    def __init__(
        self,
        context: Context,
        records: Records,
        pending: PendingCalls,
        leases: Leases,
        lifecycle: Lifecycle,
        arrivals: Arrivals,
    ) -> None:
        self._context = context
        self._records = records
        self._pending = pending
        self._leases = leases
        self._lifecycle = lifecycle
        self._arrivals = arrivals
        self._last_chosen = 0

    def serve(self, call: Call) -> bool:
        """False if the call needs a record of its id, and there is none here."""
        ask = call.ask
        present = self._records.get(ask.service)
        if present and type(present.claim) is Claiming:
            self._context.counts["call_deferred"] += 1
            self._pending.defer(call)
        elif ask.verb in ARRIVING:
            self._arrive(call, present)
        elif present is None:
            if ask.verb is not Verb.BAR:
                return False
            self._context.counts["release_came_first"] += 1
            self._pending.await_outcome(call)
            self._arrivals.bar(ask.service, PastRelease(ask.version, self._context.wall_s))
        elif ask.verb is Verb.RELEASE or ask.verb is Verb.BAR:
            self._release(call, present)
        elif isinstance(present, Released):
            self._pending.reply(call, Outcome.NOT_FOUND)
        else:
            if ask.verb is Verb.RENEW:
                self._leases.renew(ask.service, ask.origin)
            self._pending.reply(call, Outcome.FOUND, present.status())
        return True

    # Places and moves

    def _arrive(self, call: Call, present: Record | None) -> None:
        context, ask, pending = self._context, call.ask, self._pending
        attached = present if type(present) is Attachment else None
        known = present.request.version if present else 0
        if ask.service_class not in context.local.classes and (ask.service_class or ask.verb is Verb.PLACE):
            # While a new topology rolls out, neighbours disagree.
            pending.fail(call, Outcome.INVALID, f"{context.name} has no such class")
        elif attached and _conflicts(ask, attached):
            detail = f"it is at {context.name} with another class or pinning; move it, or release it first"
            pending.fail(call, Outcome.CONFLICT, detail)
        elif attached and _repeats(ask, attached):
            self._repeat(call, attached)
        elif present and ((0 < ask.version <= known and not admits(present, ask.version)) or known == MAX_VERSION):
            context.counts["call_too_late"] += 1
            detail = f"it {'has' if attached else 'was released with'} version {known} at {context.name} already"
            pending.fail(call, Outcome.OVERTAKEN, detail)
        elif not present and self._needs_lookup(ask):
            context.counts["class_looked_up"] += 1
            pending.look_up(call)
        elif attached or ask.service_class:
            self._begin(call, present, attached.request if attached else None)
        else:
            pending.reply(call, Outcome.NOT_FOUND)

    def _needs_lookup(self, ask: Ask) -> bool:
        """A move with no class takes its user's, and one with a closed class must have had it already."""
        closed = self._context.admission.closed_classes
        return ask.verb is Verb.MOVE and (not ask.service_class or ask.service_class in closed)

    def on_looked_up(self, looked_up: LookedUp) -> None:
        context, (call, (_, outcome, status, detail, *_)) = self._context, looked_up
        classes, service_class = context.local.classes, call.ask.service_class
        if self._records.get(call.ask.service) or (service_class and service_class not in classes):
            context.post(call)
        elif status and status.request.service_class in classes:
            self._begin(call, None, status.request)
        elif service_class and outcome is not Outcome.NOT_FOUND:
            self._begin(call, None, None)  # a cut must not strand one who has the class
        elif service_class:
            self._refuse_class(call)
        else:
            self._pending.fail(call, Outcome.NOT_FOUND if status else outcome, detail)

    def _repeat(self, call: Call, user: Attachment) -> None:
        context, pending = self._context, self._pending
        context.counts["call_repeated"] += 1
        if user.state is State.PENDING and not pending.await_outcome(call):
            return
        self._leases.restart(call.ask.service)
        if not call.ask.version:
            self._records.called_again(user)
        if user.state is not State.PENDING:
            pending.reply(call, Outcome.FOUND, user.status())
        elif type(user.placement) is Waiting and user.undecided:
            pending.reply(call, Outcome.WAITING, retry_s=max(user.undecided.patient_until - context.now, 0.0))

    def _begin(self, call: Call, present: Record | None, before: Request | None) -> None:
        """`before` is the user's present attachment, here or where a lookup found it."""
        context, ask = self._context, call.ask
        attached = present if type(present) is Attachment else None
        latest = present.request if present else before
        if not self._admit(call, attached, latest):
            return
        version = ask.version or self._choose_version(latest.version if latest else 0)
        service_class, pinned, moves = ask.service_class, ask.pinned, ask.verb is Verb.MOVE
        if moves and before:  # a move keeps the pin, and the class unless it gives one
            service_class, pinned = service_class or before.service_class, pinned or before.pinned
        if attached:
            cause = Motive.CLASS_CHANGE if service_class != attached.request.service_class else attached.cause
        else:
            cause = Motive.HANDOVER if moves else Motive.ARRIVAL
        request = Request(ask.service, context.name, service_class, version, pinned)
        undecided = Undecided(context.now, max(context.now, min(context.now + ask.wait_s, call.wanted_until)))
        newcomer = None if attached else _NEWCOMER
        leased = ask.leased or bool(attached and attached.leased)
        arrival = Arrival(request, context.wall_s, cause, undecided, newcomer, not ask.version, not moves, leased)
        if present:
            self._lifecycle.overtake(present, f"a move to {context.name} overtook the call")
        self._pending.await_outcome(call)
        self._leases.begin(ask.service, ask.origin, leased=leased)
        if present:
            self._arrivals.succeed(present, arrival)
        else:
            self._arrivals.arrive(arrival)

    def _admit(self, call: Call, attached: Attachment | None, latest: Request | None) -> bool:
        admission, name, service_class = self._context.admission, self._context.name, call.ask.service_class
        takes_up_class = service_class != latest.service_class if latest else call.ask.verb is Verb.PLACE
        if admission.closed and not attached:
            self._pending.fail(call, Outcome.CLOSED, f"{name} is being removed")
        elif takes_up_class and service_class in admission.closed_classes:
            self._refuse_class(call)
        elif not attached and len(self._records.attached) >= admission.max_users:
            self._pending.fail(call, Outcome.EXHAUSTED, f"{name} has {admission.max_users} users attached")
        else:
            return True
        return False

    def _refuse_class(self, call: Call) -> None:
        entry = self._context.local.classes[call.ask.service_class]
        state = "closed to new users" if entry.closed else "being removed"
        self._pending.fail(call, Outcome.CLOSED, f"the class {entry.name} is {state}")

    def _choose_version(self, known: int) -> int:
        """The time in microseconds is a first guess, which is raised if it is too low. It is never the same twice."""
        self._last_chosen = max(self._last_chosen + 1, int(self._context.wall_s * 1e6))
        return min(max(known + 1, self._last_chosen), MAX_VERSION)

    # Releases

    def _release(self, call: Call, present: Record) -> None:
        version, known = call.ask.version, present.request.version
        released = type(present) is Attachment and not 0 < version < known
        if released or (type(present) is Released and version >= known):
            self._lifecycle.release(present, version)
        elif not version:
            self._records.called_again(present)
        self._pending.reply(call, Outcome.RELEASED if released else Outcome.NOT_RELEASED)


def _conflicts(ask: Ask, user: Attachment) -> bool:
    """A place changes a class or a pin only if its version says that it is the later call."""
    request = user.request
    differs = (ask.service_class, ask.pinned) != (request.service_class, request.pinned)
    return ask.verb is Verb.PLACE and differs and ask.version in (0, request.version)


def _repeats(ask: Ask, user: Attachment) -> bool:
    """With no version to go by, a call that would change nothing is a repeat. For a rejected user it is a new try."""
    if ask.version:
        return ask.version == user.request.version
    return ask.service_class in ("", user.request.service_class) and user.state is not State.REJECTED
