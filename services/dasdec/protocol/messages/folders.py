"""The messages by which a service's folder passes from host to host. `protocol.custody` has the rules.

Each travels along the tree to `to`: a datacenter, or the root's registry under any name that begins with a slash.
"""

from typing import NamedTuple

from dasdec.model.names import renamed_id
from dasdec.protocol.messages.base import Data, Epoch

REGISTRY = "/"


def is_registry(name: str) -> bool:
    """A registry holds folders under a name of its own, so that one which has lost its store is not taken for it."""
    return name.startswith(REGISTRY)


class Folder(NamedTuple):
    """Whose folder it is. The first two fields name it, and the class gives its settings."""

    service: str
    application: str
    service_class: str

    @property
    def key(self) -> tuple[str, str]:
        return self.service, self.application

    def under(self, application: str) -> "Folder":
        return Folder(renamed_id(self.service, self.application, application), application, self.service_class)


class Checkpoint(NamedTuple):
    """What the archive has of one lineage. With `at_rest`, no instance had the folder open in that epoch."""

    folder: Folder
    epoch: Epoch
    at_rest: bool
    at: float = 0.0  # when the archive took it, by the root's time of day
    size: int = 0
    damaged: bool = False


class Want(NamedTuple):
    """`host` has a run that needs the folder. It follows the holders, and `to` is known to have held it in `epoch`."""

    to: str
    folder: Folder
    host: str
    epoch: Epoch
    close: bool = (
        False  # the host has a first copy, and the gateway holds requests, so the holder's instance is to stop
    )
    run: str = ""


class DeadEnd(NamedTuple):
    """A `Want` has got no further than this, and its addressee has been out of reach or without the folder so long."""

    to: str
    want: Want
    silent_s: float


class Delay(NamedTuple):
    """To the host that wants the folder: what it waits for."""

    to: str
    folder: Folder
    reason: str


class Source(NamedTuple):
    """To the host that wants the folder: copy it from `holder`. Only a copy of it `at_rest` can be taken over."""

    to: str
    folder: Folder
    holder: str
    epoch: Epoch
    at_rest: bool
    data: Data = Data.UNKNOWN  # `current`, unless the user has yet to be told otherwise
    unsaved_s: float = 0.0  # how long ago its last checkpoint was begun
    base: Epoch | None = None  # from the registry: the checkpoint to copy. With none, the folder is empty.
    run: str = ""  # whose `Want` it answers. Another run may have had a lead to a lineage that has been replaced.


class Take(NamedTuple):
    """To the holder: `host` has stored a whole copy of the folder as it rests in `epoch`."""

    to: str
    folder: Folder
    host: str
    epoch: Epoch
    run: str = ""


class Grant(NamedTuple):
    """`to` is the holder from this epoch on."""

    to: str
    folder: Folder
    epoch: Epoch
    data: Data = Data.UNKNOWN  # for a registry, which has had no `Source`


class Holding(NamedTuple):
    """To the registry: `host` has a copy, and `holder` was the holder in `epoch`."""

    to: str
    folder: Folder
    host: str
    holder: str
    epoch: Epoch
    whole: Epoch | None = None  # the epoch of the copy, if it is whole and at rest
    data: Data = Data.UNKNOWN
    keep_s: float = 0.0  # unless its class has gone


class Registered(NamedTuple):
    """The registry's answer to `Holding`."""

    to: str
    folder: Folder
    lineage: int  # the one that was asked about
    registry: str
    holder: str
    epoch: Epoch  # the folder's newest
    archived: Checkpoint | None = None  # of the lineage that was asked about
    deleted: bool = False
    keep_s: float = 0.0


class RollCall(NamedTuple):
    """From the registry: report every copy that has not been reported in this roll."""

    to: str
    roll: int


class Present(NamedTuple):
    """The registry has answered all that `host` had to report in that roll."""

    to: str
    host: str
    roll: int


class Resume(NamedTuple):
    """From a PoA to the old host: the move has stalled, so take the folder back for this run."""

    to: str
    service: str
    run: str
    epoch: Epoch  # in which that last had it


class InFlight(NamedTuple):
    """From a PoA to a host: its gateway routes to the run no more, but may have requests under way until `over`."""

    to: str
    run: str
    over: bool = False


Routed = Want | DeadEnd | Delay | Source | Take | Grant | Holding | Registered | RollCall | Present | Resume | InFlight
