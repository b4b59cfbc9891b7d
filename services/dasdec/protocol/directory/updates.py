"""Keeps the directory true, and sees that no id keeps two records.

Each link's entries belong to the child: it alone adds and removes them, in order, so no removal can overtake or outlive
its entry. They end with the link, and are listed afresh when it returns.

An id with two ways from here is a *fork*. A handover ends its own fork at once. Any other is challenged, and challenged
again, until one record has won. A claim settles only the lowest fork on its way. So when a fork ends that was
challenged, or that a challenge has passed, word of that goes up, and the next fork above is challenged at once. The
timer is left with what a broken link has lost.
"""

from collections.abc import Callable, Iterable

from dasdec.protocol.context import Context, Waits
from dasdec.protocol.directory.batcher import Batcher
from dasdec.protocol.directory.table import Directory
from dasdec.protocol.messages import Challenge, Coverage, Listing, Name, Ping

_MAX_PAUSE_DOUBLINGS = 4
_LASTING_CHALLENGES = 3
_NOT_WHOLE = -1.0  # a ping's `whole_s` on its way up


class DirectoryUpdates:
    def __init__(
        self, context: Context, directory: Directory, batcher: Batcher, own_ids: Callable[[], Iterable[str]]
    ) -> None:
        """`own_ids` gives those of which a PoA has a record."""
        self._context = context
        self._directory = directory
        self._batcher = batcher
        self._own_ids = own_ids
        self._forks = context.waits(self._challenge)
        self._challenges: dict[str, int] = {}  # how many each fork has had since its ways last changed
        self._passed: Waits[str] = context.waits(lambda _: None)  # ids for which a challenge has lately gone down
        self._of_child = {child: Coverage(gap=child) for child in context.local.children}
        self._coverage = next(iter(self._of_child.values()), Coverage())
        self._whole_since = context.now
        self.broken_at = context.now  # when a link was last known to go down, above or beneath

    @property
    def idle(self) -> bool:
        return not self._forks

    @property
    def gap(self) -> str:
        """For the top of the directory: a datacenter behind which a user may be, unseen. Empty if there is none."""
        context = self._context
        return self._coverage.gap or ("" if context.parent in context.linked else context.parent)

    def add(self, service: str, child: str) -> tuple[str, ...]:
        """Returns the ways that there were. If there were none, the caller must tell the parent."""
        ways = self._directory.add(service, child)
        if ways and child not in ways and service not in self._forks:
            self._forks.start(service, self._context.settings.handover_timeout_s)
        return ways

    def remove(self, service: str, child: str) -> bool:
        """Says whether that was the last way, which the caller must then tell the parent."""
        ways = self._directory.ways(service)
        last = self._directory.remove(service, child)
        if len(ways) > 1 and child in ways:
            challenged = self._challenges.pop(service, 0)
            if len(ways) == 2:
                self._forks.cancel(service)
                if self._passed.cancel(service) or challenged:
                    self.tell_parent(unforked=[service])
            elif challenged:
                self._forks.start(service, 0)  # behind the handover in hand, which its winner must hear first
        return last

    def tell_parent(self, present: Iterable[str] = (), gone: Iterable[str] = (), unforked: Iterable[str] = ()) -> None:
        context = self._context
        if not context.is_top:
            listing = Listing((*map(Name, present),), (*map(Name, gone),), (*map(Name, unforked),))
            if any(listing):
                self._batcher.send(context.parent, listing)

    def on_listing(self, listing: Listing) -> None:
        child, new, unforked = self._context.sender, [], []
        for (service,) in listing.present:
            ways = self.add(service, child)
            if not ways:
                new.append(service)
            elif child not in ways:
                self._challenge_anew(service)
        for (service,) in listing.unforked:
            if service in self._forks:
                self._challenge_anew(service)
            else:
                unforked.append(service)
        self.tell_parent(new, [service for (service,) in listing.gone if self.remove(service, child)], unforked)

    def _challenge_anew(self, service: str) -> None:
        self._challenges.pop(service, None)
        self._challenge(service)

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
            self._passed.start(challenge.service, self._context.settings.handover_timeout_s)
            self._context.send(ways[-1], challenge)

    # Links

    def on_link_up(self, neighbour: str) -> None:
        if neighbour == self._context.parent:
            self.tell_parent(self._directory if self._of_child else self._own_ids())
            self._context.send(neighbour, self._coverage)

    def on_link_down(self, neighbour: str) -> None:
        self.broken_at = self._context.now
        if neighbour != self._context.parent:
            # Report the broken link before removing its ids, or an ancestor would answer NOT_FOUND for users who are
            # only unreachable.
            self._cover(neighbour, Coverage(gap=neighbour))
            self.tell_parent(gone=[s for s in self._directory.beneath(neighbour) if self.remove(s, neighbour)])

    def take_config(self) -> None:
        """A new child is a gap until it links, and one that has gone is a gap no more."""
        self._of_child = {name: self._of_child.get(name, Coverage(gap=name)) for name in self._context.local.children}
        if self._of_child:
            self._cover(*next(iter(self._of_child.items())))

    def on_coverage(self, coverage: Coverage) -> None:
        if coverage.gap:
            self.broken_at = self._context.now
        self._cover(self._context.sender, coverage)

    def _cover(self, child: str, of_child: Coverage) -> None:
        context = self._context
        self._of_child[child] = of_child
        coverage = next((each for each in self._of_child.values() if each.gap), Coverage())
        if coverage != self._coverage:
            self._coverage, self._whole_since = coverage, context.now
            context.send(context.parent, coverage)

    # Pings

    def ping(self) -> None:
        """Ask the root how the tree stands. If the way there is not open, nothing comes back."""
        self._ping_up(Ping(self._context.name, self._context.now))

    def on_ping(self, ping: Ping) -> None:
        if self._context.sender == self._context.parent:
            self._context.deliver(ping.poa, ping)
        else:
            self._ping_up(ping)

    def _ping_up(self, ping: Ping) -> None:
        """A fork that lasts, as while neighbours disagree on the topology, is like a cut: releases must outlive it."""
        context = self._context
        if any(count >= _LASTING_CHALLENGES for count in self._challenges.values()):
            ping = ping._replace(whole_s=_NOT_WHOLE)
        if not context.is_top:
            self._batcher.send(context.parent, ping)
        elif not context.parent:
            whole_s = 0.0 if self._coverage.gap or ping.whole_s == _NOT_WHOLE else context.now - self._whole_since
            context.deliver(ping.poa, ping._replace(whole_s=whole_s))
