"""Holds a user's requests while its state crosses between sites.

Within a site, an old instance that gets a request after giving up its state can fetch it back. Between sites it has no
way to its successor, so it must get none.
"""

import asyncio
import hmac
from collections.abc import Callable, Iterable
from contextlib import suppress

from dasdec.node import limits
from dasdec.node.gateway.destinations import Destinations, Move
from dasdec.node.gateway.routes import Routes, traffic_tag
from dasdec.node.gateway.runtime import Runtime
from dasdec.protocol.output import Status

_POLL_S = 0.005


class Pauses:
    def __init__(
        self, destinations: Destinations, routes: Routes, runtime: Runtime, wake: Callable[[str], None]
    ) -> None:
        """`wake` has a user's held requests look again."""
        self._destinations, self._routes, self._runtime, self._wake = destinations, routes, runtime, wake
        self._drains: dict[str, tuple[Move, asyncio.Task[None]]] = {}  # by service; a move gets one pause

    async def pause(self, service: str, key: str) -> None:
        """Returns when the old instance has no request under way, or has had its time."""
        move = self._destinations.move_of(service)
        if move is None or not hmac.compare_digest(move.old.key.encode(), key.encode()):
            return
        if service not in self._drains or self._drains[service][0] != move:
            self._destinations.paused[service] = move
            self._routes.remove(service)
            drain = asyncio.create_task(self._drain(service))
            self._drains[service] = move, drain
            asyncio.get_running_loop().call_later(limits.PAUSE_S, self._resume, service, drain)
        await asyncio.shield(self._drains[service][1])

    def on_statuses(self, statuses: Iterable[Status]) -> None:
        for status in statuses if self._drains else ():
            service = status.request.service
            if service in self._drains and self._drains[service][0] != self._destinations.move_of(service):
                del self._drains[service]
                self._destinations.paused.pop(service, None)

    def _resume(self, service: str, drain: asyncio.Task[None]) -> None:
        if service in self._drains and self._drains[service][1] is drain:
            del self._destinations.paused[service]
            self._wake(service)

    async def _drain(self, service: str) -> None:
        quiet = 0
        with suppress(OSError):  # a timeout included
            async with asyncio.timeout(limits.PAUSE_DRAIN_S):
                # Twice, since HAProxy may not yet have counted a request that has just been given its route.
                while (quiet := 0 if await self._runtime.is_busy(traffic_tag(service)) else quiet + 1) < 2:  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_S)
