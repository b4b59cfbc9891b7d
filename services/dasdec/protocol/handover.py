"""Carries a user from one PoA to another: the claim there, and the handover back by way of the host."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dasdec.protocol.messages import Claim, ClaimFailed, ClaimProblem, Copy, Handover, Request

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter

KEPT_GENERATION = 1


class Handovers:
    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = datacenter.context
        self._ledger = datacenter.ledger

    def on_claim(self, claim: Claim) -> None:
        context = self._context
        if claim.old_poa == context.name:
            self._datacenter.arrivals.on_claim(claim)
            return
        neighbour = context.routes.get(claim.old_poa, context.parent)
        if neighbour in context.linked:
            context.send(neighbour, claim)
        else:
            # The root has no way to a PoA that has been removed from the tree.
            self.on_claim_failed(ClaimFailed(claim, ClaimProblem.UNREACHABLE if neighbour else ClaimProblem.UNKNOWN))

    def on_claim_failed(self, failed: ClaimFailed) -> None:
        poa = failed.claim.request.poa
        if poa == self._context.name:
            self._datacenter.arrivals.on_claim_failed(failed)
        else:
            self._context.send_toward(poa, failed)

    def rise(self, handover: Handover) -> None:
        context, ledger = self._context, self._ledger
        old, new, old_host, found, kept_by, serving = handover
        shared = new.poa in context.routes or new.poa == context.name
        if old in ledger.placed:
            found = True
            if shared and not kept_by and self._can_keep(old, new):
                kept_by = context.name
                self._datacenter.workloads.rename(old, new)
                ledger.place(new, KEPT_GENERATION)
            ledger.free(old)
            handover = Handover(old, new, old_host, found, kept_by, serving)
        elif old in ledger.reserved:
            context.counts["handover_during_push_up"] += 1
            ledger.free(old)
        elif old_host == context.name:
            context.counts["handover_missed_host"] += 1
        self._datacenter.prices.forget(old)
        # A copy that is not where the old PoA thought has been moved up, so the handover goes on looking.
        copy_above = old_host and (not found or old_host in context.site.ancestors) and context.can_rise(old)
        if copy_above or not shared:
            context.send(context.parent, handover)
        else:
            self.descend(handover)

    def _can_keep(self, old: Request, new: Request) -> bool:
        ledger = self._ledger
        if new.service_class not in ledger.cpu:
            return False
        growth_cpu = ledger.cpu[new.service_class] - ledger.cpu[old.service_class]
        return growth_cpu <= 0 or (growth_cpu <= ledger.available_cpu and not ledger.draining)

    def descend(self, handover: Handover) -> None:
        context, new = self._context, handover.new
        if handover.kept_by in context.site.ancestors:
            self._datacenter.prices.note(Copy(new, handover.kept_by, KEPT_GENERATION))
        if new.poa == context.name:
            self._datacenter.arrivals.on_handover(handover)
        else:
            context.send_toward(new.poa, handover)
