"""What a centralised algorithm sees and changes: every service, and every datacenter's free CPU."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from dasdec.model.topology import Topology


class Option(NamedTuple):
    """A datacenter within a service's reach, and what the service takes and costs there."""

    datacenter: str
    level: int
    cpu: int
    cost: float


@dataclass(slots=True, eq=False)
class Service:
    id: str
    poa: str
    service_class: str
    options: tuple[Option, ...]  # from the PoA up
    rank: float  # random, for ties; drawn once, so that placing everybody anew leaves most where they were
    host: Option | None = None
    previous: str = ""  # its last host before this second, or empty if it has had none


class DoesNotFitError(Exception):
    """Raised within `Ledger.attempt` to undo it."""


def usable_cpu(topology: Topology) -> dict[str, int]:
    return {name: 0 if topology.entries[name].draining else cpu for name, cpu in topology.capacity.items()}


def options_of(topology: Topology, poa: str, service_class: str) -> tuple[Option, ...]:
    needs = topology.classes[service_class]
    levels = ((name, topology.level[name]) for name in topology.reach(poa, service_class))
    return tuple(Option(name, level, needs.cpu[level], needs.cost[level]) for name, level in levels)


class Ledger:
    """Change it only by `place` and `evict`. Take all chance from `random`, so that a seed repeats a run."""

    def __init__(self, topology: Topology, seed: int) -> None:
        self.topology = topology
        self.random = random.Random(f"policy {seed}")
        self.free_cpu = usable_cpu(topology)
        self._hosted: dict[str, dict[Service, None]] = {name: {} for name in topology.level}
        self._journal: list[tuple[Service, Option | None]] = []  # each change, with the host before it

    def hosted(self, top: str | None = None) -> list[Service]:
        """The services placed in the subtree of `top`, by default in the whole tree."""
        names = self._hosted if top is None else self.topology.subtree(top)
        return [service for name in names for service in self._hosted[name]]

    def with_room(self, service: Service) -> list[Option]:
        free_cpu = self.free_cpu
        return [option for option in service.options if option.cpu <= free_cpu[option.datacenter]]

    def cost(self, service: Service, option: Option) -> float:
        """This second's cost of placing the service there, migration included."""
        migrates = service.previous not in ("", option.datacenter)
        return option.cost + migrates * self.topology.migration_cost

    def place(self, service: Service, option: Option) -> None:
        """Place a service, or move a placed one."""
        if option not in service.options:
            raise ValueError(f"{option} is not among the options of {service.id!r}")
        if option.cpu > self.free_cpu[option.datacenter] and option != service.host:
            raise ValueError(f"{option.datacenter} has no room for {service.id!r}")
        self._journal.append((service, service.host))
        self._assign(service, option)

    def evict(self, service: Service) -> None:
        self._journal.append((service, service.host))
        self._assign(service, None)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If the block raises `DoesNotFitError`, all that it changed is put back, and the error ends there."""
        start = len(self._journal)
        try:
            yield
        except DoesNotFitError:
            while len(self._journal) > start:
                self._assign(*self._journal.pop())

    @contextmanager
    def as_if_empty(self) -> Iterator[dict[str, int]]:
        """Within the block, `free_cpu` starts as if nothing were placed, and is the caller's to draw on."""
        actual = dict(self.free_cpu)
        self.free_cpu.update(usable_cpu(self.topology))
        try:
            yield self.free_cpu
        finally:
            self.free_cpu.update(actual)

    def take_changes(self) -> dict[Service, None]:
        """For the simulator: the services touched since the last call, in order."""
        changed = dict.fromkeys(service for service, _ in self._journal)
        self._journal.clear()
        return changed

    def _assign(self, service: Service, option: Option | None) -> None:
        if old := service.host:
            self.free_cpu[old.datacenter] += old.cpu
            del self._hosted[old.datacenter][service]
        if option:
            self.free_cpu[option.datacenter] -= option.cpu
            self._hosted[option.datacenter][service] = None
        service.host = option


by_rank = attrgetter("rank")

# Called once a second with the new and critical services, by rank. Any left with no host is rejected.
Policy = Callable[[Ledger, list[Service]], None]
