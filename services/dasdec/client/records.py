"""What the client returns: placement.proto's messages, as immutable values. That file describes each field."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Generic, TypeVar

from dasdec.v1 import placement_pb2 as pb

Item = TypeVar("Item")


class State(StrEnum):
    UNSPECIFIED = "unspecified"  # a state that only a newer server knows
    PENDING = "pending"
    PLACED = "placed"
    STARTING = "starting"
    READY = "ready"
    FAILED = "failed"
    REJECTED = "rejected"
    RELEASED = "released"
    MOVED = "moved"


class Obstacle(StrEnum):
    UNSPECIFIED = "unspecified"
    FULL = "full"
    DRAINING = "draining"
    UNREACHABLE = "unreachable"
    OUT_OF_RANGE = "out_of_range"


_STATES: dict[int, State] = {pb.PlacementState.Value(f"PLACEMENT_STATE_{state.name}"): state for state in State}
_OBSTACLES: dict[int, Obstacle] = {pb.Obstacle.Value(f"OBSTACLE_{obstacle.name}"): obstacle for obstacle in Obstacle}


@dataclass(frozen=True, slots=True)
class Refusal:
    datacenter: str
    level: int
    obstacle: Obstacle
    resource: str = ""  # what a full datacenter is short of


@dataclass(frozen=True, slots=True)
class Placement:
    service: str
    poa: str
    service_class: str
    version: int
    pinned: bool
    state: State
    datacenter: str | None
    endpoint: str | None
    reason: str
    refusals: tuple[Refusal, ...]
    cause: str = ""
    data: str = ""
    pause_s: float = 0.0

    @property
    def attached(self) -> bool:
        """Whether the user is at `poa`. Only a watch reports on one who is not."""
        return self.state not in (State.RELEASED, State.MOVED)


@dataclass(frozen=True, slots=True)
class Update:
    """One response of a watch."""

    poa: str
    reset: bool
    placements: tuple[Placement, ...]
    current: bool
    revision: int
    unreachable: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Link:
    neighbour: str
    up: bool
    sent: int
    received: int
    site: str = ""  # the neighbour's, if it is another


@dataclass(frozen=True, slots=True)
class LinkRefusal:
    neighbour: str
    reason: str  # topology, shape, classes or settings
    detail: str


@dataclass(frozen=True, slots=True)
class Traffic:
    messages: int
    wire_bytes: int
    paper_bits: int


@dataclass(frozen=True, slots=True)
class DatacenterStatus:
    name: str
    parent: str | None
    level: int
    topology: str
    capacity_cpu: int
    available_cpu: int
    placed: Mapping[str, int]
    reserved: int
    users: int
    draining: bool
    stuck: int
    feasibility_mode: bool
    links: tuple[Link, ...]
    idle: bool
    revision: int
    sent: Traffic
    capacity_resources: Mapping[str, int] = field(default_factory=dict)  # besides CPU, in bytes or devices
    available_resources: Mapping[str, int] = field(default_factory=dict)
    site: str = ""
    link_refusals: tuple[LinkRefusal, ...] = ()
    config_digest: str = ""  # of the configuration that it runs
    refused_digest: str = ""  # of a newer one that it has not taken
    refusal: str = ""  # and why not
    kept_aside: int = 0  # stored users that its topology cannot explain
    topology_lacks: tuple[str, ...] = ()  # for those to come back
    store_losses: tuple[str, ...] = ()  # each time that its store was found missing or back in time
    keeps_folders: bool = False  # which would be lost if it were removed now


@dataclass(frozen=True, slots=True)
class Allocation:
    datacenter: str
    service: str
    poa: str
    service_class: str
    cpu: int
    reserved: bool
    branch: str = ""  # where the way down to a PoA at another site leaves this one


@dataclass(frozen=True, slots=True)
class Drained:
    datacenter: DatacenterStatus
    stuck: tuple[Allocation, ...]


@dataclass(frozen=True)
class Listing(Generic[Item]):
    """The items of a subtree, less those at or beneath an `unreachable` datacenter."""

    items: list[Item]
    unreachable: list[str]
    withheld: list[str] = field(default_factory=list)  # those of `unreachable` whose site keeps this to itself


def placement(message: pb.Placement) -> Placement:
    refusals = [
        Refusal(
            refusal.datacenter, refusal.level, _OBSTACLES.get(refusal.obstacle, Obstacle.UNSPECIFIED), refusal.resource
        )
        for refusal in message.refusals
    ]
    return Placement(
        service=message.service,
        poa=message.poa,
        service_class=message.service_class,
        version=message.version,
        pinned=message.pinned,
        state=_STATES.get(message.state, State.UNSPECIFIED),
        datacenter=message.datacenter or None,
        endpoint=message.endpoint or None,
        reason=message.reason,
        refusals=tuple(refusals),
        cause=message.cause,
        data=message.data,
        pause_s=message.pause_seconds,
    )


def update(message: pb.Update) -> Update:
    placements = tuple(map(placement, message.placements))
    return Update(message.poa, message.reset, placements, message.current, message.revision, tuple(message.unreachable))


def datacenter_status(message: pb.Datacenter) -> DatacenterStatus:
    return DatacenterStatus(
        name=message.name,
        parent=message.parent or None,
        level=message.level,
        topology=message.topology,
        capacity_cpu=message.capacity_cpu,
        available_cpu=message.available_cpu,
        placed=dict(sorted(message.placed.items())),
        reserved=message.reserved,
        users=message.users,
        draining=message.draining,
        stuck=message.stuck,
        feasibility_mode=message.feasibility_mode,
        links=tuple(Link(link.neighbour, link.up, link.sent, link.received, link.site) for link in message.links),
        idle=message.idle,
        revision=message.revision,
        sent=Traffic(message.sent.messages, message.sent.wire_bytes, message.sent.paper_bits),
        capacity_resources=dict(sorted(message.capacity_resources.items())),
        available_resources=dict(sorted(message.available_resources.items())),
        config_digest=message.config_digest,
        refused_digest=message.refused_digest,
        refusal=message.refusal,
        kept_aside=message.kept_aside,
        topology_lacks=tuple(message.topology_lacks),
        store_losses=tuple(message.store_losses),
        keeps_folders=message.keeps_folders,
        site=message.site,
        link_refusals=tuple(LinkRefusal(each.neighbour, each.reason, each.detail) for each in message.link_refusals),
    )


def allocation(message: pb.Allocation) -> Allocation:
    return Allocation(
        message.datacenter,
        message.service,
        message.poa,
        message.service_class,
        message.cpu,
        message.reserved,
        message.branch,
    )
