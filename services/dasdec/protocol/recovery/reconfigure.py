"""Decides whether a running datacenter may take another configuration, and looks after its rows and links when it does.

Neighbours change at different moments, and meanwhile each drops the messages that its own configuration cannot explain.
It tells the sender so. A link that has lost a message is unsound: whichever end changes next ends it, since the
disagreement may then be over, and the next session reconciles. A link that has lost nothing is never disturbed.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from dasdec.model.local_config import LocalConfig, remade_classes
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.directory.table import Directory
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.events import Stray
from dasdec.protocol.messages import Dropped, Message, Request, Sync, Wait
from dasdec.protocol.output import HostedRow
from dasdec.protocol.placing.waiting import WaitQueue
from dasdec.protocol.recovery.reconcile import Reconciler
from dasdec.protocol.recovery.restore import Restorer
from dasdec.protocol.state.aside import Aside, missing_for_copy, missing_for_user
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.state.waiters import Waiters

_MAX_NAMED = 3


def describe_stranding(losses_by_user: Iterable[tuple[str, str]]) -> str:
    """Each id comes with what it would lose, if anything. With no loss, there is nothing to say."""
    by_loss: defaultdict[str, set[str]] = defaultdict(set)
    for service, loss in losses_by_user:
        if loss:
            by_loss[loss].add(service)
    if not by_loss:
        return ""
    count, losses = len(set().union(*by_loss.values())), sorted(by_loss)
    named = ", ".join(losses[:_MAX_NAMED]) + (" and more" if len(losses) > _MAX_NAMED else "")
    return (
        f"it would strand {count:,} user{'s' * (count != 1)} by taking away {named}; "
        "move or release them first, or drain a host that they would lose"
    )


class Reconfigurer:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        hints: Hints,
        waiters: Waiters,
        aside: Aside,
        waiting: WaitQueue,
        directory: Directory,
        updates: DirectoryUpdates,
        records: Records,
        reconciler: Reconciler,
        restorer: Restorer,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._waiters = waiters
        self._aside = aside
        self._waiting = waiting
        self._directory = directory
        self._updates = updates
        self._records = records
        self._reconciler = reconciler
        self._restorer = restorer
        self._unsound: set[str] = set()  # neighbours whose present session has lost a message
        self._outlived: set[str] = set()  # those whose present session began under an earlier configuration
        self._refusing = False  # a configuration that those beneath may have taken
        self._unreached: set[Request] = set()  # hosted here, for a PoA or a class that is unknown beneath

    def on_unreached(self, request: Request) -> None:
        if request in self._ledger.placed:
            self._unreached.add(request)

    def on_refusal(self) -> None:
        if not self._refusing:
            self._refusing = True
            self._reconciler.ask_for_inventory()

    def on_sync(self, sync: Sync) -> None:
        """The inventory that follows will show which are still out of reach.

        While it refuses a change, the branch may have PoAs that it does not know of there. Their copies would never be
        listed, and one that nobody wants would hold the change up for ever. So it reconciles the child's whole subtree.
        """
        if self._refusing:
            sync = Sync(self._context.sender)
        if self._unreached:
            local = self._context.local
            self._unreached = {request for request in self._unreached if not local.is_within(request.poa, sync.branch)}
        self._reconciler.on_sync(sync)

    def needs_reload(self, new: LocalConfig) -> bool:
        old = self._context.local
        moves = (old.level, old.parent, bool(old.children)) != (new.level, new.parent, bool(new.children))
        return moves or self._restorer.would_rename(new)

    def objection(self, local: LocalConfig) -> str:
        """Why that configuration would strand users, with their number, or nothing."""
        return describe_stranding(self._stranded(local))

    def _stranded(self, local: LocalConfig) -> Iterator[tuple[str, str]]:
        """Only users who can be reached count. The others cannot be moved either, so their copies are set aside."""
        context, directory = self._context, self._directory
        remade = remade_classes(context.local.classes, local.classes)
        for service, user in self._records.attached.items():
            request, host = user.request, user.host
            yield service, missing_for_copy(local, request, host) if host else missing_for_user(local, request)
            yield service, remade.get(request.service_class, "")
        held = [(request, context.name) for request in self._ledger.placed if request not in self._unreached]
        for request, host in (*held, *(copy[:2] for copy in self._hints.copies())):
            if context.routes.get(request.poa) in directory.ways(request.service):
                yield request.service, missing_for_copy(local, request, host)
                yield request.service, remade.get(request.service_class, "")
        for child in context.local.children:
            # The directory does not tell a user from a release that is still remembered.
            if child not in local.routes and context.local.beneath_link[child].isdisjoint(local.poas):
                loss = f"{child} (whose lately released users still count)"
                yield from ((service, loss) for service in directory.beneath(child))

    # Links

    def on_invalid_message(self, neighbour: str, message: Message) -> None:
        if neighbour not in self._unsound:
            self._unsound.add(neighbour)
            self._context.send(neighbour, Dropped(type(message).__name__))

    def on_dropped(self, neighbour: str) -> bool:
        """Says whether to end the link now, because this datacenter may have changed since it sent that message."""
        self._unsound.add(neighbour)
        return neighbour in self._outlived

    def on_link_down(self, neighbour: str) -> None:
        self._unsound.discard(neighbour)
        self._outlived.discard(neighbour)

    def links_to_end(self, local: LocalConfig) -> list[str]:
        context = self._context
        return sorted((self._unsound | set(context.local.children).difference(local.children)) & context.linked)

    # The change itself

    def prepare(self, local: LocalConfig) -> None:
        """A waiter leaves this queue, and those above, if its way here is about to end or change.

        The child does not know that, so its link is as unsound as if it had lost the waiter's message.
        """
        routes = self._context.routes
        for request in [*self._waiters.by_request]:
            child = routes.get(request.poa)
            if missing_for_copy(local, request, local.name) or local.routes.get(request.poa) != child:
                self._waiting.on_wait(Wait(request, over=True))
                if child:
                    self._unsound.add(child)

    def finish(self, old: LocalConfig) -> None:
        """Every part has taken the new configuration."""
        context, local = self._context, self._context.local
        self._restorer.take_config()
        self._outlived, self._refusing = set(context.linked), False
        strays = [
            request for request in (*self._ledger.placed, *self._ledger.reserved) if not self._ledger.explains(request)
        ]
        for request in strays:
            self.on_stray(Stray(request))
        back = self._aside.take_explained()
        for row in back:
            context.counts["copy_came_back"] += 1
            if isinstance(row, HostedRow):
                self._ledger.place(*row)
            else:
                self._restorer.restore_user(row)
                self._updates.tell_parent(present=[row.request.service])
        if old.classes != local.classes:
            self._waiting.on_link_up(context.parent)  # a waiter's class may now go higher
        if strays or back or _concerns_poas(old, local):
            self._reconciler.ask_for_inventory()

    def on_stray(self, stray: Stray) -> None:
        request = stray.request
        if request in self._ledger.reserved:
            self._ledger.free(request)
        elif request in self._ledger.placed:
            self._context.counts["set_aside"] += 1
            row = HostedRow(request, self._ledger.placed[request])
            self._ledger.free(request)
            self._context.output.writes[HostedRow, request] = row
            self._aside.keep(row)


def _concerns_poas(old: LocalConfig, new: LocalConfig) -> bool:
    """Whether PoAs must ask again for what it has declined so far, or it must learn anew where users are hosted."""
    pairs = [(old.classes[name], entry) for name, entry in new.classes.items() if name in old.classes]
    asks_again = any(len(b.cpu) != len(a.cpu) or (b.workload and not a.workload) for a, b in pairs)
    return asks_again or (old.ancestors, old.settings.algorithm) != (new.ancestors, new.settings.algorithm)
