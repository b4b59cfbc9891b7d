"""Keeps instances ready for users who have not come yet, and gives one to each new run.

To the runner beneath, a spare is a run with no service. It keeps that id for life, and the pool translates. A spare
leaves the pool before it is told of a user, and a datacenter that restarts removes every spare that it finds. So none
is given to a second user, wherever a crash falls.
"""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import Callable, Set
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from dasdec.model.local_config import LocalConfig
from dasdec.model.node_config import NodeConfig
from dasdec.protocol.messages import RunState
from dasdec.protocol.output import Launch, RunRow
from dasdec.workloads.assignment import Assignment, AssignmentError, Assignments, assign
from dasdec.workloads.keys import Keys
from dasdec.workloads.listeners import Proof
from dasdec.workloads.runner import Reporter, Runner, back_off_s

REFILL_DELAY_S = 0.1  # a program that starts would take CPU from the handover that it follows

log = logging.getLogger(__name__)


@dataclass
class _Spare:
    service_class: str
    address: str = ""  # while it is ready


@dataclass
class _Taken:
    launch: Launch
    assignment: Assignment  # with no incarnation until it has first been told
    telling: asyncio.Task[None] | None = None


def _sizes(local: LocalConfig) -> dict[str, int]:
    return {
        name: size
        for name, entry in local.classes.items()
        if (size := (entry.workload or {}).get("warm"))
        and local.level < len(entry.cpu)
        and entry.cpu[local.level] <= local.capacity
        and local.resources.covers(entry.resources)
    }


class Pool:
    """Stands before a runner, and keeps its promises. A run for which no spare is ready passes straight through."""

    def __init__(
        self, config: NodeConfig, data_dir: Path | None, open_runner: Callable[[Reporter], Runner], report: Reporter
    ) -> None:
        self._local = config.local
        self._report = report
        self.runner = open_runner(self._on_report)
        self._keys = Keys(data_dir)
        self._files = Assignments(data_dir)
        self._disk = ThreadPoolExecutor(1)  # one, so that a removal never overtakes a save
        self._sizes = _sizes(config.local)
        self._is_open = False
        self._inherited: dict[str, Assignment] = {}  # by run, until it is launched or halted
        self._instances: dict[str, str] = {}  # by run; a cold one has its run's id
        self._spares: dict[str, _Spare] = {}  # this and the next are by instance
        self._taken: dict[str, _Taken] = {}
        self.starts: Counter[tuple[str, str]] = Counter()  # by class, and "warm" or "cold"

    def ready_spares(self, service_class: str) -> list[str]:
        return [name for name, spare in self._spares.items() if spare.service_class == service_class and spare.address]

    def instance_of(self, run: str) -> str:
        return self._instances.get(run, run)

    def key_of(self, run: str) -> str:
        return self._keys.of(self.instance_of(run))

    def proof_of(self, run: str) -> Proof:
        return self.runner.proof(self.instance_of(run))

    async def start(self, keep: Set[str]) -> None:
        for run, assignment in (await asyncio.to_thread(self._files.load)).items():
            if run in keep:
                self._inherited[run] = assignment
            else:
                await asyncio.to_thread(self._files.remove, run)
        self._instances = {run: self._inherited[run].instance if run in self._inherited else run for run in keep}
        await self.runner.start(set(self._instances.values()))

    def reconfigure(self, config: NodeConfig) -> None:
        """A spare that is not what its class now asks for is replaced."""
        old, local = self._local, config.local
        self._local, self._sizes = local, _sizes(local)
        self.runner.reconfigure(config)
        alike = {
            name for name in self._sizes if old.level == local.level and old.classes.get(name) == local.classes[name]
        }
        for instance in [instance for instance, spare in self._spares.items() if spare.service_class not in alike]:
            del self._spares[instance]
            self.runner.halt(instance)
        self._refill()

    def set_open(self, is_open: bool) -> None:
        """A datacenter that takes nothing new keeps no spares."""
        if is_open != self._is_open:
            self._is_open = is_open
            self._refill()
            while self._spares and not is_open:
                self.runner.halt(self._spares.popitem()[0])

    def launch(self, launch: Launch) -> None:
        run, service_class = launch.row.run, launch.row.service_class
        if assignment := self._inherited.pop(run, None):
            self._taken[assignment.instance] = _Taken(launch, assignment)
            self._launch_blank(assignment.instance, service_class, launch.cpu)
        elif run in self._instances:  # a repeat, or a cold one from an earlier life
            if self._instances[run] not in self._taken:
                self._launch(launch)
        elif ready := self.ready_spares(service_class):
            instance = self._instances[run] = ready[0]
            path = (self._local.classes[service_class].workload or {})["assignPath"]
            taken = self._taken[instance] = _Taken(launch, Assignment(instance, "", path))
            taken.telling = asyncio.create_task(self._tell(taken, self._spares.pop(instance).address))
            asyncio.get_running_loop().call_later(REFILL_DELAY_S, self._refill)
        else:
            self._start_cold(launch)

    def halt(self, run: str) -> None:
        instance = self._instances.pop(run, run)
        self._inherited.pop(run, None)
        if (taken := self._taken.pop(instance, None)) and taken.telling:
            taken.telling.cancel()
        if instance != run:
            self._disk.submit(self._files.remove, run)
        self.runner.halt(instance)

    def keep_running(self) -> None:
        """`stop` will leave the instances, for the datacenter's next life to adopt."""
        self.runner.outlives_datacenter = True

    async def stop(self) -> None:
        self._is_open = False
        tasks = [taken.telling for taken in self._taken.values() if taken.telling]
        for task in tasks:
            task.cancel()
        await asyncio.gather(self.runner.stop(), *tasks, return_exceptions=True)
        await asyncio.to_thread(self._disk.shutdown)

    def _refill(self) -> None:
        present = Counter(spare.service_class for spare in self._spares.values())
        for name, size in self._sizes.items() if self._is_open else ():
            for _ in range(size - present[name]):
                instance = f"w{secrets.token_hex(6)}"
                self._spares[instance] = _Spare(name)
                self._launch_blank(instance, name, self._local.classes[name].cpu[self._local.level])

    def _launch_blank(self, instance: str, service_class: str, cpu: int) -> None:
        self._launch(Launch(RunRow(instance, "", service_class, None), cpu))

    def _launch(self, launch: Launch) -> None:
        self.runner.launch(launch._replace(key=self._keys.of(launch.row.run)))

    def _start_cold(self, launch: Launch) -> None:
        self._instances[launch.row.run] = launch.row.run
        self.starts[launch.row.service_class, "cold"] += 1
        self._launch(launch)

    def _on_report(self, instance: str, state: RunState, detail: str) -> None:
        if spare := self._spares.get(instance):
            spare.address = detail if state is RunState.READY else ""
        elif taken := self._taken.get(instance):
            self._on_taken_report(taken, state, detail)
        else:
            self._report(instance, state, detail)

    def _on_taken_report(self, taken: _Taken, state: RunState, detail: str) -> None:
        run, (instance, told, _) = taken.launch.row.run, taken.assignment
        if taken.telling:
            taken.telling.cancel()
        if not told:
            self._give_up(taken, detail or "the instance stopped being ready")
        elif state is RunState.READY and self.runner.incarnation(instance) != told:
            self._report(run, RunState.STARTING, "")
            taken.telling = asyncio.create_task(self._tell(taken, detail))
        else:
            self.runner.name_owner(instance, taken.launch.row.service)
            self._report(run, state, detail)

    async def _tell(self, taken: _Taken, address: str) -> None:
        row, (instance, told, path) = taken.launch.row, taken.assignment
        assignment = Assignment(instance, self.runner.incarnation(instance), path)
        failures, proof = 0, self.runner.proof(instance)
        while True:
            try:
                await assign(address, path, row, self._keys.of(instance), proof.holds)
                await asyncio.wrap_future(self._disk.submit(self._files.save, row.run, assignment))
                break
            except (AssignmentError, OSError) as error:
                if not told:
                    self._give_up(taken, str(error))
                    return
                # It has served, and its scratch folder may hold its user's state, so it is worth waiting for.
                self._report(row.run, RunState.FAILED, str(error))
                failures += 1
                await asyncio.sleep(back_off_s(failures))
        taken.assignment = assignment
        if not told:
            self.starts[row.service_class, "warm"] += 1
        self.runner.name_owner(instance, row.service)
        self._report(row.run, RunState.READY, address)

    def _give_up(self, taken: _Taken, reason: str) -> None:
        row = taken.launch.row
        log.warning("a warm %s at %s is replaced by a cold start: %s", row.service_class, self._local.name, reason)
        self.halt(row.run)
        self._start_cold(taken.launch)
