"""What a PoA knows of an id. It has one record at most: an `Attachment`, or the memory of a release.

Either record must claim the id from whichever other PoA has it, so each has a claim state. An attachment also has a
placement state, which changes independently, since the search for a host does not wait for the claim. The states are
immutable, and only `transitions` writes to a record.
"""

from dataclasses import dataclass
from typing import NamedTuple

from dasdec.protocol.messages import (
    Challenge,
    Claim,
    Copy,
    Data,
    Endpoint,
    Motive,
    Refused,
    Request,
    State,
    Status,
    Why,
)
from dasdec.protocol.output import UserRow

_UNSERVED = "", Data.UNKNOWN

# Claim states


class Claiming(NamedTuple):
    """The answer to its claim is awaited. Until then, calls about the id wait, and so do the messages in `deferred`."""

    gives_up_at: float  # at the latest, however often the claim has to be made again
    placing: bool = False  # the call was a place, and not a move
    deferred: tuple[Claim | Challenge, ...] = ()


class Settled(NamedTuple):
    """It waits for no answer. With `claim_open` one may still come, because it gave up waiting or was challenged."""

    claim_open: bool = False


ClaimState = Claiming | Settled


# Placement states


class Paused(NamedTuple):
    """No search is under way, because a handover or a link that returns may make one needless or more hopeful."""

    refusal: Refused | None = None  # of the last search, if that is to stand unless the handover frees room


class Seeking(NamedTuple):
    """A search is under way."""

    timeouts: int = 0
    riding: bool = False  # it went with the claim, and has reserved nothing
    host: str = ""  # an unreachable one, which the user keeps until another is found
    check: int = 0  # the generation of a search that checks a doubtful refusal


class Waiting(NamedTuple):
    """It was refused, and is in the queues for room on its path."""


class Hosted(NamedTuple):
    host: str


class Rejected(NamedTuple):
    reason: str
    why: tuple[Why, ...] = ()
    cut_off: bool = False  # its search could not go all the way, so it is tried again when a link above returns


Placement = Paused | Seeking | Waiting | Hosted | Rejected


# The other parts of an attachment


class Instance(NamedTuple):
    """The user's workload, as its host has reported it."""

    state: State = State.PENDING
    reason: str = ""
    serving: Endpoint | None = None  # the old instance, until the new one is ready
    former_hosts: tuple[str, ...] = ()  # where instances may linger
    pause_s: float = 0.0  # how long requests were held while its folder last changed hands


class Undecided(NamedTuple):
    """The attachment has had neither a host nor a rejection yet."""

    since: float
    patient_until: float  # until then, a refusal makes it wait for room


class PastRelease(NamedTuple):
    """All that is remembered of a release."""

    version: int
    called_at: float
    chosen: bool = False
    lenient: bool = False


class Newcomer(NamedTuple):
    """The user is not known to have been attached before, and no caller has been answered. So it can be undone."""

    displaced: PastRelease | None = None  # to be remembered again in that case


# Records


@dataclass(slots=True, eq=False)
class Attachment:
    """One user at one PoA with one class."""

    request: Request
    called_at: float  # when its latest call came, by this PoA's time of day
    chosen: bool  # the version is this PoA's choice, and not the caller's
    claim: ClaimState
    placement: Placement
    instance: Instance
    cause: Motive  # why it came to its host or, with none, why it seeks one
    undecided: Undecided | None = None
    newcomer: Newcomer | None = None
    leased: bool = False  # a gateway has attached it, here or before, so it has a lease even if others have none
    generation: int = 0  # the highest seen; with a host, that of its copy
    last_host: str = ""  # outlives a handover or a loss, to tell a migration from a first placement

    @property
    def can_raise(self) -> bool:
        """Whether its last call carried no version."""
        return self.chosen

    @property
    def host(self) -> str:
        placement = self.placement
        return placement.host if type(placement) is Hosted or type(placement) is Seeking else ""

    @property
    def copy(self) -> Copy:
        return Copy(self.request, self.host, self.generation)

    @property
    def serving(self) -> Endpoint | None:
        return self.instance.serving

    @property
    def state(self) -> State:
        if type(self.placement) is Rejected:
            return State.REJECTED
        return self.instance.state if self.host else State.PENDING

    def status(self) -> Status:
        placement, (state, reason, serving, _, pause_s) = self.placement, self.instance
        endpoint, data = (serving.address, serving.data) if serving else _UNSERVED
        if host := self.host:
            return Status(self.request, state, host, endpoint, reason, (), self.cause, data, pause_s)
        if type(placement) is Rejected:
            return Status(self.request, State.REJECTED, "", endpoint, placement.reason, placement.why, data=data)
        return Status(self.request, State.PENDING, "", endpoint, "", (), Motive.UNKNOWN, data)

    def row(self) -> UserRow:
        placement = self.placement
        rejected = type(placement) is Rejected
        cut_off = type(placement) is Rejected and placement.cut_off
        hosting = self.host, self.generation, rejected, self.instance.serving, self.cause
        return UserRow(self.request, *hosting, self.called_at, self.chosen, cut_off=cut_off, leased=self.leased)


@dataclass(slots=True, eq=False)
class Released:
    """The memory of a release, which bars late calls. Its request has no class."""

    request: Request
    called_at: float
    chosen: bool
    claim: ClaimState
    lenient: bool  # the release carried no version

    @property
    def can_raise(self) -> bool:
        return self.chosen or self.lenient

    @property
    def release(self) -> PastRelease:
        return PastRelease(self.request.version, self.called_at, self.chosen, self.lenient)

    def row(self) -> UserRow:
        return UserRow(
            self.request, "", 0, False, None, Motive.UNKNOWN, self.called_at, self.chosen, True, self.lenient
        )


Record = Attachment | Released
