"""What has happened to users, for whoever asks why a service is where it is. It is bounded, and lives in memory.

A PoA keeps the steps of its own attachments, and for each the one that it took over from. So a history is a chain from
PoA to PoA, and a handover carries none of it. No decision reads any of this.
"""

from collections import OrderedDict
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Handover, HistoryStep, Listing, Motive, Request, State, Status
from dasdec.protocol.output import Rehosted

MAX_ATTACHMENTS = 8192  # at a PoA; the one that changed longest ago goes first
MAX_STEPS = 32  # of one attachment
MAX_GONE = 16_384  # ids that have left the directory

_ENDED = (State.RELEASED, State.MOVED)


@dataclass(slots=True)
class _Entry:
    steps: list[tuple[float, Status]]
    gap: str = ""  # why its first steps are missing, if they are
    origin: tuple[Request, str] | None = None  # the attachment before it, and that one's last host
    last_host: str = ""


class History:
    """A datacenter that is not `durable`, as in a simulation, keeps none."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._entries: OrderedDict[tuple[str, int], _Entry] = OrderedDict()  # by id and version
        self._last_ways: OrderedDict[str, str] = OrderedDict()
        self._bound_reached = f"{context.name} keeps only its latest changes"

    def __deepcopy__(self, memo: dict[int, Any]) -> "History":
        """A dry run has no use for the past, and copying it would hold the datacenter up."""
        return History(deepcopy(self._context, memo))

    # Writing

    def restore(self, statuses: Iterable[Status]) -> None:
        """These users came from the store, which has no history."""
        for status in statuses:
            entry = self._open(status.request, f"{self._context.name} has restarted, and kept no history")
            entry.steps.append((self._context.wall_s, status))
            entry.last_host = status.host

    def read_notices(self) -> None:
        """Call it once for each output, just before that is handed over."""
        notices, at = self._context.output.notices, self._context.wall_s
        for status in [notice for notice in notices if type(notice) is Status]:
            self._note(at, status)

    def _note(self, at: float, status: Status) -> None:
        request, state, host = status[:3]
        key = request.service, request.version
        entry = self._entries.get(key)
        if entry is None or (entry.steps and entry.steps[-1][1].state in _ENDED):
            entry = self._open(request, "" if state is State.PENDING else self._bound_reached)
        else:
            self._entries.move_to_end(key)
        steps = entry.steps
        last = steps[-1][1] if steps else None
        if last and last.state is state and (last.host, last.reason, last.data) == (host, status.reason, status.data):
            steps[-1] = steps[-1][0], status
        else:
            steps.append((at, status))
            if len(steps) > MAX_STEPS:
                del steps[0]
                entry.gap, entry.origin = self._bound_reached, None
        if host and host != entry.last_host:
            if entry.last_host:
                self._tell(status, entry.last_host)
            entry.last_host = host

    def on_handover(self, handover: Handover) -> None:
        """At the new PoA. The attachment may have found its host first."""
        if not self._context.durable:
            return
        old, new, old_host = handover[:3]
        entry = self._entries.get((new.service, new.version)) or self._open(new, "")
        entry.origin = old, old_host
        if not entry.last_host:
            entry.last_host = old_host
        elif old_host and old_host != entry.last_host and entry.steps and entry.steps[-1][1].host:
            self._tell(entry.steps[-1][1], old_host)

    def on_listing(self, listing: Listing) -> None:
        """The directory forgets an id that has gone. The way that it led is kept, so that its end can be told."""
        if self._context.durable:
            for (service,) in listing.gone:
                self._last_ways[service] = self._context.sender
                self._last_ways.move_to_end(service)
                if len(self._last_ways) > MAX_GONE:
                    self._last_ways.popitem(last=False)

    def _open(self, request: Request, gap: str) -> _Entry:
        key = request.service, request.version
        self._entries.pop(key, None)
        entry = self._entries[key] = _Entry([], gap)
        if len(self._entries) > MAX_ATTACHMENTS:
            self._entries.popitem(last=False)
        return entry

    def _tell(self, status: Status, old_host: str) -> None:
        if status.cause is Motive.ARRIVAL:  # a place, which has turned out to be a move
            status = status._replace(cause=Motive.HANDOVER)
        self._context.output.notices.append(Rehosted(status, old_host))

    # Reading

    def last_way(self, service: str) -> str:
        return self._last_ways.get(service, "")

    def recall(self, service: str, version: int) -> tuple[tuple[HistoryStep, ...], str]:
        """The steps of that attachment, or with no version of the id's latest, and why any first ones are missing."""
        if not version:
            version = next((known for name, known in reversed(self._entries) if name == service), 0)
        entry = self._entries.get((service, version))
        if entry is None or not entry.steps:
            return (), f"{self._context.name} has no history of it, having restarted or seen many users since"
        steps = [HistoryStep(*step) for step in entry.steps]
        if entry.origin:
            old, old_host = entry.origin
            steps.insert(0, HistoryStep(0.0, Status(old, State.MOVED, old_host, reason=self._context.name)))
        return tuple(steps), entry.gap
