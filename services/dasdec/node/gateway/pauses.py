"""Holds a user's requests while its state crosses between sites.

Within a site, an old instance that gets a request after giving up its state can fetch it back. Between sites it has no
way to its successor, so it must get none.
"""

import asyncio
import hmac
from collections.abc import Callable, Iterable
from time import monotonic

from dasdec.node import limits
from dasdec.node.gateway.destinations import Destinations, Move
from dasdec.node.gateway.drains import Drain, Drains
from dasdec.node.gateway.routes import Routes, instance_tag
from dasdec.protocol.output import Status


class Pauses:
    def __init__(self, destinations: Destinations, routes: Routes, drains: Drains, wake: Callable[[str], None]) -> None:
        """`wake` has a user's held requests look again."""
        self._destinations, self._routes, self._drains, self._wake = destinations, routes, drains, wake
        self._begun: dict[str, tuple[Move, asyncio.Event]] = {}  # by service; a move gets one pause

    async def pause(self, service: str, key: str) -> None:
        """Returns when the old instance has no request under way, or has had its time."""
        move = self._destinations.move_of(service)
        if move is None or not hmac.compare_digest(move.old.key.encode(), key.encode()):
            return
        if service not in self._begun or self._begun[service][0] != move:
            drained = asyncio.Event()
            self._begun[service], self._destinations.paused[service] = (move, drained), move
            self._routes.remove(service)
            tag = instance_tag(service, move.old.host, move.old.run)
            self._drains.begin([Drain(service, tag, monotonic() + limits.PAUSE_DRAIN_S, drained.set)])
            asyncio.get_running_loop().call_later(limits.PAUSE_S, self._resume, service, drained)
        await self._begun[service][1].wait()

    def on_statuses(self, statuses: Iterable[Status]) -> None:
        for status in statuses if self._begun else ():
            service = status.request.service
            if service in self._begun and self._begun[service][0] != self._destinations.move_of(service):
                del self._begun[service]
                self._destinations.paused.pop(service, None)

    def _resume(self, service: str, drained: asyncio.Event) -> None:
        if service in self._begun and self._begun[service][1] is drained:
            del self._destinations.paused[service]
            self._wake(service)
