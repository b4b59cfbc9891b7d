"""Turns the steps of a history into events, each with a sentence. It speaks of no capacity, and no other user."""

from collections.abc import Container, Iterable, Iterator

from dasdec.model.wording import pause
from dasdec.node.api.records import placement
from dasdec.protocol.messages import Data, HistoryStep, Motive, Request, State, Status, Why
from dasdec.v1 import placement_pb2 as pb

_MIGRATIONS = {
    Motive.HANDOVER: "It moved from {old} to {new} to follow its user, whom {old} could no longer serve.",
    Motive.CLASS_CHANGE: "It moved from {old} to {new}, because {old} could not serve its new class.",
    Motive.RECOVERY: "It moved from {old} to {new}, because {old} had lost it or could not be reached.",
    Motive.PUSH_DOWN: "It was pushed down from {old} to {new}, to make room for another service.",
    Motive.LIFT: "It was lifted from {old} to {new}, to make room for a service that cannot go as high.",
    Motive.TRADE: "It was traded from {old} to {new}, because that lowered the total cost.",
    Motive.DRAIN: "It moved from {old} to {new}, because {old} was being drained or had been made smaller.",
    Motive.FAILURE: "It moved from {old} to {new}, because its instance kept failing on {old}.",
    Motive.UNDO: "It went back from {old} to {new}, because its new instance did not become ready.",
}
_FOLDERS = {
    Data.NEW: "It started with an empty folder.",
    Data.CURRENT: "Its folder had all that was written to it.",
    Data.RESTORED: "Its folder was restored from a checkpoint or an import, and may lack later writes.",
}


def narrate(steps: Iterable[HistoryStep], with_state: Container[str] = ()) -> Iterator[pb.Event]:
    """A step with no time is what a handover said of a forgotten attachment. It is no event itself."""
    told: Status | None = None  # the last step that made an event
    host = ""  # the last that the service had
    for at, status in steps:
        has_folder = bool(status.data) or status.request.service_class in with_state
        if not at:
            told, host = status, status.host
        elif _counts(told, status) and (
            sentences := [*_user_news(told, status.request), *_service_news(told, status, host, has_folder)]
        ):
            event = pb.Event(summary=" ".join(sentences), placement=placement(status))
            event.time.FromMicroseconds(int(at * 1e6))
            if told and told.request.poa != status.request.poa:
                event.previous_poa = told.request.poa
            if status.host != host:
                event.previous_datacenter = host
            yield event
            told, host = status, "" if status.state is State.REJECTED else status.host or host


def _counts(told: Status | None, status: Status) -> bool:
    """An attachment's first wait and its handing over are told by the step that follows them."""
    if status.state is State.PENDING:
        return told is not None and told.request == status.request
    return status.state is not State.MOVED


def _user_news(told: Status | None, request: Request) -> Iterator[str]:
    if told and told.request.poa != request.poa:
        yield f"Its user moved from {told.request.poa} to {request.poa}."
    if told and request.service_class and told.request.service_class != request.service_class:
        yield f"Its class changed from {told.request.service_class} to {request.service_class}."


def _service_news(told: Status | None, status: Status, old_host: str, has_folder: bool) -> Iterator[str]:
    state, host, poa = status.state, status.host, status.request.poa
    if state is State.REJECTED:
        obstacles = ", ".join(map(_obstacle, status.why))
        yield f"It was rejected at {poa}: {status.reason}{f' ({obstacles})' if obstacles else ''}."
    elif state is State.RELEASED:
        yield f"It was released: {status.reason}." if status.reason else "It was released by a call."
    elif not host:
        yield f"{old_host or 'Its host'} no longer had it, so a new host was sought."
    elif told is None:
        yield f"It was placed on {host} for its user at {poa}." if status.cause is Motive.ARRIVAL else _found(status)
    elif old_host and host != old_host:
        yield _MIGRATIONS.get(status.cause, "It moved from {old} to {new}.").format(old=old_host, new=host)
    elif not told.host:
        yield f"It was placed on {host}."
    elif told.request != status.request:
        yield f"It stayed on {host}."
    if state is State.STARTING and status.reason and has_folder:
        yield f"It was waiting to start on {host}: {status.reason}."
    elif state is State.STARTING and status.reason:
        yield f"Its workload was still starting on {host}: {status.reason}."
    elif state is State.STARTING and host != old_host and not status.endpoint and status.cause in _MIGRATIONS:
        if not has_folder:
            yield "No earlier instance was serving, so whatever one held in memory was not passed on."
    elif state is State.FAILED:
        yield f"Its workload failed on {host}: {status.reason}"
    elif state is State.READY:
        yield f"Its workload was ready on {host}."
    if status.data and status.endpoint:
        yield from _folder_news(told, status, old_host)


def _folder_news(told: Status | None, status: Status, old_host: str) -> Iterator[str]:
    """A new PoA first learns of the instance that serves already, whose start has been told."""
    same_attachment = told is not None and told.request == status.request
    if status.state is State.READY:
        has_started = told is None or same_attachment or status.host != old_host
    else:  # the old instance has taken the folder back
        has_started = told is not None and same_attachment and told.data not in (Data.UNKNOWN, status.data)
    if has_started:
        yield _FOLDERS[status.data]
        if status.pause_s:
            yield f"Requests were held for {pause(status.pause_s)} while it changed hands."


def _obstacle(why: Why) -> str:
    return f"{why.datacenter} was {f'short of {why.resource}' if why.resource not in ('', 'cpu') else why.obstacle}"


def _found(status: Status) -> str:
    """The history begins after the service came to this host."""
    cause = f" (cause: {status.cause})" if status.cause else ""
    return f"It was on {status.host}{cause}, with its user at {status.request.poa}."
