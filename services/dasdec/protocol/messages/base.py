"""What messages of every kind are made of."""

from enum import IntEnum, StrEnum
from typing import NamedTuple

MAX_VERSION = 2**63 - 1
INCARNATIONS = 2**28  # they start again after so many


class Request(NamedTuple):
    """One attachment of a user to one PoA. Every move or change of class makes a new request, with a higher `version`.

    A repeated call may bring a version back after its attachment has gone. The PoA's `incarnation` tells the two apart.
    """

    service: str
    poa: str
    service_class: str
    version: int
    pinned: bool = False
    incarnation: int = 0


class Cause(IntEnum):
    """Why a copy was made."""

    REQUEST = 0  # its PoA asked: the user is new or critical
    PUSH_DOWN = 1
    LIFT = 2  # it made room for a service that cannot go as high
    TRADE = 3
    DRAIN = 4


class Copy(NamedTuple):
    """A host's instance for a request. A copy made to replace another has a higher `generation`, and wins."""

    request: Request
    host: str
    generation: int


class Epoch(NamedTuple):
    """A period in a folder's life, in which it has one holder and at most one instance. A later one compares higher."""

    lineage: int  # the registry begins a new one for a folder that is new, restored or imported
    number: int  # it rises whenever the folder is opened or changes hands

    @property
    def next(self) -> "Epoch":
        return Epoch(self.lineage, self.number + 1)


class Data(StrEnum):
    """What an instance found in its folder, as its user is told."""

    UNKNOWN = ""
    NEW = "new"
    CURRENT = "current"
    RESTORED = "restored"  # a checkpoint or an import, which may lack later writes


class Endpoint(NamedTuple):
    """A workload instance that is ready. `run` is unique at its host."""

    host: str
    run: str
    address: str
    key: str = ""  # a secret, which lets its holder reach the instance and take its state
    site: str = ""  # whose network the address is on
    proof: str = ""  # lets a datacenter see for itself that the address is still this instance's
    alias: str = ""  # the id that the instance was told, if its service has been renamed since
    epoch: Epoch | None = None  # in which it opened its folder, if it has one
    data: Data = Data.UNKNOWN


class Motive(StrEnum):
    """Why a service came to its host, as its user is told."""

    UNKNOWN = ""
    ARRIVAL = "arrival"
    HANDOVER = "handover"
    CLASS_CHANGE = "class_change"
    RECOVERY = "recovery"  # its host had lost it, or could not be reached
    PUSH_DOWN = "push_down"
    LIFT = "lift"
    TRADE = "trade"
    DRAIN = "drain"
    FAILURE = "failure"  # its instance kept failing on the host before
    UNDO = "undo"  # it went back to the instance that had never stopped serving
