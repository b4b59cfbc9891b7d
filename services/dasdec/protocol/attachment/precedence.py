"""Which of two records wins, when the claim of one meets the other.

A record only ever yields to a higher version, so the highest always lives. A call that carried no version wins by being
the later: its PoA raises its version until it ranks higher. A claim brings the time of its call as this PoA's clock
would have read it (`directory.clocks`), however long it has queued, and says how far that may be wrong.

A record that is claiming makes two kinds of claim wait: a higher one, and one whose own record waits for nothing. So
nothing waits in a circle.
"""

from enum import Enum, auto

from dasdec.protocol.attachment.states import Claiming, Record, Released
from dasdec.protocol.context import Context
from dasdec.protocol.messages import MAX_VERSION, Claim

# Two calls count as overlapping if they may be closer than this share of `handoverTimeout`. It doubles with each try,
# so that a ruling is reached over links of any length.
_OVERLAP = 1 / 16


class Ruling(Enum):
    YIELD = auto()
    DEFER = auto()  # until the present record has settled
    REFUSE = auto()
    INVITE = auto()  # refuse, but let the claimant try again with a higher version
    OUTBID = auto()  # raise the present record's version, and refuse
    RETRY = auto()  # the claim's time is too uncertain, and its passing has had the clocks measured anew


class _Timing(Enum):
    """Of the claim's call, against the present record's."""

    EARLIER = auto()
    LATER = auto()
    OVERLAPPING = auto()
    UNKNOWN = auto()


def rule(present: Record, claim: Claim, context: Context) -> Ruling:
    claiming, outranks = type(present.claim) is Claiming, _outranks(claim, present)
    if claiming and (outranks or claim.settled):
        return Ruling.DEFER
    if outranks:
        if not present.can_raise or claim.request.version == MAX_VERSION:
            return Ruling.YIELD
        timing = _timing(present, claim, context)
        return {_Timing.EARLIER: Ruling.OUTBID, _Timing.UNKNOWN: Ruling.RETRY}.get(timing, Ruling.YIELD)
    if not (claim.settled or claim.chosen or claim.released) and admits(present, claim.request.version):
        return Ruling.DEFER if claiming else Ruling.YIELD
    if not claim.chosen or present.request.version == MAX_VERSION:
        return Ruling.REFUSE
    timing = _timing(present, claim, context)
    # Of two calls that overlap, one that still waits beats one that has been answered.
    if timing is _Timing.LATER or (timing is _Timing.OVERLAPPING and not (claim.settled or claiming)):
        return Ruling.INVITE
    return Ruling.RETRY if timing is _Timing.UNKNOWN else Ruling.REFUSE


def admits(present: Record, version: int) -> bool:
    """Whether a release lets in a caller's version that is no higher than its own.

    One that carried no version bars only the versions that the caller had been counting, and lets it start again at 1.
    """
    return type(present) is Released and present.lenient and (present.chosen or version == 1)


def _timing(present: Record, claim: Claim, context: Context) -> _Timing:
    if not claim.doubt_s:
        return _Timing.LATER  # a call that gives its version, and still waits, is not timed
    called_at, timeout_s = claim.called_at + claim.offset_s + context.epoch_s, context.settings.handover_timeout_s
    if abs(called_at - present.called_at) > claim.doubt_s:
        return _Timing.LATER if called_at > present.called_at else _Timing.EARLIER
    still_waits = not claim.settled and context.wall_s - called_at + claim.doubt_s < timeout_s
    close = claim.doubt_s <= _OVERLAP * timeout_s * 2**claim.tries
    return _Timing.OVERLAPPING if still_waits or close else _Timing.UNKNOWN


def _outranks(claim: Claim, present: Record) -> bool:
    theirs, ours = claim.request, present.request
    if theirs.version != ours.version:
        return theirs.version > ours.version
    if claim.released != (type(present) is Released):
        return claim.released
    # A newcomer loses a tie to a record that was there already. Any other tie goes by name, which both ends see alike.
    was_there = not isinstance(present.claim, Claiming) and not present.claim.claim_open
    return (claim.settled or not was_there) and theirs.poa > ours.poa
