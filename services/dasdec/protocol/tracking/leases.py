"""Ends the stays of users who have fallen silent, but never of one whose renewals could not get through.

A lease that runs out is only overdue. If its renewals come by way of other datacenters, an echo must first return
promptly from the root. Then there is a short grace, for renewals that were held up behind whatever has just cleared.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.events import LeaseEnded
from dasdec.protocol.messages import Door, Ping
from dasdec.protocol.state.users import User, Users
from dasdec.protocol.tracking.updates import DirectoryUpdates


class Leases:
    def __init__(self, context: Context, users: Users, updates: DirectoryUpdates) -> None:
        self._context = context
        self._users = users
        self._updates = updates
        self._lease_s = context.settings.lease_s
        self._grace_s = min(self._lease_s / 10, context.settings.handover_timeout_s)
        self._running = context.waits(self._on_run_out)
        self._in_grace = context.waits(self._on_grace_end)
        self._overdue: dict[str, float] = {}  # since when
        self._sounded_at = -1.0

    def renew(self, user: User, door: Door) -> None:
        user.door, user.renewed = max(door, user.door) if user.renewed else door, True
        self.restart(user.request.service)

    def restart(self, service: str) -> None:
        if self._lease_s:
            self.cancel(service)
            self._running.start(service, self._lease_s)

    def cancel(self, service: str) -> None:
        if self._lease_s:
            self._running.cancel(service)
            self._in_grace.cancel(service)
            self._overdue.pop(service, None)

    def on_way_open(self) -> None:
        """A link above has come back, so what could not get through has a whole lease to do so."""
        for service, user in self._users.attached.items() if self._lease_s else ():
            if user.door is not Door.HERE:
                self.restart(service)

    def _on_run_out(self, service: str) -> None:
        context = self._context
        self._running.start(service, self._lease_s)
        if context.overslept_s > self._lease_s / 3:
            context.counts["lease_spared"] += 1  # it was this datacenter that did not hear
        elif self._users.attached[service].door is Door.HERE:
            self._in_grace.start(service, self._grace_s)
        else:
            context.counts["lease_spared"] += service in self._overdue
            self._overdue[service] = context.now
            if self._sounded_at != context.now:
                self._sounded_at = context.now
                self._updates.sound()

    def on_ping(self, echo: Ping) -> None:
        if self._context.now - echo.sent_at > self._lease_s / 2:
            return
        for service, since in list(self._overdue.items()):
            if since > echo.sent_at:
                continue
            del self._overdue[service]
            if self._users.attached[service].door is not Door.ASIDE or echo.whole_s >= self._lease_s:
                self._in_grace.start(service, self._grace_s)
            else:  # its lease began when the tree was last made whole
                self._running.start(service, self._lease_s - max(echo.whole_s, 0.0))

    def _on_grace_end(self, service: str) -> None:
        user = self._users.attached[service]
        if not user.unsettled and (user.waiting or not user.calls):  # renewals take their turn behind a call
            self._context.post(LeaseEnded(service))
