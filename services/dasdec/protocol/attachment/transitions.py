"""The only code that makes, changes or removes a PoA's records.

A record begins as `Claiming`, settles once, and is then removed. It never claims anew: a move, a change of class or a
raised version makes another record. A repeated call can make one with the version of a record that has gone, so each
also has an *incarnation*. That is part of its request, and so of every message about it. A late message therefore
matches the record that it was meant for, or none.

The incarnation counts the records with that id and version that have gone. Ids share a fixed number of counters, so
nothing need ever be forgotten, and most numbers are small enough to cost nothing on the wire. They are not stored. A
copy that was freed before a restart is missing from the inventory that follows it, and one that is freed afterwards
counts as a record that has gone.

An attachment's placement begins as `Paused`, and `NEXT` lists where each state may go:

    Paused ──► Seeking ──► Waiting      A copy leads to `Hosted` from any state, since one can come at any time: with a
       ▲          │  ▲        │         handover, from a queue, from a search that seemed lost, or by another's move.
       │          ▼  └────────┘
       └────── Rejected

Each state has one timer at most, which ends with it. The module that makes the transition hears of it by an event.
"""

from collections.abc import Iterator
from zlib import crc32

from dasdec.protocol.admission import MAX_TIMEOUTS
from dasdec.protocol.attachment.states import (
    Attachment,
    Claiming,
    ClaimState,
    Hosted,
    Instance,
    Newcomer,
    PastRelease,
    Paused,
    Placement,
    Record,
    Rejected,
    Released,
    Seeking,
    Settled,
    Undecided,
    Waiting,
)
from dasdec.protocol.context import Context
from dasdec.protocol.events import ClaimTimedOut, PlacementTimedOut
from dasdec.protocol.messages import INCARNATIONS, Challenge, Claim, Copy, Motive, Request, Status, Wait
from dasdec.protocol.output import UserRow
from dasdec.protocol.placing.waiting import WaitQueue

NEXT: dict[type[Placement], tuple[type[Placement], ...]] = {
    Paused: (Paused, Seeking, Waiting, Hosted, Rejected),  # a refusal that it had kept may now stand
    Seeking: (Paused, Seeking, Waiting, Hosted, Rejected),
    Waiting: (Seeking, Hosted),
    Hosted: (Paused, Seeking, Hosted),  # its copy is lost, or its host cannot be reached
    Rejected: (Paused, Seeking, Hosted),  # the cut that rejected it has healed
}

PAUSED, SETTLED, UNANSWERED = Paused(), Settled(), Settled(claim_open=True)
_NO_INSTANCE = Instance()
_SLOTS = 4096


class IllegalTransitionError(Exception):
    """A bug in the protocol. The driver starts again from the store."""


class Records:
    def __init__(self, context: Context, queue: WaitQueue) -> None:
        self._context = context
        self._queue = queue
        self._claim_timers = context.waits(self._on_claim_timer)
        self._placement_timers = context.waits(self._on_placement_timer)
        self._incarnations: dict[int, int] = {}  # the next, by slot
        self._seeking = 0
        self.attached: dict[str, Attachment] = {}
        self.released: dict[str, Released] = {}  # oldest first

    # Reading

    @property
    def idle(self) -> bool:
        return not (self._claim_timers or self._seeking)

    def get(self, service: str) -> Record | None:
        return self.attached.get(service) or self.released.get(service)

    def of(self, request: Request) -> Record | None:
        """The record that made the request, if it is still here."""
        record = self.get(request.service)
        return record if record and _identity(record.request) == _identity(request) else None

    def services(self) -> Iterator[str]:
        yield from self.attached
        yield from self.released

    def has_timer(self, user: Attachment) -> bool:
        return user.request.service in self._placement_timers

    # Making and removing records

    def attach(
        self,
        request: Request,
        called_at: float,
        cause: Motive,
        undecided: Undecided | None,
        newcomer: Newcomer | None,
        *,
        chosen: bool,
        placing: bool,
        leased: bool,
    ) -> Attachment:
        claim = self._begin_claim(request.service, placing)
        user = self.attached[request.service] = Attachment(
            self._incarnate(request), called_at, chosen, claim, PAUSED, _NO_INSTANCE, cause, undecided, newcomer, leased
        )
        return user

    def remember(self, service: str, release: PastRelease, *, claiming: bool = False) -> Released:
        version, called_at, chosen, lenient = release
        request = self._incarnate(Request(service, self._context.name, "", version))
        claim: ClaimState = self._begin_claim(service, placing=False) if claiming else SETTLED
        record = self.released[service] = Released(request, called_at, chosen, claim, lenient)
        self.store(record)
        return record

    def restore(self, row: UserRow) -> Record:
        """An attachment has no host yet. A call is never later than now, though the clock may have been set back."""
        request, called_at = row.request, min(row.called_at, self._context.wall_s)
        if row.released:
            record = self.released[request.service] = Released(request, called_at, row.chosen, SETTLED, row.lenient)
            return record
        user = Attachment(request, called_at, row.chosen, SETTLED, PAUSED, Instance(serving=row.serving), row.cause)
        user.leased, user.generation, user.last_host = row.leased, row.generation, row.host
        self.attached[request.service] = user
        return user

    def remove(self, record: Record) -> None:
        """The record can still be read, so that its copy and its instance can be given up."""
        service = record.request.service
        self.disown(record.request)
        if type(record.claim) is Claiming:
            self._end_claim(record.claim, service)
        elif record.claim == UNANSWERED:  # the answer will match no record, so any that follows here must claim anew
            self._context.post(Challenge(service))
        if type(record) is Attachment:
            self._leave(record)
            self._placement_timers.cancel(service)
            del self.attached[service]
        else:
            del self.released[service]
        if self._context.durable:
            self._context.output.writes[UserRow, (service,)] = None

    def disown(self, request: Request) -> None:
        """No record that is made from now on will have its incarnation."""
        slot = _slot(request)
        self._incarnations[slot] = max(request.incarnation + 1, self._incarnations.get(slot, 0)) % INCARNATIONS

    def _incarnate(self, request: Request) -> Request:
        return Request(*request[:5], self._incarnations.get(_slot(request), 0))

    # The claim

    def _begin_claim(self, service: str, placing: bool) -> Claiming:
        timeout_s = self._context.settings.handover_timeout_s
        self._claim_timers.start(service, timeout_s)
        return Claiming(self._context.now + MAX_TIMEOUTS * timeout_s, placing)

    def _end_claim(self, claim: Claiming, service: str) -> None:
        self._claim_timers.cancel(service)
        self._context.events.extend(claim.deferred)

    def wait_longer(self, record: Record) -> None:
        context = self._context
        left_s = _claiming(record).gives_up_at - context.now
        self._claim_timers.start(record.request.service, min(context.settings.handover_timeout_s, left_s))

    def defer(self, record: Record, message: Claim | Challenge) -> None:
        """It is queued as an event again when the record settles or goes."""
        claim = _claiming(record)
        if message not in claim.deferred:
            record.claim = claim._replace(deferred=(*claim.deferred, message))

    def settle(self, record: Record, settled: Settled) -> None:
        if type(record.claim) is Claiming:
            self._end_claim(record.claim, record.request.service)
        record.claim = settled

    def called_again(self, record: Record) -> None:
        """The call changes nothing here, but it is later than any that a cut may be hiding."""
        record.called_at = self._context.wall_s
        self.store(record)

    def _on_claim_timer(self, service: str) -> None:
        self._context.post(ClaimTimedOut(service))

    # The placement

    def enter(self, user: Attachment, placement: Placement, timer_s: float | None = None) -> None:
        """A search that is made again keeps its timer unless it is given one, so that it still ends in time."""
        old, new = type(user.placement), type(placement)
        if new not in NEXT[old]:
            raise IllegalTransitionError(f"{user.request} cannot go from {user.placement} to {placement}")
        self._leave(user)
        user.placement = placement
        self._seeking += new is Seeking
        if timer_s is not None:
            self._placement_timers.start(user.request.service, timer_s)
        elif not (old is new is Seeking):
            self._placement_timers.cancel(user.request.service)

    def _leave(self, user: Attachment) -> None:
        if type(user.placement) is Seeking:
            self._seeking -= 1
        elif type(user.placement) is Waiting:
            self._queue.on_wait(Wait(user.request, over=True))

    def take_copy(self, user: Attachment, copy: Copy, cause: Motive, timer_s: float | None) -> None:
        self.enter(user, Hosted(copy.host), timer_s)
        user.generation, user.last_host, user.cause = copy.generation, copy.host, cause

    def take_pin(self, user: Attachment, request: Request) -> None:
        """A move inherits its pin with the handover. What was found for the request without it is of no use."""
        self.enter(user, PAUSED)
        user.request, user.last_host, user.generation = request, "", 0

    def take_over(self, user: Attachment, old_host: str, instance: Instance, cause: Motive) -> None:
        user.last_host, user.instance, user.cause, user.newcomer = user.last_host or old_host, instance, cause, None

    def set_leased(self, user: Attachment) -> None:
        user.leased = True

    def decide(self, user: Attachment) -> None:
        user.undecided = None

    def set_newcomer(self, user: Attachment, newcomer: Newcomer | None) -> None:
        user.newcomer = newcomer

    def set_cause(self, user: Attachment, cause: Motive) -> None:
        user.cause = cause

    def set_instance(self, user: Attachment, instance: Instance) -> None:
        user.instance = instance

    def _on_placement_timer(self, service: str) -> None:
        self._context.post(PlacementTimedOut(service))

    # Telling

    def store(self, record: Record) -> None:
        if self._context.durable:
            self._context.output.writes[UserRow, (record.request.service,)] = record.row()

    def publish(self, user: Attachment) -> Status:
        self.store(user)
        self._context.output.notices.append(status := user.status())
        return status


def _identity(request: Request) -> tuple[int, int]:
    return request.version, request.incarnation


def _slot(request: Request) -> int:
    return (crc32(request.service.encode()) + request.version) % _SLOTS


def _claiming(record: Record) -> Claiming:
    if type(record.claim) is not Claiming:
        raise IllegalTransitionError(f"{record.request} has settled")
    return record.claim
