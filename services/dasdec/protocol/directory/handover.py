"""Carries a user from its old PoA to its new one, by way of the host, which keeps the service or frees it."""

from dasdec.protocol.context import Context
from dasdec.protocol.directory.batcher import Batcher
from dasdec.protocol.directory.table import Directory
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.messages import Copy, Handover, Request
from dasdec.protocol.running.workloads import Workloads
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger

KEPT_GENERATION = 1


def kept_copy(handover: Handover) -> Copy:
    return Copy(handover.new, handover.kept_by, KEPT_GENERATION)


class Handovers:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        hints: Hints,
        directory: Directory,
        batcher: Batcher,
        updates: DirectoryUpdates,
        workloads: Workloads,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._directory = directory
        self._batcher = batcher
        self._updates = updates
        self._workloads = workloads

    def on_handover(self, handover: Handover) -> None:
        context, new = self._context, handover.new
        if context.sender == context.parent:
            self._descend(handover)
            return
        if not handover.still_listed and context.routes.get(new.poa) != context.sender:
            last = self._updates.remove(new.service, context.sender)
            if new.poa in context.routes:
                if last:  # the claimant has gone too
                    self._updates.tell_parent(gone=[new.service])
            elif not last and self._directory.ways(new.service):
                handover = handover._replace(still_listed=True)
        self.rise(handover)

    def rise(self, handover: Handover) -> None:
        context, ledger = self._context, self._ledger
        old, new, old_host, found, kept_by = handover[:5]
        shared = new.poa in context.routes or new.poa == context.name
        if old in ledger.placed:
            found = True
            if shared and not kept_by and self._can_keep(old, new):
                kept_by = context.name
                self._workloads.rename(old, new)
                if new in ledger.reserved:  # or the copy would have its generation, of which the PoA never hears
                    ledger.free(new)
                ledger.place(new, KEPT_GENERATION)
            ledger.free(old)
            handover = Handover(old, new, old_host, found, kept_by, *handover[5:])
        elif old in ledger.reserved:
            context.counts["handover_during_push_up"] += 1
            ledger.free(old)
        elif old_host == context.name:
            context.counts["handover_missed_host"] += 1
        self._hints.forget(old)
        # A copy that is not where the old PoA thought has been moved up, so the handover goes on looking.
        moved_up = old_host and not found and context.can_rise(old)
        # Its host may be out of the class's reach, if only that host has yet to take a new topology.
        if moved_up or (old_host in context.local.ancestors and context.parent in context.linked) or not shared:
            self._batcher.send(context.parent, handover)
        else:
            self._descend(handover)

    def _can_keep(self, old: Request, new: Request) -> bool:
        ledger = self._ledger
        return new.service_class in ledger.offered and ledger.has_room_instead(new.service_class, old.service_class)

    def _descend(self, handover: Handover) -> None:
        context, new = self._context, handover.new
        if handover.kept_by in context.local.ancestors:
            self._hints.note(kept_copy(handover))
        self._batcher.deliver(new.poa, handover)
