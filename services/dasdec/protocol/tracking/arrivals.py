"""The new PoA's end of a move: it claims the id, and settles the stay when it has the answer."""

from dasdec.protocol.context import Context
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
    Search,
    State,
)
from dasdec.protocol.output import Migrated, MoveFailed
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.running.serving import Serving
from dasdec.protocol.state.users import User, Users
from dasdec.protocol.tracking.claims import Claims
from dasdec.protocol.tracking.handover import Handovers, kept_copy
from dasdec.protocol.tracking.legacy import NamedClaims
from dasdec.protocol.tracking.owner import MAX_TIMEOUTS, Owner
from dasdec.protocol.tracking.stays import Stays
from dasdec.protocol.tracking.updates import DirectoryUpdates

_MAX_RAISES = 8  # two stays of much the same age might otherwise outbid each other for ever
_LEAST_AGE_S = 1e-9  # an age of zero marks a claim whose call still waits


class Arrivals:
    def __init__(
        self,
        context: Context,
        users: Users,
        serving: Serving,
        replies: PendingCalls,
        updates: DirectoryUpdates,
        named: NamedClaims,
        claims: Claims,
        handovers: Handovers,
        owner: Owner,
        stays: Stays,
    ) -> None:
        self._context = context
        self._users = users
        self._serving = serving
        self._replies = replies
        self._updates = updates
        self._named = named
        self._claims = claims
        self._handovers = handovers
        self._owner = owner
        self._stays = stays
        self._unsettled = context.waits(self._on_timeout)

    @property
    def idle(self) -> bool:
        return not (self._unsettled or self._named.open)

    @property
    def named_claim_count(self) -> int:
        return len(self._named.open)

    # Beginning a stay

    def arrive(self, user: User) -> None:
        """The PoA has no record of the id."""
        self._begin(user)
        if user.released:
            self._claim(user)
            return
        self._users.publish(user)
        if not user.request.service_class:
            self._named.make(user.request, user.from_poa)
        elif user.wary:
            self._come_again(user)
        elif user.cause is Motive.ARRIVAL:
            self._owner.seek(user)
            self._claim(user)
        elif self._context.variant.search_with_claim:
            self._owner.ride(user)
            self._claim(user, Search.WANTED)
        else:
            self._claim(user)

    def succeed(self, present: User, user: User) -> None:
        """The stay follows one at this same PoA, which has settled. So the id is nowhere else."""
        if present.released:
            self._stays.end(present, State.RELEASED, "")
            user.displaced = present
            self._begin(user)
            self._users.publish(user)
            if user.wary:
                self._come_again(user)
            else:
                self._on_nobody(user, ClaimProblem.UNKNOWN)
            return
        handover = self.hand_over(present, user.request)
        self._begin(user)
        if user.from_poa:
            self._named.make(user.request, user.from_poa)
            user.from_poa = ""
        self._users.publish(user)
        self._handovers.rise(handover)

    def _begin(self, user: User) -> None:
        self._stays.begin(user)
        self.await_answer(user)
        user.wary = bool(user.request.service_class) and self._users.has_just_left(user.request)

    def _come_again(self, user: User) -> None:
        """Word of a copy that has been freed may still be on its way. An answer from the top comes behind that."""
        self._context.counts["stay_came_again"] += 1
        self._claim(user)

    def hand_over(self, user: User, new: Request, search_begun: bool = False) -> Handover:
        self._stays.end(user, State.MOVED, new.poa)
        self._serving.hand_over(user)
        cause = user.cause if user.host else Motive.UNKNOWN
        return Handover(user.request, new, user.host, False, "", user.serving, cause, search_begun)

    def raise_version(self, user: User, version: int) -> None:
        """It stays the same call, and whoever waits for it goes on waiting."""
        self._context.counts["version_raised"] += 1
        successor = user.successor(version)
        user.calls, user.deferred = (), ()
        if user.unsettled or user.released:
            self._unsettled.cancel(user.request.service)
            self._stays.dismiss(user, State.MOVED, user.request.poa)
            self.arrive(successor)
        else:
            self.succeed(user, successor)

    def await_answer(self, user: User) -> None:
        timeout_s = self._context.settings.handover_timeout_s
        user.unsettled, user.settles_by = True, self._context.now + MAX_TIMEOUTS * timeout_s
        self._unsettled.start(user.request.service, timeout_s)

    def _chase(self, user: User, search: Search) -> None:
        """The record that its claim followed has gone. A tree that answers is not cut, so the stay waits on."""
        context = self._context
        self._unsettled.start(
            user.request.service, min(context.settings.handover_timeout_s, user.settles_by - context.now)
        )
        self._claim(user, search)

    def _claim(self, user: User, search: Search = Search.NONE) -> None:
        user.claiming = True
        waited_for = user.unsettled and user.calls
        age_s = 0.0 if waited_for else max(self._context.wall_s - user.called_at, _LEAST_AGE_S)
        placing = user.placing or not user.unsettled
        self._claims.climb(
            Claim(
                user.request,
                search=search,
                chosen=user.can_raise,
                placing=placing,
                released=user.released,
                age_s=age_s,
            )
        )

    def on_challenge(self, challenge: Challenge) -> None:
        user = self._users.record(challenge.service)
        if user and not user.unsettled:
            self._claim(user)

    # The answer

    def on_handover(self, handover: Handover) -> None:
        context, owner = self._context, self._owner
        old, new, old_host, _, kept_by, serving, motive, search_begun, _ = handover
        if self._named.open:
            self._named.settle(new, old.poa)
        user = self._users.record_of(new)
        if user:
            user.claiming = user.newcomer = False
        if not (user and user.unsettled and not user.released):
            context.counts["late_handover"] += 1
            if kept_by:
                owner.on_copy(kept_copy(handover), Cause.REQUEST)
            return
        if not user.listed:
            self._updates.tell_parent(present=[new.service])
            user.displaced = None
        if user.request != new:
            owner.rename(user, new)
            user.wary = self._users.has_just_left(new)
        elif user.riding and not search_begun:
            owner.stop_seeking(user)
        if user.cause is Motive.ARRIVAL and old.poa != context.name:
            user.cause = Motive.HANDOVER
        if user.host and old_host and user.host != old_host:
            context.output.notices.append(Migrated(user.copy, Cause.REQUEST))
        if old_host == context.name or old_host in context.local.ancestors:
            user.refusal = None  # the old copy may have been what was in the way
            if old.service_class != new.service_class and user.cause is Motive.HANDOVER:
                user.cause = Motive.CLASS_CHANGE
        user.serving, user.last_host = serving, user.last_host or old_host
        if kept_by:
            owner.on_copy(kept_copy(handover), Cause.REQUEST, kept=True)
        if user.host and user.host == old_host:
            user.cause = motive
        self._settle(user, old_host)

    def on_claim_failed(self, failed: ClaimFailed) -> None:
        claim, problem, raise_to, displaced = failed
        self._context.counts[f"claim_{problem.name.lower()}"] += 1
        if claim.route:
            self._named.on_answer(failed)
        user = self._users.record_of(claim.request)
        if user is None or user.released != claim.released:
            return
        if displaced:
            user.displaced = user.released_as(displaced, self._context.wall_s)
        if user.unsettled and not _awaits(user, claim):
            return
        if not claim.route:
            user.claiming = False
        if user.unsettled and user.riding and not claim.route and claim.search is not Search.BEGUN:
            self._owner.stop_seeking(user)
        if problem is ClaimProblem.SUPERSEDED:
            self._on_superseded(user, claim, raise_to)
        elif not user.unsettled:
            return  # if it still has a rival, it will be challenged
        elif problem is ClaimProblem.MISSED or (user.wary and displaced):
            self._chase(user, claim.search)
        elif not claim.route:
            user.wary = False
            self._on_nobody(user, problem)
        elif claim.old_poa == user.from_poa:
            user.from_poa = ""
            self._go_without(user, problem, claim.old_poa)

    def _on_superseded(self, user: User, claim: Claim, raise_to: int) -> None:
        if raise_to > user.request.version and user.can_raise and user.raises < _MAX_RAISES:
            self.raise_version(user, raise_to)
        elif user.can_raise and self._context.wall_s - user.called_at < claim.age_s - _LEAST_AGE_S:
            self._claim(user)  # it has been called for again since, so the ruling is out of date
        else:
            self._void(user, "a call of a version at least as high has won")

    def _on_nobody(self, user: User, problem: ClaimProblem) -> None:
        if user.from_poa:
            self._named.make(user.request, user.from_poa)
        else:
            self._go_without(user, problem)

    def _on_timeout(self, service: str) -> None:
        user = self._users.record(service)
        if user is None or not user.unsettled:
            return  # a release that was forgotten for want of room
        self._context.counts["handover_timed_out"] += 1
        if not user.listed:
            user.timeouts += 1
            if user.timeouts < MAX_TIMEOUTS:
                self.await_answer(user)
                return
        elif user.from_poa and (service, user.request.version) not in self._named.open:
            self._named.make(user.request, user.from_poa, at_once=False)
        if user.riding:
            self._owner.stop_seeking(user)
        self._go_without(user, ClaimProblem.UNREACHABLE, user.from_poa)

    def _go_without(self, user: User, problem: ClaimProblem, old_poa: str = "") -> None:
        """No handover is coming. The user is placed anew, if its class is known."""
        calls, unreachable = user.calls, problem is ClaimProblem.UNREACHABLE
        if user.released or not user.listed:
            user.calls = ()
            for call in calls:
                if unreachable:
                    self._replies.fail(
                        call, Outcome.UNREACHABLE, "a datacenter that may have the user cannot be reached"
                    )
                else:
                    self._replies.reply(call, Outcome.NOT_RELEASED if user.released else Outcome.NOT_FOUND)
        if user.listed:
            if not unreachable and user.cause is Motive.HANDOVER:
                user.cause = Motive.ARRIVAL
            self._settle(user, "")
        else:
            self._named.settle(user.request, old_poa)
            self._void(user, "the PoA that it was to leave did not give it up")

    def _void(self, user: User, reason: str) -> None:
        if user.asked_at is not None:
            self._context.output.notices.append(MoveFailed(user.request))
        self._unsettled.cancel(user.request.service)
        self._stays.strike_off(user, reason)
        if user.displaced and not user.listed:
            self._stays.begin(user.displaced)
            self._updates.tell_parent(present=[user.request.service])

    def _settle(self, user: User, old_host: str) -> None:
        self._unsettled.cancel(user.request.service)
        self._context.events.extend(user.deferred)
        if user.wary:
            # The top has not answered. Only now is this worth its price: a generation so high is never traded.
            user.generation = self._users.spent_generation(user.request)
        user.unsettled, user.wary, user.from_poa, user.deferred = False, False, "", ()
        if not user.released:
            self._owner.proceed(user, old_host)


def _awaits(user: User, claim: Claim) -> bool:
    """Whether the claim is this unsettled stay's own, and not that of one with the same version that has left.

    A stay claims by name only once the directory has answered, and its claims have no age while its call waits.
    """
    if claim.route:
        return not user.claiming
    return user.claiming and not (claim.age_s and user.calls)
