"""Everything that neighbours say to each other. A link carries batches of these, in order.

"Up" is from child to parent. A message that names a `request` travels only on the path between that request's PoA and
the root, unless its description says otherwise. None carries a capacity or an amount of free CPU, save `deficit_cpu`.
"""

from enum import IntEnum
from typing import NamedTuple


class Request(NamedTuple):
    """One stay of a user at one PoA. Every move or change of class makes a new request, with a higher `version`."""

    service: str
    poa: str
    service_class: str
    version: int
    pinned: bool = False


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


# Seek a feasible solution (Algorithm 1)


class Seek(NamedTuple):
    """Up: nobody below has room. With a `cause` other than REQUEST, the service has a host that wants it gone."""

    request: Request
    generation: int
    cause: Cause = Cause.REQUEST
    draining_levels: int = 0  # a bit for each level passed that was draining, not full


class Offer(NamedTuple):
    """Up: `holder` has reserved room, and any ancestor may take the service instead."""

    request: Request
    generation: int
    holder: str
    fallback_level: int = 0  # the level that the subtree would spare by giving it up


class Crowd(NamedTuple):
    """Up, one hop: a long batch is on its way, or has now been sent."""

    coming: bool


# Push-up (Algorithm 2)


class PushUp(NamedTuple):
    """Down, as far as `holder`: the answer to an offer. `host` took the service, or is empty if none has."""

    request: Request
    generation: int
    holder: str
    host: str = ""


# Push-down (Algorithm 3)


class Entry(NamedTuple):
    """A service that may be moved. A new copy gets `generation`, and frees `cpu` where the service is now."""

    request: Request
    generation: int
    cpu: int
    cause: Cause = Cause.PUSH_DOWN


class PushDown(NamedTuple):
    """Down, one hop: take entries, in order, until `deficit_cpu` is covered."""

    search: int
    initiator_level: int
    deficit_cpu: int
    entries: tuple[Entry, ...]


class PushDownReply(NamedTuple):
    """Up, one hop. `liftable` stand in the way and could go above the initiator. `busy` is not full: ask again."""

    search: int
    taken: tuple[Entry, ...] = ()
    liftable: tuple[Entry, ...] = ()
    busy: bool = False


# Results


class Placed(NamedTuple):
    """Down, to the PoA: a host holds this copy."""

    copy: Copy
    cause: Cause = Cause.REQUEST


class Refused(NamedTuple):
    """Down, to the PoA or the present host: the seek found no room, and went no higher than `reached_level`."""

    seek: Seek
    reached_level: int


class Release(NamedTuple):
    """Up, to the host: the PoA does not want this copy."""

    copy: Copy


# Handover


class Endpoint(NamedTuple):
    """A workload instance that is ready. `run` is unique at its host."""

    host: str
    run: str
    address: str


class Claim(NamedTuple):
    """From the new PoA, through the common ancestor, to `old_poa`: the user is now here.

    The request's class is empty if it is to stay as it was.
    """

    request: Request
    old_poa: str


class ClaimProblem(IntEnum):
    UNKNOWN = 0  # the old PoA has no such user
    SUPERSEDED = 1  # it has one of this version or a later one
    UNREACHABLE = 2


class ClaimFailed(NamedTuple):
    """Back to the claim's PoA, by the way that the claim came."""

    claim: Claim
    problem: ClaimProblem


class Handover(NamedTuple):
    """Up from the old PoA, past the common ancestor and the host, and then down to the new PoA.

    A host that can serve `new` keeps the service and puts its name in `kept_by`; any other frees it.
    """

    old: Request
    new: Request
    old_host: str = ""
    found: bool = False  # a copy was met on the way
    kept_by: str = ""
    serving: Endpoint | None = None


# Recovery


class Sync(NamedTuple):
    """Up, as far as links allow: the link to `branch` has come up."""

    branch: str


class Inventory(NamedTuple):
    """Down to `branch` and then to all beneath it: every copy held for them, up to `reach_level`."""

    branch: str
    reach_level: int
    copies: tuple[Copy, ...]


class CutOff(NamedTuple):
    """Down to every datacenter: nothing above `reach_level` can be reached."""

    reach_level: int


# Trade


class Saving(NamedTuple):
    """What the subtree would save per second if an ancestor took one service of this class from it."""

    service_class: str
    per_second: float


class Charge(NamedTuple):
    """What it would cost per second to move into the subtree one service of this class that is hosted at `level`."""

    service_class: str
    level: int
    per_second: float


class Prices(NamedTuple):
    """Up, one hop. It replaces the sender's earlier prices."""

    savings: tuple[Saving, ...] = ()
    charges: tuple[Charge, ...] = ()


class Pull(NamedTuple):
    """Down, along the best savings: `buyer` would take up to `limit` services that each save more than `least`."""

    buyer: str
    service_class: str
    least: float
    limit: int


class Bid(NamedTuple):
    """Up, to `buyer`: the answer to a pull, perhaps empty. Each entry is then either placed or refused."""

    buyer: str
    saving: float = 0.0
    entries: tuple[Entry, ...] = ()


class Shed(NamedTuple):
    """Down, along the least charges: take up to `limit` services from `seller`, each for less than `most`."""

    seller: str
    service_class: str
    most: float
    limit: int


class Absorbed(NamedTuple):
    """Up, to `seller`: the answer to a shed, perhaps empty."""

    seller: str
    copies: tuple[Copy, ...] = ()


# Workloads


class RunState(IntEnum):
    STARTING = 0
    READY = 1
    FAILED = 2


class Start(NamedTuple):
    """Up, to the host: run the workload for this copy, and report on it. It is safe to repeat."""

    copy: Copy
    predecessor: Endpoint | None = None


class Report(NamedTuple):
    """Down, to the PoA: how the copy's instance is. `detail` is its address if ready, or the reason if failed."""

    copy: Copy
    run: str
    state: RunState
    detail: str = ""


class Retire(NamedTuple):
    """Along the tree to `host`, wherever it is: stop the service's instances up to this `version`, but for `keep`.

    One that still has its copy stops when that goes. Unlike other messages, this one waits for a link that is down.
    """

    service: str
    host: str
    keep: str = ""
    version: int = 0


Message = (
    Seek | Offer | Crowd | PushUp | PushDown | PushDownReply | Placed | Refused | Release
    | Claim | ClaimFailed | Handover | Sync | Inventory | CutOff
    | Prices | Pull | Bid | Shed | Absorbed | Start | Report | Retire
)  # fmt: skip

# The `DatacenterService` RPC that carries each message.
RPC_OF: dict[type[Message], str] = {
    **dict.fromkeys((Seek, Offer, Crowd), "Sfs"),
    PushUp: "PushUp",
    **dict.fromkeys((PushDown, PushDownReply), "PushDown"),
    **dict.fromkeys((Placed, Refused, Release), "Ack"),
    **dict.fromkeys((Claim, ClaimFailed, Handover), "Handover"),
    **dict.fromkeys((Sync, Inventory, CutOff), "Reconcile"),
    **dict.fromkeys((Prices, Pull, Bid, Shed, Absorbed), "Trade"),
    **dict.fromkeys((Start, Report, Retire), "Workload"),
}
