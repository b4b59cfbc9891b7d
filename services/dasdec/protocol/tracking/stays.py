"""Begins and ends a PoA's records, and all that hangs on each."""

from collections.abc import Iterator
from itertools import islice, takewhile

from dasdec.protocol.admission import Admission
from dasdec.protocol.context import Context
from dasdec.protocol.events import LeaseEnded
from dasdec.protocol.messages import Outcome, Ping, State, Status, Tombstone
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.running.serving import Serving
from dasdec.protocol.state.users import User, Users
from dasdec.protocol.tracking.leases import Leases
from dasdec.protocol.tracking.owner import Owner
from dasdec.protocol.tracking.updates import DirectoryUpdates

# A release is remembered for this many `requestTimeout`s, which is longer than any call can be under way.
RELEASE_MEMORY = 6


class Stays:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        users: Users,
        serving: Serving,
        replies: PendingCalls,
        updates: DirectoryUpdates,
        leases: Leases,
        owner: Owner,
    ) -> None:
        self._context = context
        self._max_released = admission.max_users
        self._users = users
        self._serving = serving
        self._replies = replies
        self._updates = updates
        self._leases = leases
        self._owner = owner
        self._memory_s = RELEASE_MEMORY * context.settings.request_timeout_s
        self._remembering = context.waits(self._on_memory_end)
        self._released_at: dict[str, float] = {}

    def begin(self, user: User) -> None:
        service = user.request.service
        self._users.add(user)
        if not user.released:
            self._leases.restart(service)
            return
        self._released_at[service] = self._context.now
        self._users.store(user)
        if not self._remembering:
            self._remembering.start(None, self._memory_s)
        if len(self._released_at) > self._max_released:
            self._forget([*islice(self._released_at, 1)])

    def end(self, user: User, state: State, reason: str) -> None:
        """Drop the record. Its copy and its place in the directory are the caller's business."""
        context, service = self._context, user.request.service
        self._users.remove(user)
        context.events.extend(user.deferred)
        if user.released:
            del self._released_at[service]
            for call in user.calls:
                self._replies.reply(call, Outcome.NOT_RELEASED)
            return
        self._owner.stop_seeking(user)
        self._leases.cancel(service)
        context.output.notices.append(Status(user.request, state, reason=reason))
        overtaker = f"a move to {reason}" if state is State.MOVED else "a release"
        for call in user.calls:
            detail = reason if state is State.RELEASED and reason else f"{overtaker} overtook the call"
            self._replies.fail(call, Outcome.OVERTAKEN, detail)

    def dismiss(self, user: User, state: State, reason: str) -> None:
        """Drop the record, and free all that it has."""
        self.end(user, state, reason)
        self._owner.give_up_copy(user)
        self._serving.retire_all(user)

    def strike_off(self, user: User, reason: str) -> None:
        """Likewise, and the PoA has no record of the id afterwards."""
        self.dismiss(user, State.RELEASED, reason)
        if user.listed:
            self._updates.tell_parent(gone=[user.request.service])

    def release(self, user: User, version: int, called_at: float) -> None:
        """What is left bars the versions up to `version`, or with none the stay's own."""
        self.dismiss(user, State.RELEASED, "")
        tombstone = Tombstone(max(version, user.request.version), chosen=user.chosen, lenient=not version)
        self.begin(user.released_as(tombstone, called_at))

    def on_lease_end(self, ended: LeaseEnded) -> None:
        self._context.counts["lease_expired"] += 1
        self.strike_off(self._users.attached[ended.service], "its lease ran out")

    def _on_memory_end(self, _: None) -> None:
        if self._released_at:
            self._remembering.start(None, self._memory_s)
            if any(self._remembered_enough()):
                self._updates.sound()

    def on_ping(self, echo: Ping) -> None:
        """A release is kept while any part of the tree is cut off, since an earlier stay may be there."""
        if echo.whole_s >= self._memory_s / 2:
            self._forget([*self._remembered_enough()])

    def _remembered_enough(self) -> Iterator[str]:
        before = self._context.now - self._memory_s
        return takewhile(lambda service: self._released_at[service] <= before, self._released_at)

    def _forget(self, services: list[str]) -> None:
        for service in services:
            self._context.counts["release_forgotten"] += 1
            self.end(self._users.released[service], State.RELEASED, "")
        self._updates.tell_parent(gone=services)
