"""Starting and stopping workload instances."""

from enum import IntEnum
from typing import NamedTuple

from dasdec.protocol.messages.base import Copy, Data, Endpoint, Epoch


class RunState(IntEnum):
    STARTING = 0
    READY = 1
    FAILED = 2
    WAITING = 3  # for its folder
    COPIED = 4  # it has a first copy of its folder, and could start as soon as the old instance has stopped


class Order(IntEnum):
    """What a PoA wants of a host."""

    RUN = 0  # run the workload for this copy, and report on it
    TAKE_BACK = 1  # make this copy for the predecessor, which is here, if that is ready and there is room
    AVOID = 2  # take no more of this class for a while
    LEAVE = 3  # find this copy another host
    SWITCH = 4  # run it, and have the old instance stopped for its folder: the user's requests are held


class Start(NamedTuple):
    """Up, to the copy's host. It is safe to repeat."""

    copy: Copy
    predecessor: Endpoint | None = None
    order: Order = Order.RUN


class Report(NamedTuple):
    """Down, to the PoA: how the copy's instance is. `detail` is its address if ready, or else what is wrong."""

    copy: Copy
    run: str
    state: RunState
    detail: str = ""
    failures: int = 0  # since it was last ready for a whole `hostGrace`
    key: str = ""  # this and the rest are for its `Endpoint`
    site: str = ""
    proof: str = ""
    alias: str = ""
    epoch: Epoch | None = None  # while it has its folder open
    data: Data = Data.UNKNOWN


class Lingering(NamedTuple):
    """Up to the top, and down along the directory: this instance has lost its copy, and still runs.

    `instance` has no key, and no address unless it is ready.
    """

    service: str
    instance: Endpoint
    version: int  # of the last request that it served
    overdue: bool = False  # it has lingered for a whole overlap, so it is to be retired unless its user needs it
    descending: bool = False


class Retire(NamedTuple):
    """Along the tree to `host`, wherever it is: stop the service's instances up to this `version`, but for `keep`.

    One that still has its copy stops when that goes. Unlike other messages, this one waits for a link that is down.
    """

    service: str
    host: str
    keep: str = ""
    version: int = 0
    only: str = ""  # in answer to `Lingering`: that instance alone, if it still lingers. This does not wait for a link.
