"""Runs each service as a process on this machine, for a local cluster."""

import asyncio
import os
import shutil
import tempfile
import time
from collections.abc import Mapping, Sequence, Set
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import Any

from dasdec.model.node_config import NodeConfig
from dasdec.protocol.messages import RunState
from dasdec.protocol.output import Launch
from dasdec.workloads import folders
from dasdec.workloads.instance import POLL_S, ProcessInstance, marked_processes
from dasdec.workloads.listeners import IP, Proof
from dasdec.workloads.runner import Address, PreparationError, Reporter, Runner, back_off_s, environment

FOLDER = "workloads"
GRACE_S = 30.0  # a pod's default
SLOW_START_S = 60.0
RELISTEN_S = 5.0  # a process that closes its listener has not failed if it listens again by then
STABLE_S = 10.0  # an instance that lived this long restarts with the shortest back-off
LIVENESS_POLL_S = 0.25
# Nothing tells when a program begins to listen. Looking this often adds at most 2 ms, or a fiftieth, to its start.
QUICKEST_POLL_S = 0.002
POLL_SHARE = 0.02

# The rest of the datacenter's environment may hold its owner's secrets.
_INHERITED = ("PATH", "HOME", "USER", "LOGNAME", "LANG", "LANGUAGE", "TZ", "TMPDIR")


async def end_instances(data_dir: Path) -> None:
    """Ends the processes that a datacenter left running. Their folders stay, as after a clean stop."""
    instances = await asyncio.to_thread(_recover, data_dir / FOLDER)
    await asyncio.gather(*(instance.end(GRACE_S) for instance in instances.values()))


def _recover(root: Path) -> dict[str, ProcessInstance]:
    instances = {folder.name: ProcessInstance(folder) for folder in root.resolve().glob("*") if folders.is_ours(folder)}
    marked = marked_processes() if instances else {}
    for instance in instances.values():
        instance.recover(marked)
    return instances


async def _prepare(instance: ProcessInstance) -> None:
    with suppress(OSError):  # its start does the same again, and says what is wrong
        await asyncio.to_thread(instance.prepare)


def _no_command(service_class: str) -> str:
    return f"class {service_class} has no workload.command; a template needs Kubernetes"


def _variables(workload: Mapping[str, Any]) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if name in _INHERITED or name.startswith("LC_")}
    return inherited | dict(workload.get("env") or {})


class ProcessRunner(Runner):
    """`stop` ends the processes but keeps their folders, so that the next life restarts them where they were."""

    def __init__(self, config: NodeConfig, data_dir: Path | None, report: Reporter) -> None:
        super().__init__(config, report)
        self._is_temporary = data_dir is None
        self._root = (data_dir / FOLDER if data_dir else Path(tempfile.mkdtemp(prefix="dasdec-"))).resolve()
        self._unclaimed: dict[str, ProcessInstance] = {}
        self._instances: dict[str, ProcessInstance] = {}
        self._leaving: dict[str, ProcessInstance] = {}  # halted, until they have gone
        self._halts: dict[str, asyncio.Event] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}  # the last for each run's folder
        self._writers: dict[ProcessInstance, asyncio.Event] = {}  # stateful ones, each with the news of its end
        self._is_stopping = False

    async def start(self, keep: Set[str]) -> None:
        self._unclaimed = await asyncio.to_thread(_recover, self._root)
        self._writers = {instance: asyncio.Event() for instance in self._unclaimed.values() if instance.state}
        for run in self._unclaimed.keys() - keep:
            self._halt(run)

    async def prepare(self, launch: Launch) -> None:
        run, name = launch.row.run, launch.row.service_class
        if not (workload := self._workload_of(name)):
            raise PreparationError(_no_command(name))
        program = workload["command"][0]
        if "$(" not in program and not shutil.which(program, path=_variables(workload).get("PATH", os.defpath)):
            raise PreparationError(f"cannot run {program}: there is no such program, or it is not executable")
        if run not in self._unclaimed and run not in self._tasks:
            instance = self._unclaimed[run] = ProcessInstance(self._root / run)
            self._track(run, asyncio.create_task(_prepare(instance)))
            await asyncio.wait([self._tasks[run]])  # which a cancellation leaves running

    async def released(self, folder: Path) -> None:
        while ends := self._ends_of_writers(folder):
            await ends[0].wait()

    def _ends_of_writers(self, folder: Path | None, but: ProcessInstance | None = None) -> list[asyncio.Event]:
        return [end for instance, end in self._writers.items() if instance.state == folder and instance is not but]

    def frozen(self, run: str) -> AbstractAsyncContextManager[None]:
        instance = self._instances.get(run)
        return instance.frozen() if instance and instance.is_alive else super().frozen(run)

    async def mapped(self, run: str) -> frozenset[int]:
        instance = self._instances.get(run)
        return await (asyncio.to_thread(instance.mapped) if instance else super().mapped(run))

    @property
    def is_winding_down(self) -> bool:
        return not self._tasks.keys() <= self._halts.keys()

    def incarnation(self, run: str) -> str:
        return self._instances[run].incarnation if run in self._instances else ""

    def proof(self, run: str) -> Proof:
        return (run in self._instances and self._instances[run].proof) or super().proof(run)

    async def find_caller(self, origin: Address, target: Address, runs: Sequence[str]) -> str:
        known = self._leaving | self._instances
        instances = {run: known[run] for run in runs if run in known}
        callers = (run for run, instance in instances.items() if instance.has_connected(origin, target))
        return await asyncio.to_thread(lambda: next(callers, ""))

    def _workload_of(self, name: str) -> Mapping[str, Any] | None:
        """None unless it has a command."""
        service_class = self._config.local.classes.get(name)
        workload = service_class.workload if service_class else None
        return workload if workload and workload.get("command") else None

    def _launch(self, launch: Launch) -> None:
        run, name = launch.row.run, launch.row.service_class
        workload = self._workload_of(name)
        if not workload:
            self._report(run, RunState.FAILED, _no_command(name))
            return
        state = self._state_folders[run].path if run in self._state_folders else None
        if run in self._unclaimed and self._unclaimed[run].state not in (None, state):
            self._halt(run)
        instance = self._unclaimed.pop(run, None) or ProcessInstance(self._root / run)
        self._instances[run] = instance
        instance.state = state
        # A datacenter that lost its store may give out an orphan's id again.
        awaited = [*filter(None, [self._tasks.get(run)])]
        if state:
            awaited += [asyncio.create_task(_wait(end)) for end in self._ends_of_writers(state, but=instance)]
            self._writers.setdefault(instance, asyncio.Event())
        halted = self._halts[run] = asyncio.Event()
        self._track(run, asyncio.create_task(self._run(launch, workload, instance, halted, awaited)))

    def _halt(self, run: str) -> None:
        if leaving := self._instances.pop(run, None):
            self._leaving[run] = leaving
            for thaw in list(leaving.thaws):
                thaw()
        if halted := self._halts.pop(run, None):
            halted.set()
        if unclaimed := self._unclaimed.pop(run, None):
            self._track(run, asyncio.create_task(self._remove(unclaimed, self._tasks.get(run))))

    async def _stop(self) -> None:
        self._is_stopping = True
        for event in (*self._halts.values(), *self._writers.values()):
            event.set()
        self._writers.clear()
        await asyncio.gather(*self._tasks.values())
        await asyncio.gather(*map(self._let_go, self._unclaimed.values()))
        if self._is_temporary:
            await asyncio.to_thread(shutil.rmtree, self._root, ignore_errors=True)

    async def _let_go(self, instance: ProcessInstance) -> None:
        if not (self.outlives_datacenter and instance.port):  # one with no port was only prepared
            await instance.end(GRACE_S)

    async def _remove(self, instance: ProcessInstance, earlier: asyncio.Task[None] | None = None) -> None:
        if earlier:
            await earlier
        await instance.end(GRACE_S)
        while instance.state and instance.has_strays and not self._is_stopping:  # noqa: ASYNC110
            await asyncio.sleep(LIVENESS_POLL_S)
        if end := self._writers.pop(instance, None):
            end.set()
        await asyncio.to_thread(folders.remove, instance.folder)

    def _track(self, run: str, task: asyncio.Task[None]) -> None:
        def forget(_: object) -> None:
            if self._tasks.get(run) is task:
                del self._tasks[run]
                self._leaving.pop(run, None)

        self._tasks[run] = task
        task.add_done_callback(forget)

    async def _run(
        self,
        launch: Launch,
        workload: Mapping[str, Any],
        instance: ProcessInstance,
        halted: asyncio.Event,
        awaited: Sequence[asyncio.Task[None]],
    ) -> None:
        """An instance's whole life. It is never cancelled, so that no process is lost between its spawn and its end."""
        run = launch.row.run
        for task in awaited:
            await task
        if not instance.is_alive:
            self._report(run, RunState.STARTING)
        failures = 0
        while not await _is_set_within(back_off_s(failures), halted):
            began, workload = time.monotonic(), self._workload_of(launch.row.service_class) or workload
            reason, output = await self._attempt(launch, workload, instance, halted)
            if halted.is_set():
                break
            self._report(run, RunState.FAILED, reason, anew=True, output=output)
            failures = 1 if time.monotonic() - began > STABLE_S else failures + 1
        await (self._let_go(instance) if self._halts.get(run) is halted else self._remove(instance))

    async def _attempt(
        self, launch: Launch, workload: Mapping[str, Any], instance: ProcessInstance, halted: asyncio.Event
    ) -> tuple[str, str]:
        """Starts the process unless it was adopted, and follows it until it ends or is halted. As `explain_exit`."""
        if not instance.is_alive:
            if instance.port:
                await instance.end(grace_s=0)  # what its last life left behind
            command, variables = workload["command"], _variables(workload) | environment(self._config, launch)
            try:
                await asyncio.to_thread(instance.spawn, command, variables)
            except (OSError, ValueError) as error:
                return f"cannot run {command[0]}: {getattr(error, 'strerror', None) or error}", ""
        ended = asyncio.Event()
        with instance.on_exit(ended.set):
            await self._follow(launch.row.run, instance, halted, ended)
        return ("halted", "") if halted.is_set() else await asyncio.to_thread(instance.explain_exit)

    async def _follow(self, run: str, instance: ProcessInstance, halted: asyncio.Event, ended: asyncio.Event) -> None:
        address = f"{IP}:{instance.port}"
        began = time.monotonic()
        slow_after = began + SLOW_START_S
        complaint = f"the process has not listened on $DASDEC_PORT ({address}) in {SLOW_START_S:g} s"
        instance.proof = None
        while instance.is_alive and not halted.is_set():
            slow = time.monotonic() > slow_after
            if not (instance.proof and instance.proof.holds()):
                was_ready = bool(instance.proof)
                instance.proof = await instance.find_listener()
                if instance.proof:
                    self._report(run, RunState.READY, address)
                elif was_ready and instance.is_alive:
                    self._report(run, RunState.STARTING)
                    slow_after = time.monotonic() + RELISTEN_S
                    complaint = f"the process has stopped listening on $DASDEC_PORT ({address})"
                elif slow and not was_ready:
                    self._report(run, RunState.FAILED, complaint)
            starting_s = min(max(POLL_SHARE * (time.monotonic() - began), QUICKEST_POLL_S), POLL_S)
            await _is_set_within(LIVENESS_POLL_S if instance.proof or slow else starting_s, halted, ended)


async def _wait(event: asyncio.Event) -> None:
    await event.wait()


async def _is_set_within(timeout_s: float, *events: asyncio.Event) -> bool:
    waits = [asyncio.create_task(event.wait()) for event in events]
    await asyncio.wait(waits, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
    for wait in waits:
        wait.cancel()
    return any(event.is_set() for event in events)
