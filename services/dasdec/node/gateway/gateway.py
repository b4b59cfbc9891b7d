"""Puts a PoA's gateway together, and keeps in touch with an HAProxy that somebody else starts and restarts."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence, Set
from contextlib import AsyncExitStack
from functools import partial
from time import monotonic

from dasdec.model.errors import InputError
from dasdec.model.gateway import GatewaySettings
from dasdec.model.local_config import LocalConfig
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.api.router import Router
from dasdec.node.driver import Driver
from dasdec.node.gateway import GatewayPlace, setup
from dasdec.node.gateway.applications import Applications
from dasdec.node.gateway.destinations import Destinations
from dasdec.node.gateway.drains import Drain, Drains
from dasdec.node.gateway.entry_point import EntryPoint
from dasdec.node.gateway.metrics import GatewayMetrics
from dasdec.node.gateway.pauses import Pauses
from dasdec.node.gateway.routes import Routes, instance_tag, user_tag, users_of
from dasdec.node.gateway.runtime import COMMANDS_A_CALL, Runtime
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Reading
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.output import Notice, Status, Withdrawn

_RENEWALS_A_LEASE = 4

_Serve = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


class Gateway:
    def __init__(
        self,
        local: LocalConfig,
        settings: GatewaySettings,
        place: GatewayPlace,
        driver: Driver,
        router: Router,
        tunnels: Tunnels,
        log: Log,
    ) -> None:
        self._local, self._settings, self._folder = local, settings, place.folder.absolute()
        self._address = place.listen
        self._driver, self._log = driver, log
        self._metrics = GatewayMetrics()
        self._runtime = Runtime(self._folder)
        stamp = hashlib.sha256(repr(settings).encode()).hexdigest()[:16]
        self._destinations = destinations = Destinations(driver, tunnels)
        self._routes = Routes(self._runtime, destinations.find, self._folder / setup.MAP_FILE, stamp)
        self._drains = drains = Drains(self._runtime, self._routes, destinations.routed_tag)
        self._entry_point = EntryPoint(
            local, settings, driver, router, self._routes, destinations, drains, self._metrics
        )
        self._pauses = Pauses(destinations, self._routes, drains, self._entry_point.wake)
        tunnels.on_pause.append(self._pauses.pause)
        tunnels.on_proofs_changed.append(self._on_proofs_changed)
        self._is_answering = False

    @property
    def is_up(self) -> bool:
        return self._is_answering and self._routes.in_step

    async def start(self, stack: AsyncExitStack) -> None:
        """Before the driver starts."""
        setup.write_folder(self._folder, self._address, self._local, self._settings)
        await self._routes.adopt()
        self._driver.on_serving.append(self._on_serving)
        self._driver.on_notices.append(self._on_notices)
        self._driver.on_config.append(self._on_config)
        await self._listen(setup.ENTRY_SOCKET, self._entry_point.serve, stack)
        await self._listen(setup.TUNNEL_SOCKET, self._destinations.crossings.serve, stack)
        tasks = [asyncio.create_task(work) for work in (self._tend(), self._renew_leases(), self._drains.poll())]
        stack.push_async_callback(asyncio.wait, tasks)
        for task in tasks:
            stack.callback(task.cancel)

    def readings(self) -> Iterator[Reading]:
        yield "gateway_up", {}, self.is_up
        yield "gateway_routes", {}, len(self._routes)
        yield from self._metrics.readings()

    def _review(self, services: Iterable[str]) -> None:
        if self._driver.serving:
            self._routes.review(services, self._driver.core.status)

    def _on_proofs_changed(self, proofs: Set[str]) -> None:
        self._review(service for service in self._routes.services() if self._destinations.proof_of(service) in proofs)

    def _on_serving(self, _: bool) -> None:
        self._review(self._routes.services())
        self._entry_point.wake_all()

    def _on_config(self, config: NodeConfig) -> None:
        before, self._destinations.applications = self._destinations.applications, Applications(config.local.classes)
        if before.of_class != self._destinations.applications.of_class:
            self._review(self._routes.services())
            self._entry_point.wake_all()

    def _on_notices(self, notices: list[Notice]) -> None:
        statuses = [notice for notice in notices if type(notice) is Status]
        self._routes.follow(statuses)
        self._destinations.on_statuses(statuses)
        self._pauses.on_statuses(statuses)
        self._entry_point.on_statuses(statuses)
        if withdrawn := [notice for notice in notices if type(notice) is Withdrawn]:
            self._review({notice.service for notice in withdrawn})  # whether or not a status came with it
            self._drains.begin([self._drain_for(notice) for notice in withdrawn])

    def _drain_for(self, withdrawn: Withdrawn) -> Drain:
        """It ends when the host stops waiting, since a later answer could be taken for the end of another drain."""
        service, host, run, patience_s = withdrawn
        done = partial(self._driver.apply, Datacenter.drained, host, run)
        return Drain(service, instance_tag(service, host, run), monotonic() + patience_s, done)

    async def _listen(self, name: str, serve: _Serve, stack: AsyncExitStack) -> None:
        path = self._folder / name
        try:
            path.unlink(missing_ok=True)
            server = await asyncio.start_unix_server(serve, path, backlog=limits.MAX_HELD)
            path.chmod(0o600)
        except OSError as error:
            raise InputError(f"cannot listen on {path}: {error.strerror}") from None
        stack.callback(server.close)

    async def _tend(self) -> None:
        while True:
            try:
                # Asked first and without blocking, so that an HAProxy which hangs holds up nothing else.
                self._metrics.copy_from(await self._runtime.statistics())
            except (OSError, LookupError, ValueError):
                self._is_answering = False
            else:
                self._is_answering = True
                if self._driver.serving:
                    await self._vouch()
            await asyncio.sleep(limits.HAPROXY_POLL_S if self.is_up else limits.HAPROXY_REDIAL_S)

    async def _vouch(self) -> None:
        self._routes.vouch()
        if not self._routes.in_step:
            self._log.info("giving HAProxy its routes", routes=len(self._routes))
            async for keys in _slices(self._routes.start_afresh()):
                self._routes.install(keys)

    async def _renew_leases(self) -> None:
        """Each request earns two renewals, so that a device which is never silent for a whole lease keeps it."""
        interval_s = self._local.settings.gateway_lease_s / _RENEWALS_A_LEASE
        earlier: dict[str, bool] = {}
        while True:
            await asyncio.sleep(interval_s)
            try:
                async with asyncio.timeout(interval_s):
                    traffic = users_of(await self._runtime.traffic())
            except OSError:
                traffic = None  # no device can be heard, so none is taken for silent
            for service in self._entry_point.held_users():
                self._entry_point.renew(service)
            async for services in _slices(self._routes.services()):
                for service in services:
                    if traffic is None or (tag := user_tag(service)) in traffic or earlier.get(tag):
                        self._entry_point.renew(service)
            earlier = traffic or {}


async def _slices(items: Sequence[str]) -> AsyncIterator[Sequence[str]]:
    """Lets the datacenter decide in between."""
    for first in range(0, len(items), COMMANDS_A_CALL):
        yield items[first : first + COMMANDS_A_CALL]
        await asyncio.sleep(0)
