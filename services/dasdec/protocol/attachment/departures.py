"""The old PoA's end of a move: it weighs a claim against its own record, and gives the user up or refuses."""

from dasdec.protocol.attachment.arrivals import Arrivals
from dasdec.protocol.attachment.lifecycle import Lifecycle
from dasdec.protocol.attachment.precedence import Ruling, rule
from dasdec.protocol.attachment.states import Attachment, Record, Released
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.directory.handover import Handovers
from dasdec.protocol.messages import Claim, ClaimFailed, ClaimProblem, SearchStage, Tombstone


class Departures:
    def __init__(
        self, context: Context, records: Records, handovers: Handovers, lifecycle: Lifecycle, arrivals: Arrivals
    ) -> None:
        self._context = context
        self._records = records
        self._handovers = handovers
        self._lifecycle = lifecycle
        self._arrivals = arrivals

    def on_claim(self, claim: Claim) -> None:
        context = self._context
        present = self._records.get(claim.request.service)
        if present is None:
            self._answer(claim, ClaimProblem.MISSED)
            return
        match rule(present, claim, context):
            case Ruling.YIELD:
                self._yield(present, claim)
            case Ruling.DEFER:
                context.counts["claim_queued"] += 1
                self._records.defer(present, claim)
                if not claim.settled:  # or its PoA would take the silence for a cut
                    self._answer(claim, ClaimProblem.DEFERRED)
            case Ruling.RETRY:
                self._answer(claim, ClaimProblem.UNTIMED)
            case Ruling.REFUSE:
                self._answer(claim, ClaimProblem.SUPERSEDED)
            case Ruling.INVITE:
                self._answer(claim, ClaimProblem.SUPERSEDED, present.request.version + 1)
            case Ruling.OUTBID:
                context.counts["claim_outbid"] += 1
                self._answer(claim, ClaimProblem.SUPERSEDED)
                self._arrivals.raise_version(present, claim.request.version + 1)

    def _yield(self, present: Record, claim: Claim) -> None:
        new = claim.request
        if type(present) is Attachment and not claim.released and new.version != present.request.version:
            if present.request.pinned and not claim.placing:  # a move keeps the pin
                new = new._replace(pinned=True)
            handover = self._lifecycle.hand_over(present, new, claim.search is SearchStage.BEGUN)
            self._lifecycle.overtake(present, f"a move to {new.poa} overtook the call")
            self._handovers.rise(handover)
            return
        self._lifecycle.strike_off(present, "" if claim.released else "a call of the same version has won")
        displaced = None
        if type(present) is Released:
            age_s = self._context.wall_s - present.called_at
            displaced = Tombstone(present.request.version, max(age_s, 0.0), present.chosen, present.lenient)
        self._answer(claim, ClaimProblem.UNKNOWN, displaced=displaced)

    def _answer(
        self, claim: Claim, problem: ClaimProblem, raise_to: int = 0, displaced: Tombstone | None = None
    ) -> None:
        self._context.deliver(claim.request.poa, ClaimFailed(claim, problem, raise_to, displaced))
