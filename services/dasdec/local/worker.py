"""A process that runs some of a local cluster's datacenters in one event loop. It ends when its cluster does."""

import asyncio
import signal
import socket
import sys
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import uvloop

from dasdec.local.census import Census
from dasdec.local.control import LocalDatacenter, Pipe, Query, WorkerPlan
from dasdec.local.scheduling import keep_to
from dasdec.model.activity import Activity
from dasdec.model.errors import InputError
from dasdec.node.collector import calm_collector
from dasdec.node.exporter import Exporter
from dasdec.node.server import DatacenterServer
from dasdec.node.telemetry.logs import log_to_stderr
from dasdec.v1.placement_pb2 import WatchResponse


async def work(end: socket.socket) -> None:
    pipe = await Pipe.open(end)
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, pipe.close)
    with suppress(EOFError):
        assignment: WorkerPlan = await pipe.receive()
        log_to_stderr(assignment.log_level)
        if assignment.core is not None:
            keep_to(assignment.core)
        async with AsyncExitStack() as running:
            crew = _Crew()
            running.push_async_callback(crew.stop)
            try:
                await crew.match(assignment)
                running.push_async_callback(Exporter(assignment.metrics_listen, crew.servers).close)
            except InputError as error:
                pipe.send(str(error))
                return
            calm_collector()
            pipe.send(None)
            while order := await pipe.receive():
                pipe.send(crew.answer(order) if isinstance(order, Query) else await crew.change(order))


class _Crew:
    def __init__(self) -> None:
        self.servers: list[DatacenterServer] = []
        self._census = Census()
        self._restarting: set[Path] = set()  # the data folders whose instances are yet to be adopted

    def answer(self, query: Query) -> tuple[Activity, bytes]:
        census = self._census
        updates = census.snapshot() if query is Query.SNAPSHOT else census.changes() if query is Query.CHANGES else []
        return census.activity(), WatchResponse(updates=updates).SerializeToString()

    async def change(self, assignment: WorkerPlan) -> str | None:
        try:
            await self.match(assignment)
        except InputError as error:
            return str(error)
        return None

    async def match(self, assignment: WorkerPlan) -> None:
        """Raises InputError. A datacenter that refuses its change holds up no other."""
        members = {member.config.local.name: member for member in assignment.members}
        refusals = []
        for server in list(self.servers):
            name = server.config.local.name
            member = members.get(name)
            if member is None or member.config.fixed != server.config.fixed:
                if member:
                    self._restarting.add(member.data_dir)
                self.servers.remove(server)
                await server.stop(to_restart=member is not None)
                self._census.remove(server)
                continue
            try:
                await server.reconfigure(members.pop(name).config)
            except InputError as error:
                refusals.append(f"{name} refuses it: {error}")
        for member in members.values():
            await self._start(member, assignment.fsync)
        if refusals:
            raise InputError(refusals[0])

    async def _start(self, member: LocalDatacenter, fsync: bool) -> None:
        server = DatacenterServer(
            member.config,
            listen=member.listen,
            unix_listen=member.unix_listen,
            data_dir=member.data_dir,
            tls_dir=member.tls_dir,
            fsync=fsync,
            run_workloads="process",
            gateway=member.gateway,
        )
        await server.start()
        self._restarting.discard(member.data_dir)
        self.servers.append(server)
        self._census.add(server)

    async def stop(self) -> None:
        await asyncio.gather(*(server.stop() for server in self.servers))
        if self._restarting:
            from dasdec.workloads.processes import end_instances

            await asyncio.gather(*map(end_instances, self._restarting))


if __name__ == "__main__":
    uvloop.run(work(socket.socket(fileno=int(sys.argv[1]))))
