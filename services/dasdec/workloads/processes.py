"""Runs each service as a process on this machine, for a local cluster."""

import asyncio
import os
import shutil
import tempfile
import time
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from dasdec.model.node_config import NodeConfig
from dasdec.protocol.messages import RunState
from dasdec.protocol.output import Launch
from dasdec.workloads import folders
from dasdec.workloads.instance import POLL_S, ProcessInstance, marked_processes
from dasdec.workloads.listeners import IP, Proof
from dasdec.workloads.runner import Address, Reporter, Runner, back_off_s, environment

FOLDER = "workloads"
GRACE_S = 30.0  # a pod's default
SLOW_START_S = 60.0
RELISTEN_S = 5.0  # a process that closes its listener has not failed if it listens again by then
STABLE_S = 10.0  # an instance that lived this long restarts with the shortest back-off
LIVENESS_POLL_S = 0.25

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


async def _remove(instance: ProcessInstance) -> None:
    await instance.end(GRACE_S)
    await asyncio.to_thread(folders.remove, instance.folder)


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

    async def start(self, keep: Set[str]) -> None:
        self._unclaimed = await asyncio.to_thread(_recover, self._root)
        for run in self._unclaimed.keys() - keep:
            self._halt(run)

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
            self._report(run, RunState.FAILED, f"class {name} has no workload.command; a template needs Kubernetes")
            return
        instance = self._unclaimed.pop(run, None) or ProcessInstance(self._root / run)
        self._instances[run] = instance
        halted = self._halts[run] = asyncio.Event()
        self._track(run, asyncio.create_task(self._run(launch, workload, instance, halted, self._tasks.get(run))))

    def _halt(self, run: str) -> None:
        if leaving := self._instances.pop(run, None):
            self._leaving[run] = leaving
        if halted := self._halts.pop(run, None):
            halted.set()
        if instance := self._unclaimed.pop(run, None):
            self._track(run, asyncio.create_task(_remove(instance)))

    async def _stop(self) -> None:
        for halted in self._halts.values():
            halted.set()
        await asyncio.gather(*self._tasks.values(), *map(self._let_go, self._unclaimed.values()))
        if self._is_temporary:
            await asyncio.to_thread(shutil.rmtree, self._root, ignore_errors=True)

    async def _let_go(self, instance: ProcessInstance) -> None:
        if not self.outlives_datacenter:
            await instance.end(GRACE_S)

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
        earlier: asyncio.Task[None] | None,
    ) -> None:
        """An instance's whole life. It is never cancelled, so that no process is lost between its spawn and its end."""
        run = launch.row.run
        if earlier:
            await earlier  # a datacenter that lost its store may give out an orphan's id again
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
        await (self._let_go(instance) if self._halts.get(run) is halted else _remove(instance))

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
        slow_after = time.monotonic() + SLOW_START_S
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
            await _is_set_within(LIVENESS_POLL_S if instance.proof or slow else POLL_S, halted, ended)


async def _is_set_within(timeout_s: float, *events: asyncio.Event) -> bool:
    waits = [asyncio.create_task(event.wait()) for event in events]
    await asyncio.wait(waits, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
    for wait in waits:
        wait.cancel()
    return any(event.is_set() for event in events)
