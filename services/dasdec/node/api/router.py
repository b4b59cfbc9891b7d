"""Hands each command to the protocol as a call, and its answer back. No answer leaves before its state is stored.

This is the hot path, so it has callbacks and no task for each command.
"""

from functools import lru_cache
from time import monotonic
from typing import Any

from dasdec.node import limits
from dasdec.node.api.checks import check_command
from dasdec.node.api.records import Reply, failure, result_of
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, exhausted, invalid
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Answer, Ask, Verb
from dasdec.protocol.output import Notice
from dasdec.v1 import placement_pb2 as pb

_SHEDDABLE = {"place": Verb.PLACE, "move": Verb.MOVE, "get": Verb.GET}


class Router:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._tickets = 0
        self._open: dict[int, tuple[str, Reply]] = {}  # each call's service, and who waits for it
        driver.on_notices.append(self._on_notices)
        driver.on_serving.append(self._on_serving)

    def submit(
        self,
        command: pb.Command,
        reply: Reply,
        caller: str = "",
        time_left_s: float = 0.0,
        waited_s: float = 0.0,
        *,
        leased: bool = False,
    ) -> int:
        """Returns a ticket for `cancel`, or 0 if the command was refused.

        Each `caller` gets a fair share. `waited_s` is how long the command has queued in the transport. A user
        whom a `leased` command attaches has a lease, whether or not the topology sets one.
        """
        driver = self._driver
        try:
            kind = command.WhichOneof("call")
            if kind is None:
                raise invalid("the command is empty")
            call = getattr(command, kind)
            admission = driver.core.admission_control
            if (admission or waited_s) and (verb := _SHEDDABLE.get(kind)):
                service_class = "" if verb is Verb.GET else call.service_class
                retry_s = admission.turn_away(monotonic(), caller, verb, call.poa, service_class, time_left_s, waited_s)
                if retry_s:
                    reply(_refusal(admission.complaint, round(retry_s, 2)))
                    return 0
            check_command(driver.config.local, kind, call)
            # Releases have as many places again, so that the calls which they would relieve cannot keep them out.
            if len(self._open) >= limits.MAX_CALLS * (2 if kind == "release" else 1):
                raise exhausted(f"{driver.config.local.name} has {limits.MAX_CALLS} calls unanswered")
            if not driver.serving:
                raise driver.unavailable()
        except CallError as error:
            reply(failure(error))
            return 0
        self._tickets += 1
        self._open[self._tickets] = call.service, reply
        driver.apply(Datacenter.call, _ask(self._tickets, kind, call, time_left_s, leased), caller)
        return self._tickets

    def cancel(self, ticket: int) -> None:
        """The command is still answered."""
        if ticket in self._open:
            self._driver.apply(Datacenter.cancel, ticket)

    def _on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is Answer and (waiting := self._open.pop(notice.ticket, None)):
                service, reply = waiting
                reply(result_of(service, notice))

    def _on_serving(self, serving: bool) -> None:
        if not serving:
            waiting, self._open = self._open, {}
            for _, reply in waiting.values():
                reply(failure(self._driver.unavailable()))


@lru_cache(maxsize=256)
def _refusal(complaint: str, retry_s: float) -> pb.Result:
    return failure(exhausted(complaint, retry_s))


def _ask(ticket: int, kind: str, call: Any, time_left_s: float, leased: bool) -> Ask:
    if kind == "get" or kind == "renew":
        return Ask(ticket, Verb.GET if kind == "get" else Verb.RENEW, call.service, time_left_s=time_left_s)
    if kind == "release":
        return Ask(ticket, Verb.RELEASE, call.service, call.poa, version=call.version)
    wait_s = call.wait_for_room.seconds + call.wait_for_room.nanos / 1e9 if call.HasField("wait_for_room") else 0.0
    verb, pinned = (Verb.PLACE, call.pinned) if kind == "place" else (Verb.MOVE, False)
    attachment = call.service, call.poa, call.service_class, call.version
    return Ask(ticket, verb, *attachment, pinned=pinned, wait_s=wait_s, time_left_s=time_left_s, leased=leased)
