"""Stands in for predecessors that an instance cannot connect to: at another site, on another machine, or not ready.

Their successors are all given one address, which is this datacenter's. The runner tells which instance a connection
comes from, and that decides where it leads. So an instance can reach its own predecessor, and no other.
"""

import asyncio
import socket
from contextlib import suppress
from pathlib import Path

from dasdec.node import limits
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError
from dasdec.node.telemetry.logs import Log
from dasdec.node.tunnel.streams import NoTunnelError, reset
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.messages import Endpoint
from dasdec.protocol.output import Launch
from dasdec.workloads.pool import Pool

_PORT_FILE = "handoff.port"
_LEAVING_S = 60.0  # longer than an instance has, by default, from SIGTERM to SIGKILL


class Predecessors:
    def __init__(self, driver: Driver, pool: Pool, tunnels: Tunnels, data_dir: Path | None) -> None:
        self._driver, self._pool, self._tunnels = driver, pool, tunnels
        self._port_file = data_dir / _PORT_FILE if data_dir else None
        self._log = Log(driver.core.local.name)
        self._far: dict[str, Endpoint] = {}  # by the successor's run, oldest first
        self._leaving: dict[str, str] = {}  # by run: the instance of a successor that has been halted
        self._address = ""
        self._socket: socket.socket | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._strangers = 0

    def adapt(self, launch: Launch) -> Launch:
        """The same launch, with a predecessor's address that its instance can connect to."""
        predecessor = launch.row.predecessor
        if predecessor is None or (not self._tunnels.is_far(predecessor) and self._pool.runner.reaches(predecessor)):
            return launch
        try:
            self._address = self._address or self._listen()
        except OSError as error:
            self._log.error("cannot listen for instances that fetch their state through a tunnel", error=str(error))
            return launch._replace(row=launch.row._replace(predecessor=None))
        self._far[launch.row.run] = predecessor
        self._leaving.pop(launch.row.run, None)
        return launch._replace(row=launch.row._replace(predecessor=predecessor._replace(address=self._address)))

    def forget(self, run: str) -> None:
        """Before it is halted. It may give the state back as it exits."""

        def drop() -> None:
            if self._leaving.pop(run, None):
                del self._far[run]

        if run in self._far and run not in self._leaving:
            self._leaving[run] = self._pool.instance_of(run)
            asyncio.get_running_loop().call_later(_LEAVING_S, drop)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._socket:
            self._socket.close()

    def _listen(self) -> str:
        """On the port of its last life if it can, since the instances that it adopts were told that one."""
        ip, port = self._pool.runner.host_address()
        if self._port_file and not port:
            with suppress(OSError, ValueError):
                port = int(self._port_file.read_text())
        family = socket.AF_INET6 if ":" in ip else socket.AF_INET
        try:
            self._socket = socket.create_server((ip, port), family=family)
        except (OSError, OverflowError):
            self._socket = socket.create_server((ip, 0), family=family)
        port = self._socket.getsockname()[1]
        if self._port_file:
            with suppress(OSError):
                self._port_file.write_text(str(port))
        self._tasks.add(asyncio.create_task(self._accept(self._socket)))
        return f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}"

    async def _accept(self, listening: socket.socket) -> None:
        def on_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self._tasks.add(task := asyncio.create_task(self._serve(reader, writer)))
            task.add_done_callback(self._tasks.discard)

        server = await asyncio.start_server(on_connection, sock=listening)
        try:
            await asyncio.Event().wait()
        finally:
            server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            run = await self._successor_on(writer)
            if predecessor := self._far.get(run):
                await self._pause_traffic(run, predecessor)
                await self._tunnels.carry(predecessor, reader, writer)
        except NoTunnelError as error:
            self._log.info("an instance cannot reach its predecessor", run=run, error=str(error))
        finally:
            reset(writer)

    async def _successor_on(self, writer: asyncio.StreamWriter) -> str:
        origin, target = writer.get_extra_info("peername"), writer.get_extra_info("sockname")
        if not (origin and target) or self._strangers >= limits.MAX_UNKNOWN_CALLERS:
            return ""
        runs = {self._leaving.get(run) or self._pool.instance_of(run): run for run in reversed(self._far)}
        self._strangers += 1
        try:
            return runs.get(await self._pool.runner.find_caller(origin[:2], target[:2], list(runs)), "")
        finally:
            self._strangers -= 1

    async def _pause_traffic(self, run: str, predecessor: Endpoint) -> None:
        """The predecessor cannot fetch the state back from here, so it should get no request once it has given it."""
        successor = self._driver.core.workloads.runs.get(run)
        if successor and successor.request:
            with suppress(CallError, TimeoutError):
                async with asyncio.timeout(2 * limits.PAUSE_DRAIN_S):
                    await self._tunnels.pause(successor.request.poa, successor.request.service, predecessor.key)
