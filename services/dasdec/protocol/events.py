"""What a lower part has to tell a higher one. It is queued, and `Datacenter` hands it on when the part has returned.

A message that has reached its PoA is queued in the same way, as it is.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from dasdec.protocol.messages import Answer, Ask, Endpoint, Folder, Request


class Stage(Enum):
    """Where a pending call waits."""

    QUEUED = auto()  # for its service's turn
    ENTERING = auto()  # for admission, if it needs that
    ROUTING = auto()  # nowhere, or for a lookup of its class
    FORWARDED = auto()  # for a neighbour's answer
    DEFERRED = auto()  # for its id's record to settle
    AWAITING = auto()  # for the outcome of that record's claim and search
    ANSWERED = auto()


@dataclass(slots=True, eq=False)
class Call:
    """An entry in the table of pending calls, which `requests.pending` describes. Queued, it is one to be routed."""

    ask: Ask
    sender: str = ""  # the neighbour that forwarded it, if it did not come in here
    caller: str = ""  # whose share it takes, if it came in here
    move: "Call | None" = None  # the move that this get is to learn a class for
    wanted_until: float = math.inf  # minus infinity once its caller has gone
    deadline: float = math.inf
    stage: Stage = Stage.ENTERING
    holder: str = ""  # the neighbour that it was last forwarded to,
    forwarded_as: int = 0  # and under which ticket
    misses: int = 0


class CallerGone(NamedTuple):
    call: Call
    cancelled: bool  # otherwise its time has run out


class AwaitsAdmission(NamedTuple):
    """A caller's call has its turn, and may be shed."""

    call: Call


class Done(NamedTuple):
    """A caller's call is no more work for the tree: it has been answered, or it waits for room."""

    ticket: int


class Unwanted(NamedTuple):
    """A new user has been decided, and nobody is left to be told."""

    request: Request


class LookedUp(NamedTuple):
    move: Call
    answer: Answer


class Freed(NamedTuple):
    request: Request


class FolderWanted(NamedTuple):
    """A PoA has asked for a run that needs its folder."""

    run: str
    folder: Folder
    known: Endpoint | None  # the last instance that the PoA knows to have had it
    may_close: bool
    resuming: bool
    is_repeat: bool


class Prepared(NamedTuple):
    """A run for this folder could start at once."""

    folder: Folder


class Halted(NamedTuple):
    """A run that may have its folder open is gone."""

    run: str
    folder: Folder


class Drained(NamedTuple):
    """No gateway has requests under way to this run, or they have had their time."""

    run: str


class ReplicaChanged(NamedTuple):
    lineage: int


class Stray(NamedTuple):
    """A copy has been made for a PoA that was removed while it was being decided."""

    request: Request


class SearchEnded(NamedTuple):
    pass


class Invalidated(NamedTuple):
    """Something has changed elsewhere, so a search that failed may now succeed."""


class MoveRefused(NamedTuple):
    """A service that was to leave this host stays."""

    request: Request


class LeaseEnded(NamedTuple):
    service: str


class ClaimTimedOut(NamedTuple):
    service: str


class PlacementTimedOut(NamedTuple):
    service: str
