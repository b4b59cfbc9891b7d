"""The protocol's statuses and a call's errors, as `placement.proto` has them."""

from collections.abc import Callable

from grpc import StatusCode

from dasdec.node.errors import CallError
from dasdec.protocol.output import Obstacle, State, Status
from dasdec.v1 import placement_pb2 as pb

Reply = Callable[[pb.Result], None]  # called once for each command

_STATES = {state: pb.PlacementState.Value(f"PLACEMENT_STATE_{state.name}") for state in State}
_OBSTACLES = {obstacle: pb.Obstacle.Value(f"OBSTACLE_{obstacle.name}") for obstacle in Obstacle}
_CODES = {code.value[0]: code for code in StatusCode}


def placement(status: Status) -> pb.Placement:
    (service, poa, service_class, version, pinned), state, host, endpoint, reason, why = status
    record = pb.Placement(
        service=service,
        poa=poa,
        service_class=service_class,
        version=version,
        pinned=pinned,
        state=_STATES[state],
        datacenter=host,
    )
    if endpoint or reason:
        record.endpoint, record.reason = endpoint, reason
    for datacenter, level, obstacle in why:
        record.refusals.add(datacenter=datacenter, level=level, obstacle=_OBSTACLES[obstacle])
    return record


def failure(error: CallError) -> pb.Result:
    return pb.Result(error=pb.CommandError(code=error.code.value[0], message=str(error)))


def error_of(result: pb.Result) -> CallError | None:
    if not result.HasField("error"):
        return None
    return CallError(_CODES.get(result.error.code, StatusCode.UNKNOWN), result.error.message)
