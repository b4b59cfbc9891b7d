"""Answers HAProxy about a request that has no route: attaches its user here, and waits until an instance can answer.

The question is one line, with the credential and the class in hexadecimal. The answer is one line too: 200 and the
route, or another HTTP status, the seconds after which to try again, and the reason.
"""

import asyncio
import hashlib
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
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
        metrics: GatewayMetrics,
    ) -> None:
        self._poa = local.name
        self._hold_s = settings.hold_timeout_s
        self._identify = identifier(settings)
        self._newcomers = _Allowance(settings.new_ids_per_second)
        self._retries = _Allowance(settings.new_ids_per_second)  # apart, so that rejected users keep nobody out
        self._driver, self._router, self._routes, self._metrics = driver, router, routes, metrics
        self._destinations = destinations
        self._queues: dict[str, _Queue] = {}
        self._held = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, EOFError, asyncio.LimitOverrunError):
            credential, _, service_class = (await reader.readuntil()).decode().partition(" ")
            try:
                answer = f"200 {await self._route(bytes.fromhex(credential), bytes.fromhex(service_class))}"
            except RefusedError as refusal:
                self._metrics.errors[refusal.problem.label] += 1
                reason = " ".join(str(refusal).split())[: limits.MAX_TEXT_BYTES]
                answer = f"{refusal.problem.status} {refusal.retry_s} {reason}"
            if not writer.is_closing():
                writer.write(f"{answer}\n".encode(errors="replace"))

    def on_statuses(self, statuses: list[Status]) -> None:
        for status in statuses:
            if queue := self._queues.get(status.request.service):
                queue.had_instance |= bool(status.endpoint) and status.state is not State.READY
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

    async def _route(self, credential: bytes, class_header: bytes) -> Route:
        device, expiry = self._identify(credential)
        choice = self._destinations.applications.choose(class_header.decode(errors="replace"))
        service = self._destinations.applications.service_of(device, choice)
        with self._holding(service) as queue:
            try:
                async with asyncio.timeout(self._hold_s):
                    status = await self._served(service, choice, queue)
            except TimeoutError:
                raise RefusedError(Problem.NOT_READY, "the service's instance is not ready yet") from None
        to = self._destinations.find(status, choice)
        if to is None:
            raise RefusedError(Problem.NOT_READY, "the service's instance is not ready yet")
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

    async def _served(self, service: str, choice: Choice, queue: _Queue) -> Status:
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
            if not queue.is_moving and (status is None or status.state is State.REJECTED):
                raise self._refusal(queue.outcome, status)
            await queue.news.wait()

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

        queue.is_moving = True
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


def _ignore(_: pb.Result) -> None:
    pass
