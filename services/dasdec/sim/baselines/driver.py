"""Runs a centralised policy over a trace, once a second."""

import math
from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import groupby

from dasdec.check.audit import Audit
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.sim.baselines.ledger import Ledger, Policy, Service, by_rank, options_of


def by_second(events: Iterable[Event]) -> Iterator[tuple[int, list[Event]]]:
    """The seconds in which something happens, each with its events."""
    for second, group in groupby(events, key=lambda event: math.floor(event.time)):
        yield second, list(group)


def run_policy(
    topology: Topology, events: Iterable[Event], audit: Audit, policy: Policy, seed: int, *, stop_at_rejection: bool
) -> int:
    """Returns the number of rejections. Decisions are logged at the time of each second's last event."""
    ledger = Ledger(topology, seed)
    users = _Users(ledger)
    rejected = 0
    for second, batch in by_second(events):
        audit.advance(second)
        for event in batch:
            audit.apply(event)
            if event.kind == "leave":
                audit.set_host(event.time, event.service, "")
        waiting = sorted(users.follow(batch), key=by_rank)
        ledger.take_changes()
        if waiting:
            policy(ledger, list(waiting))
        for service in dict.fromkeys(waiting) | ledger.take_changes():
            host = service.host.datacenter if service.host else ""
            audit.set_host(batch[-1].time, service.id, host)
            service.previous = host or service.previous
            rejected += not host
        if rejected and stop_at_rejection:
            break
    return rejected


class _Users:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._services: dict[str, Service] = {}
        self._options = cache(partial(options_of, ledger.topology))

    def follow(self, batch: list[Event]) -> list[Service]:
        """Free the CPU of those who left or turned critical, and return those who need a host."""
        changed: dict[Service, None] = {}
        for _, kind, name, poa, service_class in batch:
            if kind == "leave":
                service = self._services.pop(name)
                changed.pop(service, None)
                self._ledger.evict(service)
                continue
            if kind == "arrive":
                self._services[name] = Service(name, poa, service_class, (), self._ledger.random.random())
            service = self._services[name]
            service.poa, service.service_class = poa, service_class or service.service_class
            service.options = self._options(poa, service.service_class)
            changed[service] = None
        return [service for service in changed if not self._stays(service)]

    def _stays(self, service: Service) -> bool:
        """A service whose class changed keeps its host too, if that is still in reach and has the room."""
        host = service.host
        if host is None or host in service.options:
            return host is not None
        self._ledger.evict(service)
        for option in service.options:
            if option.datacenter == host.datacenter and option.cpu <= self._ledger.free_cpu[host.datacenter]:
                self._ledger.place(service, option)
                return True
        return False
