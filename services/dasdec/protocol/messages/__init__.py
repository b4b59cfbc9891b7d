"""Everything that neighbours say to each other. A link carries batches of these, in order.

"Up" is from child to parent. A message that names a `request` travels only on the path between that request's PoA and
the root, unless its description says otherwise. None carries a capacity or a free amount, save a push-down's deficit.
"""

from dasdec.protocol.messages.base import INCARNATIONS, MAX_VERSION, Cause, Copy, Data, Endpoint, Epoch, Motive, Request
from dasdec.protocol.messages.calls import (
    ARRIVING,
    Answer,
    Ask,
    GiveWay,
    HistoryStep,
    Obstacle,
    Origin,
    Outcome,
    State,
    Status,
    Verb,
    Why,
)
from dasdec.protocol.messages.folders import (
    REGISTRY,
    Checkpoint,
    DeadEnd,
    Delay,
    Folder,
    Grant,
    Holding,
    InFlight,
    Present,
    Registered,
    Resume,
    RollCall,
    Routed,
    Source,
    Take,
    Want,
    is_registry,
)
from dasdec.protocol.messages.placing import (
    Amount,
    Crowd,
    Entry,
    Intake,
    Offer,
    Placed,
    PushDown,
    PushDownReply,
    PushUp,
    Refused,
    Release,
    Seek,
    Shortage,
    Vacancy,
)
from dasdec.protocol.messages.running import Lingering, Order, Report, Retire, RunState, Start
from dasdec.protocol.messages.tracking import (
    MAX_DOUBT_S,
    Challenge,
    Claim,
    ClaimFailed,
    ClaimProblem,
    ClockProbe,
    Coverage,
    CutOff,
    Dropped,
    Handover,
    Inventory,
    Listing,
    Name,
    Ping,
    SearchStage,
    Sync,
    Tombstone,
)
from dasdec.protocol.messages.trading import Absorbed, Bid, Charge, Prices, Pull, Saving, Shed
from dasdec.protocol.messages.waiting import Invalidate, Wait

__all__ = [
    "ARRIVING", "INCARNATIONS", "MAX_DOUBT_S", "MAX_VERSION", "REGISTRY", "RPC_OF", "Absorbed", "Amount", "Answer",
    "Ask", "Bid", "Cause", "Challenge", "Charge", "Checkpoint", "Claim", "ClaimFailed", "ClaimProblem", "ClockProbe",
    "Copy", "Coverage", "Crowd", "CutOff", "Data", "DeadEnd", "Delay", "Dropped", "Endpoint", "Entry", "Epoch",
    "Folder", "GiveWay", "Grant", "Handover", "HistoryStep", "Holding", "InFlight", "Intake", "Invalidate", "Inventory",
    "Lingering", "Listing", "Message", "Motive", "Name", "Obstacle", "Offer", "Order", "Origin", "Outcome", "Ping",
    "Placed", "Present", "Prices", "Pull", "PushDown", "PushDownReply", "PushUp", "Refused", "Registered", "Release",
    "Report", "Request", "Resume", "Retire", "RollCall", "Routed", "RunState", "Saving", "SearchStage", "Seek", "Shed",
    "Shortage", "Source", "Start", "State", "Status", "Sync", "Take", "Tombstone", "Vacancy", "Verb", "Wait", "Want",
    "Why", "is_registry",
]  # fmt: skip

Message = (
    Seek | Offer | Crowd | PushUp | Intake | PushDown | PushDownReply | Placed | Refused | Release | Wait | Invalidate
    | Claim | ClaimFailed | Handover | Listing | Coverage | Challenge | Ping | Sync | Inventory | CutOff
    | ClockProbe | Dropped
    | Prices | Pull | Bid | Shed | Absorbed | Start | Report | Lingering | Retire | Ask | Answer | GiveWay
    | Routed
)  # fmt: skip

# Each kind's `rpc` in metrics and traces. The first four have streams of their own, and the others share `Link`.
RPC_OF: dict[type[Message], str] = {
    **dict.fromkeys((Seek, Offer, Crowd, Wait), "Sfs"),
    **dict.fromkeys((PushUp, Intake), "PushUp"),
    **dict.fromkeys((PushDown, PushDownReply, Invalidate), "PushDown"),
    **dict.fromkeys((Placed, Refused, Release), "Ack"),
    **dict.fromkeys((Claim, ClaimFailed, Handover, Listing, Challenge), "Handover"),
    **dict.fromkeys((Sync, Inventory, CutOff, Coverage, Ping, ClockProbe, Dropped), "Reconcile"),
    **dict.fromkeys((Prices, Pull, Bid, Shed, Absorbed), "Trade"),
    **dict.fromkeys((Start, Report, Lingering, Retire, Resume, InFlight), "Workload"),
    **dict.fromkeys((Want, DeadEnd, Delay, Source, Take, Grant, Holding, Registered, RollCall, Present), "Custody"),
    **dict.fromkeys((Ask, Answer, GiveWay), "Relay"),
}
