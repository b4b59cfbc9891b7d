"""Ends a PoA's records with all that hangs on each, and remembers releases for as long as they are needed."""

from collections.abc import Iterator
from itertools import takewhile

from dasdec.protocol.attachment.leases import Leases
from dasdec.protocol.attachment.seeking import HostFinder
from dasdec.protocol.attachment.serving import Serving
from dasdec.protocol.attachment.states import Attachment, PastRelease, Record, Released
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.events import LeaseEnded
from dasdec.protocol.messages import Handover, Motive, Outcome, Ping, Request, State, Status
from dasdec.protocol.requests.pending import PendingCalls

# A release is remembered for this many `requestTimeout`s, which is longer than any call takes to reach its PoA.
RELEASE_MEMORY = 6


class Lifecycle:
    def __init__(
        self,
        context: Context,
        records: Records,
        serving: Serving,
        pending: PendingCalls,
        updates: DirectoryUpdates,
        leases: Leases,
        finder: HostFinder,
    ) -> None:
        self._context = context
        self._records = records
        self._serving = serving
        self._pending = pending
        self._updates = updates
        self._leases = leases
        self._finder = finder
        self._remembering = context.waits(self._on_memory_end)
        self._released_at: dict[str, float] = {}  # oldest first

    # Ending a record

    def overtake(self, record: Record, detail: str) -> None:
        """Another call has won. This record's callers are told, and its lease ends."""
        service = record.request.service
        self._leases.end(service)
        for call in self._pending.awaiting(service):
            if type(record) is Released:
                self._pending.reply(call, Outcome.NOT_RELEASED)
            else:
                self._pending.fail(call, Outcome.OVERTAKEN, detail)

    def remove(self, record: Record, state: State = State.RELEASED, reason: str = "") -> None:
        """Drop the record, and free its copy and its instances. Its id stays in the directory."""
        self._remove(record, state, reason)
        if type(record) is Attachment:
            self._finder.give_up_copy(record)
            self._serving.retire_all(record)

    def hand_over(self, user: Attachment, new: Request, search_begun: bool = False) -> Handover:
        """Drop the record. Its copy and its instance go with the handover."""
        self._remove(user, State.MOVED, new.poa)
        self._serving.hand_over(user)
        host = user.host
        cause = user.cause if host else Motive.UNKNOWN
        return Handover(user.request, new, host, False, "", user.serving, cause, search_begun, False, user.leased)

    def _remove(self, record: Record, state: State, reason: str) -> None:
        service = record.request.service
        self._pending.resume(service)
        self._records.remove(record)
        if type(record) is Released:
            del self._released_at[service]
        else:
            self._context.output.notices.append(Status(record.request, state, reason=reason))

    def strike_off(self, record: Record, reason: str) -> None:
        """The PoA has no record of the id afterwards."""
        self.remove(record, reason=reason)
        self.overtake(record, reason or "a release overtook the call")
        self._updates.tell_parent(gone=[record.request.service])

    def release(self, record: Record, version: int) -> None:
        """What is left bars the versions up to `version`, or with none the record's own."""
        self.remove(record)
        self.overtake(record, "a release overtook the call")
        barred = max(version, record.request.version)
        self.remember(record.request.service, PastRelease(barred, self._context.wall_s, record.chosen, not version))

    def on_lease_end(self, ended: LeaseEnded) -> None:
        self._context.counts["lease_expired"] += 1
        self.strike_off(self._records.attached[ended.service], "its lease ran out")

    # The memory of releases

    @property
    def _memory_s(self) -> float:
        return RELEASE_MEMORY * self._context.settings.request_timeout_s

    def remember(self, service: str, release: PastRelease, *, claiming: bool = False) -> Released:
        record = self._records.remember(service, release, claiming=claiming)
        self.keep_in_memory(service)
        return record

    def keep_in_memory(self, service: str) -> None:
        self._released_at[service] = self._context.now
        if not self._remembering:
            self._remembering.start(None, self._memory_s)
        if len(self._released_at) > self._context.admission.max_released:
            self._context.counts["release_evicted"] += 1
            self._forget([next(iter(self._released_at))])

    def _on_memory_end(self, _: None) -> None:
        if self._released_at:
            self._remembering.start(None, self._memory_s)
            if any(self._remembered_enough()):
                self._updates.ping()

    def on_ping(self, ping: Ping) -> None:
        """A release is kept while any part of the tree is cut off, since an earlier attachment may be there."""
        if ping.whole_s >= self._memory_s / 2:
            self._forget([*self._remembered_enough()])

    def _remembered_enough(self) -> Iterator[str]:
        before = self._context.now - self._memory_s
        return takewhile(lambda service: self._released_at[service] <= before, self._released_at)

    def _forget(self, services: list[str]) -> None:
        for service in services:
            self._context.counts["release_forgotten"] += 1
            self.remove(record := self._records.released[service])
            self.overtake(record, "")
        self._updates.tell_parent(gone=services)
