"""What a datacenter asks of its driver: rows to store, messages to send, timers to set, and notices."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from dasdec.protocol.messages import Answer, Cause, Copy, Endpoint, Message, Motive, Request
from dasdec.protocol.messages import State as State
from dasdec.protocol.messages import Status as Status

# Rows. A driver keeps the last one written under each table and key, and hands them all back after a restart.


class HostedRow(NamedTuple):
    """A placed copy. Reservations are not stored."""

    request: Request
    generation: int


class UserRow(NamedTuple):
    """A user attached to this PoA. It has no host if `host` is empty, and is still waiting unless `rejected`.

    `attachment.states` describes the other fields.
    """

    request: Request
    host: str
    generation: int
    rejected: bool
    serving: Endpoint | None
    cause: Motive = Motive.UNKNOWN
    called_at: float = 0.0
    chosen: bool = False
    released: bool = False
    lenient: bool = False
    cut_off: bool = False  # it was rejected because a link was down
    leased: bool = False


class RunRow(NamedTuple):
    """A workload instance. `predecessor` is the one that it takes its state from."""

    run: str
    service: str
    service_class: str
    predecessor: Endpoint | None
    alias: str = ""  # the id of its service before that was renamed

    @property
    def told(self) -> str:
        """The id that the instance knows. It outlasts a rename, since instances compare their ids."""
        return self.alias or self.service


class DrainRow(NamedTuple):
    """Present while a drain ordered by a call, not by the topology, is in force."""


class ApplicationRow(NamedTuple):
    """The application under which the other rows name that class's services. A class that has none has no row."""

    service_class: str
    application: str


Row = HostedRow | UserRow | RunRow | DrainRow | ApplicationRow
RowKey = tuple[type[Row], tuple[str | int, ...]]


def key_of(row: Row) -> RowKey:
    match row:
        case HostedRow():
            return HostedRow, row.request
        case UserRow():
            return UserRow, (row.request.service,)
        case RunRow():
            return RunRow, (row.run,)
        case ApplicationRow():
            return ApplicationRow, (row.service_class,)
    return DrainRow, ()


# Notices


class Decided(NamedTuple):
    """An attachment has its first host, or its rejection. `kept` says that the host stayed, so no search was needed."""

    request: Request
    placed: bool
    kept: bool
    elapsed_s: float


class Admitted(NamedTuple):
    """A call that had to wait for admission has been let in."""

    waited_s: float


class MoveFailed(NamedTuple):
    """A call to place or move was void before it was decided, and the user is not attached here."""

    request: Request


class Migrated(NamedTuple):
    """The PoA has taken a new host in place of another. REQUEST means that the user was critical."""

    copy: Copy
    cause: Cause


class Rehosted(NamedTuple):
    """The history's word of a change of host, with both hosts and the cause as the user is told it."""

    status: Status
    old_host: str


class Launch(NamedTuple):
    """Keep this instance running, and call `run_changed` about it. After a restart it is asked for again."""

    row: RunRow
    cpu: int
    key: str = ""  # the instance's, which its driver chooses


class Halt(NamedTuple):
    run: str


class Unlink(NamedTuple):
    """End the session with that neighbour, and hand over nothing more from it. The link counts as down already."""

    neighbour: str


Notice = Answer | Admitted | Status | Decided | MoveFailed | Migrated | Rehosted | Launch | Halt | Unlink


class Timer(Enum):
    SFS = "sfs"
    PUSH_UP = "push-up"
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
