"""What a datacenter asks of its driver: rows to store, messages to send, timers to set, and notices."""

from dataclasses import dataclass, field
from enum import Enum, StrEnum
from typing import NamedTuple

from dasdec.protocol.messages import Cause, Copy, Endpoint, Message, Request

# Rows. A driver keeps the last one written under each table and key, and hands them all back after a restart.


class HostedRow(NamedTuple):
    """A placed copy. Reservations are not stored."""

    request: Request
    generation: int


class UserRow(NamedTuple):
    """A user attached to this PoA. It has no host if `host` is empty, and is still waiting unless `rejected`."""

    request: Request
    host: str
    generation: int
    rejected: bool
    serving: Endpoint | None


class ClaimRow(NamedTuple):
    """A claim that the old PoA has not answered."""

    request: Request
    old_poa: str


class RunRow(NamedTuple):
    """A workload instance. `predecessor` is the one that it takes its state from."""

    run: str
    service: str
    service_class: str
    predecessor: Endpoint | None


class DrainRow(NamedTuple):
    """Present while a drain ordered by a call, not by the topology, is in force."""


Row = HostedRow | UserRow | ClaimRow | RunRow | DrainRow
RowKey = tuple[type[Row], tuple[str | int, ...]]


# Notices


class State(StrEnum):
    PENDING = "pending"
    PLACED = "placed"  # final for a class with no workload
    STARTING = "starting"
    READY = "ready"
    FAILED = "failed"
    REJECTED = "rejected"
    RELEASED = "released"  # by a call, or because the lease ran out
    MOVED = "moved"  # another PoA has the user now


class Obstacle(StrEnum):
    FULL = "full"
    DRAINING = "draining"
    UNREACHABLE = "unreachable"
    OUT_OF_RANGE = "out of latency range"


class Why(NamedTuple):
    """Why one datacenter on a rejected user's path did not take the service."""

    datacenter: str
    level: int
    obstacle: Obstacle


class Status(NamedTuple):
    """A user as its PoA knows it. It is a notice whenever it changes."""

    request: Request
    state: State
    host: str = ""
    endpoint: str = ""  # the instance that serves now, which is the old one until the new one is ready
    reason: str = ""  # if rejected, failed or released; the new PoA's name if moved
    why: tuple[Why, ...] = ()


class Decided(NamedTuple):
    """A call to place or move has its answer. `kept` says that the host stayed, so no search was needed."""

    request: Request
    placed: bool
    kept: bool
    elapsed_s: float


class MoveProblem(StrEnum):
    UNKNOWN = "unknown"  # the old PoA has no such user, and the call gave no class to place it anew
    UNREACHABLE = "unreachable"  # likewise, but the old PoA did not answer
    SUPERSEDED = "superseded"  # the old PoA has a version at least as high


class MoveFailed(NamedTuple):
    """A move was void, and the user is not attached here."""

    request: Request
    problem: MoveProblem


class Migrated(NamedTuple):
    """The PoA has taken a new host in place of another. REQUEST means that the user was critical."""

    copy: Copy
    cause: Cause


class Launch(NamedTuple):
    """Keep this instance running, and call `run_changed` about it. After a restart it is asked for again."""

    row: RunRow
    cpu: int


class Halt(NamedTuple):
    run: str


Notice = Status | Decided | MoveFailed | Migrated | Launch | Halt


class Timer(Enum):
    SFS = "sfs"
    PUSH_DOWN = "push-down"
    TRADE = "trade"
    DEADLINE = "deadline"


@dataclass(slots=True)
class Output:
    """The driver must make `writes` durable before it sends `messages` or acts on `notices`."""

    writes: dict[RowKey, Row | None] = field(default_factory=dict)  # None deletes
    messages: dict[str, list[Message]] = field(default_factory=dict)  # by neighbour, in order
    timers: list[tuple[float, Timer]] = field(default_factory=list)  # each fires once; none is ever cancelled
    notices: list[Notice] = field(default_factory=list)
