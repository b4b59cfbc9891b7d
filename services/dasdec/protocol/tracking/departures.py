"""The old PoA's end of a move: it weighs a claim against its own record, and gives the user up or refuses."""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Claim, ClaimFailed, ClaimProblem, Request, Route, Search, Tombstone
from dasdec.protocol.state.users import User, Users
from dasdec.protocol.tracking.arrivals import Arrivals
from dasdec.protocol.tracking.handover import Handovers
from dasdec.protocol.tracking.precedence import Ruling, rule
from dasdec.protocol.tracking.stays import Stays


class Departures:
    def __init__(self, context: Context, users: Users, handovers: Handovers, stays: Stays, arrivals: Arrivals) -> None:
        self._context = context
        self._users = users
        self._handovers = handovers
        self._stays = stays
        self._arrivals = arrivals

    def on_claim(self, claim: Claim) -> None:
        context = self._context
        present = self._users.record(claim.request.service)
        if present is None:
            self._answer(claim, ClaimProblem.MISSED if claim.route is Route.DIRECTORY else ClaimProblem.UNKNOWN)
            return
        match rule(present, context.wall_s - present.called_at, claim):
            case Ruling.YIELD:
                self._give_up(present, claim)
            case Ruling.DEFER:
                context.counts["claim_queued"] += 1
                present.deferred += (claim,)
            case Ruling.REFUSE:
                self._answer(claim, ClaimProblem.SUPERSEDED)
            case Ruling.INVITE:
                self._answer(claim, ClaimProblem.SUPERSEDED, present.request.version + 1)
            case Ruling.OUTBID:
                context.counts["claim_outbid"] += 1
                self._answer(claim, ClaimProblem.SUPERSEDED)
                self._arrivals.raise_version(present, claim.request.version + 1)

    def _give_up(self, present: User, claim: Claim) -> None:
        new = claim.request
        if present.released and not (new.service_class or claim.released):
            self._answer(claim, ClaimProblem.UNKNOWN)  # that move will fail, so the release must go on barring
        elif present.released or claim.released or new.version == present.request.version:
            self._stays.strike_off(present, "" if claim.released else "a call of the same version has won")
            displaced = present.tombstone(self._context.wall_s) if present.released else None
            self._answer(claim, ClaimProblem.UNKNOWN, displaced=displaced)
        else:
            new = new if claim.placing else inherit(new, present.request)
            self._handovers.rise(self._arrivals.hand_over(present, new, claim.search is Search.BEGUN))

    def _answer(
        self, claim: Claim, problem: ClaimProblem, raise_to: int = 0, displaced: Tombstone | None = None
    ) -> None:
        self._context.deliver(claim.request.poa, ClaimFailed(claim, problem, raise_to, displaced))


def inherit(request: Request, old: Request) -> Request:
    """A move keeps the pin, and the class unless it gives one."""
    if request.service_class and (request.pinned or not old.pinned):
        return request
    return request._replace(
        service_class=request.service_class or old.service_class, pinned=request.pinned or old.pinned
    )
