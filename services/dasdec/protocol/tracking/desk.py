"""Carries out calls at a PoA: what repeats an earlier one, what is too late, and what begins a stay."""

from dasdec.protocol.admission import Admission
from dasdec.protocol.context import Context
from dasdec.protocol.events import Call, LookedUp
from dasdec.protocol.messages import MAX_VERSION, Ask, Door, Motive, Outcome, Request, State, Verb
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.state.users import User, Users
from dasdec.protocol.tracking.arrivals import Arrivals
from dasdec.protocol.tracking.departures import inherit
from dasdec.protocol.tracking.leases import Leases
from dasdec.protocol.tracking.precedence import admits
from dasdec.protocol.tracking.stays import Stays

ARRIVING = (Verb.PLACE, Verb.MOVE)


class Desk:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        users: Users,
        replies: PendingCalls,
        leases: Leases,
        stays: Stays,
        arrivals: Arrivals,
    ) -> None:
        self._context = context
        self.admission = admission
        self._users = users
        self._replies = replies
        self._leases = leases
        self._stays = stays
        self._arrivals = arrivals
        self._last_chosen = 0

    def serve(self, call: Call, present: User | None) -> None:
        """Only a place, a move or a bar comes here with no record."""
        verb = call.ask.verb
        if present and present.unsettled:
            self._context.counts["call_deferred"] += 1
            present.deferred += (call,)
        elif verb in ARRIVING:
            self._arrive(call, present)
        elif present is None:
            self._bar(call)
        elif verb is Verb.RELEASE or verb is Verb.BAR:
            self._release(call, present)
        elif present.released:
            self._replies.reply(call, Outcome.NOT_FOUND)
        else:
            if verb is Verb.RENEW:
                self._leases.renew(present, call.ask.door)
            self._replies.reply(call, Outcome.FOUND, present.status())

    # Places and moves

    def _arrive(self, call: Call, present: User | None) -> None:
        ask, replies = call.ask, self._replies
        attached = present if present and not present.released else None
        known = present.request.version if present else 0
        if attached and _conflicts(ask, attached):
            detail = f"it is at {attached.request.poa} with another class or pinning; move it, or release it first"
            replies.fail(call, Outcome.CONFLICT, detail)
        elif attached and _repeats(ask, attached):
            self._repeat(call, attached)
        elif present and ((0 < ask.version <= known and not admits(present, ask.version)) or known == MAX_VERSION):
            self._context.counts["call_too_late"] += 1
            detail = f"it {'has' if attached else 'was released with'} version {known} at {self._context.name} already"
            replies.fail(call, Outcome.OVERTAKEN, detail)
        elif not present and self._needs_lookup(ask):
            self._context.counts["class_looked_up"] += 1
            self._context.post(Call(Ask(ask.ticket, Verb.GET, ask.service), move=call))
        elif attached or ask.service_class or self._hint(ask):
            self._begin(call, present, ask.service_class)
        else:
            replies.reply(call, Outcome.NOT_FOUND)

    def _needs_lookup(self, ask: Ask) -> bool:
        """A move with no class takes its user's, and one with a closed class must have had it already."""
        return ask.verb is Verb.MOVE and (not ask.service_class or ask.service_class in self.admission.closed_classes)

    def on_looked_up(self, looked_up: LookedUp) -> None:
        call, (_, outcome, status, detail, *_) = looked_up
        service_class = call.ask.service_class
        if self._users.record(call.ask.service):
            self._context.post(call)
        elif status and status.request.service_class in self._context.height:
            self._begin(call, None, service_class or status.request.service_class, status.request)
        elif service_class and outcome is not Outcome.NOT_FOUND:
            self._begin(call, None, service_class)  # a cut must not strand one who has the class
        elif self._hint(call.ask):
            self._begin(call, None, "")
        elif service_class:
            self._refuse_class(call)
        else:
            self._replies.fail(call, Outcome.NOT_FOUND if status else outcome, detail)

    def _repeat(self, call: Call, user: User) -> None:
        context = self._context
        context.counts["call_repeated"] += 1
        self._leases.restart(call.ask.service)
        if not call.ask.version:
            self._confirm(user)
        if user.state is not State.PENDING:
            self._replies.reply(call, Outcome.FOUND, user.status())
            return
        user.calls += (call,)
        if user.waiting:
            self._replies.reply(call, Outcome.WAITING)

    def _confirm(self, record: User) -> None:
        """The call changes nothing here, but it is later than any that a cut may be hiding."""
        record.called_at = self._context.wall_s
        self._users.store(record)

    def _begin(self, call: Call, present: User | None, service_class: str, seen: Request | None = None) -> None:
        """`seen` is the stay that a lookup found elsewhere."""
        context, ask = self._context, call.ask
        attached = present if present and not present.released else None
        before = present.request if present else seen
        if not self._admit(call, attached, before):
            return
        version = ask.version or self._choose_version(before.version if before else 0)
        request = Request(ask.service, context.name, service_class, version, ask.pinned)
        moves = ask.verb is Verb.MOVE
        if moves and before and (attached or seen):
            request = inherit(request, before)
        user = User(request, context.wall_s, not ask.version, placing=not moves, from_poa=self._hint(ask))
        user.calls, user.asked_at, user.newcomer = (call,), context.now, not attached
        user.patient_until = context.now + (ask.wait_s and min(ask.wait_s, self._replies.time_left_s(call)))
        user.door = max(ask.door, Door.ABOVE)
        if attached:
            changes_class = request.service_class != attached.request.service_class
            user.cause = Motive.CLASS_CHANGE if changes_class else attached.cause
        else:
            user.cause = Motive.HANDOVER if moves else Motive.ARRIVAL
        if present:
            self._arrivals.succeed(present, user)
        else:
            self._arrivals.arrive(user)

    def _admit(self, call: Call, attached: User | None, before: Request | None) -> bool:
        admission, name, service_class = self.admission, self._context.name, call.ask.service_class
        takes_up_class = service_class != before.service_class if before else call.ask.verb is Verb.PLACE
        if admission.closed and not attached:
            self._replies.fail(call, Outcome.CLOSED, f"{name} is being removed")
        elif takes_up_class and service_class in admission.closed_classes:
            self._refuse_class(call)
        elif not attached and max(len(self._users.attached), self._arrivals.named_claim_count) >= admission.max_users:
            self._replies.fail(
                call, Outcome.EXHAUSTED, f"{name} has {admission.max_users} users attached or being claimed"
            )
        else:
            return True
        return False

    def _refuse_class(self, call: Call) -> None:
        entry = self._context.local.classes[call.ask.service_class]
        state = "closed to new users" if entry.closed else "being removed"
        self._replies.fail(call, Outcome.CLOSED, f"the class {entry.name} is {state}")

    def _hint(self, ask: Ask) -> str:
        return "" if ask.from_poa == self._context.name else ask.from_poa

    def _choose_version(self, known: int) -> int:
        """The time in microseconds is a first guess, which is raised if it is too low. It is never the same twice."""
        self._last_chosen = max(self._last_chosen + 1, int(self._context.wall_s * 1e6))
        return min(max(known + 1, self._last_chosen), MAX_VERSION)

    # Releases

    def _release(self, call: Call, present: User) -> None:
        version, known = call.ask.version, present.request.version
        released = not (present.released or 0 < version < known)
        if released or (present.released and version >= known):
            self._stays.release(present, version, self._context.wall_s)
        elif not version:
            self._confirm(present)
        self._replies.reply(call, Outcome.RELEASED if released else Outcome.NOT_RELEASED)

    def _bar(self, call: Call) -> None:
        context = self._context
        context.counts["release_came_first"] += 1
        request = Request(call.ask.service, context.name, "", call.ask.version)
        self._arrivals.arrive(User(request, context.wall_s, chosen=False, released=True, calls=(call,)))


def _conflicts(ask: Ask, user: User) -> bool:
    """A place changes a class or a pin only if its version says that it is the later call."""
    request = user.request
    differs = (ask.service_class, ask.pinned) != (request.service_class, request.pinned)
    return ask.verb is Verb.PLACE and differs and ask.version in (0, request.version)


def _repeats(ask: Ask, user: User) -> bool:
    """With no version to go by, a call that would change nothing is a repeat. For a rejected user it is a new try."""
    if ask.version:
        return ask.version == user.request.version
    return ask.service_class in ("", user.request.service_class) and user.state is not State.REJECTED
