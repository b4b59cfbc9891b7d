"""Ends the attachments of users who have fallen silent, but never of one whose renewals could not get through.

A lease that runs out is only overdue. If its renewals come by way of other datacenters, a ping must first return
promptly from the root. Then there is a short grace, for renewals that were held up behind whatever has just cleared.
"""

from dasdec.protocol.attachment.states import Attachment, Claiming, Waiting
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.events import LeaseEnded
from dasdec.protocol.messages import Handover, Origin, Ping
from dasdec.protocol.requests.pending import PendingCalls


class Leases:
    def __init__(self, context: Context, records: Records, pending: PendingCalls, updates: DirectoryUpdates) -> None:
        self._context = context
        self._records = records
        self._pending = pending
        self._updates = updates
        self._lease_s = context.settings.gateway_lease_s  # of those who have one
        self._running = context.waits(self._on_run_out)
        self._in_grace = context.waits(self._on_grace_end)
        self._origins: dict[str, Origin] = {}  # the farthest at which each user's renewals are thought to come in
        self._unrenewed: set[str] = set()  # for these, that is a guess
        self._overdue: dict[str, float] = {}  # since when
        self._pinged_at = -1.0

    def take_config(self) -> None:
        """If their length has changed, every lease begins anew."""
        old_s, self._lease_s = self._lease_s, self._context.settings.gateway_lease_s
        for service, user in self._records.attached.items():
            if not (user.leased or self._context.settings.lease_s):
                self.end(service)
            elif service not in self._origins:
                self.begin(service, Origin.ASIDE, leased=user.leased)
            elif self._lease_s != old_s:
                self.restart(service)

    def on_handover(self, handover: Handover) -> None:
        user = self._records.of(handover.new)
        if handover.leased and type(user) is Attachment and not user.leased:
            self._records.set_leased(user)
            self._records.store(user)
            if user.request.service not in self._origins:
                self.begin(user.request.service, Origin.ASIDE, leased=True)

    def begin(self, service: str, origin: Origin, *, leased: bool) -> None:
        """Without the setting `lease`, only a user who is `leased` has one."""
        if leased or self._context.settings.lease_s:
            self._origins[service] = max(origin, Origin.ABOVE)
            self._unrenewed.add(service)
            self.restart(service)

    def renew(self, service: str, origin: Origin) -> None:
        if service in self._origins:
            self._origins[service] = origin if service in self._unrenewed else max(origin, self._origins[service])
            self._unrenewed.discard(service)
            self.restart(service)

    def restart(self, service: str) -> None:
        if service in self._origins:
            self._in_grace.cancel(service)
            self._overdue.pop(service, None)
            self._running.start(service, self._lease_s)

    def end(self, service: str) -> None:
        if self._origins.pop(service, None) is not None:
            self._unrenewed.discard(service)
            self._running.cancel(service)
            self._in_grace.cancel(service)
            self._overdue.pop(service, None)

    def on_way_open(self) -> None:
        """A link above has come back, so what could not get through has a whole lease to do so."""
        for service, origin in self._origins.items():
            if origin is not Origin.HERE:
                self.restart(service)

    def _on_run_out(self, service: str) -> None:
        context = self._context
        self._running.start(service, self._lease_s)
        if context.overslept_s > self._lease_s / 3:
            context.counts["lease_spared"] += 1  # it was this datacenter that did not hear
        elif self._origins[service] is Origin.HERE:
            self._begin_grace(service)
        else:
            context.counts["lease_spared"] += service in self._overdue
            self._overdue[service] = context.now
            if self._pinged_at != context.now:
                self._pinged_at = context.now
                self._updates.ping()

    def on_ping(self, ping: Ping) -> None:
        if self._context.now - ping.sent_at > self._lease_s / 2:
            return
        for service, since in list(self._overdue.items()):
            if since > ping.sent_at:
                continue
            del self._overdue[service]
            if self._origins[service] is not Origin.ASIDE or ping.whole_s >= self._lease_s:
                self._begin_grace(service)
            else:  # its lease began when the tree was last made whole
                self._running.start(service, self._lease_s - max(ping.whole_s, 0.0))

    def _begin_grace(self, service: str) -> None:
        self._in_grace.start(service, min(self._lease_s / 10, self._context.settings.handover_timeout_s))

    def _on_grace_end(self, service: str) -> None:
        user = self._records.attached[service]
        # Renewals take their turn behind a call, unless that waits for room.
        held_up = type(user.placement) is not Waiting and self._pending.awaiting(service)
        if not (held_up or type(user.claim) is Claiming):
            self._context.post(LeaseEnded(service))
