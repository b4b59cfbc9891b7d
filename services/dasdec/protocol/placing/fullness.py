"""Makes a "no" cheap: a child that is full says so, and is not searched again until it reports a change.

A datacenter is *full* for a kind of request, which is a PoA and a class, if it has no room for one, and its children
are full for that kind and for the kind of each service that it holds. Then no push-down can help. A lift still might,
so the word "full" comes with the *height* of the tallest class that stands in the way.

All this is done only for a search that asks to `watch`, so a tree that refuses nothing pays nothing.
"""

from collections.abc import Collection

from dasdec.protocol.context import Context
from dasdec.protocol.events import Invalidated
from dasdec.protocol.messages import Entry, Invalidate, PushDown, PushDownReply, Request
from dasdec.protocol.state.ledger import Ledger

Kind = tuple[str, str]

_NOT_FULL = 0


def _kind(request: Request) -> Kind:
    return request.poa, request.service_class


class Fullness:
    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context = context
        self._ledger = ledger
        self._full_beneath: dict[Kind, int] = {}  # the height that the child on the way to each has given
        self._told_parent: dict[Kind, int] = {}  # the parent watches each, and may rely on this height
        self._lifting_children: dict[str, None] = {}  # they watch for room above them

    @property
    def watched(self) -> bool:
        return bool(self._told_parent or self._lifting_children)

    # The side that searches

    def on_reply(self, asked: PushDown, reply: PushDownReply) -> None:
        if reply.full_height:
            left = {entry.request for entry in asked.entries} - {entry.request for entry in reply.taken}
            self._full_beneath.update((_kind(request), reply.full_height) for request in left)

    def worth_asking(self, entries: tuple[Entry, ...], lift_level: float) -> tuple[Entry, ...]:
        """Those for which the child may have room, or something in the way that could be lifted to that level."""
        if not (full := self._full_beneath):
            return entries
        return tuple([e for e in entries if not _NOT_FULL < full.get(_kind(e.request), _NOT_FULL) <= lift_level])

    def on_invalidate(self, invalidate: Invalidate) -> None:
        if self._context.sender == self._context.parent:
            self._pass_on()
        else:
            self.on_change_beneath(invalidate.branch)

    def on_link_change(self, neighbour: str) -> None:
        self._lifting_children.pop(neighbour, None)
        if neighbour == self._context.parent:
            self._told_parent.clear()
            self._pass_on()
        else:
            self.on_change_beneath(neighbour)

    def on_change_beneath(self, branch: str) -> None:
        self._forget(self._full_beneath, branch)
        if self._told_parent:
            # A service that could now move down into the branch would leave room here, for any PoA.
            local = self._context.local
            self._report(local.name if any(local.is_within(poa, branch) for poa, _ in self._ledger.kinds) else branch)
        self._pass_on()

    def _pass_on(self) -> None:
        self._wake_children()
        self._context.post(Invalidated())

    # The side that is watched

    def watch_for_parent(self, requests: Collection[Request]) -> int:
        """A search has left these without a place. Returns the height to tell the parent, if it is full for them."""
        kinds = dict.fromkeys(map(_kind, requests))
        height = _NOT_FULL
        if self._context.variant.remember_full:
            own_height = self._own_height()
            heights = [self._height(kind, own_height) for kind in kinds]
            height = max(heights) if all(heights) else _NOT_FULL
        for kind in kinds:
            self._told_parent[kind] = height or self._told_parent.get(kind, _NOT_FULL)
        return height

    def watch_for_child(self, child: str) -> None:
        self._lifting_children[child] = None

    def on_ledger_change(self) -> None:
        self._wake_children()
        own_height = self._own_height()
        if not all(_NOT_FULL < self._height(kind, own_height) <= told for kind, told in self._told_parent.items()):
            self._report(self._context.name)

    def _height(self, kind: Kind, own_height: int) -> int:
        ledger, (_, service_class) = self._ledger, kind
        beneath = _NOT_FULL if self._has_vacancy() else self._height_beneath(kind)
        if not (beneath and ledger.could_host(service_class)):
            return beneath
        has_room = ledger.has_room(service_class, even_if_held=True)
        return _NOT_FULL if has_room or not own_height else max(beneath, own_height)

    def _own_height(self) -> int:
        """Of the services here and whatever keeps them from moving down, unless one may be able to."""
        ledger, height_of = self._ledger, self._context.height
        beneath = [self._height_beneath(kind) for kind in ledger.kinds]
        if ledger.reserved or not all(beneath):
            return _NOT_FULL
        return max((*beneath, *(height_of[name] for _, name in ledger.kinds)), default=1)

    def _has_vacancy(self) -> bool:
        """Whether a service that stands in the way beneath might be lifted to here, as it does without something."""
        return any(self._ledger.has_room(name, even_if_held=True) for name in self._ledger.frugal)

    def _height_beneath(self, kind: Kind) -> int:
        return self._full_beneath.get(kind, _NOT_FULL) if self._context.routes else 1

    def _report(self, branch: str) -> None:
        if self._forget(self._told_parent, branch):
            self._context.counts["invalidated_parent"] += 1
            self._context.send(self._context.parent, Invalidate(branch))

    def _wake_children(self) -> None:
        for child in self._lifting_children:
            self._context.counts["invalidated_child"] += 1
            self._context.send(child, Invalidate())
        self._lifting_children.clear()

    def _forget(self, heights: dict[Kind, int], branch: str) -> bool:
        stale = [kind for kind in heights if self._context.local.is_within(kind[0], branch)]
        for kind in stale:
            del heights[kind]
        return bool(stale)
