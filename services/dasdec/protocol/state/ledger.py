"""A datacenter's accounts: the copies that it holds, and the resources that are left."""

from collections.abc import Collection, Mapping
from itertools import islice

from dasdec.model.amounts import CPU, Amounts
from dasdec.protocol.context import Context
from dasdec.protocol.events import Freed, Stray
from dasdec.protocol.messages import Copy, Request
from dasdec.protocol.output import HostedRow


class Ledger:
    """`placed` and `reserved` map a request to its copy's generation. Only this class changes them."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.available = Amounts()  # changed in place, so read it afresh
        self._drain_called = False
        self.avoided: set[str] = set()  # classes whose instances have lately failed here
        self.placed: dict[Request, int] = {}
        self.reserved: dict[Request, int] = {}
        self.placed_by_class: dict[str, dict[Request, None]] = {}
        self.changed = False
        self.held_for = ""  # the class of a waiter whose room only a higher priority may take
        self._copies_of: dict[str, int] = {}  # how many of each service are placed, of whatever attachment
        # Services of one class at one PoA can go to the same places, so a search need list only a few of each.
        self._alike: dict[tuple[str, str], dict[Request, None]] = {}
        self.take_config()

    def take_config(self) -> None:
        """What is held stays, even if it no longer fits."""
        context = self._context
        local, level = context.local, context.level
        self.needs = {name: entry.needs(level) for name, entry in context.classes.items() if level < len(entry.cpu)}
        self.cpu = {name: need[CPU] for name, need in self.needs.items()}
        self.placed_by_class = {name: self.placed_by_class.get(name, {}) for name in self.needs}
        # A class that has been taken away keeps its entries above, for the work that is under way.
        self.offered = {name for name, entry in local.classes.items() if level < len(entry.cpu)}
        self._least_cpu = min((self.cpu[name] for name in self.offered), default=0)
        needed = {resource for name in self.offered for resource in self.needs[name]}
        # The classes that do without a resource which others need, and so may be lifted into a vacancy here.
        self.frugal = [name for name, need in self.needs.items() if needed - need.keys() and context.routes]
        self.capacity = Amounts({CPU: local.capacity, **local.resources})
        held = Amounts.total(self.needs[request.service_class] for request in (*self.placed, *self.reserved))
        self.available.clear()
        self.available.update(self.capacity - held)
        self._lacking: dict[str, Amounts] = {}  # by class, for as long as `available` stays as it is
        self._hostable = {name for name in self.offered if self.capacity.covers(self.needs[name])}  # if it were empty
        self.size = {name: self._size(need) for name, need in self.needs.items()}
        self.draining = self._drain_called or local.draining
        self.changed = True

    def drain(self, on: bool) -> None:
        """A drain that the topology orders cannot be ended here."""
        self._drain_called, self.draining = on, on or self._context.local.draining
        self.changed = True

    def _size(self, need: Amounts) -> float:
        """As much CPU as would be the same share of this datacenter as its share of the resource that it needs most."""
        capacity = self.capacity
        return max([need[CPU], *(need[name] * capacity[CPU] / capacity[name] for name in need if capacity[name])])

    @property
    def available_cpu(self) -> int:
        return self.available[CPU]

    @property
    def is_full(self) -> bool:
        return self.available[CPU] < self._least_cpu or self.draining

    @property
    def kinds(self) -> Collection[tuple[str, str]]:
        """Each PoA and class for which a service is placed."""
        return self._alike

    def could_host(self, service_class: str) -> bool:
        return service_class in self._hostable and not (self.draining or service_class in self.avoided)

    def has_room(self, service_class: str, *, even_if_held: bool = False) -> bool:
        """CPU is tried by itself first, since this is asked more than anything else, and CPU mostly decides it."""
        if self.available[CPU] < self.cpu[service_class] or self.draining or service_class in self.avoided:
            return False
        if service_class not in self.offered:
            return False
        if self.held_for and not even_if_held:
            classes = self._context.classes
            if classes[service_class].priority <= classes[self.held_for].priority:
                return (self.available - self.needs[self.held_for]).covers(self.needs[service_class])
        return service_class not in self._context.besides_cpu or self.available.covers(self.needs[service_class])

    def fits(self, service_class: str) -> bool:
        """Whether there would be room for one more, were it welcome."""
        return service_class in self.offered and self.available.covers(self.needs[service_class])

    def avoid(self, service_class: str) -> None:
        self.avoided.add(service_class)
        self.changed = True

    def stop_avoiding(self, service_class: str) -> None:
        self.avoided.remove(service_class)
        self.changed = True

    def has_room_instead(self, service_class: str, of_class: str) -> bool:
        growth = self.needs[service_class].beyond(self.needs[of_class])
        return not growth or (self.available.covers(growth) and not self.draining)

    def lacking(self, service_class: str) -> Amounts:
        """What would have to be freed for one more."""
        if service_class not in self._lacking:
            self._lacking[service_class] = self.needs[service_class].beyond(self.available)
        return self._lacking[service_class]

    def scarcest(self, service_class: str) -> str:
        """The resource that most stands in the way of one more, if any does. One that could never suffice is first."""
        need = self.needs[service_class]
        lacking = need.beyond(self.capacity) or self.lacking(service_class)
        return max(reversed(lacking), key=lambda name: lacking[name] / need[name], default="")

    def holds(self, request: Request) -> bool:
        return request in self.placed or request in self.reserved

    def explains(self, request: Request) -> bool:
        """Whether the configuration allows a copy for it here."""
        return request.poa in self._context.local.poa_set and request.service_class in self.offered

    def hosts(self, service: str) -> bool:
        return service in self._copies_of

    def _charge(self, service_class: str, count: int) -> None:
        available = self.available
        for name, amount in self.needs[service_class].items():
            available[name] -= count * amount
        self._lacking = {}

    def reserve(self, request: Request, generation: int) -> None:
        self._charge(request.service_class, 1)
        self.reserved[request] = generation

    def place(self, request: Request, generation: int) -> Copy:
        """Make a copy, or turn a reservation into one, or raise a copy's generation."""
        held = self.placed.get(request)
        if held is None:
            service_class = request.service_class
            held = self.reserved.pop(request, None)
            if held is None:
                self._charge(service_class, 1)
            self.placed_by_class[service_class][request] = None
            self._copies_of[request.service] = self._copies_of.get(request.service, 0) + 1
            self._alike.setdefault((request.poa, service_class), {})[request] = None
            if not self.explains(request):
                self._context.post(Stray(request))
        if held is not None and held > generation:
            generation = held
        self.placed[request] = generation
        self.changed = True
        context = self._context
        if context.durable:
            context.output.writes[HostedRow, request] = HostedRow(request, generation)
        return Copy(request, context.name, generation)

    def free(self, request: Request) -> None:
        service_class = request.service_class
        self._charge(service_class, -1)
        self.changed = True
        if self.reserved.pop(request, None) is not None:
            return
        del self.placed[request], self.placed_by_class[service_class][request]
        if others := self._copies_of.pop(request.service) - 1:
            self._copies_of[request.service] = others
        alike = self._alike[request.poa, service_class]
        del alike[request]
        if not alike:
            del self._alike[request.poa, service_class]
        if self._context.durable:
            self._context.output.writes[HostedRow, request] = None
        if self._context.with_workload:
            self._context.post(Freed(request))

    def give_way(self, request: Request, generation: int) -> None:
        """A copy of that generation exists elsewhere, so an older one here can go. On a tie, the PoA decides."""
        if (
            self.placed.get(request, generation) < generation
            or self.reserved.get(request, generation + 1) <= generation
        ):
            self.free(request)

    def placed_beneath(self, child: str, most: Mapping[str, int | None]) -> list[Request]:
        """The services of those classes for PoAs under `child`: at most so many for each PoA, or all."""
        routes = self._context.routes
        placed: list[Request] = []
        for (poa, service_class), requests in self._alike.items():
            if routes[poa] == child and service_class in most:
                placed += islice(requests, most[service_class])
        return placed
