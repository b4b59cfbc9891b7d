"""Answers HAProxy about a request that has no route: attaches its user here, and waits until an instance can answer.

The question is one line, with the credential and the class in hexadecimal. The answer is one line too: 200 and the
route, or another HTTP status, the seconds after which to try again, and the reason. HAProxy hangs up when it has
counted the request, or has lost its device.
"""

import asyncio
import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from time import monotonic

from grpc import StatusCode

from dasdec.model.gateway import GatewaySettings
from dasdec.model.local_config import LocalConfig
from dasdec.node import limits
from dasdec.node.api.records import error_of
from dasdec.node.api.router import Router
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError
from dasdec.node.gateway.applications import Choice
from dasdec.node.gateway.credentials import NEVER, Problem, RefusedError, identifier
from dasdec.node.gateway.destinations import Destinations
from dasdec.node.gateway.drains import Drains
from dasdec.node.gateway.metrics import GatewayMetrics
from dasdec.node.gateway.routes import Route, Routes
from dasdec.protocol.output import State, Status
from dasdec.v1 import placement_pb2 as pb

_CALLER = "gateway"


class _Allowance:
    """A token bucket that holds one second's worth."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._tokens, self._counted_at = float(rate), monotonic()

    def take(self) -> bool:
        now = monotonic()
        self._tokens, self._counted_at = min(self._rate, self._tokens + (now - self._counted_at) * self._rate), now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


@dataclass
class _Queue:
    """The requests that are held for one user. They share one move."""

    size: int = 0
    is_moving: bool = False
    had_instance: bool = False  # the user came with one
    has_left: bool = False  # for another PoA
    is_looking: bool = False  # at how it fares there
    may_return: bool = False  # that PoA holds its requests no longer
    outcome: pb.Result = field(default_factory=pb.Result)  # of the last move
    news: asyncio.Event = field(default_factory=asyncio.Event)

    def wake(self) -> None:
        self.news.set()
        self.news = asyncio.Event()


class EntryPoint:
    def __init__(
        self,
        local: LocalConfig,
        settings: GatewaySettings,
        driver: Driver,
        router: Router,
        routes: Routes,
        destinations: Destinations,
        drains: Drains,
        metrics: GatewayMetrics,
    ) -> None:
        self._poa = local.name
        self._hold_s = settings.hold_timeout_s
        self._identify = identifier(settings)
        self._newcomers = _Allowance(settings.new_ids_per_second)
        self._retries = _Allowance(settings.new_ids_per_second)  # apart, so that rejected users keep nobody out
        self._driver, self._router, self._routes, self._metrics = driver, router, routes, metrics
        self._destinations, self._drains = destinations, drains
        self._queues: dict[str, _Queue] = {}
        self._held = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, EOFError, asyncio.LimitOverrunError), ExitStack() as stack:
            credential, _, service_class = (await reader.readuntil()).decode().partition(" ")
            try:
                route = await self._route(bytes.fromhex(credential), bytes.fromhex(service_class), reader.at_eof)
                stack.enter_context(self._drains.uncounted(route.to.tag))
                answer = f"200 {route}"
            except RefusedError as refusal:
                self._metrics.errors[refusal.problem.label] += 1
                reason = " ".join(str(refusal).split())[: limits.MAX_TEXT_BYTES]
                answer = f"{refusal.problem.status} {refusal.retry_s} {reason}"
            if not writer.is_closing():
                writer.write(f"{answer}\n".encode(errors="replace"))
                await reader.read()

    def on_statuses(self, statuses: list[Status]) -> None:
        for status in statuses:
            if queue := self._queues.get(status.request.service):
                queue.had_instance |= bool(status.endpoint) and status.state is not State.READY
                queue.has_left, queue.may_return = status.state is State.MOVED, False
                queue.wake()

    def wake(self, service: str) -> None:
        if queue := self._queues.get(service):
            queue.wake()

    def wake_all(self) -> None:
        for queue in self._queues.values():
            queue.wake()

    def held_users(self) -> list[str]:
        return list(self._queues)

    def renew(self, service: str) -> None:
        self._router.submit(pb.Command(renew=pb.RenewRequest(service=service, poa=self._poa)), _ignore)

    async def _route(self, credential: bytes, class_header: bytes, is_abandoned: Callable[[], bool]) -> Route:
        device, expiry = self._identify(credential)
        choice = self._destinations.applications.choose(class_header.decode(errors="replace"))
        service = self._destinations.applications.service_of(device, choice)
        with self._holding(service) as queue:
            try:
                async with asyncio.timeout(self._hold_s):
                    status = await self._served(service, choice, queue, is_abandoned)
            except TimeoutError:
                raise _not_ready(self._status(service)) from None
        to = self._destinations.find(status, choice)
        if to is None:
            raise _not_ready(status)
        if status.state is not State.REJECTED:
            key = hashlib.sha256(credential + b"\n" + class_header).hexdigest().upper()
            self._routes.add(key, Route(to, expiry, service, choice))
        return Route(to, NEVER, service, choice)  # the token was good when the request came

    @contextmanager
    def _holding(self, service: str) -> Iterator[_Queue]:
        queue = self._queues.get(service) or _Queue()
        if self._held >= limits.MAX_HELD or queue.size >= limits.MAX_HELD_A_USER:
            raise RefusedError(Problem.OVERLOADED, "too many requests are waiting")
        self._queues[service] = queue
        self._held += 1
        queue.size += 1
        try:
            yield queue
        finally:
            self._held -= 1
            queue.size -= 1
            if not queue.size:
                del self._queues[service]

    async def _served(self, service: str, choice: Choice, queue: _Queue, is_abandoned: Callable[[], bool]) -> Status:
        began, before = monotonic(), self._status(service)
        is_first = before is None and not queue.is_moving
        service_class = self._destinations.applications.class_of(choice)
        self._check_application(before.request.service_class if before else "", choice)
        if before and before.state is not State.REJECTED and service_class in ("", before.request.service_class):
            self.renew(service)
        elif not queue.is_moving:
            self._move(service, choice, before, queue)
        while True:
            status = self._status(service)
            applications = self._destinations.applications
            if applications.choose(choice.header) != choice:
                raise RefusedError(Problem.UNAVAILABLE, "the applications have just changed")
            if not queue.is_moving:
                found = status.request.service_class if status else queue.outcome.placement.service_class
                self._check_application(found, choice)
                if status and found not in ("", *applications.of_class):
                    raise applications.class_needed()
            is_paused = self._destinations.is_paused(service)
            if status and status.endpoint and not is_paused and service_class in ("", status.request.service_class):
                if is_first:
                    self._metrics.gap_s["handover" if queue.had_instance else "arrival"].observe(monotonic() - began)
                return status
            if not queue.is_moving and status is None and queue.has_left and not is_abandoned():
                if queue.may_return:
                    self._move(service, choice, None, queue)
                    continue
                self._look_elsewhere(service, queue)
            elif not queue.is_moving and (status is None or status.state is State.REJECTED):
                raise self._refusal(queue.outcome, status)
            await queue.news.wait()

    def _look_elsewhere(self, service: str, queue: _Queue) -> None:
        """A request that was held when its user left still needs an answer, for which the user must be attached here.

        It is fetched back only when the other PoA has let its own requests go, or the two could alternate for ever.
        """

        def reply(result: pb.Result) -> None:
            error, placement = error_of(result), result.placement
            queue.is_looking = False
            queue.has_left &= not (error and error.code is StatusCode.NOT_FOUND)
            queue.may_return = bool(placement.endpoint) or placement.state == pb.PLACEMENT_STATE_REJECTED
            queue.wake()

        if not queue.is_looking:
            queue.is_looking = True
            get = pb.Command(get=pb.GetRequest(service=service))
            loop = asyncio.get_running_loop()
            loop.call_later(limits.LEFT_USER_POLL_S, self._router.submit, get, reply, _CALLER, self._hold_s)

    def _check_application(self, service_class: str, choice: Choice) -> None:
        """Such a service was placed through the API, or under an earlier topology. It is neither used nor replaced."""
        if self._destinations.applications.is_foreign(service_class, choice):
            raise RefusedError(Problem.BAD_REQUEST, "this id is taken by a service of another application")

    def _status(self, service: str) -> Status | None:
        try:
            return self._driver.stored().status(service)
        except CallError:
            raise RefusedError(Problem.UNAVAILABLE, "the datacenter is restarting") from None

    def _move(self, service: str, choice: Choice, before: Status | None, queue: _Queue) -> None:
        """A move with a class is an arrival if the id is attached nowhere."""
        if not (self._retries if before else self._newcomers).take():
            if before and before.state is State.REJECTED:
                return
            raise RefusedError(Problem.RATE_LIMITED, "too many new ids are arriving")

        def reply(result: pb.Result) -> None:
            queue.is_moving, queue.outcome = False, result
            queue.has_left |= result.error.code == StatusCode.ABORTED.value[0]
            queue.wake()
            placement = result.placement
            if before is None and placement.state == pb.PLACEMENT_STATE_REJECTED and not placement.endpoint:
                # Nobody else would release it, and a refused stranger must leave nothing behind.
                release = pb.ReleaseRequest(service=service, poa=self._poa, version=placement.version)
                self._router.submit(pb.Command(release=release), _ignore)

        def move() -> None:
            request = pb.MoveRequest(service=service, poa=self._poa, service_class=applications.class_of(choice))
            self._router.submit(pb.Command(move=request), reply, _CALLER, self._hold_s, leased=True)

        def move_unless_foreign(result: pb.Result) -> None:
            error = error_of(result)
            was_shed = error and error.code is StatusCode.RESOURCE_EXHAUSTED
            if was_shed or applications.is_foreign(result.placement.service_class, choice):
                queue.is_moving, queue.outcome = False, result
                queue.wake()
            else:
                move()

        queue.is_moving, queue.has_left, queue.may_return = True, False, False
        applications = self._destinations.applications
        if before or len(applications.names) == 1:
            move()
        else:
            # A move would take over whatever has this id at another PoA, with its instance and its state.
            timeout_s = self._driver.config.local.settings.handover_timeout_s
            self._router.submit(pb.Command(get=pb.GetRequest(service=service)), move_unless_foreign, _CALLER, timeout_s)

    def _refusal(self, outcome: pb.Result, status: Status | None) -> RefusedError:
        error = error_of(outcome)
        if error and error.code is StatusCode.NOT_FOUND:
            return self._destinations.applications.class_needed()
        if error and error.code is StatusCode.RESOURCE_EXHAUSTED:
            return RefusedError(Problem.OVERLOADED, "the datacenters are overloaded", math.ceil(error.retry_ms / 1000))
        if status or outcome.placement.state == pb.PLACEMENT_STATE_REJECTED:
            return RefusedError(Problem.NO_ROOM, "there is no room for the service")
        return RefusedError(Problem.UNAVAILABLE, "the user could not be attached here, or has left")


def _not_ready(status: Status | None) -> RefusedError:
    reason = f": {status.reason}" if status and status.reason else ""
    return RefusedError(Problem.NOT_READY, f"the service's instance is not ready yet{reason}")


def _ignore(_: pb.Result) -> None:
    pass
