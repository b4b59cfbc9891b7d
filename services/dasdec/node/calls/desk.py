"""Carries out commands at a PoA. No answer leaves before the state that it rests on is stored."""

from collections.abc import Callable
from typing import Any

from grpc import StatusCode

from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.calls.records import Reply, failure, placement
from dasdec.node.calls.versions import next_version
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, exhausted, quote
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Request
from dasdec.protocol.output import MoveFailed, MoveProblem, Notice, State, Status
from dasdec.v1 import placement_pb2 as pb

_MOVE_FAILURES = {
    MoveProblem.UNKNOWN: (StatusCode.NOT_FOUND, "the PoA that it was to leave has no such user; place it instead"),
    MoveProblem.UNREACHABLE: (
        StatusCode.UNAVAILABLE,
        "the PoA that it was to leave cannot be reached; call again, or give the class to have it placed anew",
    ),
    MoveProblem.SUPERSEDED: (StatusCode.ABORTED, "the PoA that it was to leave has a version at least as high"),
}


class Desk:
    def __init__(self, config: NodeConfig, driver: Driver) -> None:
        self._config = config
        self._name = config.site.name
        self._driver = driver
        self._undecided: dict[tuple[str, int], list[Reply]] = {}  # by service and version
        self._unsent: list[tuple[Reply, pb.Result]] = []
        self._commands: dict[str, Callable[[Any, Reply], None]] = {
            "place": self._place,
            "move": self._move,
            "release": self._release,
            "renew": self._renew,
            "get": self._get,
        }
        driver.on_notices.append(self._on_notices)
        driver.on_serving.append(self._on_serving)

    def execute(self, kind: str, call: Any, reply: Reply) -> None:
        """`call` is the command's request, already checked."""
        try:
            if not self._driver.serving:
                raise self._driver.unavailable()
            self._commands[kind](call, reply)
        except CallError as error:
            self._answer(reply, failure(error))

    def _place(self, call: pb.PlaceRequest, reply: Reply) -> None:
        present = self._driver.core.status(call.service)
        if present is None:
            self._admit()
            self._admit_to(call.service_class)
        elif (present.request.service_class, present.request.pinned) != (call.service_class, call.pinned):
            raise CallError(
                StatusCode.ALREADY_EXISTS,
                f"{quote(call.service)} is at {self._name} with another class or pinning; move it, or release it first",
            )
        self._arrive(call, present, "", call.pinned, reply)

    def _move(self, call: pb.MoveRequest, reply: Reply) -> None:
        present = self._driver.core.status(call.service)
        if present is None:
            if call.from_poa in ("", self._name) and not (call.from_poa and call.service_class):
                raise self._not_found(call.service)
            self._admit()
        elif call.service_class != present.request.service_class:
            self._admit_to(call.service_class)
        self._arrive(call, present, call.from_poa or self._name, False, reply)

    def _admit(self) -> None:
        if self._config.closed:
            raise CallError(StatusCode.FAILED_PRECONDITION, f"{self._name} is being removed")
        core = self._driver.core
        if max(core.user_count, core.claim_count) >= limits.MAX_USERS:
            raise exhausted(f"{self._name} has {limits.MAX_USERS} users attached or being claimed")

    def _admit_to(self, service_class: str) -> None:
        if service_class in self._config.closed_classes:
            raise CallError(StatusCode.FAILED_PRECONDITION, f"the class {service_class} is being removed")

    def _arrive(
        self, call: pb.PlaceRequest | pb.MoveRequest, present: Status | None, old_poa: str, pinned: bool, reply: Reply
    ) -> None:
        if present and _repeats(call, present):
            if present.state is State.PENDING:
                self._undecided.setdefault((call.service, present.request.version), []).append(reply)
            else:
                self._answer(reply, pb.Result(placement=placement(present)))
            return
        known = present.request.version if present else 0
        version = call.version or next_version(known)
        if version <= known:
            raise CallError(StatusCode.ABORTED, f"{quote(call.service)} has version {known} at {self._name} already")
        request = Request(call.service, self._name, call.service_class, version, pinned)
        wait_s = call.wait_for_room.seconds + call.wait_for_room.nanos / 1e9 if call.HasField("wait_for_room") else 0.0
        self._undecided.setdefault((call.service, version), []).append(reply)
        if old_poa:
            self._driver.apply(Datacenter.move, request, old_poa, wait_s)
        else:
            self._driver.apply(Datacenter.place, request, wait_s)

    def _release(self, call: pb.ReleaseRequest, reply: Reply) -> None:
        present = self._driver.core.status(call.service)
        released = present is not None and not 0 < call.version < present.request.version
        self._answer(reply, pb.Result(released=released))
        if released:
            self._driver.apply(Datacenter.release, call.service)

    def _renew(self, call: pb.RenewRequest, reply: Reply) -> None:
        self._get(call, reply)
        self._driver.apply(Datacenter.renew, call.service)

    def _get(self, call: pb.GetRequest | pb.RenewRequest, reply: Reply) -> None:
        present = self._driver.core.status(call.service)
        if present is None:
            raise self._not_found(call.service)
        self._answer(reply, pb.Result(placement=placement(present)))

    def _not_found(self, service: str) -> CallError:
        return CallError(StatusCode.NOT_FOUND, f"{self._name} has no user {quote(service)}")

    def _answer(self, reply: Reply, result: pb.Result) -> None:
        if self._driver.serving:
            self._unsent.append((reply, result))
            self._driver.notify_soon()
        else:
            reply(result)

    def _on_notices(self, notices: list[Notice]) -> None:
        # A reply may start the service's next command, which these older notices must not answer. So replies go last.
        answers, self._unsent = self._unsent, []
        for notice in notices if self._undecided else ():
            if (type(notice) is Status and notice.state is not State.PENDING) or type(notice) is MoveFailed:
                replies = self._undecided.pop((notice.request.service, notice.request.version), ())
                answers += [(reply, _outcome(notice)) for reply in replies]
        for reply, result in answers:
            reply(result)

    def _on_serving(self, serving: bool) -> None:
        if not serving:
            waiting = [reply for reply, _ in self._unsent] + [r for rs in self._undecided.values() for r in rs]
            self._unsent, self._undecided = [], {}
            for reply in waiting:
                reply(failure(self._driver.unavailable()))


def _repeats(call: pb.PlaceRequest | pb.MoveRequest, present: Status) -> bool:
    """With no version to go by, a call that would change nothing is a repeat. For a rejected user it is a new try."""
    if call.version:
        return call.version == present.request.version
    return call.service_class in ("", present.request.service_class) and present.state is not State.REJECTED


def _outcome(notice: Status | MoveFailed) -> pb.Result:
    if isinstance(notice, MoveFailed):
        code, problem = _MOVE_FAILURES[notice.problem]
    elif notice.state is State.MOVED:
        code, problem = StatusCode.ABORTED, f"a move to {notice.reason} overtook the call"
    elif notice.state is State.RELEASED:
        code, problem = StatusCode.ABORTED, notice.reason or "a release overtook the call"
    else:
        return pb.Result(placement=placement(notice))
    return failure(CallError(code, f"{quote(notice.request.service)}: {problem}"))
