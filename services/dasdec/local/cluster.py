"""Starts, supervises and stops the processes of a local cluster."""

import asyncio
import logging
import tempfile
from collections.abc import Collection
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, Self

from dasdec.client import Client
from dasdec.client.activity import settle
from dasdec.local import ports
from dasdec.local.control import Assignment, Member
from dasdec.local.gateways import Gateways
from dasdec.local.layout import share_out
from dasdec.local.process import Listener, WorkerProcess
from dasdec.local.scheduling import cores_for
from dasdec.model.activity import Activity
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig

if TYPE_CHECKING:  # workers import this package too, and start sooner without pydantic and networkx
    from dasdec.model.topology import Topology

_RESTART_DELAY_S = 0.5
_LINK_TIMEOUT_S = 120.0
_FEED_INTERVAL_S = 0.25

log = logging.getLogger(__name__)


class LocalCluster:
    """`async with LocalCluster(topology) as cluster:` returns once every link is up.

    The root listens on `port` and the others on those after it; with 0, any free ports serve. State is kept in
    `data_dir`, or else in a temporary directory. Without `fsync` it survives the death of a process, but not of the
    machine. Each datacenter in `isolate` has a process to itself. A process that dies unasked is started again.
    """

    def __init__(
        self,
        topology: "Topology",
        *,
        port: int = 0,
        data_dir: Path | None = None,
        workers: int | None = None,
        isolate: Collection[str] = (),
        tls: bool = False,
        fsync: bool = False,
        log_level: str = "error",
    ) -> None:
        self.topology = topology
        self.addresses: dict[str, str] = {}
        self.metrics_addresses: dict[str, str] = {}  # the datacenters of one process share one
        self.gateways: dict[str, str] = {}  # each PoA's, if the topology has them
        self.tls_dir: Path | None = None  # an administrator's credentials
        self._port = port
        self._data_dir = data_dir
        self._tls = tls
        self._fsync = fsync
        self._log_level = log_level
        self._has_workloads = any(service_class.workload for service_class in topology.classes.values())
        self._names = list(topology.subtree(topology.root))
        self._groups = share_out(self._names, workers, isolate, ports.raise_file_limit())
        self._group_of = {name: index for index, group in enumerate(self._groups) for name in group}
        self._assignments: list[Assignment] = []
        self._workers: dict[int, WorkerProcess] = {}
        self._supervisors: dict[int, asyncio.Task[None]] = {}
        self._listener: Listener | None = None
        self._problems: asyncio.Queue[InputError] = asyncio.Queue()
        self._resources = AsyncExitStack()
        self._gateways = Gateways(topology.poas if topology.spec.gateway else [], self._problems.put_nowait)

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as resources:
            self._prepare(resources.enter_context(ExitStack()))
            resources.push_async_callback(self._stop)
            starts = await asyncio.gather(*map(self._start, range(len(self._groups))), return_exceptions=True)
            if failure := next(filter(None, starts), None):
                raise failure
            resources.push_async_callback(self._gateways.stop)
            await self._gateways.start()
            await self._linked()
            self._resources = resources.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._resources.aclose()

    @property
    def target(self) -> str:
        """The root's address."""
        return self.addresses[self.topology.root]

    def client(self, datacenter: str | None = None, *, timeout_s: float = 30.0) -> Client:
        """A new client of one datacenter, by default the root. The caller closes it."""
        return Client(self.addresses[datacenter or self.topology.root], tls_dir=self.tls_dir, timeout_s=timeout_s)

    def pid(self, datacenter: str) -> int:
        return self._workers[self._group_of[datacenter]].pid

    async def kill(self, datacenter: str) -> None:
        """Send SIGKILL to the process that runs it, and leave that dead until `restart`."""
        index = self._group_of[datacenter]
        self._supervisors[index].cancel()
        await self._workers[index].kill()

    async def restart(self, datacenter: str) -> None:
        """Start its process again, killing it first if it lives. Returns once it listens."""
        await self.kill(datacenter)
        await self._start(self._group_of[datacenter])

    async def activity(self) -> Activity:
        """One wave over the tree, at the price of one question to each process."""
        answers = (worker.activity(self._listener) for worker in self._workers.values())
        return Activity.total(await asyncio.gather(*answers))

    async def feed(self, listener: Listener) -> NoReturn:
        """Until cancelled, tell one listener what a watch of the root would. Each wave brings it up to date."""
        self._listener = listener
        try:
            while self._problems.empty():
                await self.activity()
                await asyncio.sleep(_FEED_INTERVAL_S)
            await self.failure()
        finally:
            self._listener = None

    async def settled(self) -> None:
        """Returns once every link is up, and nothing is in flight."""
        await settle(self.activity)

    async def failure(self) -> NoReturn:
        """Raises when a process has died and cannot be started again."""
        raise await self._problems.get()

    def _prepare(self, resources: ExitStack) -> None:
        count = len(self._names) + len(self._groups) + len(self._gateways.poas)
        addresses = iter(ports.reserve(count, self._port, resources))
        self.addresses = {name: next(addresses) for name in self._names}
        # Before the metrics, whose number depends on the machine.
        self.gateways = {name: next(addresses) for name in self._names if name in self._gateways.poas}
        metrics = list(addresses)
        self._gateways.prepare(self.gateways, resources)
        self.metrics_addresses = {name: metrics[self._group_of[name]] for name in self._names}
        try:
            data_dir = self._data_dir or Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="dasdec-")))
            data_dir.mkdir(parents=True, exist_ok=True)
            if self._tls:
                from dasdec.node.certificates import issue_all

                issue_all(data_dir / "tls", self.topology.name, self._names)
                self.tls_dir = data_dir / "tls/admin"
        except OSError as error:
            raise InputError(f"cannot keep state in {error.filename or self._data_dir}: {error.strerror}") from None
        # A workload would inherit its datacenter's one core.
        cores = [None] * len(self._groups) if self._has_workloads else cores_for(len(self._groups))
        self._assignments = [
            Assignment([self._member(name, data_dir) for name in group], listen, self._fsync, self._log_level, core)
            for group, listen, core in zip(self._groups, metrics, cores, strict=True)
        ]

    def _member(self, name: str, data_dir: Path) -> Member:
        topology, seat = self.topology, self.topology.seat(name)
        listen, others = self.addresses[name], filter(None, (seat.parent, *seat.children))
        neighbours = {other: ports.unix_twin(self.addresses[other]) or self.addresses[other] for other in others}
        config = NodeConfig(
            topology.name, topology.name, seat, neighbours, topology.spec.cpu_unit, gateway=topology.gateway(name)
        )
        tls_dir = data_dir / "tls/datacenters" / name if self._tls else None
        return Member(
            config,
            listen,
            ports.unix_twin(listen),
            data_dir / "datacenters" / name,
            tls_dir,
            self._gateways.places.get(name),
        )

    async def _start(self, index: int) -> None:
        self._workers[index] = await WorkerProcess.start(self._assignments[index])
        self._supervisors[index] = asyncio.create_task(self._supervise(index))

    async def _supervise(self, index: int) -> None:
        while True:
            worker = self._workers[index]
            status = await worker.wait()
            await worker.kill()
            log.warning("process %d ended with status %d, and is being started again", worker.pid, status)
            await asyncio.sleep(_RESTART_DELAY_S)
            try:
                self._workers[index] = await WorkerProcess.start(self._assignments[index])
            except InputError as error:
                self._problems.put_nowait(error)
                return

    async def _linked(self) -> None:
        try:
            async with asyncio.timeout(_LINK_TIMEOUT_S):
                while (await self.activity()).links_down:  # noqa: ASYNC110 (the state is in other processes)
                    await asyncio.sleep(0.02)
        except TimeoutError:
            raise InputError(f"the datacenters started, but had not linked after {_LINK_TIMEOUT_S:g} s") from None

    async def _stop(self) -> None:
        for supervisor in self._supervisors.values():
            supervisor.cancel()
        await asyncio.gather(*self._supervisors.values(), return_exceptions=True)
        await asyncio.gather(*(worker.stop() for worker in self._workers.values()))
        if self._has_workloads:
            from dasdec.workloads.processes import remove_instances

            # A datacenter that was killed has left its workloads running.
            for index, worker in self._workers.items():
                if await worker.wait() != 0:
                    for member in self._assignments[index].members:
                        await remove_instances(member.data_dir)
