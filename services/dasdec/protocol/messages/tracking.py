"""Where users are: claims and handovers, the directory, and reconciling."""

from enum import IntEnum
from typing import NamedTuple

from dasdec.protocol.messages.base import Copy, Endpoint, Motive, Request

# Claims


MAX_DOUBT_S = 1e9  # of a time that has crossed a link whose clocks have not been compared


class SearchStage(IntEnum):
    """How it stands with the search for a host that a claim carries."""

    NONE = 0
    WANTED = 1
    BEGUN = 2


class Claim(NamedTuple):
    """From a PoA: the user is here. It climbs until it meets a way to another record of the id, and follows that."""

    request: Request
    search: SearchStage = SearchStage.NONE
    roomy_levels: int = 0  # one more than the highest level passed that had room
    chosen: bool = False  # the PoA chose the version, and may raise it
    placing: bool = False  # the call was a place: its search goes ahead, and it inherits no pin
    released: bool = False  # it is the release that claims, and no user
    settled: bool = False  # its record does not wait for the answer, having been challenged
    # The rest time the call, unless it gave its version and still waits.
    called_at: float = 0.0  # by its PoA's time of day
    offset_s: float = 0.0  # what to add to that for the sender's `now`
    doubt_s: float = 0.0  # the most by which the sum is wrong; zero if the call is not timed
    tries: int = 0  # how often it has been found too doubtful


class ClaimProblem(IntEnum):
    UNKNOWN = 0  # there is nobody to take over from
    SUPERSEDED = 1
    UNREACHABLE = 2  # nobody was found, but a part of the tree could not be asked
    MISSED = 3  # the record that it followed has gone meanwhile
    UNTIMED = 4  # there is too much doubt about when its call was made
    DEFERRED = 5  # the record that it has met is itself claiming, so the answer is still to come


class Tombstone(NamedTuple):
    """What a PoA remembered of a release."""

    version: int
    age_s: float = 0.0
    chosen: bool = False
    lenient: bool = False


class ClaimFailed(NamedTuple):
    """Back to the claim's PoA. With `raise_to`, its call was the later one, and would win with that version."""

    claim: Claim
    problem: ClaimProblem
    raise_to: int = 0
    displaced: Tombstone | None = None  # the release whose place the claim took


class Handover(NamedTuple):
    """Up from the old PoA, past the common ancestor and the host, and then down to the new PoA.

    A host that can serve `new` keeps the service and puts its name in `kept_by`; any other frees it. Beneath the
    common ancestor it also takes the id out of the directory, unless `still_listed`.
    """

    old: Request
    new: Request
    old_host: str = ""
    found: bool = False  # a copy was met on the way
    kept_by: str = ""
    serving: Endpoint | None = None
    motive: Motive = Motive.UNKNOWN  # why the service came to `old_host`
    search_begun: bool = False  # by the claim
    still_listed: bool = False  # the sender has another record of the id beneath it
    leased: bool = False  # a gateway has attached the user


# The directory


class Name(NamedTuple):
    service: str


class Listing(NamedTuple):
    """Up, one hop: ids of which the subtree now has a record, and those of which it now has none."""

    present: tuple[Name, ...] = ()
    gone: tuple[Name, ...] = ()
    unforked: tuple[Name, ...] = ()  # a fork of each has ended beneath, so the next one above is to be challenged


class Coverage(NamedTuple):
    """Up, one hop: how much of the subtree its listings cover."""

    gap: str = ""  # a datacenter beneath whose link is down or not yet listed, if there is one


class Challenge(NamedTuple):
    """Down, along the directory: the id has a record elsewhere too, so claim it again."""

    service: str


class Ping(NamedTuple):
    """From a PoA to the root and back. The root adds how long the whole tree has been linked."""

    poa: str
    sent_at: float  # by the PoA's own clock
    whole_s: float = 0.0


class ClockProbe(NamedTuple):
    """One hop, and back as an `answer`. It measures how the two ends' clocks differ."""

    asked_at: float  # by the asker's clock
    answered_at: float = 0.0  # by the other's
    answer: bool = False


# Recovery


class Dropped(NamedTuple):
    """One hop: the sender has dropped a message of this kind, which its configuration cannot explain."""

    kind: str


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
