"""Puts one datacenter together. Many may share a process and its event loop."""

import asyncio
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import grpc

from dasdec.model.activity import Activity
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.api.branch import SERVICE as PLACEMENT_SERVICE
from dasdec.node.api.branch import Branches
from dasdec.node.api.explain import Explainer
from dasdec.node.api.router import Router
from dasdec.node.api.servicer import PlacementServicer
from dasdec.node.api.survey import Survey
from dasdec.node.api.watches import Watches
from dasdec.node.config_status import ConfigStatus
from dasdec.node.doctor.servicer import SERVICE as DOCTOR_SERVICE
from dasdec.node.doctor.servicer import DoctorServicer
from dasdec.node.doctor.target import Target
from dasdec.node.driver import Driver
from dasdec.node.gateway import GatewayPlace
from dasdec.node.identity import datacenter_identity
from dasdec.node.journal import Journal
from dasdec.node.lazy_runs import LazyRuns
from dasdec.node.lazy_shelf import LazyShelf
from dasdec.node.links.dialling import Dialling
from dasdec.node.links.plaintext import require_loopback
from dasdec.node.links.servicer import SERVICE as DATACENTER_SERVICE
from dasdec.node.links.servicer import DatacenterServicer
from dasdec.node.links.sites.handshake import SiteHandshake, require_tls
from dasdec.node.links.sites.remote_topology import RemoteTopology
from dasdec.node.links.table import Links
from dasdec.node.links.trust import LinkTrust
from dasdec.node.links.uplink import Uplink
from dasdec.node.probe.servicer import SERVICE as PROBE_SERVICE
from dasdec.node.probe.servicer import ProbeServicer
from dasdec.node.relay.bulk_channel import BulkChannel
from dasdec.node.relay.downlinks import SERVICE as BRANCH_SERVICE
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.relay.hops import Hops
from dasdec.node.relay.listener import Listener
from dasdec.node.rpc import health, reflection, transport
from dasdec.node.rpc.backlog import Backlog
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.rpc.loopback import Loopback
from dasdec.node.security.access import Access
from dasdec.node.security.tls import TlsDirectory
from dasdec.node.state import checkpoint_health
from dasdec.node.state.admin.servicer import SERVICE as STATE_SERVICE
from dasdec.node.state.admin.servicer import StateServicer
from dasdec.node.state.lazy_archivist import LazyArchivist
from dasdec.node.state.lazy_folders import LazyFolders
from dasdec.node.state.servicer import SERVICE as TRANSFER_SERVICE
from dasdec.node.state.servicer import TransferServicer
from dasdec.node.storage.reading import Owner
from dasdec.node.storage.store import Store, StoreError
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Metrics
from dasdec.node.tunnel.tunnels import SERVICE as TUNNEL_SERVICE
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.node.witness import Witness
from dasdec.protocol.output import Row

if TYPE_CHECKING:
    from dasdec.node.gateway.gateway import Gateway

_SERVICES = (
    BRANCH_SERVICE,
    DATACENTER_SERVICE,
    DOCTOR_SERVICE,
    PLACEMENT_SERVICE,
    PROBE_SERVICE,
    TRANSFER_SERVICE,
    STATE_SERVICE,
    TUNNEL_SERVICE,
)


class DatacenterServer:
    """With no `data_dir`, its state lives in memory. It can be started once."""

    def __init__(
        self,
        config: NodeConfig,
        *,
        listen: str = "127.0.0.1:0",
        unix_listen: str | None = None,
        data_dir: Path | None = None,
        fsync: bool = True,
        folders_dir: Path | None = None,
        archive_dir: Path | None = None,
        tls_dir: Path | None = None,
        plaintext_port_forward: bool = False,
        allow_plaintext: bool = False,
        metrics_listen: str | None = None,
        health_listen: str | None = None,
        run_workloads: str | None = None,
        gateway: GatewayPlace | None = None,
    ) -> None:
        self._given = config
        self.metrics = Metrics()
        self.port = self.metrics_port = self.health_port = 0
        self._listen = listen
        self._unix_listen = unix_listen
        self._data_dir = data_dir
        self._fsync = fsync
        self.shelf = LazyShelf(folders_dir, data_dir)
        self._archive_dir = archive_dir or (data_dir and data_dir / "archive")
        self._tls_dir = tls_dir
        self._plaintext_port_forward = plaintext_port_forward
        self._allow_plaintext = allow_plaintext
        self._metrics_listen = metrics_listen
        self._health_listen = health_listen
        self._run_workloads = run_workloads
        self._gateway = gateway
        self._log = Log(config.local.name)
        self._started = AsyncExitStack()
        self._config_status = ConfigStatus(config.digest, self._log)
        self._changing = asyncio.Lock()

    @property
    def config(self) -> NodeConfig:
        """The one that runs, with what it has learned of other sites."""
        return self.driver.config if hasattr(self, "driver") else self._given

    async def start(self) -> None:
        """Raises InputError, and leaves nothing running, if a port, the store or a certificate cannot be used."""
        async with AsyncExitStack() as stack:
            await self._start(stack)
            self._started = stack.pop_all()

    async def stop(self, *, to_restart: bool = False) -> None:
        """With `to_restart`, its instances go on running, for the next server with this `data_dir` to adopt."""
        async with self._changing:
            if to_restart:
                self._runs.keep_running()
            await self._started.aclose()

    async def reconfigure(self, config: NodeConfig) -> None:
        """Raises InputError, and goes on as it was, if that needs a restart or would strand users."""
        async with self._changing:
            try:
                await self._apply(config)
            except InputError as error:
                self.refuse(str(error), config.digest)
                raise
            self._config_status.take(config.digest)

    def refuse(self, reason: str, digest: str = "") -> None:
        """Shows in its status why it has not taken a newer configuration."""
        self._config_status.refuse(reason, digest)

    async def _apply(self, given: NodeConfig) -> None:
        if given == self._remote_topology.given:
            return
        self._require_tls(given)
        self.archivist.check(given)
        if self._runs.must_start_for(given):
            self.driver.check(self._remote_topology.over(given))
            await self._runs.start()
        config = self._remote_topology.over(given)
        self.driver.check(config)
        self._remote_topology.take(given, config)
        self.driver.reconfigure(config)
        self._log.info("configuration taken", digest=given.digest)

    def _require_tls(self, config: NodeConfig) -> None:
        require_tls(config, self._tls_dir is not None)
        if not (self._tls_dir or self._allow_plaintext):
            require_loopback(self._listen, config)

    async def linked(self) -> None:
        """Waits for the parent and every child."""
        for neighbour in self.links.neighbours:
            await self.links.wait_until_up(neighbour)

    def activity(self) -> Activity:
        sent = received = 0
        for session in self.links.sessions.values():
            sent += session.sent
            received += session.received
        links_down = len(self.links.neighbours) - len(self.links.sessions)
        return Activity(self.driver.idle, sent, received, links_down, self.watches.revision)

    async def _start(self, stack: AsyncExitStack) -> None:
        """Each part is given only those that are made before it. The stack undoes each step, last first."""
        log, metrics = self._log, self.metrics
        self._require_tls(self._given)
        self._remote_topology = RemoteTopology(self._given, self._data_dir, log)
        config = self._remote_topology.config
        tls = self.tls = TlsDirectory(self._tls_dir, log) if self._tls_dir else None
        store, rows = self._open_store(config, stack)
        driver = self.driver = Driver(
            config, store, rows, metrics, log, has_gateway=bool(config.gateway and self._gateway)
        )
        stack.callback(driver.close)
        stack.callback(self.shelf.close)
        self.shelf.claim(self._archive_dir)
        Journal(driver, log)
        witness = Witness(store, driver)
        archivist = self.archivist = LazyArchivist(self._archive_dir, self._data_dir, self._fsync, driver, log)
        stack.push_async_callback(archivist.stop)

        # The ways to its neighbours
        links = self.links = Links(driver, witness, metrics, log)
        handshake = self.handshake = SiteHandshake(self._remote_topology, driver, links, log)
        access = self.access = Access(lambda: driver.config, tls)
        dialler, dialling = transport.Dialler(lambda: driver.config, tls), Dialling(driver)
        downlinks = Downlinks(links)
        bulk_channel = self._bulk_channel = BulkChannel(dialler)
        stack.push_async_callback(bulk_channel.closed)
        hops = self.hops = Hops(driver, links, downlinks, bulk_channel)
        tunnels = self.tunnels = Tunnels(driver, downlinks, hops)

        # What serves users and owners
        router, branches = Router(driver), Branches(driver, downlinks)
        runs = self._runs = LazyRuns(self._run_workloads, self._data_dir, self.shelf, driver, tunnels)
        folders = self.folders = LazyFolders(driver, hops, self.shelf, runs, archivist, self._fsync, log)
        gateway = self._make_gateway(router)
        watches = self.watches = Watches(driver, branches)
        survey = self._survey = Survey(driver, links, branches, watches, metrics, self._config_status, handshake, runs)
        target = Target(
            driver,
            links,
            dialler,
            access,
            survey,
            handshake,
            tunnels,
            tls,
            bool(self._run_workloads),
            dialling,
            gateway,
            archivist,
        )
        metrics.readers += [
            part.readings
            for part in (self._config_status, witness, handshake, tunnels, runs, folders, gateway, tls)
            if part
        ]
        metrics.readers += [archivist.readings, partial(checkpoint_health.readings, driver)]

        # The gRPC services
        server, own_address = await self._bind(stack)
        backlog = Backlog(partial(transport.dial_self, *own_address, config, tls))
        stack.push_async_callback(backlog.close)
        handlers, neighbours = Handlers(config), DatacenterServicer(config, driver, links, access, handshake)
        if tls:
            tls.on_review += [lambda *_: handlers.expel_unauthorised(), LinkTrust(driver, links, tls).review]
        relayable = (
            PlacementServicer(router, Explainer(driver, router), watches, survey, backlog).handler(handlers, access),
            ProbeServicer(driver, links, downlinks).handler(handlers, access),
            DoctorServicer(target, downlinks).handler(handlers),
            tunnels.handler(handlers, neighbours.child_of),
            TransferServicer(driver, hops, folders.serve).handler(handlers, neighbours.child_of),
            StateServicer(driver, archivist, router, downlinks, bulk_channel).handler(
                handlers, access, neighbours.child_of
            ),
        )
        server.add_generic_rpc_handlers(
            (neighbours.handler(handlers), downlinks.handler(handlers, neighbours.child_of), *relayable)
        )
        reflection.add_to(server, (*_SERVICES, health.SERVICE))
        readiness = health.HealthService(_SERVICES)
        driver.on_serving.append(readiness.set_serving)
        driver.on_live.append(readiness.set_live)

        await _serve(server, readiness, stack)
        stack.callback(handlers.stop)
        if self._health_listen:
            probes, self.health_port = transport.listen(self._health_listen, None)
            await _serve(probes, readiness, stack)
        await self._start_exporter(stack)
        # The gateway follows the driver ahead of the runner, so that a route goes before its instance is halted.
        if gateway:
            await gateway.start(stack)
        stack.push_async_callback(runs.stop)
        stack.push_async_callback(folders.stop)
        if runs.must_start_for(config, rows):
            await runs.start(rows)

        driver.start()
        stack.push_async_callback(readiness.published)
        stack.callback(driver.stop)
        witness.start()
        stack.callback(witness.stop)
        stack.push_async_callback(dialling.stop)
        stack.push_async_callback(runs.withdraw)
        dialling.start(partial(self._make_uplink, dialler, relayable))
        if tls:
            _keep_running(tls.follow(), stack)
        await readiness.published()
        log.info("serving", port=self.port, tls=tls is not None, rows=len(rows), data_dir=self._data_dir)

    async def _bind(self, stack: AsyncExitStack) -> tuple[grpc.aio.Server, tuple[str, int]]:
        """The server, and the address and port at which it can call itself."""
        if not self._plaintext_port_forward:
            server, self.port = transport.listen(self._listen, self.tls, self._unix_listen)
            return server, (self._listen, self.port)
        if not self.tls or transport.split_address(self._listen)[0] not in ("0.0.0.0", "::"):
            raise InputError("--plaintext-port-forward goes with --tls-dir, and with --listen on 0.0.0.0 or [::]")
        server, self.port = transport.listen(self._listen, self.tls, self._unix_listen, shares_port=True)
        loopback = Loopback(server, self.tls, stack, self._log)
        await loopback.listen(self.port)
        return server, ("127.0.0.1:0", loopback.tls_port)

    def _open_store(self, config: NodeConfig, stack: AsyncExitStack) -> tuple[Store, list[Row]]:
        store = Store(self._data_dir, Owner(config.topology, config.identity, config.local.name), self._fsync)
        stack.callback(store.close)
        try:
            return store, store.load()
        except StoreError as error:
            raise InputError(f"cannot write the store {error}") from None

    def _make_uplink(
        self, dialler: transport.Dialler, relayable: Sequence[grpc.GenericRpcHandler], config: NodeConfig
    ) -> Uplink:
        assert config.local.parent
        identity = datacenter_identity(config.topology, config.local.parent)
        listener = Listener(relayable, config.local.parent, identity, self._bulk_channel, self._log)
        return Uplink(config, self.links, dialler, listener.run, self.handshake, self._log)

    # These import what they need only when it is wanted, which keeps a bare datacenter small and quick to start.

    async def _start_exporter(self, stack: AsyncExitStack) -> None:
        if self._metrics_listen:
            from dasdec.node.exporter import Exporter

            exporter = Exporter(self._metrics_listen, [self])
            self.metrics_port = exporter.port
            stack.push_async_callback(exporter.close)

    def _make_gateway(self, router: Router) -> "Gateway | None":
        if not (self.config.gateway and self._gateway):
            return None
        from dasdec.node.gateway.gateway import Gateway

        return Gateway(
            self.config.local, self.config.gateway, self._gateway, self.driver, router, self.tunnels, self._log
        )


async def _serve(server: grpc.aio.Server, readiness: health.HealthService, stack: AsyncExitStack) -> None:
    await readiness.add_to(server)
    await server.start()
    stack.push_async_callback(server.stop, limits.STOP_GRACE_S)


def _keep_running(work: Coroutine[Any, Any, None], stack: AsyncExitStack) -> None:
    task = asyncio.create_task(work)
    stack.push_async_callback(asyncio.wait, [task])
    stack.callback(task.cancel)
