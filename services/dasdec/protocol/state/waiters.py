"""The requests that wait for room, and whose paths pass through this datacenter: by priority, and then by age."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from typing import NamedTuple

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Request


class Waiter(NamedTuple):
    """Within a class, they sort in the order of service."""

    since: float  # by this datacenter's clock
    arrival: int
    request: Request
    generation: int


class Waiters:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._arrivals = 0
        self.by_request: dict[Request, Waiter] = {}
        self.by_class: dict[str, list[Waiter]] = {}  # each is sorted, and none is empty

    def add(self, request: Request, generation: int, since: float) -> None:
        self.remove(request)
        self._arrivals += 1
        waiter = self.by_request[request] = Waiter(since, self._arrivals, request, generation)
        insort(self.by_class.setdefault(request.service_class, []), waiter)

    def remove(self, request: Request) -> None:
        if waiter := self.by_request.pop(request, None):
            line = self.by_class[request.service_class]
            del line[bisect_left(line, waiter)]
            if not line:
                del self.by_class[request.service_class]

    def heads(self) -> Iterator[Waiter]:
        """The first of each class, in the order of service."""
        heads = (line[0] for line in self.by_class.values())
        classes = self._context.classes
        return iter(sorted(heads, key=lambda head: (-classes[head.request.service_class].priority, head)))
