"""Plays the users: each makes its calls one after another, and repeats any that an outage cuts short or is shed."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import NoReturn, TypeVar

from grpc import StatusCode

from dasdec.check.promises import Breach, Promise, User
from dasdec.client import CallError, Client, UnavailableError
from dasdec.client.repeats import jittered
from dasdec.model.events import Event

_FIRST_RETRY_S = 0.05
_LONGEST_RETRY_S = 0.5

Answer = TypeVar("Answer")


class Callers:
    def __init__(self, poa_clients: Mapping[str, Client], tasks: asyncio.TaskGroup, patience_s: float) -> None:
        self.rejected = 0
        self.retries = 0
        self.latencies_s: list[float] = []
        self.placed: set[str] = set()  # those whose last call was answered with a host
        self.breaches: list[Breach] = []
        self.answered = asyncio.Event()  # set while no call is outstanding
        self.answered.set()
        self._poa_clients = poa_clients
        self._tasks = tasks
        self._patience_s = patience_s
        self._users: dict[str, User] = {}
        self._versions: Counter[str] = Counter()
        self._queues: dict[str, deque[Event]] = {}

    def send(self, event: Event) -> None:
        if event.service not in self._queues:
            self._queues[event.service] = deque()
            self._tasks.create_task(self._play(event.service))
            self.answered.clear()
        self._queues[event.service].append(event)

    async def keep_leases(self, lease_s: float) -> NoReturn:
        """A trace records no renewals, yet its users are there until they leave."""
        while True:
            await asyncio.gather(asyncio.sleep(lease_s / 3), *map(self._renew, self._users))

    async def persist(self, call: Callable[[], Awaitable[Answer]]) -> Answer:
        """Repeat a call until it is answered, or patience runs out."""
        give_up, pause_s = time.monotonic() + self._patience_s, _FIRST_RETRY_S
        while True:
            try:
                return await call()
            except UnavailableError as error:
                if time.monotonic() >= give_up:
                    raise
                asked_s = error.retry_after_s
            self.retries += 1
            await asyncio.sleep(jittered(max(pause_s, asked_s)))
            pause_s = min(pause_s * 2, _LONGEST_RETRY_S)

    async def _play(self, service: str) -> None:
        queue = self._queues[service]
        while queue:
            event = queue.popleft()
            self.placed.discard(service)
            try:
                await (self._leave(service) if event.kind == "leave" else self._request(event))
            except UnavailableError:
                raise
            except CallError as error:
                detail = f"the {event.kind} of {service} at time {event.time:g} ended as {error.code.name}: {error}"
                self.breaches.append(Breach(Promise.AN_ANSWER, detail))
        del self._queues[service]
        if not self._queues:
            self.answered.set()

    async def _leave(self, service: str) -> None:
        poa = self._users.pop(service).poa
        await self.persist(partial(self._poa_clients[poa].release, service, poa=poa, version=self._versions[service]))

    async def _request(self, event: Event) -> None:
        service, poa, client = event.service, event.poa, self._poa_clients[event.poa]
        before = self._users.get(service)
        service_class = event.service_class or self._users[service].service_class
        self._users[service] = User(poa, service_class)
        self._versions[service] += 1
        call = partial(client.move, from_poa=before.poa) if before else partial(client.place)
        began = time.perf_counter()
        call = partial(call, service, poa=poa, service_class=service_class)
        try:
            placement = await self.persist(partial(call, version=self._versions[service]))
        except CallError as error:
            if error.code is not StatusCode.ABORTED or self._versions[service] > 1:
                raise
            # An earlier run released this id, and its versions are still barred. The clock is above them all.
            self._versions[service] = time.time_ns() // 1000
            placement = await self.persist(partial(call, version=self._versions[service]))
        self.latencies_s.append(time.perf_counter() - began)
        if placement.datacenter:
            self.placed.add(service)
        else:
            self.rejected += 1

    async def _renew(self, service: str) -> None:
        if (user := self._users.get(service)) and service not in self._queues:
            with suppress(CallError):  # it may have just moved on; a lease that did run out shows in the check
                await self._poa_clients[user.poa].renew(service, poa=user.poa)
