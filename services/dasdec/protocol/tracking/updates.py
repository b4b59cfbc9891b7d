"""Keeps the directory true, and sees that no id keeps two records.

Each link's entries belong to the child: it alone adds and removes them, in order, so no removal can overtake or outlive
its entry. They end with the link, and are listed afresh when it returns. An id with two ways from here is a fork. A
handover ends its own fork at once. Any other is challenged, and challenged again, until one record has won.
"""

from collections.abc import Iterable

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Challenge, Coverage, Listing, Name, Ping
from dasdec.protocol.state.directory import Directory
from dasdec.protocol.state.users import Users
from dasdec.protocol.tracking.courier import Courier

_LEGACY = Coverage(mixed=True)  # what it holds is found by name, so nothing more will be heard of it
_MAX_PAUSE_DOUBLINGS = 4
_LASTING_CHALLENGES = 3
_NOT_WHOLE = -1.0  # an echo's `whole_s` on its way up


class DirectoryUpdates:
    def __init__(self, context: Context, directory: Directory, users: Users, courier: Courier) -> None:
        self._context = context
        self._directory = directory
        self._users = users
        self._courier = courier
        self._forks = context.waits(self._challenge)
        self._challenges: dict[str, int] = {}  # how many each fork has had since its ways last changed
        self._of_child = {child: Coverage(gap=child) for child in context.local.children}
        self._whole_since = context.now
        self.coverage = next(iter(self._of_child.values()), Coverage())

    @property
    def idle(self) -> bool:
        return not self._forks

    @property
    def gap(self) -> str:
        """For the top of the directory: a datacenter behind which a user may be, unseen. Empty if there is none."""
        context = self._context
        return self.coverage.gap or ("" if context.parent in context.linked else context.parent)

    def add(self, service: str, child: str) -> tuple[str, ...]:
        """Returns the ways that there were. If there were none, the caller must tell the parent."""
        ways = self._directory.add(service, child)
        if ways and child not in ways:
            self._watch(service)
        return ways

    def remove(self, service: str, child: str) -> bool:
        """Says whether that was the last way, which the caller must then tell the parent."""
        last = self._directory.remove(service, child)
        if service in self._forks:
            self._watch(service)
        return last

    def _watch(self, service: str) -> None:
        """The id's ways have changed."""
        if len(self._directory.ways(service)) < 2:
            self._forks.cancel(service)
            self._challenges.pop(service, None)
        elif self._challenges.pop(service, 0) or service not in self._forks:
            self._forks.start(service, self._context.settings.handover_timeout_s)

    def tell_parent(self, present: Iterable[str] = (), gone: Iterable[str] = ()) -> None:
        context = self._context
        if not context.is_top:
            listing = Listing((*map(Name, present),), (*map(Name, gone),))
            if listing.present or listing.gone:
                self._courier.send(context.parent, listing)

    def on_listing(self, listing: Listing) -> None:
        child, new = self._context.sender, []
        for (service,) in listing.present:
            ways = self.add(service, child)
            if not ways:
                new.append(service)
            elif child not in ways:
                self._challenge(service)
        self.tell_parent(new, [service for (service,) in listing.gone if self.remove(service, child)])

    def _challenge(self, service: str) -> None:
        """A fork that lasts may be waiting in a backlog, which claims at a steady pace would keep from clearing."""
        context, earlier = self._context, self._challenges.get(service, 0)
        context.counts["fork_challenged"] += 1
        self._challenges[service] = earlier + 1
        self._forks.start(service, context.settings.handover_timeout_s * 2 ** min(earlier + 1, _MAX_PAUSE_DOUBLINGS))
        context.send(self._directory.ways(service)[-1], Challenge(service))

    def on_challenge(self, challenge: Challenge) -> None:
        if not self._of_child:
            self._context.post(challenge)
        elif ways := self._directory.ways(challenge.service):
            self._context.send(ways[-1], challenge)

    # Links

    def on_link_up(self, neighbour: str) -> None:
        context = self._context
        if neighbour != context.parent:
            self._cover(neighbour, _LEGACY if neighbour in context.legacy else Coverage(gap=neighbour))
        elif not context.is_top:
            self.tell_parent(self._directory if self._of_child else self._users.listed())
            context.send(neighbour, self.coverage)

    def on_link_down(self, neighbour: str) -> None:
        if neighbour != self._context.parent:
            # First, so that no ancestor takes the ids' going for their absence.
            self._cover(neighbour, self._of_child[neighbour]._replace(gap=neighbour))
            self.tell_parent(gone=[s for s in self._directory.beneath(neighbour) if self.remove(s, neighbour)])

    def on_reconfigure(self) -> None:
        """A new child is a gap until it links, and one that has gone is a gap no more."""
        self._of_child = {name: self._of_child.get(name, Coverage(gap=name)) for name in self._context.local.children}
        if self._of_child:
            self._cover(*next(iter(self._of_child.items())))

    def on_coverage(self, coverage: Coverage) -> None:
        self._cover(self._context.sender, coverage)

    def _cover(self, child: str, of_child: Coverage) -> None:
        context = self._context
        self._of_child[child] = of_child
        gaps, mixed = zip(*self._of_child.values(), strict=True)
        coverage = Coverage(next(filter(None, gaps), ""), any(mixed))
        if coverage != self.coverage:
            self.coverage, self._whole_since = coverage, context.now
            if not context.is_top:
                context.send(context.parent, coverage)

    # Echoes

    def sound(self) -> None:
        """Ask the root how the tree stands. If the way there is not open, nothing comes back."""
        self._echo_up(Ping(self._context.name, self._context.now))

    def on_ping(self, echo: Ping) -> None:
        if self._context.sender == self._context.parent:
            self._context.deliver(echo.poa, echo)
        else:
            self._echo_up(echo)

    def _echo_up(self, echo: Ping) -> None:
        """A fork that lasts, as while neighbours disagree on the topology, is like a cut: releases must outlive it."""
        context = self._context
        if any(count >= _LASTING_CHALLENGES for count in self._challenges.values()):
            echo = echo._replace(whole_s=_NOT_WHOLE)
        if not context.is_top:
            self._courier.send(context.parent, echo)
        elif not context.parent or context.parent in context.linked:
            whole_s = 0.0 if self.coverage.gap or echo.whole_s == _NOT_WHOLE else context.now - self._whole_since
            context.deliver(echo.poa, echo._replace(whole_s=whole_s))
