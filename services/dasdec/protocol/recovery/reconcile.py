"""Tells a subtree how high it can reach and, when a link returns, what is held for it."""

from dasdec.protocol.attachment.leases import Leases
from dasdec.protocol.attachment.seeking import HostFinder
from dasdec.protocol.context import Context
from dasdec.protocol.directory.handover import kept_copy
from dasdec.protocol.messages import Copy, CutOff, Handover, Inventory, Message, Placed, PushUp, Release, Sync
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.lifts import Lifts
from dasdec.protocol.placing.push_up import PushUps
from dasdec.protocol.state.aside import missing_for_user
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger


class Reconciler:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        hints: Hints,
        hosting: Hosting,
        lifts: Lifts,
        push_ups: PushUps,
        leases: Leases,
        finder: HostFinder,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._hosting = hosting
        self._lifts = lifts
        self._push_ups = push_ups
        self._leases = leases
        self._finder = finder

    def ask_for_inventory(self) -> None:
        self.on_sync(Sync(self._context.name))

    def on_sync(self, sync: Sync) -> None:
        context = self._context
        if context.parent in context.linked:
            context.send(context.parent, sync)
        else:
            self.on_inventory(Inventory(sync.branch, context.level, ()))

    def on_unknown_branch(self, child: str, sync: Sync) -> None:
        """For a branch that this datacenter does not know, the tree ends beneath it. That much can still reconcile."""
        self._context.send(child, Inventory(sync.branch, self._context.level - 1, ()))

    def report_strays(self, refused: Message) -> None:
        """Or their hosts would refuse to give those PoAs and classes up too, for users that they cannot reach."""
        context = self._context
        for copy in _copies_told_of(refused):
            if missing_for_user(context.local, copy.request):
                context.send(context.parent, Release(copy, stray=True))

    def on_inventory(self, inventory: Inventory) -> None:
        """One pass from the top gathers every host's copies, so a PoA never judges by half of them."""
        context, local = self._context, self._context.local
        branch, reach_level, above = inventory
        self._hints.forget_beneath(branch)
        for copy in above:
            self._hosting.note_copy_above(copy)
        if branch == context.name:
            self._stop_waiting()
        own = [
            Copy(request, context.name, generation)
            for request, generation in self._ledger.placed.items()
            if local.is_within(request.poa, branch)
        ]
        if not local.children:
            self._leases.on_way_open()
            context.post(Inventory(branch, reach_level, (*above, *own)))
        elif branch != context.name:
            context.send_toward(branch, Inventory(branch, reach_level, (*above, *own)))
        else:
            shares: dict[str, list[Copy]] = {child: [] for child in local.children}
            for copy in (*above, *own):
                shares[context.routes[copy.request.poa]].append(copy)
            for child, copies in shares.items():
                context.send(child, Inventory(child, reach_level, tuple(copies)))

    def on_cut_off(self, cut_off: CutOff) -> None:
        context = self._context
        self._hints.forget_above(cut_off.reach_level)
        self._stop_waiting()
        for child in context.local.children:
            context.send(child, cut_off)
        if not context.local.children:
            self._finder.on_reach(cut_off.reach_level)

    def _stop_waiting(self) -> None:
        self._push_ups.stop_waiting()
        self._lifts.stop_waiting()


def _copies_told_of(message: Message) -> tuple[Copy, ...]:
    match message:
        case Inventory():
            return message.copies
        case Placed():
            return (message.copy,)
        case PushUp() if message.host:
            return (Copy(message.request, message.host, message.generation),)
        case Handover() if message.kept_by:
            return (kept_copy(message),)
    return ()
