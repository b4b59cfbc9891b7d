"""Carries a claim to the record that it must meet, and begins its search for a host on the way.

The search climbs inside the claim and reserves nothing, since most moves keep their host. It begins where the old host
is seen to be out of reach: at the common ancestor, or at the class's highest level if that comes first.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.directory.batcher import Batcher
from dasdec.protocol.directory.clocks import Clocks
from dasdec.protocol.directory.handover import KEPT_GENERATION
from dasdec.protocol.directory.table import Directory
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.messages import Claim, ClaimFailed, ClaimProblem, Offer, Request, SearchStage, Seek
from dasdec.protocol.placing.gathering import Gathering
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger

RIDING_GENERATION = KEPT_GENERATION + 1


class Claims:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        hints: Hints,
        directory: Directory,
        gathering: Gathering,
        batcher: Batcher,
        updates: DirectoryUpdates,
        clocks: Clocks,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._directory = directory
        self._gathering = gathering
        self._batcher = batcher
        self._updates = updates
        self._clocks = clocks
        self._held: list[Claim] = []  # for a link that may be reconnecting
        self._holding = context.waits(self._on_cut_lasted)

    def on_claim(self, claim: Claim) -> None:
        context = self._context
        sender = context.sender
        if claim.doubt_s:
            claim = self._clocks.translate(claim)
        if sender != context.parent:
            ways = self._updates.add(claim.request.service, sender)
            self.climb(claim, next((way for way in ways if way != sender), "") if ways else "")
        elif not context.routes:
            context.post(claim)
        elif ways := self._directory.ways(claim.request.service):
            self._batcher.send(ways[0], claim)
        else:
            self._fail(claim, ClaimProblem.MISSED)

    def climb(self, claim: Claim, rival: str = "") -> None:
        """`rival` is the child that leads to another record of the id, if there is one."""
        context = self._context
        if claim.search is SearchStage.WANTED:
            claim = self._carry_search(claim, rival)
        if rival:
            self._batcher.send(rival, claim)
        elif context.is_top:
            self._on_nobody(claim)
        elif claim.placing:
            self._batcher.send_behind_search(claim)
        else:
            self._batcher.send(context.parent, claim)

    def _carry_search(self, claim: Claim, rival: str) -> Claim:
        context, request = self._context, claim.request
        if rival and self._keeps_its_host(request):
            return claim._replace(search=SearchStage.NONE, roomy_levels=0)
        if not rival and context.can_rise(request):
            has_room = self._ledger.has_room(request.service_class)
            return claim._replace(roomy_levels=context.level + 1) if has_room else claim
        if claim.roomy_levels:
            self._gathering.on_offer(Offer(request, RIDING_GENERATION, request.poa, claim.roomy_levels - 1))
        else:
            self._gathering.on_seek(Seek(request, RIDING_GENERATION))
        return claim._replace(search=SearchStage.BEGUN, roomy_levels=0)

    def _keeps_its_host(self, request: Request) -> bool:
        """If this is wrong, the search is only made later, or made in vain."""
        if self._ledger.hosts(request.service):
            return True
        level = self._hints.level_of(request.service)
        return level is not None and level < self._context.height[request.service_class]

    # At the top

    def _on_nobody(self, claim: Claim) -> None:
        """A link that has only just gone down may be reconnecting, and a user's state is worth waiting for."""
        context, updates = self._context, self._updates
        if not updates.gap:
            self._fail(claim, ClaimProblem.UNKNOWN)
            return
        left_s = updates.broken_at + context.settings.handover_timeout_s - context.now
        if left_s <= 0 or claim.settled or claim.request.service_class not in context.with_workload:
            self._fail(claim, ClaimProblem.UNREACHABLE)
            return
        context.counts["claim_held"] += 1
        self._held.append(claim)
        if not self._holding:
            self._holding.start(None, left_s)

    def on_coverage_change(self) -> None:
        """The claims start again from their PoAs, since the record may have come back anywhere on their way."""
        if self._held and not (self._context.is_top and self._updates.gap):
            self._holding.cancel(None)
            self._fail_held(ClaimProblem.MISSED)

    def _on_cut_lasted(self, _: None) -> None:
        self._fail_held(ClaimProblem.UNREACHABLE)

    def _fail_held(self, problem: ClaimProblem) -> None:
        held, self._held = self._held, []
        for claim in held:
            self._fail(claim, problem)

    def _fail(self, claim: Claim, problem: ClaimProblem) -> None:
        self._batcher.deliver(claim.request.poa, ClaimFailed(claim, problem))

    def on_claim_failed(self, failed: ClaimFailed) -> None:
        self._batcher.deliver(failed.claim.request.poa, failed)
