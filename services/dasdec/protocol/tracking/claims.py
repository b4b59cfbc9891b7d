"""Carries a claim to the record that it must meet, and begins its search for a host on the way.

The search climbs inside the claim and reserves nothing, since most moves keep their host. It begins where the old host
is seen to be out of reach: at the common ancestor, or at the class's highest level if that comes first.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Claim, ClaimFailed, ClaimProblem, Offer, Request, Search, Seek
from dasdec.protocol.placing.gathering import Gathering
from dasdec.protocol.state.directory import Directory
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.tracking.courier import Courier
from dasdec.protocol.tracking.handover import KEPT_GENERATION
from dasdec.protocol.tracking.legacy import NamedClaims
from dasdec.protocol.tracking.updates import DirectoryUpdates

RIDING_GENERATION = KEPT_GENERATION + 1


class Claims:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        hints: Hints,
        directory: Directory,
        gathering: Gathering,
        courier: Courier,
        updates: DirectoryUpdates,
        named: NamedClaims,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._directory = directory
        self._gathering = gathering
        self._courier = courier
        self._updates = updates
        self._named = named

    def on_claim(self, claim: Claim) -> None:
        context = self._context
        sender = context.sender
        if claim.route or sender in context.legacy:
            self._named.on_claim(claim)
        elif sender != context.parent:
            ways = self._updates.add(claim.request.service, sender)
            self.climb(claim, next((way for way in ways if way != sender), "") if ways else "")
        elif not context.routes:
            context.post(claim)
        elif ways := self._directory.ways(claim.request.service):
            self._courier.send(ways[0], claim)
        else:
            self._fail(claim, ClaimProblem.MISSED)

    def climb(self, claim: Claim, rival: str = "") -> None:
        """`rival` is the child that leads to another record of the id, if there is one."""
        context = self._context
        if claim.search is Search.WANTED:
            claim = self._carry_search(claim, rival)
        if rival:
            self._courier.send(rival, claim)
        elif context.is_top:
            self._fail(claim, ClaimProblem.UNREACHABLE if self._updates.gap else ClaimProblem.UNKNOWN)
        elif claim.placing:
            self._courier.send_behind_search(claim)
        else:
            self._courier.send(context.parent, claim)

    def _carry_search(self, claim: Claim, rival: str) -> Claim:
        context, request = self._context, claim.request
        may_rise = context.can_rise(request)
        # Beyond a legacy parent there is no telling whether the host stays, so the search waits for the handover.
        if self._keeps_its_host(request) if rival else may_rise and context.is_top:
            return claim._replace(search=Search.NONE, roomy_levels=0)
        if may_rise and not rival:
            has_room = self._ledger.has_room(request.service_class)
            return claim._replace(roomy_levels=context.level + 1) if has_room else claim
        if claim.roomy_levels:
            self._gathering.on_offer(Offer(request, RIDING_GENERATION, request.poa, claim.roomy_levels - 1))
        else:
            self._gathering.on_seek(Seek(request, RIDING_GENERATION))
        return claim._replace(search=Search.BEGUN, roomy_levels=0)

    def _keeps_its_host(self, request: Request) -> bool:
        """If this is wrong, the search is only made later, or made in vain."""
        if self._ledger.hosts(request.service):
            return True
        level = self._hints.level_of(request.service)
        return level is not None and level < self._context.height[request.service_class]

    def _fail(self, claim: Claim, problem: ClaimProblem) -> None:
        self._courier.deliver(claim.request.poa, ClaimFailed(claim, problem))

    def on_claim_failed(self, failed: ClaimFailed) -> None:
        if self._context.sender in self._context.legacy:
            failed = self._named.as_foreign(failed)
        self._courier.deliver(failed.claim.request.poa, failed)
