"""A datacenter's local configuration: all that it is told. It holds no other datacenter's capacity."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from dasdec.model.amounts import CPU, Amounts

ProtocolName = Literal["dasdec", "dasdec-paper"]

DEFAULT_GATEWAY_LEASE_S = 600.0


@dataclass(frozen=True, slots=True)
class StateSettings:
    """`StateSpec` describes each."""

    checkpoint_s: float = 10.0
    keep_s: float = 720 * 3600.0
    size: int = 2**30
    path: str = "/data"


@dataclass(frozen=True, slots=True)
class ServiceClass:
    """`cpu` and `cost` are indexed by level, and their length is how high a service may go."""

    name: str
    cpu: tuple[int, ...]
    cost: tuple[float, ...]
    workload: Mapping[str, Any] | None = None  # the document's `workload`, with its fields spelt as there
    priority: int = 0  # higher waits less and is shed later
    resources: Amounts = field(default_factory=Amounts)  # what it needs besides CPU, the same at every level
    closed: bool = False  # it takes no new users
    application: str = ""  # classes that name the same one are its tiers
    state: StateSettings | None = None  # with it, each service has a folder that follows it
    trades: bool = True  # a service may be moved just to save cost

    def needs(self, level: int) -> Amounts:
        return Amounts({CPU: self.cpu[level], **self.resources})


def remade_classes(old: Mapping[str, ServiceClass], new: Mapping[str, ServiceClass]) -> dict[str, str]:
    """The classes that cannot change so while they have users, each with what those would lose.

    No instance can gain or lose `state` as it runs. And in an application that a class joins, a device may have a
    service of the same id already.
    """
    losses, kept = {}, old.keys() & new.keys()
    for name in kept:
        before, after = old[name].application, new[name].application
        if before != after and any(
            old[other].application != before and new[other].application == after for other in kept
        ):
            losses[name] = f"the application of the class {name}, which would merge with another"
        if old[name].state and not new[name].state:
            losses[name] = f"the folders of the class {name} (it loses `state`)"
        elif old[name].workload and new[name].state and not old[name].state:
            losses[name] = f"the instances of the class {name} (it gains `state`)"
    return losses


@dataclass(frozen=True, slots=True)
class Settings:
    """The protocol's variant and timers. `ProtocolSpec` describes each."""

    algorithm: ProtocolName = "dasdec"
    sfs_delay_s: float = 0.0001
    push_down_delay_s: float = 0.0004
    feasibility_period_s: float = 10.0
    request_timeout_s: float = 10.0
    handover_timeout_s: float = 2.0
    host_grace_s: float = 30.0
    lease_s: float = 0.0
    trade_delay_s: float = 0.01
    trade_horizon_s: float = 4.0
    overlap_s: float = 60.0

    @property
    def gateway_lease_s(self) -> float:
        """A device does not say that it has left, so a user whom a gateway attached always has a lease."""
        return self.lease_s or DEFAULT_GATEWAY_LEASE_S

    @property
    def drain_s(self) -> float:
        """How long requests that are under way may keep a folder from moving. New ones are held meanwhile."""
        return min(self.overlap_s, self.request_timeout_s)

    @property
    def lingering_period_s(self) -> float:
        """How often a host tells of an instance that lingers."""
        return max(self.overlap_s / 3, self.handover_timeout_s)


@dataclass(frozen=True)
class LocalConfig:
    name: str
    level: int
    capacity: int
    draining: bool
    ancestors: Mapping[str, int]  # name to level, from the parent up
    children: tuple[str, ...]
    parents: Mapping[str, str]  # each descendant to its parent, and a parent before its children
    poas: tuple[str, ...]  # the leaves beneath, or the datacenter itself if it is one
    classes: Mapping[str, ServiceClass]
    migration_cost: float
    settings: Settings
    resources: Amounts = field(default_factory=Amounts)  # its capacity besides CPU

    @cached_property
    def parent(self) -> str | None:
        return next(iter(self.ancestors), None)

    @cached_property
    def routes(self) -> Mapping[str, str]:
        """Each descendant to the child that leads there."""
        routes: dict[str, str] = {}
        for name, parent in self.parents.items():
            routes[name] = routes.get(parent, name)
        return routes

    @cached_property
    def beneath_link(self) -> Mapping[str, frozenset[str]]:
        """Each neighbour to the subtree that hangs from the link with it."""
        subtrees: dict[str, list[str]] = {child: [] for child in self.children}
        for name, child in self.routes.items():
            subtrees[child].append(name)
        if self.parent:
            subtrees[self.parent] = [self.name, *self.routes]
        return {neighbour: frozenset(names) for neighbour, names in subtrees.items()}

    def is_within(self, name: str, branch: str) -> bool:
        """Whether the descendant `name` is `branch`, or lies beneath it."""
        while name != branch and name in self.parents:
            name = self.parents[name]
        return name == branch

    @cached_property
    def poa_set(self) -> frozenset[str]:
        return frozenset(self.poas)
