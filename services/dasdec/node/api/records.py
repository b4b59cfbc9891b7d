"""The protocol's statuses and a call's errors, as `placement.proto` has them."""

from collections.abc import Callable

from grpc import StatusCode

from dasdec.node.errors import CallError, exhausted, quote
from dasdec.protocol.messages import Answer, Obstacle, Outcome, State, Status
from dasdec.v1 import placement_pb2 as pb

Reply = Callable[[pb.Result], None]  # called once for each command

_STATES = {state: pb.PlacementState.Value(f"PLACEMENT_STATE_{state.name}") for state in State}
_OBSTACLES = {obstacle: pb.Obstacle.Value(f"OBSTACLE_{obstacle.name}") for obstacle in Obstacle}
_CODES = {code.value[0]: code for code in StatusCode}
_FAILURES = {
    Outcome.CONFLICT: (StatusCode.ALREADY_EXISTS, "{service}: {detail}"),
    Outcome.OVERTAKEN: (StatusCode.ABORTED, "{service}: {detail}"),
    Outcome.UNREACHABLE: (StatusCode.UNAVAILABLE, "{detail}; call again"),
    Outcome.INVALID: (StatusCode.INVALID_ARGUMENT, "{detail}"),
    Outcome.CLOSED: (StatusCode.FAILED_PRECONDITION, "{detail}"),
    Outcome.EXPIRED: (StatusCode.DEADLINE_EXCEEDED, "{service}: the call was given up, and has left nothing behind"),
}
# Another datacenter may answer with an outcome that belongs to another kind of call. The caller must still be answered.
_UNFITTING = StatusCode.INTERNAL, "{service}: the tree answered {outcome}, which does not fit this call"


def placement(status: Status) -> pb.Placement:
    (service, poa, service_class, version, pinned, _), state, host, endpoint, reason, why, cause = status[:7]
    record = pb.Placement(
        service=service,
        poa=poa,
        service_class=service_class,
        version=version,
        pinned=pinned,
        state=_STATES[state],
        datacenter=host,
        cause=cause.value,
    )
    if endpoint or reason:
        record.endpoint, record.reason = endpoint, reason
    if status.data:
        record.data, record.pause_seconds = status.data.value, status.pause_s
    for datacenter, level, obstacle, resource in why:
        record.refusals.add(datacenter=datacenter, level=level, obstacle=_OBSTACLES[obstacle], resource=resource)
    return record


def result_of(service: str, answer: Answer) -> pb.Result:
    _, outcome, status, detail, _, retry_s = answer
    if status:
        return pb.Result(placement=placement(status))
    if outcome in (Outcome.RELEASED, Outcome.NOT_RELEASED):
        return pb.Result(released=outcome is Outcome.RELEASED)
    if outcome is Outcome.EXHAUSTED:
        return failure(exhausted(detail, retry_s))
    if outcome is Outcome.NOT_FOUND:
        return failure(CallError(StatusCode.NOT_FOUND, f"no user {quote(service)} is attached"))
    code, wording = _FAILURES.get(outcome, _UNFITTING)
    return failure(CallError(code, wording.format(service=quote(service), detail=detail, outcome=outcome.name)))


def failure(error: CallError) -> pb.Result:
    return pb.Result(error=pb.CommandError(code=error.code.value[0], message=str(error), retry_after_ms=error.retry_ms))


def error_of(result: pb.Result) -> CallError | None:
    if not result.HasField("error"):
        return None
    error = result.error
    return CallError(_CODES.get(error.code, StatusCode.UNKNOWN), error.message, error.retry_after_ms / 1000)
