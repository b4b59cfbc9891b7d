"""Promises 1 to 6, 9, 11 and 13, stated over what datacenters hold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

from dasdec.model.amounts import CPU, Amounts
from dasdec.model.quantities import spell

if TYPE_CHECKING:  # a datacenter imports this module, and must not load pydantic and networkx with it
    from dasdec.model.topology import Topology


class Promise(StrEnum):
    CAPACITY = "capacity"
    LATENCY = "latency"
    ONE_INSTANCE = "one instance"
    NO_VICTIMS = "no victims"
    AN_ANSWER = "an answer"
    NO_LEAKS = "no leaks"
    NO_CENTRE = "no centre"
    ONE_USER = "one user"
    HEALTH = "health before cost"
    ONLY_ITS_OWN = "only its own"
    STATE_FOLLOWS = "state follows"


class Breach(NamedTuple):
    promise: Promise
    detail: str

    def __str__(self) -> str:
        return f"{self.promise}: {self.detail}"


class User(NamedTuple):
    poa: str
    service_class: str


class Held(NamedTuple):
    """Room that a datacenter has given to a service."""

    service: str
    user: User
    reserved: bool


class Attached(NamedTuple):
    """A user as its PoA knows it. With no host and no rejection, it is still waiting."""

    service: str
    host: str
    rejected: bool


class Holdings(NamedTuple):
    datacenter: str
    available_cpu: int
    held: Sequence[Held]
    attached: Sequence[Attached]
    available_resources: Mapping[str, int] = {}  # besides CPU


def in_reach(topology: Topology, user: User, host: str) -> bool:
    return host in topology.paths[user.poa] and topology.level[host] < len(topology.classes[user.service_class].cpu)


def check_datacenter(topology: Topology, holdings: Holdings) -> Iterator[Breach]:
    """Capacity and latency, which hold at every instant."""
    name, needs = holdings.datacenter, []
    for service, user, _ in holdings.held:
        if in_reach(topology, user, name):
            needs.append(topology.classes[user.service_class].needs(topology.level[name]))
        else:
            yield Breach(Promise.LATENCY, f"{name} holds {service} ({user.service_class}, at {user.poa})")
    used, capacity = Amounts.total(needs), topology.has(name)
    available = Amounts({**holdings.available_resources, CPU: holdings.available_cpu})
    for resource in capacity | used:
        if used[resource] > capacity[resource]:
            yield Breach(Promise.CAPACITY, describe_use(name, resource, used, capacity))
        elif available[resource] != capacity[resource] - used[resource]:
            left = spell(resource, available[resource])
            yield Breach(Promise.NO_LEAKS, f"{describe_use(name, resource, used, capacity)}, yet has {left} available")


def describe_use(name: str, resource: str, used: Amounts, capacity: Amounts) -> str:
    unit = "" if resource == CPU else f" {resource}"
    return f"{name} holds {spell(resource, used[resource])} of {spell(resource, capacity[resource])}{unit}"


def check_no_victim(service: str, hosts: Sequence[str]) -> Iterator[Breach]:
    """At every instant, for a service that was placed and whose user has done nothing since."""
    if not hosts:
        yield Breach(Promise.NO_VICTIMS, f"{service} was placed, and now no datacenter holds it")


def check_still_served(service: str, endpoint: str, running: Container[str]) -> Iterator[Breach]:
    """At every instant while links hold, for a user who had a sound instance and has not left."""
    if endpoint not in running:
        loss = f"its instance {endpoint} was stopped" if endpoint else "it has no endpoint"
        yield Breach(Promise.HEALTH, f"{service} was served until it was moved, and now {loss}")


def check_own(service: str, reached: str) -> Iterator[Breach]:
    """At every instant. `reached` is whose instance a request for that service would get to, or empty if none."""
    if reached and reached != service:
        yield Breach(Promise.ONLY_ITS_OWN, f"a request for {service} would reach the instance of {reached}")


def check_leaves(topology: Topology, service: str, host: str, refuge: str, failing_s: float) -> Iterator[Breach]:
    """For a service that has been failing on `host` for so long, while a sound host in its reach had room."""
    if failing_s > topology.settings.host_grace_s + 3 * topology.settings.request_timeout_s:
        yield Breach(Promise.HEALTH, f"{service} has failed on {host} for {failing_s:g} s, though {refuge} has room")


def check_rests(topology: Topology, service: str, user: User, flights: int) -> Iterator[Breach]:
    """For a service that has left a failure so many times at one PoA, and was never ready in between."""
    if flights > 2 * sum(in_reach(topology, user, host) for host in topology.paths[user.poa]):
        yield Breach(Promise.HEALTH, f"{service} fails everywhere, and has been moved {flights} times for it")


def check_settled(topology: Topology, everyone: Iterable[Holdings], users: Mapping[str, User]) -> Iterator[Breach]:
    """All that holds once faults have healed and traffic has stopped. `users` is who is really there."""
    hosts: defaultdict[str, list[str]] = defaultdict(list)
    known: dict[str, Attached] = {}
    attached_at: dict[str, str] = {}
    everyone = list(everyone)
    for holdings in everyone:
        for service, _, _ in holdings.attached:
            if (other := attached_at.setdefault(service, holdings.datacenter)) != holdings.datacenter:
                yield Breach(Promise.ONE_USER, f"{service} is attached at both {other} and {holdings.datacenter}")
    for holdings in everyone:
        name = holdings.datacenter
        yield from check_datacenter(topology, holdings)
        for service, user, reserved in holdings.held:
            if reserved or service not in users:
                yield Breach(Promise.NO_LEAKS, f"{name} still {'reserves' if reserved else 'hosts'} {service}")
                continue
            hosts[service].append(name)
            if user != users[service]:
                yield Breach(Promise.LATENCY, f"{name} holds {service} for {user}, but it is {users[service]}")
        for attached in holdings.attached:
            if attached.service in users and users[attached.service].poa == name:
                known[attached.service] = attached
            else:
                yield Breach(Promise.NO_LEAKS, f"{name} still has {attached.service} attached")
    for service, user in users.items():
        answer = known.get(service)
        if answer is None or not (answer.host or answer.rejected):
            yield Breach(Promise.AN_ANSWER, f"{service} at {user.poa} is neither placed nor rejected")
        elif answer.host and not hosts[service]:
            yield from check_no_victim(service, hosts[service])
        elif hosts[service] != ([answer.host] if answer.host else []):
            yield Breach(Promise.ONE_INSTANCE, f"{service} is on {hosts[service]}, and its PoA says {answer.host!r}")
