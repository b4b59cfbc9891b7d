"""Finding a host, and the result."""

from typing import NamedTuple

from dasdec.protocol.messages.base import Cause, Copy, Request

# Seek a feasible solution (Algorithm 1)


class Seek(NamedTuple):
    """Up: nobody below has room. With a `cause` other than REQUEST, the service has a host that wants it gone."""

    request: Request
    generation: int
    cause: Cause = Cause.REQUEST
    draining_levels: int = 0  # a bit for each level passed that was draining, not full
    watch: bool = False  # it is for a waiter's sake: if it fails, send an `Invalidate` when something changes
    age_s: float = 0.0  # of the request for whose sake a service is lifted


class Offer(NamedTuple):
    """Up: any ancestor may take the service from `holder`, which has reserved room unless a claim began the search."""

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


class Intake(NamedTuple):
    """Down, one hop: whether it is worth offering this class, since some ancestor may take it."""

    service_class: str
    open: bool


# Push-down (Algorithm 3)


class Entry(NamedTuple):
    """A service that may be moved. A new copy gets `generation`, and frees `cpu` where the service is now."""

    request: Request
    generation: int
    cpu: int
    cause: Cause = Cause.PUSH_DOWN
    cooling_down: bool = False  # nobody may take it in this search: it is listed so that its path is watched


class Amount(NamedTuple):
    resource: str
    amount: int


class Vacancy(NamedTuple):
    """Some datacenter above, in the same search, has room for this class though not for the entries."""

    service_class: str


class PushDown(NamedTuple):
    """Down, one hop: take entries, in order, until `deficit_cpu` and the `deficits` of other resources are covered."""

    search: int
    initiator_level: int
    deficit_cpu: int
    entries: tuple[Entry, ...]
    deficits: tuple[Amount, ...] = ()
    vacancies: tuple[Vacancy, ...] = ()
    watch: bool = False  # if it fails, send an `Invalidate` when something changes
    waiter_class: str = ""  # it is for waiters of this class, and may use room that is held back for them
    age_s: float = 0.0  # of the youngest request that it is for


class PushDownReply(NamedTuple):
    """Up, one hop. `liftable` are in the way, and fit a vacancy or go above the initiator. If `busy`, ask again."""

    search: int
    taken: tuple[Entry, ...] = ()
    liftable: tuple[Entry, ...] = ()
    busy: bool = False
    full_height: int = 0  # if not 0, the rest fail until an `Invalidate`, and no class in their way has more levels


# Results


class Placed(NamedTuple):
    """Down, to the PoA: a host holds this copy. It has told `seller` so itself, if it names one."""

    copy: Copy
    cause: Cause = Cause.REQUEST
    seller: str = ""


class Shortage(NamedTuple):
    """The datacenter at that level has too little of the resource. It does not say how little."""

    level: int
    resource: str


class Refused(NamedTuple):
    """Down, to the PoA or the present host: the seek found no room, and went no higher than `reached_level`."""

    seek: Seek
    reached_level: int
    shortages: tuple[Shortage, ...] = ()  # none for a class that needs only CPU


class Release(NamedTuple):
    """Up, to the host: the PoA does not want this copy."""

    copy: Copy
    stray: bool = False  # instead, the way down lacks its PoA or class; the host keeps it in case that returns
