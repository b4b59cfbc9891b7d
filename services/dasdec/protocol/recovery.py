"""Tells a subtree how high it can reach and, when a link returns, what is held for it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dasdec.protocol.messages import Copy, CutOff, Inventory, Sync

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter


class Recovery:
    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = datacenter.context

    def on_sync(self, sync: Sync) -> None:
        context = self._context
        if context.parent in context.linked:
            context.send(context.parent, sync)
        else:
            self.on_inventory(Inventory(sync.branch, context.level, ()))

    def on_inventory(self, inventory: Inventory) -> None:
        """One pass from the top gathers every host's copies, so a PoA never judges by half of them."""
        datacenter, context, site = self._datacenter, self._context, self._context.site
        branch, reach_level, above = inventory
        datacenter.prices.forget_beneath(branch)
        for copy in above:
            datacenter.results.note_copy_above(copy)
        if branch == context.name:
            self._stop_waiting()
        own = [
            Copy(request, context.name, generation)
            for request, generation in datacenter.ledger.placed.items()
            if site.is_within(request.poa, branch)
        ]
        if not site.children:
            datacenter.owner.on_inventory([*above, *own], reach_level)
        elif branch != context.name:
            context.send_toward(branch, Inventory(branch, reach_level, (*above, *own)))
        else:
            shares: dict[str, list[Copy]] = {child: [] for child in site.children}
            for copy in (*above, *own):
                shares[context.routes[copy.request.poa]].append(copy)
            for child, copies in shares.items():
                context.send(child, Inventory(child, reach_level, tuple(copies)))

    def on_cut_off(self, cut_off: CutOff) -> None:
        context = self._context
        self._datacenter.prices.forget_above(cut_off.reach_level)
        self._stop_waiting()
        for child in context.site.children:
            context.send(child, cut_off)
        if not context.site.children:
            self._datacenter.owner.on_reach(cut_off.reach_level)

    def _stop_waiting(self) -> None:
        self._datacenter.seeker.stop_waiting()
        self._datacenter.room.stop_waiting()
