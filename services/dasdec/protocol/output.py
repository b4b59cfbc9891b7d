"""What a datacenter asks of its driver: rows to store, messages to send, timers to set, and notices."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from dasdec.protocol.messages import (
    Answer,
    Cause,
    Copy,
    Data,
    Endpoint,
    Epoch,
    Folder,
    Message,
    Motive,
    Request,
    Source,
)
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
    stateful: bool = False  # its program runs only from an `Open` to the next `Close`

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


class FolderRow(NamedTuple):
    """A host's copy of one lineage of a folder. `holder` held it in `epoch`, which is the latest that it knows of."""

    folder: Folder
    epoch: Epoch
    holder: str
    whole: int = 0  # the number of the epoch whose files, at rest, are exactly those here; 0 while they may change
    run: str = ""  # the one that has it open
    data: Data = Data.UNKNOWN  # `current`, unless the user has yet to be told otherwise


class HolderRow(NamedTuple):
    """The registry's entry for a folder. `holder` has held it in `epoch` from `since`, by the registry's age."""

    folder: Folder
    epoch: Epoch
    holder: str
    since: float
    keep_s: float
    base: Epoch | None = None  # the checkpoint that has its files, while the registry holds it
    base_at: float = 0.0  # the time of the checkpoint from which its lineage was restored
    data: Data = Data.UNKNOWN
    last_host: str = ""
    floor: int = 0  # lineages below this have been deleted


class RegistryRow(NamedTuple):
    name: str
    complete: bool = False  # every host and the archive have told it, once, what they have
    age_s: float = 0.0  # at least how long it has run


Row = HostedRow | UserRow | RunRow | DrainRow | ApplicationRow | FolderRow | HolderRow | RegistryRow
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
        case FolderRow():
            return FolderRow, (row.epoch.lineage,)
        case HolderRow():
            return HolderRow, row.folder.key
    return type(row), ()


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


class FolderOpened(NamedTuple):
    """A user of this PoA is served by an instance that has just opened its folder. The status says what it found."""

    status: Status


class Launch(NamedTuple):
    """Keep this instance running, and call `run_changed` about it. After a restart it is asked for again.

    A stateful one is only made ready to start, as by pulling its image. Call `run_prepared` when it is.
    """

    row: RunRow
    cpu: int
    key: str = ""  # the instance's, which its driver chooses


class Halt(NamedTuple):
    run: str


class Withdrawn(NamedTuple):
    """The gateway is to route to that instance no more. Call `drained` once, when it has no request under way there."""

    service: str
    host: str
    run: str
    patience_s: float  # after which the host has stopped waiting


class Open(NamedTuple):
    """Start the run's program on that lineage's files, and report on it afresh. It is repeated after a restart."""

    run: str
    epoch: Epoch


class Close(NamedTuple):
    """Stop the run's program, and call `run_stopped` when nothing of it can write. The run may have been halted."""

    run: str


class Fetch(NamedTuple):
    """Make the files of the source's lineage like the source's, and call `fetched` once.

    If it is at rest, they must be exactly that epoch's, and durable. From the registry, they are the latest checkpoint
    of its `base`'s lineage, which must be no earlier than that. With no `base` they are none.
    """

    source: Source


class Upload(NamedTuple):
    """Have the archive take the files as that epoch's, and call `uploaded` once. `run` has them open, if given."""

    folder: Folder
    epoch: Epoch
    run: str
    if_changed: bool  # the archive has the last upload of this epoch


class Discard(NamedTuple):
    """Remove that lineage's files from this host, and call `discarded`."""

    lineage: int


class ListArchive(NamedTuple):
    """Call `archive_listed` as soon as the archive can be read."""


class Erase(NamedTuple):
    """Remove that lineage from the archive."""

    lineage: int


class Unlink(NamedTuple):
    """End the session with that neighbour, and hand over nothing more from it. The link counts as down already."""

    neighbour: str


Notice = (
    Answer | Admitted | Status | Decided | MoveFailed | Migrated | Rehosted | Launch | Halt | Withdrawn | Unlink
    | Open | Close | Fetch | Upload | Discard | ListArchive | Erase | FolderOpened
)  # fmt: skip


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
