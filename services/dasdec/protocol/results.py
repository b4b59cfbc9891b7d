"""Carries results between hosts and PoAs: a copy was made, a seek was refused, a copy is not wanted."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dasdec.protocol.messages import Cause, Copy, Placed, Refused, Release, Request

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter


class Results:
    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = datacenter.context
        self._ledger = datacenter.ledger

    def host(self, request: Request, generation: int, cause: Cause) -> Copy:
        """Place a service here, and tell its PoA."""
        copy = self._ledger.place(request, generation)
        self._datacenter.room.end_lift(request, lifted=True)
        self.on_placed(Placed(copy, cause))
        return copy

    def on_placed(self, placed: Placed) -> None:
        copy, context = placed.copy, self._context
        if copy.host != context.name:
            self.note_copy_above(copy)
        if copy.request.poa == context.name:
            self._datacenter.owner.on_copy(copy, placed.cause)
        else:
            context.send_toward(copy.request.poa, placed)

    def note_copy_above(self, copy: Copy) -> None:
        """Word of an ancestor's copy is passing on its way down."""
        datacenter = self._datacenter
        self._ledger.give_way(copy.request, copy.generation)
        datacenter.prices.note(copy)
        if datacenter.room.lifting.deadlines:
            datacenter.room.end_lift(copy.request, lifted=True)

    def on_refused(self, refused: Refused) -> None:
        datacenter, context = self._datacenter, self._context
        request, cause = refused.seek.request, refused.seek.cause
        datacenter.room.end_lift(request, lifted=False)
        if cause is not Cause.REQUEST and request in self._ledger.placed:
            datacenter.eviction.on_refused(request)
            datacenter.prices.withdraw_bid(request)
        elif request.poa != context.name:
            context.send_toward(request.poa, refused)
        elif cause is Cause.REQUEST:
            datacenter.owner.on_refused(refused)

    def on_release(self, release: Release) -> None:
        request, host, generation = copy = release.copy
        context = self._context
        if host != context.name:
            self._datacenter.prices.forget_copy(copy)
            context.send(context.parent, release)
        elif self._ledger.placed.get(request, generation + 1) <= generation:
            self._ledger.free(request)
