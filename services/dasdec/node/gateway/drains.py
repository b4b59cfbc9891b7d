"""Tells when this gateway has no more requests under way to an instance whose route has gone.

HAProxy counts each request under a tag that names its instance. A WebSocket or an event stream is not waited for, since
it has no end of its own: it ends with its instance.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import NamedTuple

from dasdec.node import limits
from dasdec.node.gateway.routes import Routes
from dasdec.node.gateway.runtime import Runtime


class Drain(NamedTuple):
    service: str
    tag: str
    deadline: float  # after which nobody waits for it
    done: Callable[[], None]


class Drains:
    def __init__(self, runtime: Runtime, routes: Routes, routed_tag: Callable[[str], str]) -> None:
        """`routed_tag` gives the tag of the instance to which a user's requests go now, if there is one."""
        self._runtime, self._routes, self._routed_tag = runtime, routes, routed_tag
        self._waiting: list[Drain] = []
        self._uncounted: Counter[str] = Counter()  # by tag
        self._is_answering = True  # an HAProxy that hangs is not asked in a way that blocks
        self._begun = asyncio.Event()

    @contextmanager
    def uncounted(self, tag: str) -> Iterator[None]:
        """Around a request that has been given its route, until HAProxy has counted it."""
        self._uncounted[tag] += 1
        try:
            yield
        finally:
            self._uncounted[tag] -= 1
            if not self._uncounted[tag]:
                del self._uncounted[tag]

    def begin(self, drains: list[Drain]) -> None:
        """Their routes have gone. Each `done` is called once, and at once if there is nothing to wait for."""
        self._waiting += self._unfinished(drains, {drain.tag for drain in drains})
        if self._waiting:
            self._begun.set()

    async def poll(self) -> None:
        """One poll serves all drains. It only picks those that are worth a look that blocks."""
        while True:
            await self._begun.wait()
            began = monotonic()
            tags = {drain.tag for drain in self._waiting}
            try:
                quiet = tags - await self._runtime.busy(tags)
                self._is_answering = True
            except OSError:
                quiet, self._is_answering = set(), False
            self._waiting = self._unfinished(self._waiting, quiet)
            if not self._waiting:
                self._begun.clear()
            # However many there are, polling takes half of the time at most.
            interval_s = limits.DRAIN_POLL_S if self._is_answering else limits.HAPROXY_REDIAL_S
            await asyncio.sleep(max(interval_s, min(monotonic() - began, limits.HAPROXY_POLL_S)))

    def _unfinished(self, drains: Iterable[Drain], candidates: set[str]) -> list[Drain]:
        quiet, now, unfinished = self._quiet(candidates - self._uncounted.keys()), monotonic(), []
        for drain in drains:
            if drain.tag in quiet or now >= drain.deadline or self._routed_tag(drain.service) == drain.tag:
                drain.done()
            else:
                unfinished.append(drain)
        return unfinished

    def _quiet(self, tags: set[str]) -> set[str]:
        """While HAProxy's map is in doubt, it may still have their routes."""
        if tags and self._is_answering and self._routes.in_step:
            try:
                return tags - self._runtime.busy_now(tags)
            except OSError:
                self._is_answering = False
        return set()
