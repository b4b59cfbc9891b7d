"""Puts one datacenter together. Many may share a process and its event loop."""

import asyncio
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any

import grpc

from dasdec.model.activity import Activity
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.api.branch import SERVICE as PLACEMENT_SERVICE
from dasdec.node.api.router import Router
from dasdec.node.api.servicer import PlacementServicer
from dasdec.node.api.survey import ConfigStatus
from dasdec.node.doctor.servicer import SERVICE as DOCTOR_SERVICE
from dasdec.node.doctor.servicer import DoctorServicer
from dasdec.node.doctor.target import Target
from dasdec.node.driver import Driver
from dasdec.node.gateway import GatewayPlace
from dasdec.node.identity import datacenter_identity
from dasdec.node.journal import Journal
from dasdec.node.links.dialling import Dialling
from dasdec.node.links.servicer import SERVICE as DATACENTER_SERVICE
from dasdec.node.links.servicer import DatacenterServicer
from dasdec.node.links.sites.handshake import SiteHandshake, require_tls
from dasdec.node.links.sites.remote_topology import RemoteTopology
from dasdec.node.links.table import Links
from dasdec.node.links.uplink import Uplink
from dasdec.node.probe.servicer import SERVICE as PROBE_SERVICE
from dasdec.node.probe.servicer import ProbeServicer
from dasdec.node.relay.bulk_channel import BulkChannel
from dasdec.node.relay.downlinks import SERVICE as BRANCH_SERVICE
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.relay.listener import Listener
from dasdec.node.rpc import health, reflection, transport
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.security.access import Access
from dasdec.node.security.enrolment import other_site
from dasdec.node.security.tls import TlsDirectory, Trust
from dasdec.node.storage.store import Owner, Store, StoreError
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Metrics
from dasdec.node.tunnel.tunnels import SERVICE as TUNNEL_SERVICE
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.output import Row, RunRow

_SERVICES = (BRANCH_SERVICE, DATACENTER_SERVICE, DOCTOR_SERVICE, PLACEMENT_SERVICE, PROBE_SERVICE, TUNNEL_SERVICE)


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
        tls_dir: Path | None = None,
        metrics_listen: str | None = None,
        health_listen: str | None = None,
        run_workloads: str | None = None,
        gateway: GatewayPlace | None = None,
    ) -> None:
        self.config = config  # the one that runs, with what it has learned of other sites
        self.metrics = Metrics()
        self.port = self.metrics_port = self.health_port = 0
        self._listen = listen
        self._unix_listen = unix_listen
        self._data_dir = data_dir
        self._fsync = fsync
        self._tls_dir = tls_dir
        self._metrics_listen = metrics_listen
        self._health_listen = health_listen
        self._run_workloads = run_workloads
        self._gateway = gateway
        self._log = Log(config.local.name)
        self._started = AsyncExitStack()
        self._workloads = AsyncExitStack()
        self._has_runs = False
        self._changing = asyncio.Lock()

    async def start(self) -> None:
        """Raises InputError, and leaves nothing running, if a port, the store or a certificate cannot be used."""
        async with AsyncExitStack() as stack:
            await self._start(stack)
            self._started = stack.pop_all()

    async def stop(self) -> None:
        async with self._changing:
            await self._started.aclose()

    async def reconfigure(self, config: NodeConfig) -> None:
        """Raises InputError, and goes on as it was, if that needs a restart or would strand users."""
        async with self._changing:
            try:
                await self._apply(config)
            except InputError as error:
                self.refuse(str(error), config.digest)
                raise
            self._survey.config_status = ConfigStatus(config.digest)

    def refuse(self, reason: str, digest: str = "") -> None:
        """Shows in its status why it has not taken a newer configuration."""
        status = self._survey.config_status
        if (status.refused_digest, status.refusal) != (digest, reason):
            self._log.warning("configuration refused", error=reason, running=status.digest)
            self._survey.config_status = ConfigStatus(status.digest, digest, reason)

    async def _apply(self, given: NodeConfig) -> None:
        if given == self._remote_topology.given:
            return
        require_tls(given, self.tls is not None)
        if not self._has_runs and _has_workloads(given):
            self.driver.check(self._remote_topology.over(given))
            await self._start_workloads([])
        config = self._remote_topology.over(given)
        self.driver.check(config)
        self._remote_topology.take(given, config)
        self.driver.reconfigure(config)
        self._log.info("configuration taken", digest=given.digest)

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
        """The stack undoes each step, last first."""
        given, log = self.config, self._log
        require_tls(given, self._tls_dir is not None)
        self._remote_topology = RemoteTopology(given, self._data_dir, log)
        config = self.config = self._remote_topology.config
        tls = self.tls = TlsDirectory(self._tls_dir, log) if self._tls_dir else None
        store = Store(self._data_dir, Owner(config.topology, config.identity, config.local.name), self._fsync)
        stack.callback(store.close)
        try:
            rows = store.load()
        except StoreError as error:
            raise InputError(f"cannot write the store {error}") from None
        self.driver = Driver(config, store, rows, self.metrics, log)
        stack.callback(self.driver.close)
        Journal(self.driver, log)
        self.links = Links(self.driver, self.metrics, log)
        handshake = self.handshake = SiteHandshake(self._remote_topology, self.driver, self.links, log)
        self.metrics.readers.append(handshake.readings)
        dialler = transport.Dialler(config, tls)
        downlinks = Downlinks(self.links)
        bulk_channel = self._bulk_channel = BulkChannel(dialler)
        stack.push_async_callback(bulk_channel.closed)
        self.tunnels = Tunnels(self.driver, self.links, downlinks, bulk_channel)
        self.metrics.readers.append(self.tunnels.readings)
        placement = PlacementServicer(config, self.driver, self.links, downlinks, self.metrics)
        self.watches, self._survey = placement.watches, placement.survey
        self._survey.config_status, self._survey.link_refusals = ConfigStatus(given.digest), handshake.refusals
        readiness = health.Health(_SERVICES)
        self.driver.on_serving.append(readiness.set_serving)
        self.driver.on_live.append(readiness.set_live)

        handlers, access = Handlers(config), Access(config, tls)
        self.access = access
        server, self.port = transport.listen(self._listen, tls, self._unix_listen)
        neighbours = DatacenterServicer(config, self.driver, self.links, access, handshake)
        probe = ProbeServicer(self.driver, self.links, downlinks)
        self._target = Target(
            self.driver,
            self.links,
            dialler,
            access,
            self._survey,
            handshake,
            self.tunnels,
            tls,
            bool(self._run_workloads),
        )
        doctor = DoctorServicer(self._target, downlinks)
        relayable = (
            placement.handler(handlers, access),
            probe.handler(handlers, access),
            doctor.handler(handlers),
            self.tunnels.handler(handlers, neighbours.child_of),
        )
        server.add_generic_rpc_handlers(
            (neighbours.handler(handlers), downlinks.handler(handlers, neighbours.child_of), *relayable)
        )
        reflection.add_to(server, (*_SERVICES, health.SERVICE))
        await _serve(server, readiness, stack)
        stack.callback(handlers.stop)
        if self._health_listen:
            probes, self.health_port = transport.listen(self._health_listen, None)
            await _serve(probes, readiness, stack)
        await self._start_exporter(stack)
        await self._start_gateway(placement.router, stack)
        await stack.enter_async_context(self._workloads)
        if _has_workloads(config) or any(isinstance(row, RunRow) for row in rows):
            await self._start_workloads(rows)

        self.driver.start()
        stack.push_async_callback(readiness.published)
        stack.callback(self.driver.stop)
        dialling = Dialling(partial(self._dial_parent, dialler, relayable))
        stack.push_async_callback(dialling.stop)
        dialling.follow(config)
        self.driver.on_config += [partial(self._on_config, dialler), dialling.follow]
        if tls:
            self.metrics.readers.append(tls.readings)
            _keep_running(tls.follow(partial(self._end_distrusted, handlers)), stack)
        await readiness.published()
        log.info("serving", port=self.port, tls=tls is not None, rows=len(rows))

    def _on_config(self, dialler: transport.Dialler, config: NodeConfig) -> None:
        old = self.config
        self.config = self.access.config = dialler.config = config
        for neighbour, session in list(self.links.sessions.items()):
            if other_site(old, neighbour) != other_site(config, neighbour):
                session.end(f"{neighbour} is now at another site, as which it must be let in anew")

    async def _dial_parent(
        self, dialler: transport.Dialler, relayable: Sequence[grpc.GenericRpcHandler], config: NodeConfig
    ) -> None:
        assert config.local.parent
        identity = datacenter_identity(config.topology, config.local.parent)
        listener = Listener(relayable, config.local.parent, identity, self._bulk_channel, self._log)
        uplink = self._target.uplink = Uplink(config, self.links, dialler, listener.run, self.handshake, self._log)
        await uplink.run()

    def _end_distrusted(self, handlers: Handlers, old: Trust, new: Trust) -> None:
        handlers.expel_unauthorised()
        for neighbour, session in list(self.links.sessions.items()):
            if reason := new.withdrawn_since(old, other_site(self.config, neighbour)):
                session.end(reason)

    # These import what they need only when it is wanted, which keeps a bare datacenter small and quick to start.

    async def _start_exporter(self, stack: AsyncExitStack) -> None:
        if self._metrics_listen:
            from dasdec.node.exporter import Exporter

            exporter = Exporter(self._metrics_listen, [self])
            self.metrics_port = exporter.port
            stack.push_async_callback(exporter.close)

    async def _start_gateway(self, router: Router, stack: AsyncExitStack) -> None:
        if self.config.gateway and self._gateway:
            from dasdec.node.gateway.gateway import Gateway

            listen, folder = self._gateway
            gateway = Gateway(
                self.config.local, self.config.gateway, folder, self.driver, router, self.tunnels, self._log
            )
            self.metrics.readers.append(gateway.readings)
            self._target.gateway = gateway
            await gateway.start(listen, stack)

    async def _start_workloads(self, rows: list[Row]) -> None:
        from dasdec.node.runs import Runs

        runs = Runs(self._run_workloads, self.config, self._data_dir, self.driver, self.tunnels)
        await runs.start(rows)
        self._has_runs = True
        self.metrics.readers.append(runs.readings)
        self._survey.is_winding_down = runs.is_winding_down
        self._workloads.push_async_callback(runs.stop)


def _has_workloads(config: NodeConfig) -> bool:
    return any(entry.workload for entry in config.local.classes.values())


async def _serve(server: grpc.aio.Server, readiness: health.Health, stack: AsyncExitStack) -> None:
    await readiness.add_to(server)
    await server.start()
    stack.push_async_callback(server.stop, limits.STOP_GRACE_S)


def _keep_running(work: Coroutine[Any, Any, None], stack: AsyncExitStack) -> None:
    task = asyncio.create_task(work)
    stack.push_async_callback(asyncio.wait, [task])
    stack.callback(task.cancel)
