"""What the parts of one datacenter share: the time, the links, the output and the clockwork of waiting."""

import heapq
import math
from collections import Counter
from collections.abc import Callable
from itertools import compress
from typing import Any, Generic, TypeVar

from dasdec.model.site import Site
from dasdec.protocol.messages import Message, Request
from dasdec.protocol.output import Output, Timer
from dasdec.protocol.variant import VARIANTS

# Deadlines that fall close together share one sweep.
_SWEEP_INTERVAL_S = 0.02

Key = TypeVar("Key")


class Context:
    def __init__(self, site: Site, now: float, durable: bool) -> None:
        self.site = site
        self.name = site.name
        self.level = site.level
        self.parent = site.parent or ""
        self.routes = site.routes
        self.settings = site.settings
        self.variant = VARIANTS[site.settings.algorithm]
        self.durable = durable
        self.now = now
        self.output = Output()
        self.linked: set[str] = set()
        self.counts: Counter[str] = Counter()
        self.feasibility_until = -math.inf
        parent_level = site.ancestors.get(self.parent, math.inf)
        self._fit_parent = {name for name, entry in site.classes.items() if parent_level < len(entry.cpu)}
        self._waits: list[Waits[Any]] = []
        self._deadlines: list[dict[Any, float]] = []  # of each of those; most are empty at any time
        self._sweeps: list[float] = []
        self.next_sweep = math.inf

    def can_rise(self, request: Request) -> bool:
        """Whether the parent is within the service's latency, and can be reached."""
        return request.service_class in self._fit_parent and self.parent in self.linked

    def send(self, neighbour: str, message: Message) -> None:
        """A message for a link that is down is dropped: reconciliation makes up for it."""
        if neighbour in self.linked:
            batch = self.output.messages.get(neighbour)
            if batch is None:
                self.output.messages[neighbour] = [message]
            else:
                batch.append(message)

    def send_toward(self, datacenter: str, message: Message) -> None:
        self.send(self.routes.get(datacenter, self.parent), message)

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
            heapq.heappush(self._sweeps, self.next_sweep)
            self.output.timers.append((self.next_sweep, Timer.DEADLINE))

    def sweep(self) -> None:
        # A real timer may fire a little early, and will not fire again.
        due = max(self.now, heapq.heappop(self._sweeps))
        self.next_sweep = self._sweeps[0] if self._sweeps else math.inf
        for waits in compress(self._waits, self._deadlines):
            waits.expire(due)


class Waits(Generic[Key]):
    """Things that are waited for, each with a deadline. Cancelling one leaves nothing behind."""

    __slots__ = ("_context", "_on_expiry", "deadlines")

    def __init__(self, context: Context, on_expiry: Callable[[Key], None]) -> None:
        self.deadlines: dict[Key, float] = {}
        self._context = context
        self._on_expiry = on_expiry

    def __contains__(self, key: Key) -> bool:
        return key in self.deadlines

    def __len__(self) -> int:
        return len(self.deadlines)

    def start(self, key: Key, delay_s: float) -> None:
        context = self._context
        self.deadlines[key] = deadline = context.now + delay_s
        if deadline < context.next_sweep:
            context.sweep_by(deadline)

    def cancel(self, key: Key) -> bool:
        return self.deadlines.pop(key, None) is not None

    def expire(self, now: float) -> None:
        for key, deadline in list(self.deadlines.items()):
            # An earlier callback may have cancelled or restarted this one.
            if deadline <= now and self.deadlines.get(key) == deadline:
                del self.deadlines[key]
                self._on_expiry(key)
        if self.deadlines:
            self._context.sweep_by(min(self.deadlines.values()))
