"""Paces a trace, and takes a consistent cut of the cluster at the end of each of its seconds."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby, zip_longest
from typing import NamedTuple

import grpc

from dasdec.check.audit import Audit
from dasdec.check.promises import Breach, User, check_no_victim
from dasdec.client import UnavailableError
from dasdec.client.activity import settle
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.replay.access import ClusterAccess
from dasdec.replay.callers import Callers
from dasdec.replay.inspection import inspect, read_traffic, traffic_between, whole
from dasdec.replay.mirror import Mirror
from dasdec.replay.report import ReplayReport

# A paced replay holds the next second back by this much at most, to let the last one settle and be judged.
_SETTLING_GRACE_S = 0.25
_CATCH_UP_S = 0.5


class Progress(NamedTuple):
    """The end of a second. `audit` knows every user and host."""

    time: float
    audit: Audit
    rejected: int


async def replay(
    topology: Topology,
    events: Sequence[Event],
    access: ClusterAccess,
    *,
    speed: float = math.inf,
    patience_s: float = 120.0,
    replace: bool = False,
    release: bool = False,
    on_second: Callable[[Progress], object] = lambda _: None,
) -> ReplayReport:
    """At an infinite `speed`, each second's events go at once, when the last second's have settled.

    An outage longer than `patience_s` raises UnavailableError. `replace` first releases users whose ids the trace
    uses. `release` ends by releasing the trace's users, and checks that they leave nothing behind.
    """
    if not events:
        raise InputError("there are no events to replay")
    try:
        async with asyncio.TaskGroup() as tasks:
            run = _Run(topology, events, access, Callers(access.poa_clients, tasks, patience_s), patience_s)
            background = run.accompany(tasks)
            await run.make_way(replace)
            report = await run.play(speed, on_second)
            if release:
                report.breaches.extend(await run.leave())
            for task in background:
                task.cancel()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None  # an outage fails many users alike
    return report


class _Run:
    def __init__(
        self, topology: Topology, events: Sequence[Event], access: ClusterAccess, callers: Callers, patience_s: float
    ):
        self._topology = topology
        self._events = events
        self._ours = frozenset(event.service for event in events)
        self._access = access
        self._callers = callers
        self._patience_s = patience_s
        self._mirror = Mirror(topology)
        self._audit = Audit(topology)
        self._unjudged: dict[str, None] = {}
        self._victims: list[Breach] = []
        self._max_lag_s = 0.0
        self._now = asyncio.get_running_loop().time

    def accompany(self, tasks: asyncio.TaskGroup) -> list[asyncio.Task[None]]:
        """Start what runs beside the trace until it is cancelled."""
        work = [self._access.feed(self._mirror.apply)]
        if lease_s := self._topology.settings.lease_s:
            work.append(self._callers.keep_leases(lease_s))
        return [tasks.create_task(job) for job in work]

    async def make_way(self, replace: bool) -> None:
        await self._await_cut()
        clashes = [(service, poa) for service in sorted(self._ours) for poa in self._mirror.hosts(service)]
        if clashes and not replace:
            raise InputError(
                f"the cluster already has {len(clashes):,} of the trace's users, such as {clashes[0][0]!r}; "
                "--replace releases them first"
            )
        releases = (partial(self._access.poa_clients[poa].release, service, poa=poa) for service, poa in clashes)
        await asyncio.gather(*map(self._callers.persist, releases))
        await self._await_cut()

    async def play(self, speed: float, on_second: Callable[[Progress], object]) -> ReplayReport:
        callers, audit, read = self._callers, self._audit, partial(read_traffic, self._access.root)
        seconds = [list(second) for _, second in groupby(self._events, lambda event: math.floor(event.time))]
        at_start = after_first = await callers.persist(read)
        began = self._now()
        origin = began - seconds[0][0].time / speed  # the wall time of the trace's time 0
        first_second_s, unsettled, settled = 0.0, 0, True
        for second, following in zip_longest(seconds, seconds[1:]):
            audit.advance(second[0].time, settled=settled)
            await self._send(second, origin, speed)
            sent_at = self._now()
            if second is seconds[0]:
                await callers.answered.wait()
                first_second_s = self._now() - began
                await self._await_cut()
            elif following is None or math.isinf(speed):
                await self._await_cut()
                settled = True
            else:
                settled = await self._cut_by(origin + following[0].time / speed + _SETTLING_GRACE_S)
                unsettled += not settled
            self._record(second[-1].time, settled)  # at once, since the cut holds only until the next await
            if second is seconds[0]:
                after_first = await callers.persist(read)
                # It brings a whole population at once, so the clock stops until that has been placed.
                origin += self._now() - sent_at
            on_second(Progress(second[-1].time, audit, callers.rejected))
        elapsed_s = self._now() - began

        score, found = audit.finish(), await self._inspect(audit.users)
        at_end = await callers.persist(read)
        traffic = traffic_between(at_start, at_end)
        return ReplayReport(
            score=score,
            breaches=[*score.breaches, *callers.breaches, *self._victims, *found],
            placements=audit.log,
            rejected=callers.rejected,
            retries=callers.retries,
            messages=traffic.messages,
            wire_bytes=traffic.wire_bytes,
            paper_bytes=traffic_between(after_first, at_end).paper_bits // 8,
            latencies_s=sorted(callers.latencies_s),
            first_second_s=first_second_s,
            elapsed_s=elapsed_s,
            unsettled_seconds=unsettled,
            max_lag_s=self._max_lag_s,
        )

    async def leave(self) -> list[Breach]:
        for service in self._audit.users:
            self._callers.send(Event(self._events[-1].time, "leave", service))
        return await self._inspect({})

    async def _send(self, second: list[Event], origin: float, speed: float) -> None:
        for time, instant in groupby(second, lambda event: event.time):
            if not math.isinf(speed):
                due = origin + time / speed
                await asyncio.sleep(due - self._now())
                self._max_lag_s = max(self._max_lag_s, self._now() - due)
            for event in instant:
                self._audit.apply(event)
                self._callers.send(event)
                self._unjudged[event.service] = None

    async def _cut_by(self, deadline: float) -> bool:
        """Wait until every call is answered, the tree has settled and the mirror shows it. False if time runs out."""
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                await self._callers.answered.wait()
                while True:
                    revision = (await settle(self._access.wave)).revision
                    with suppress(TimeoutError):  # a PoA that restarts meanwhile counts from zero again
                        async with asyncio.timeout(_CATCH_UP_S):
                            await self._mirror.catch_up(revision)
                    if self._mirror.has_seen(revision):
                        return True
        return False

    async def _await_cut(self) -> None:
        if await self._cut_by(self._now() + self._patience_s):
            return
        statuses = whole(await self._access.root.datacenters())
        busy = [status.name for status in statuses if not (status.idle and all(link.up for link in status.links))]
        cause = f"; busy or unlinked: {', '.join(sorted(busy)[:8])}" if busy else "; has it other traffic?"
        raise UnavailableError(
            grpc.StatusCode.DEADLINE_EXCEEDED, f"the cluster did not settle within {self._patience_s:g} s{cause}"
        )

    def _record(self, time: float, settled: bool) -> None:
        changed = self._unjudged | self._mirror.take_changed()
        self._unjudged = {} if settled else changed
        for service in filter(self._ours.__contains__, changed):
            hosts, user = self._mirror.hosts(service), self._audit.users.get(service)
            # A host that any PoA still reports for a user who has left is a leak, which the audit must see.
            host = hosts.get(user.poa, "") if user else max(hosts.values(), default="")
            if settled and service in self._callers.placed:
                self._victims += check_no_victim(service, [host] if host else [])
            self._audit.set_host(time, service, host)

    async def _inspect(self, users: Mapping[str, User]) -> list[Breach]:
        """The listings are not one snapshot, so they count only if nothing changed while they were read."""
        while True:
            await self._await_cut()
            before = await self._access.wave()
            breaches = await self._callers.persist(
                partial(inspect, self._access.root, self._topology, users, self._ours)
            )
            if before.quiet and before == await self._access.wave():
                return breaches
