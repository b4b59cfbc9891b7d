"""What the parts of one datacenter share: the time, the links, the output and the clockwork of waiting."""

import math
from collections import Counter, deque
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import compress
from typing import Any, Generic, TypeVar

from dasdec.model.local_config import LocalConfig, ServiceClass
from dasdec.protocol.admission import Admission
from dasdec.protocol.messages import Crowd, Folder, Message, Offer, Placed, PushUp, Refused, Report, Request, Seek
from dasdec.protocol.output import Output, Timer
from dasdec.protocol.variant import VARIANTS

# Deadlines that fall close together share one sweep.
_SWEEP_INTERVAL_S = 0.02
_SPARE_ENTRIES = 64

# A search does not depend on where the user was, so it need not wait behind what is held.
_OVERTAKING = (Seek, Offer, Crowd)

# What is under way for a datacenter that is no longer beneath has nowhere to go.
_ONLY_DOWNWARD = (Placed, PushUp, Refused, Report)

Key = TypeVar("Key")


class _Routes(dict[str, str]):
    """Work that is under way may name a datacenter that has just been removed. No link leads there."""

    def __missing__(self, name: str) -> str:
        return ""


class Context:
    def __init__(self, local: LocalConfig, admission: Admission, now: float, epoch_s: float, durable: bool) -> None:
        self.name = local.name
        self.level = local.level
        self.parent = local.parent or ""
        self.classes: dict[str, ServiceClass] = {}
        self._configure(local, admission)
        self.routes = local.routes
        self.durable = durable
        self.now = now
        self.epoch_s = epoch_s
        self.output = Output()
        self.events: deque[Any] = deque()
        self.sender = ""  # of the message in hand
        self.linked: set[str] = set()
        self.held: dict[str, list[Message]] = {}  # by neighbour, until the accumulation delay ends
        self.counts: Counter[str] = Counter()
        self.feasibility_until = -math.inf
        self._waits: list[Waits[Any]] = []
        self._deadlines: list[dict[Any, float]] = []  # of each of those; most are empty at any time
        self._sweeps: list[float] = []
        self.next_sweep = math.inf
        self.overslept_s = 0.0  # how late the sweep in hand is, as after a freeze

    def _configure(self, local: LocalConfig, admission: Admission) -> None:
        self.local, self.admission, self.settings = local, admission, local.settings
        self.variant = VARIANTS[local.settings.algorithm]
        self.sfs_delay_s = (local.level + 1) * local.settings.sfs_delay_s
        self.push_down_delay_s = (local.level + 1) * local.settings.push_down_delay_s
        # Work that is under way may name a class that has just been removed, or no longer comes this high. So that
        # keeps its old entry here, though nothing of it is hosted any more. `local.classes` has only the present ones.
        kept = self.classes
        self.classes = kept | {n: c for n, c in local.classes.items() if local.level < len(c.cpu) or n not in kept}
        self.height = {name: len(entry.cpu) for name, entry in self.classes.items()}
        self.besides_cpu = {name: entry.resources for name, entry in self.classes.items() if entry.resources}
        self.with_workload = {name for name, entry in local.classes.items() if entry.workload}
        self.with_state = {name for name, entry in local.classes.items() if entry.state}
        parent_level = local.ancestors.get(self.parent, math.inf)
        self._fit_parent = {name for name, entry in local.classes.items() if parent_level < len(entry.cpu)}

    def reconfigure(self, local: LocalConfig, admission: Admission) -> None:
        self._configure(local, admission)
        self.routes = _Routes(local.routes)

    @property
    def wall_s(self) -> float:
        """This machine's time of day. It outlives a restart, but no other machine need agree with it."""
        return self.now + self.epoch_s

    @property
    def is_top(self) -> bool:
        """Whether the directory ends here, for good or for now."""
        return self.parent not in self.linked

    def application_of(self, service_class: str) -> str | None:
        entry = self.classes.get(service_class)
        return entry.application if entry else None

    def present_name(self, folder: Folder) -> Folder:
        """Its class may have changed its application since it was so named."""
        entry = self.local.classes.get(folder.service_class)
        return folder.under(entry.application) if entry else folder

    def parent_fits(self, service_class: str) -> bool:
        return service_class in self._fit_parent and self.parent in self.linked

    def can_rise(self, request: Request) -> bool:
        """Whether the parent is within the service's latency, and can be reached."""
        return request.service_class in self._fit_parent and self.parent in self.linked

    def unlink(self, neighbour: str) -> None:
        self.linked.remove(neighbour)
        self.output.messages.pop(neighbour, None)  # they belong to the session that has ended
        self.held.pop(neighbour, None)

    def send(self, neighbour: str, message: Message) -> None:
        """A message for a link that is down is dropped: reconciliation makes up for it."""
        if neighbour in self.linked:
            if self.held and neighbour in self.held and type(message) not in _OVERTAKING:
                self.output.messages.setdefault(neighbour, []).extend(self.held.pop(neighbour))
            batch = self.output.messages.get(neighbour)
            if batch is None:
                self.output.messages[neighbour] = [message]
            else:
                batch.append(message)

    def hold(self, neighbour: str, message: Message) -> None:
        if neighbour in self.linked:
            self.held.setdefault(neighbour, []).append(message)

    def send_held(self) -> None:
        for neighbour, batch in self.held.items():
            self.output.messages.setdefault(neighbour, []).extend(batch)
        self.held.clear()

    def send_toward(self, datacenter: str, message: Message) -> None:
        self.send(self.routes.get(datacenter) or self._way_out(message), message)

    def deliver(self, poa: str, message: Message) -> None:
        """To the parts that act for a PoA, there or here."""
        if poa == self.name:
            self.events.append(message)
        else:
            self.send(self.routes.get(poa) or self._way_out(message), message)

    def _way_out(self, message: Message) -> str:
        return "" if type(message) in _ONLY_DOWNWARD else self.parent

    def post(self, event: object) -> None:
        self.events.append(event)

    def set_timer(self, timer: Timer, delay_s: float) -> None:
        self.output.timers.append((self.now + delay_s, timer))

    def waits(self, on_expiry: Callable[[Key], None]) -> "Waits[Key]":
        waits = Waits(self, on_expiry)
        self._waits.append(waits)
        self._deadlines.append(waits.deadlines)
        return waits

    def sweep_by(self, deadline: float) -> None:
        if deadline + _SWEEP_INTERVAL_S < self.next_sweep:
            self.next_sweep = max(deadline, self.now + _SWEEP_INTERVAL_S)
            heappush(self._sweeps, self.next_sweep)
            self.output.timers.append((self.next_sweep, Timer.DEADLINE))

    def sweep(self, after_each: Callable[[], None]) -> None:
        # A real timer may fire a little early, and will not fire again.
        self.overslept_s = self.now - self._sweeps[0]
        due = max(self.now, heappop(self._sweeps))
        self.next_sweep = self._sweeps[0] if self._sweeps else math.inf
        for waits in compress(self._waits, self._deadlines):
            waits.expire(due, after_each)


class Waits(Generic[Key]):
    """Things that are waited for, each with a deadline. A sweep visits only those that are due."""

    __slots__ = ("_context", "_heap", "_on_expiry", "_started", "deadlines")

    def __init__(self, context: Context, on_expiry: Callable[[Key], None]) -> None:
        self.deadlines: dict[Key, float] = {}
        self._context = context
        self._on_expiry = on_expiry
        # Cancelling or restarting a wait leaves its entry here, until that comes to the top or most entries are such.
        self._heap: list[tuple[float, int, Key]] = []
        self._started = 0

    def __contains__(self, key: Key) -> bool:
        return key in self.deadlines

    def __len__(self) -> int:
        return len(self.deadlines)

    def start(self, key: Key, delay_s: float) -> None:
        context, deadlines, heap = self._context, self.deadlines, self._heap
        if len(heap) > 2 * len(deadlines) + _SPARE_ENTRIES:
            heap[:] = {entry[2]: entry for entry in heap if deadlines.get(entry[2]) == entry[0]}.values()
            heapify(heap)
        deadlines[key] = deadline = context.now + delay_s
        self._started += 1
        heappush(heap, (deadline, self._started, key))
        if deadline < context.next_sweep:
            context.sweep_by(deadline)

    def cancel(self, key: Key) -> bool:
        if self.deadlines.pop(key, None) is None:
            return False
        if not self.deadlines:
            self._heap.clear()
        return True

    def expire(self, now: float, after_each: Callable[[], None]) -> None:
        """What is started meanwhile is left for the next sweep."""
        deadlines, heap, due = self.deadlines, self._heap, []
        while heap and (heap[0][0] <= now or deadlines.get(heap[0][2]) != heap[0][0]):
            due.append(heappop(heap))
        for deadline, _, key in due:
            if deadlines.get(key) == deadline:  # an earlier callback may have cancelled or restarted this one
                del deadlines[key]
                self._on_expiry(key)
                after_each()
        if deadlines:
            self._context.sweep_by(heap[0][0])
