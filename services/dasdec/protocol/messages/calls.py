"""A caller's request about a service, as it is relayed to the user's PoA, and the answer."""

from enum import IntEnum, StrEnum
from typing import NamedTuple

from dasdec.protocol.messages.base import Data, Motive, Request


class Verb(IntEnum):
    GET = 0
    PLACE = 1
    MOVE = 2
    RELEASE = 3
    RENEW = 4
    BAR = 5  # a release that found nobody, and whose version some PoA must remember
    RECALL = 6  # the steps of the attachment of `version` at `poa`, or with neither of the id's last one
    CANCEL = 7  # the caller has given up the call that has this ticket. Only that call is answered.


ARRIVING = (Verb.PLACE, Verb.MOVE)


class Origin(IntEnum):
    """Where a call came into the tree, as seen from where it is now."""

    HERE = 0
    ABOVE = 1
    ASIDE = 2  # it has had to climb


class Ask(NamedTuple):
    """A call. A place or a move goes to `poa`, and any other follows the directory. Each hop gives its own `ticket`."""

    ticket: int
    verb: Verb
    service: str
    poa: str = ""
    service_class: str = ""
    version: int = 0
    pinned: bool = False
    wait_s: float = 0.0
    origin: Origin = Origin.HERE
    time_left_s: float = 0.0  # until its caller gives up; with 0, it never does
    leased: bool = False  # a gateway makes it, for a device that will not say when it leaves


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
    resource: str = ""  # what a full one is short of, if that is known


class Status(NamedTuple):
    """A user as its PoA knows it. It is a notice whenever it changes."""

    request: Request
    state: State
    host: str = ""
    endpoint: str = ""  # the instance that serves now, which is the old one until the new one is ready
    reason: str = ""  # if rejected, failed or released; the new PoA's name if moved
    why: tuple[Why, ...] = ()
    cause: Motive = Motive.UNKNOWN
    data: Data = Data.UNKNOWN  # what the instance that serves, or last served, found in its folder
    pause_s: float = 0.0  # how long requests were held while the folder changed hands


class HistoryStep(NamedTuple):
    """A change in an attachment. `at` is its PoA's time of day, or zero for the one before, as its handover had it."""

    at: float
    status: Status


class Outcome(IntEnum):
    FOUND = 0  # the answer has the status
    RELEASED = 1
    NOT_RELEASED = 2
    NOT_FOUND = 3
    CONFLICT = 4
    OVERTAKEN = 5
    UNREACHABLE = 6
    INVALID = 7
    CLOSED = 8
    EXHAUSTED = 9
    EXPIRED = 13  # its caller has gone, and it has left nothing behind
    # No caller is told of these two.
    MISSED = 10  # the record that it followed has gone meanwhile
    WAITING = 11  # for room; the answer is still to come
    RECALLED = 12  # only to a recall: the answer has the steps, and `detail` says why any are missing


class Answer(NamedTuple):
    """Back by the way that the `Ask` came. Where the call came in, it is a notice."""

    ticket: int
    outcome: Outcome
    status: Status | None = None
    detail: str = ""
    steps: tuple[HistoryStep, ...] = ()
    retry_s: float = 0.0  # if it was shed, how long to wait before calling again; if it waits, for how long it may


class GiveWay(NamedTuple):
    """A flood is delaying a quiet child of the sender, or of one beyond it. Let in fewer calls at a time."""

    for_s: float
