"""Starts, supervises and stops the processes of a local cluster."""

import asyncio
import logging
import tempfile
import time
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import AsyncExitStack, ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, Self

from dasdec.client import CallError, Client, FolderState
from dasdec.client.activity import settle
from dasdec.local import ports
from dasdec.local.control import LocalDatacenter, WorkerPlan
from dasdec.local.gateways import Gateways
from dasdec.local.layout import share_out
from dasdec.local.process import Listener, WorkerProcess
from dasdec.local.scheduling import cores_for
from dasdec.model.activity import Activity
from dasdec.model.archive import describe_sleepers
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.outputs import Outputs
from dasdec.node.storage.reading import users_stored_in
from dasdec.protocol.recovery.reconfigure import describe_stranding

if TYPE_CHECKING:  # workers import this package too, and start sooner without pydantic and networkx
    from dasdec.model.losses import Losses
    from dasdec.model.topology import Topology

_RESTART_DELAY_S = 0.5
_LINK_TIMEOUT_S = 120.0
_FEED_INTERVAL_S = 0.25
_PATIENCE_S = 10.0
_FOLDERS_PATIENCE_S = 30.0
_TLS_FOLDER = "up-tls"  # not `tls`, where `dasdec trust` keeps certificates that are meant to last

log = logging.getLogger(__name__)


def _with_gateways(topology: "Topology") -> list[str]:
    return [name for name in topology.subtree(topology.root) if topology.gateway(name)]


class LocalCluster:
    """`async with LocalCluster(topology) as cluster:` returns once every link is up.

    The root listens on `port` and the others on those after it; with 0, any free ports serve. State is kept in
    `data_dir`, or else in a temporary directory. Without `fsync` it survives the death of a process, but not of the
    machine. Each datacenter in `isolate` has a process to itself. A process that dies unasked is started again.
    `force` lets the certificates for `tls` replace files that were edited.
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
        force: bool = False,
        fsync: bool = False,
        log_level: str = "error",
    ) -> None:
        self.topology = topology
        self.addresses: dict[str, str] = {}
        self.gateways: dict[str, str] = {}  # each PoA's, if the topology has them
        self.tls_dir: Path | None = None  # an administrator's credentials
        self._port = port
        self._data_dir = data_dir
        self._tls = tls
        self._outputs = Outputs(force, maker="up")
        self._fsync = fsync
        self._log_level = log_level
        self._has_workloads = False
        self._authority: dict[str, bytes] = {}  # its files, which are kept only in memory
        self._reserved: dict[str, str] = {}  # a datacenter that is removed and put back has its old address
        self._held = ExitStack()  # ports and folders
        groups = share_out(list(topology.subtree(topology.root)), workers, isolate, ports.raise_file_limit())
        self._process_count = len(groups)
        self._process_of = {name: index for index, group in enumerate(groups) for name in group}
        self._isolated = {self._process_of[name] for name in isolate}
        self._assignments: list[WorkerPlan] = []
        self._workers: dict[int, WorkerProcess] = {}
        self._supervisors: dict[int, asyncio.Task[None]] = {}
        self._listener: Listener | None = None
        self._problems: asyncio.Queue[InputError] = asyncio.Queue()
        self._resources = AsyncExitStack()
        self._gateways = Gateways(self._problems.put_nowait)
        self._gateways.check(_with_gateways(topology))

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as resources:
            resources.enter_context(self._held)
            self._prepare()
            resources.push_async_callback(self._stop)
            starts = await asyncio.gather(*map(self._start, range(self._process_count)), return_exceptions=True)
            if failure := next(filter(None, starts), None):
                raise failure
            resources.push_async_callback(self._gateways.stop)
            await self._gateways.start(self.gateways)
            await self._linked()
            self._resources = resources.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._resources.aclose()

    @property
    def target(self) -> str:
        """The root's address."""
        return self.addresses[self.topology.root]

    @property
    def metrics_addresses(self) -> dict[str, str]:
        """The datacenters of one process share one."""
        return {member.config.local.name: each.metrics_listen for each in self._assignments for member in each.members}

    def unused_stores(self) -> dict[Path, int]:
        """The folder of each datacenter that the topology no longer has, if it holds users, with their number."""
        folders = sorted(self._data_dir.glob("datacenters/*")) if self._data_dir else []
        counts = {folder: users_stored_in(folder) for folder in folders if folder.name not in self.topology.level}
        return {folder: count for folder, count in counts.items() if count}

    def client(self, datacenter: str | None = None, *, timeout_s: float = 30.0) -> Client:
        """A new client of one datacenter, by default the root. The caller closes it."""
        return Client(self.addresses[datacenter or self.topology.root], tls_dir=self.tls_dir, timeout_s=timeout_s)

    def pid(self, datacenter: str) -> int:
        return self._workers[self._process_of[datacenter]].pid

    async def kill(self, datacenter: str) -> None:
        """Send SIGKILL to the process that runs it, and leave that dead until `restart`."""
        index = self._process_of[datacenter]
        self._supervisors[index].cancel()
        await self._workers[index].kill()

    async def restart(self, datacenter: str) -> None:
        """Start its process again, killing it first if it lives. Returns once it listens."""
        await self.kill(datacenter)
        await self._start(self._process_of[datacenter])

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

    async def reshape(self, topology: "Topology") -> None:
        """Stops, changes and starts only the datacenters concerned. Raises InputError if it would strand users.

        If it raises for any other reason, a part of the change may have been made, and calling again goes on with it.
        """
        from dasdec.model.losses import Losses

        if topology.name != self.topology.name:
            raise InputError(f"the topology's name cannot change while it runs; it is {self.topology.name}")
        self._gateways.check(_with_gateways(topology))
        if losses := Losses.between(self.topology, topology):
            await self._close_or_refuse(losses)
        await self._refuse_leaving_folders(topology)
        self._reserve(topology, 0)
        old, new = self._members(), self._provide_for(topology)
        staying = [name for name in new if name in old]
        # A worker restarts one that cannot take its change while it runs, which then needs a new HAProxy.
        await self._gateways.stop(but=[name for name in staying if old[name].config.fixed == new[name].config.fixed])
        await self._assign({name: old[name] for name in staying})
        self._adopt(topology)
        await self._assign({name: new[name] for name in staying})
        deadline = time.monotonic() + _PATIENCE_S
        # A parent counts a child's users until it has seen that child go.
        while problem := await self._assign(new):
            if time.monotonic() > deadline:
                raise InputError(problem)
            await asyncio.sleep(_RESTART_DELAY_S)
        await self._gateways.start(self.gateways)

    async def _refuse_leaving_folders(self, topology: "Topology") -> None:
        """The old root would refuse too, but only when a part of the change had been made, and not if it is removed."""
        if topology.root == self.topology.root or not any(entry.state for entry in self.topology.classes.values()):
            return
        try:
            async with self.client() as client:
                folders = await client.folders()  # this waits for an archive that is moving
        except CallError as error:
            raise InputError(f"the folders that it might leave behind cannot be counted: {error}") from None
        has_same_bucket = self.topology.spec.archive and self.topology.spec.archive == topology.spec.archive
        if not has_same_bucket and (count := sum(folder.state is FolderState.ASLEEP for folder in folders)):
            raise InputError(describe_sleepers(self.topology.root, count))

    async def _close_or_refuse(self, losses: "Losses") -> None:
        """Users are counted again once the PoAs and classes that are to go are closed, since one may have come."""
        await self._refuse_stranding(losses)
        members = self._members()
        closed, classes = dict(members), tuple(sorted(losses.classes))
        for poa in self.topology.poas:
            config = replace(members[poa].config, closed=poa in losses.poas, closed_classes=classes)
            closed[poa] = members[poa]._replace(config=config)
        await self._assign(closed)
        try:
            await self._refuse_stranding(losses)
            await self._wait_for_folders(losses.datacenters)
        except InputError:
            await self._assign(members)
            raise

    async def _wait_for_folders(self, leaving: frozenset[str]) -> None:
        """A host keeps the folder of a user who has left it until the archive has that, which takes some seconds."""
        deadline = time.monotonic() + _FOLDERS_PATIENCE_S
        while leaving:
            try:
                async with self.client() as client:
                    statuses = (await client.datacenters()).items
            except CallError as error:
                raise InputError(f"the folders that it might lose cannot be counted: {error}") from None
            leaving -= {status.name for status in statuses if not status.keeps_folders}
            if leaving and time.monotonic() > deadline:
                raise InputError(f"{min(leaving)} keeps folders that the archive has yet to take; drain it first")
            await asyncio.sleep(_RESTART_DELAY_S if leaving else 0)

    async def _refuse_stranding(self, losses: "Losses") -> None:
        try:
            async with self.client() as client:
                users = await client.placements()
        except CallError as error:
            raise InputError(f"the users whom it might strand cannot be counted: {error}") from None
        if users.unreachable:
            raise InputError(f"the users whom it might strand cannot be counted: {users.unreachable[0]} is unreachable")
        lost = ((user.service, losses.of_user(user.poa, user.service_class, user.datacenter)) for user in users.items)
        if objection := describe_stranding(lost):
            raise InputError(objection)

    def _members(self) -> dict[str, LocalDatacenter]:
        return {member.config.local.name: member for each in self._assignments for member in each.members}

    async def _assign(self, members: Mapping[str, LocalDatacenter]) -> str | None:
        """Each keeps the process that it has or had, and a new one joins the emptiest. Returns what is wrong."""
        processes = range(self._process_count)
        shared = [index for index in processes if index not in self._isolated] or processes
        load = Counter(self._process_of[name] for name in members if name in self._process_of)
        for name in members:
            if name not in self._process_of:
                self._process_of[name] = emptiest = min(shared, key=load.__getitem__)
                load[emptiest] += 1
        self._assignments = [
            replace(assignment, members=self._members_of(index, members))
            for index, assignment in enumerate(self._assignments)
        ]
        answers = (worker.reassign(self._assignments[index]) for index, worker in self._workers.items())
        return next(filter(None, await asyncio.gather(*answers)), None)

    def _members_of(self, index: int, members: Mapping[str, LocalDatacenter]) -> list[LocalDatacenter]:
        return [member for name, member in members.items() if self._process_of[name] == index]

    def _prepare(self) -> None:
        metrics = self._reserve(self.topology, self._process_count)
        try:
            if not self._data_dir:
                self._data_dir = Path(self._held.enter_context(tempfile.TemporaryDirectory(prefix="dasdec-")))
            self._data_dir.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise self._cannot_keep_state(error) from None
        members = self._provide_for(self.topology)
        self._adopt(self.topology)
        # A workload would inherit its datacenter's one core.
        cores = [None] * self._process_count if self._has_workloads else cores_for(self._process_count)
        self._assignments = [
            WorkerPlan(self._members_of(index, members), listen, self._fsync, self._log_level, core)
            for index, (listen, core) in enumerate(zip(metrics, cores, strict=True))
        ]

    def _reserve(self, topology: "Topology", more: int) -> list[str]:
        """Gives an address to each datacenter and gateway that has never had one, and returns `more` besides."""
        names = [name for name in topology.subtree(topology.root) if name not in self._reserved]
        poas = [name for name in _with_gateways(topology) if name not in self._gateways.places]
        count = len(names) + len(poas) + more
        try:
            addresses = iter(ports.reserve(count, self._port, self._held))
        except InputError:
            if not self._reserved:
                raise
            self._port = 0  # the ports after the cluster's are another's
            addresses = iter(ports.reserve(count, 0, self._held))
        self._port += count if self._port else 0
        self._reserved |= {name: next(addresses) for name in names}
        # Before the metrics, whose number depends on the machine.
        self._gateways.prepare({poa: next(addresses) for poa in poas}, self._held)
        return list(addresses)

    def _provide_for(self, topology: "Topology") -> dict[str, LocalDatacenter]:
        if self._tls:
            self._certify(topology)
        return {name: self._member(topology, name) for name in topology.subtree(topology.root)}

    def _certify(self, topology: "Topology") -> None:
        from dasdec.node.security.authority import Authority
        from dasdec.node.security.folder import issue_into

        assert self._data_dir
        self._authority = self._authority or Authority.create().files()
        newcomers = [name for name in topology.level if name not in self.addresses]
        try:
            issue_into(self._data_dir / _TLS_FOLDER, self._authority, topology.name, newcomers, self._outputs)
        except OSError as error:
            raise self._cannot_keep_state(error) from None
        self.tls_dir = self._data_dir / _TLS_FOLDER / "admin"

    def _cannot_keep_state(self, error: OSError) -> InputError:
        return InputError(f"cannot keep state in {error.filename or self._data_dir}: {error.strerror}")

    def _adopt(self, topology: "Topology") -> None:
        self.topology = topology
        self.addresses = {name: self._reserved[name] for name in topology.subtree(topology.root)}
        self.gateways = {poa: self._gateways.places[poa].listen for poa in _with_gateways(topology)}
        self._has_workloads |= any(service_class.workload for service_class in topology.classes.values())

    def _member(self, topology: "Topology", name: str) -> LocalDatacenter:
        assert self._data_dir
        local, addresses = topology.local_config(name), self._reserved
        listen, others = addresses[name], filter(None, (local.parent, *local.children))
        neighbours = {other: ports.unix_twin(addresses[other]) or addresses[other] for other in others}
        config = NodeConfig(
            topology.name, topology.name, local, neighbours, topology.spec.cpu_unit, gateway=topology.gateway(name)
        )
        return LocalDatacenter(
            replace(config, archive=topology.archive(name)),
            listen,
            ports.unix_twin(listen),
            self._data_dir / "datacenters" / name,
            self._data_dir / _TLS_FOLDER / "datacenters" / name if self._tls else None,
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
        # Until a link has reconciled, the stored users behind it cannot be found.
        with suppress(TimeoutError):
            await asyncio.wait_for(self.settled(), _PATIENCE_S)

    async def _stop(self) -> None:
        for supervisor in self._supervisors.values():
            supervisor.cancel()
        await asyncio.gather(*self._supervisors.values(), return_exceptions=True)
        await asyncio.gather(*(worker.stop() for worker in self._workers.values()))
        if self._has_workloads:
            from dasdec.workloads.processes import end_instances

            # A datacenter that was killed has left its workloads running.
            for index, worker in self._workers.items():
                if await worker.wait() != 0:
                    for member in self._assignments[index].members:
                        await end_instances(member.data_dir)
