"""Answers "what would you do with this?" by handing the messages to a fork of the real core."""

import asyncio
from collections.abc import Callable, Iterator
from functools import cache
from math import ceil
from time import monotonic
from typing import Any

from grpc import StatusCode

from dasdec.model.errors import InputError
from dasdec.model.local_config import LocalConfig
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, invalid, quote
from dasdec.node.links.table import Links
from dasdec.node.links.vetting import Vetter
from dasdec.node.probe import limits
from dasdec.node.probe.budget import Budget
from dasdec.node.probe.steps import UPWARD, message_step, room_step, values_of
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Message, Request
from dasdec.protocol.output import Timer
from dasdec.v1 import probe_pb2 as pb
from dasdec.wire.convert import decoder
from dasdec.wire.schema import SLOT_OF

# Deadlines are for neighbours that do not answer, and trades are not what a message itself calls for.
_NEVER_FIRED = (Timer.DEADLINE, Timer.TRADE)
_KINDS = {kind.__name__: kind for kind in SLOT_OF}

_decoder: Callable[[Any], Callable[[Any], Message]] = cache(decoder)


class DryRuns:
    def __init__(self, driver: Driver, links: Links) -> None:
        self._driver = driver
        self._links = links
        self._budget = Budget()

    @property
    def _local(self) -> LocalConfig:
        return self._driver.config.local

    async def answer(self, request: Any) -> list[pb.Step]:
        """The request is any of the `DryRun` requests."""
        received = _vetted(self._local, request)
        await self._wait_for_turn()
        for sender, _ in received:
            if sender not in self._links.sessions:
                down = f"the link from {sender} to {self._local.name} is down, so nothing could come over it"
                raise CallError(StatusCode.UNAVAILABLE, down)
        core = self._driver.stored()
        with self._budget.spending():
            _check_size(core)
            return list(_run(core.fork(), received))

    async def _wait_for_turn(self) -> None:
        """A fork of a core with work under way would finish that work too, and it would pass for the answer."""
        name, deadline = self._local.name, monotonic() + limits.DRY_RUN_PATIENCE_S
        while self._budget.rest_s or not self._driver.stored().idle:
            if (rest_s := self._budget.rest_s) and monotonic() + rest_s > deadline:
                spent = f"dry runs have had their share of the time of {name}; call again in {ceil(rest_s)} s"
                raise CallError(StatusCode.RESOURCE_EXHAUSTED, spent)
            if monotonic() > deadline:
                busy = f"{name} had no quiet moment in {limits.DRY_RUN_PATIENCE_S:g} s; call again"
                raise CallError(StatusCode.UNAVAILABLE, busy)
            await asyncio.sleep(max(rest_s, limits.QUIET_POLL_S))


def _check_size(core: Datacenter) -> None:
    for count, most, what in (
        (sum(core.service_counts().values()) + core.user_count, limits.MAX_FORKED, "services and users"),
        (len(core.directory), limits.MAX_FORKED_IDS, "users beneath it"),
    ):
        if count > most:
            large = f"{core.local.name} has over {most:,} {what}, too many to copy"
            raise CallError(StatusCode.FAILED_PRECONDITION, large)


def _run(fork: Datacenter, received: list[tuple[str, Message]]) -> Iterator[pb.Step]:
    name, now, before = fork.local.name, monotonic(), set(fork.copies())
    requests = (*(request for request, _ in before), *(status.request for status in fork.statuses()))
    known = {request._replace(incarnation=0): request for request in requests}
    for sender, message in received:
        fork.receive(now, sender, [incarnated(message, known)])
        yield message_step(name, pb.ACTION_RECEIVE, sender, message)
    sent = list(_wait_out_delays(fork))
    after = set(fork.copies())
    changes = [(pb.ACTION_FREE, request) for request, _ in sorted(before - after)]
    changes += [(pb.ACTION_RESERVE if held else pb.ACTION_PLACE, request) for request, held in sorted(after - before)]
    yield from (room_step(name, action, request) for action, request in changes)
    yield from (message_step(name, pb.ACTION_SEND, neighbour, message) for neighbour, message in sent)


def incarnated(value: Any, known: dict[Request, Request]) -> Any:
    """A request that is given with no incarnation means the one that the datacenter has."""
    if type(value) is Request:
        return known.get(value, value)
    if not isinstance(value, tuple):
        return value
    return tuple.__new__(type(value), [incarnated(item, known) for item in value])


def _wait_out_delays(fork: Datacenter) -> Iterator[tuple[str, Message]]:
    """Each message that it sends meanwhile, and to whom."""
    timers: list[tuple[float, Timer]] = []
    while True:
        output = fork.take_output()
        for neighbour, messages in output.messages.items():
            yield from ((neighbour, message) for message in messages)
        timers += [(when, timer) for when, timer in output.timers if timer not in _NEVER_FIRED]
        if not timers:
            return
        timers.sort(key=lambda pending: pending[0])
        fork.fire(*timers.pop(0))


def _vetted(local: LocalConfig, request: Any) -> list[tuple[str, Message]]:
    """Each message and its sender, after the checks that a real neighbour's would get."""
    if request.ByteSize() > limits.MAX_DRY_RUN_BYTES:
        raise invalid(f"a dry run takes at most {limits.MAX_DRY_RUN_BYTES // 1024} KiB of messages")
    lists = [field for field in request.DESCRIPTOR.fields if field.message_type]
    received = []
    for field in lists:
        decode = _decoder(_KINDS[field.message_type.name])
        for index, item in enumerate(getattr(request, field.name)):
            try:
                message = decode(item)
                sender = _sender(local, message)
                Vetter(local, sender).check(message)
            except KeyError as error:
                raise invalid(f"{field.name}[{index}]: an enum has the unknown value {error}") from None
            except InputError as error:
                raise invalid(f"{field.name}[{index}]: {error}") from None
            received.append((sender, message))
    if not received:
        raise invalid(f"there is nothing to run: give some {' or '.join(field.name for field in lists)}")
    return received


def _sender(local: LocalConfig, message: Message) -> str:
    kind = type(message).__name__
    if type(message) not in UPWARD:
        if local.parent is None:
            raise InputError(
                f"a {kind} comes from a parent, and {local.name} is the root; name a datacenter beneath it"
            )
        return local.parent
    if not local.children:
        raise InputError(f"a {kind} comes from a child, and {local.name} is a PoA; name a datacenter above it")
    poa = next(values_of("poa", message), "")
    if not poa:
        raise InputError(f"the {kind} names no PoA, so there is no telling which child sent it")
    if poa not in local.poa_set:
        hint = f", as {local.poas[0]} is" if local.poas else ""
        raise InputError(f"{quote(poa)} is not a PoA beneath {local.name}{hint}")
    return local.routes[poa]
