"""Decides whether a running datacenter may take another seat, and looks after its users and links when it does.

Neighbours change at different moments, and meanwhile each refuses the messages that its own seat cannot explain. A link
that has lost a message is no longer sound, so it is ended when the disagreement may be over, and the next session
reconciles. The end that refused knows that it did. The end that was refused does not, so it ends the link whenever it
gives up something that it may have spoken of.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from dasdec.model.local_config import LocalConfig
from dasdec.protocol.context import Context
from dasdec.protocol.events import Stray
from dasdec.protocol.messages import Request, Sync
from dasdec.protocol.output import HostedRow
from dasdec.protocol.state.aside import Aside, missing_for_copy, missing_for_user
from dasdec.protocol.state.directory import Directory
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.state.users import Users

_MAX_NAMED = 3


def needs_reload(old: LocalConfig, new: LocalConfig) -> bool:
    """Only its own room, and what lies beneath it, can change in place.

    Every decision under way rests on the classes, the settings and the levels. For those, the driver makes a new
    `Datacenter` from the stored rows, as it does after a crash.
    """
    room = replace(new, capacity=old.capacity, resources=old.resources, draining=old.draining)
    same_but_for_those = replace(room, children=old.children, parents=old.parents, poas=old.poas) == old
    return not same_but_for_those or bool(old.children) != bool(new.children)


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


class Reseating:
    def __init__(
        self, context: Context, ledger: Ledger, hints: Hints, directory: Directory, users: Users, aside: Aside
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._hints = hints
        self._directory = directory
        self._users = users
        self._aside = aside
        self.misheard: set[str] = set()  # neighbours of whose present session a message has been refused
        self._unreached: set[Request] = set()  # hosted here, for a PoA or a class that is unknown beneath

    def on_unreached(self, request: Request) -> None:
        if request in self._ledger.placed:
            self._unreached.add(request)

    def on_sync(self, sync: Sync) -> None:
        """The inventory that follows will show which are still out of reach."""
        if self._unreached:
            local = self._context.local
            self._unreached = {request for request in self._unreached if not local.is_within(request.poa, sync.branch)}

    def objection(self, local: LocalConfig) -> str:
        """Why that seat would strand users, with their number, or nothing."""
        return describe_stranding(self._stranded(local))

    def _stranded(self, local: LocalConfig) -> Iterator[tuple[str, str]]:
        """Only users who can be reached count. The others cannot be moved either, so their copies are set aside."""
        context, directory = self._context, self._directory
        for service, user in self._users.attached.items():
            request, host = user.request, user.host
            yield service, missing_for_copy(local, request, host) if host else missing_for_user(local, request)
        held = [(request, context.name) for request in self._ledger.placed if request not in self._unreached]
        for request, host in (*held, *(copy[:2] for copy in self._hints.copies())):
            if context.routes.get(request.poa) in directory.ways(request.service):
                yield request.service, missing_for_copy(local, request, host)
        for child in context.local.children:
            # The directory does not tell a user from a release that is still remembered.
            if child not in local.routes and context.local.beneath_link[child].isdisjoint(local.poas):
                loss = f"{child} (whose lately released users still count)"
                yield from ((service, loss) for service in directory.beneath(child))

    def links_to_end(self, local: LocalConfig) -> list[str]:
        context, old = self._context, self._context.local
        lost = [name for name, parent in old.parents.items() if local.parents.get(name) != parent]
        lost += [poa for poa in old.poas if poa not in local.poa_set]
        ending = self.misheard | {old.routes[name] for name in lost} | ({context.parent} if lost else set())
        # Its PoA must hear of a copy that comes back.
        for row in self._aside.rows.values():
            if not missing_for_copy(local, row.request, local.name):
                ending.add(local.routes[row.request.poa])
        return sorted(ending & context.linked)

    def sort_copies(self) -> None:
        """The seat has changed."""
        for request in [request for request in self._ledger.placed if request.poa not in self._context.local.poa_set]:
            self.on_stray(Stray(request))
        for request, generation in self._aside.take_explained():
            self._context.counts["copy_came_back"] += 1
            self._ledger.place(request, generation)

    def on_stray(self, stray: Stray) -> None:
        request = stray.request
        if request in self._ledger.placed:
            self._context.counts["set_aside"] += 1
            row = HostedRow(request, self._ledger.placed[request])
            self._ledger.free(request)
            self._context.output.writes[HostedRow, request] = row
            self._aside.keep(row)
