"""The new PoA's end of a move: it claims the id, and settles the record when it has the answer."""

from typing import NamedTuple

from dasdec.protocol.attachment.lifecycle import Lifecycle
from dasdec.protocol.attachment.seeking import HostFinder
from dasdec.protocol.attachment.states import (
    Attachment,
    Claiming,
    Newcomer,
    PastRelease,
    Record,
    Released,
    Settled,
    Undecided,
)
from dasdec.protocol.attachment.transitions import SETTLED, UNANSWERED, Records
from dasdec.protocol.context import Context
from dasdec.protocol.directory.claims import Claims
from dasdec.protocol.directory.clocks import LEAST_DOUBT_S
from dasdec.protocol.directory.handover import Handovers, kept_copy
from dasdec.protocol.events import ClaimTimedOut
from dasdec.protocol.messages import (
    Cause,
    Challenge,
    Claim,
    ClaimFailed,
    ClaimProblem,
    Handover,
    Motive,
    Outcome,
    Request,
    SearchStage,
    State,
)
from dasdec.protocol.output import Migrated, MoveFailed
from dasdec.protocol.requests.pending import PendingCalls


class Arrival(NamedTuple):
    """What an attachment is made from."""

    request: Request
    called_at: float
    cause: Motive
    undecided: Undecided | None
    newcomer: Newcomer | None
    chosen: bool
    placing: bool
    leased: bool


class Arrivals:
    def __init__(
        self,
        context: Context,
        records: Records,
        pending: PendingCalls,
        claims: Claims,
        handovers: Handovers,
        finder: HostFinder,
        lifecycle: Lifecycle,
    ) -> None:
        self._context = context
        self._records = records
        self._pending = pending
        self._claims = claims
        self._handovers = handovers
        self._finder = finder
        self._lifecycle = lifecycle

    # Beginning a record

    def arrive(self, arrival: Arrival) -> None:
        """The PoA has no record of the id."""
        user = self._attach(arrival)
        if user.cause is Motive.ARRIVAL:
            self._finder.seek(user)
            self._claim(user)
        elif self._context.variant.search_with_claim:
            self._finder.ride(user)
            self._claim(user, SearchStage.WANTED)
        else:
            self._claim(user)

    def succeed(self, present: Record, arrival: Arrival) -> Attachment:
        """The attachment follows a record at this same PoA, which has settled. So the id is nowhere else."""
        if isinstance(present, Released):
            self._lifecycle.remove(present)
            user = self._attach(arrival._replace(newcomer=Newcomer(present.release)))
            self._go_without(user, SETTLED, found_nobody=True)
            return user
        handover = self._lifecycle.hand_over(present, arrival.request)
        user = self._attach(arrival)
        self._handovers.rise(handover._replace(new=user.request))
        return user

    def bar(self, service: str, release: PastRelease) -> None:
        """A release has found no record, and claims the id in case the call that it was meant to follow is ahead."""
        self._claim(self._lifecycle.remember(service, release, claiming=True))

    def _attach(self, arrival: Arrival) -> Attachment:
        user = self._records.attach(*arrival[:5], chosen=arrival.chosen, placing=arrival.placing, leased=arrival.leased)
        self._records.publish(user)
        return user

    def raise_version(self, record: Record, version: int, *, claim_again: bool = False) -> None:
        """It stays the same call, and whoever waits for it goes on waiting."""
        self._context.counts["version_raised"] += 1
        claim, service = record.claim, record.request.service
        if isinstance(record, Released):
            self._lifecycle.remove(record)
            self.bar(service, record.release._replace(version=version))
            return
        request, placing = record.request._replace(version=version), not isinstance(claim, Claiming) or claim.placing
        arrival = Arrival(
            request,
            record.called_at,
            record.cause,
            record.undecided,
            record.newcomer,
            record.chosen,
            placing,
            record.leased,
        )
        if isinstance(claim, Claiming):
            self._lifecycle.remove(record, State.MOVED, request.poa)
            self.arrive(arrival)
            return
        successor = self.succeed(record, arrival)
        if claim_again:
            self._records.defer(successor, Challenge(service))

    # Claiming

    def _claim(self, record: Record, search: SearchStage = SearchStage.NONE, tries: int = 0) -> None:
        state, chosen = record.claim, record.can_raise
        settled = not isinstance(state, Claiming)
        placing = not isinstance(state, Claiming) or state.placing
        if settled:
            self._records.settle(record, UNANSWERED)
        claim = Claim(record.request, search, 0, chosen, placing, type(record) is Released, settled)
        if chosen or settled:
            offset_s = -self._context.epoch_s
            claim = claim._replace(called_at=record.called_at, offset_s=offset_s, doubt_s=LEAST_DOUBT_S, tries=tries)
        self._claims.climb(claim)

    def on_challenge(self, challenge: Challenge) -> None:
        """A claim that is under way may have passed the fork before it was one, so the challenge waits for it."""
        if record := self._records.get(challenge.service):
            if type(record.claim) is Claiming:
                self._records.defer(record, challenge)
            else:
                self._claim(record)

    # The answer

    def on_handover(self, handover: Handover) -> None:
        context, records, finder = self._context, self._records, self._finder
        old, new, old_host, _, kept_by, serving, motive, search_begun = handover[:8]
        user = records.of(new)
        if not (type(user) is Attachment and type(user.claim) is Claiming):
            self._on_late_handover(handover)
            return
        if user.request != new:
            finder.give_up_copy(user)
            records.take_pin(user, new)
        elif not search_begun:
            finder.stop_riding(user)
        cause, host = user.cause, user.host
        if cause is Motive.ARRIVAL and old.poa != context.name:
            cause = Motive.HANDOVER
        if host and old_host and host != old_host:
            context.output.notices.append(Migrated(user.copy, Cause.REQUEST))
        if old_host == context.name or old_host in context.local.ancestors:
            finder.forget_refusal(user)  # the old copy may have been what was in the way
            if old.service_class != new.service_class and cause is Motive.HANDOVER:
                cause = Motive.CLASS_CHANGE
        if serving and context.application_of(old.service_class) not in (
            None,
            context.application_of(new.service_class),
        ):
            serving = None  # one application's instance neither serves another's requests nor gives it its state
        records.take_over(user, old_host, user.instance._replace(serving=serving) if serving else user.instance, cause)
        if kept_by:
            finder.on_copy(kept_copy(handover), Cause.REQUEST, kept=True)
        if old_host and user.host == old_host:
            records.set_cause(user, motive)
        self._settle(user, SETTLED, old_host)

    def _on_late_handover(self, handover: Handover) -> None:
        """The attachment has gone, or has gone on without it."""
        self._context.counts["late_handover"] += 1
        if handover.kept_by:
            self._finder.on_copy(kept_copy(handover), Cause.REQUEST)
        if type(user := self._records.of(handover.new)) is Attachment:
            self._records.settle(user, SETTLED)
            self._records.set_newcomer(user, None)
            if handover.found:
                self._finder.try_again(user)  # its own old copy may have been what was in the way

    def on_claim_failed(self, failed: ClaimFailed) -> None:
        context, (claim, problem, raise_to, displaced) = self._context, failed
        context.counts[f"claim_{problem.name.lower()}"] += 1
        if (record := self._records.of(claim.request)) is None:
            return
        claiming = type(record.claim) is Claiming
        if problem is ClaimProblem.DEFERRED:
            if claiming:
                self._records.wait_longer(record)
            return
        if displaced and type(record) is Attachment and record.newcomer:
            version, age_s, chosen, lenient = displaced
            released_at = min(context.wall_s - age_s, record.called_at)
            self._records.set_newcomer(record, Newcomer(PastRelease(version, released_at, chosen, lenient)))
        if not claiming:
            self._records.settle(record, SETTLED)
        elif type(record) is Attachment and claim.search is not SearchStage.BEGUN:
            self._finder.stop_riding(record)
        if problem is ClaimProblem.SUPERSEDED:
            self._on_superseded(record, claim, raise_to)
        elif problem is ClaimProblem.UNTIMED or problem is ClaimProblem.MISSED:
            if claiming:
                self._records.wait_longer(record)  # a tree that answers is not cut
            self._claim(record, claim.search, claim.tries + (problem is ClaimProblem.UNTIMED))
        elif claiming:
            self._go_without(record, SETTLED, found_nobody=problem is ClaimProblem.UNKNOWN)

    def _on_superseded(self, record: Record, claim: Claim, raise_to: int) -> None:
        if record.can_raise and raise_to > record.request.version:
            self.raise_version(record, raise_to, claim_again=True)
        elif record.can_raise and record.called_at > claim.called_at:
            self._claim(record)  # it has been called for again since, so the ruling is out of date
        else:
            if type(record) is Attachment and record.undecided:
                self._context.output.notices.append(MoveFailed(record.request))
            self._lifecycle.strike_off(record, "a call of a version at least as high has won")

    def on_timeout(self, timeout: ClaimTimedOut) -> None:
        record = self._records.get(timeout.service)
        assert record
        self._context.counts["handover_timed_out"] += 1
        if type(record) is Attachment:
            self._finder.stop_riding(record)
        self._go_without(record, UNANSWERED, found_nobody=False)

    def _go_without(self, record: Record, settled: Settled, *, found_nobody: bool) -> None:
        """No handover is coming, so a user is placed anew."""
        if type(record) is Attachment:
            if found_nobody and record.cause is Motive.HANDOVER:
                self._records.set_cause(record, Motive.ARRIVAL)
        else:
            for call in self._pending.awaiting(record.request.service):
                if found_nobody:
                    self._pending.reply(call, Outcome.NOT_RELEASED)
                else:
                    detail = "a datacenter that may have the user cannot be reached"
                    self._pending.fail(call, Outcome.UNREACHABLE, detail)
        self._settle(record, settled, "")

    def _settle(self, record: Record, settled: Settled, old_host: str) -> None:
        self._pending.resume(record.request.service)
        self._records.settle(record, settled)
        if type(record) is Attachment:
            self._finder.proceed(record, old_host)
