"""Keeps instances ready for users who have not come yet, and gives one to each new run.

To the runner beneath, a spare is a run with no service. It keeps that id for life, and the pool translates. A spare
leaves the pool before it is told of a user, and a datacenter that restarts removes every spare that it finds. So none
is given to a second user, wherever a crash falls.

A stateful run only reserves its spare, whose folder is a slot of the shelf. When the run is opened, its user's files
are moved into the slot and the spare is told. A blank program may write what it likes, so none is started there again.
If the spare falters, or the run is opened again, the program starts cold under the spare's id, and so keeps its key.
"""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import Callable, Set
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from dasdec.model.local_config import LocalConfig
from dasdec.model.node_config import NodeConfig
from dasdec.protocol.messages import RunState
from dasdec.protocol.output import Launch, RunRow
from dasdec.workloads.assignment import Assignment, AssignmentError, Assignments, assign
from dasdec.workloads.keys import Keys
from dasdec.workloads.listeners import Proof
from dasdec.workloads.runner import Reporter, Runner, StateFolder, back_off_s

if TYPE_CHECKING:
    from dasdec.folders.shelf import Shelf

REFILL_DELAY_S = 0.1  # a program that starts would take CPU from the handover that it follows
RESERVED_REFILL_DELAY_S = 2.0  # a stateful handover ends only after its run is opened, if that ever is

Result = TypeVar("Result")

log = logging.getLogger(__name__)


@dataclass
class _Spare:
    service_class: str
    address: str = ""  # while it is ready


@dataclass
class _Reserved:
    spare: _Spare
    assignment: Assignment
    saved: Future[None]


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


def _files_of(shelf: "Shelf", lineage: int) -> Path:
    """Even a new folder has been made by the time that it is opened."""
    if not shelf.has(lineage):
        raise OSError("its files are gone from the disk")
    return shelf.path_of(lineage)


class Pool:
    """Stands before a runner, and keeps its promises. A run for which no spare is ready passes straight through."""

    def __init__(
        self,
        config: NodeConfig,
        data_dir: Path | None,
        shelf: "Callable[[], Shelf]",
        open_runner: Callable[[Reporter], Runner],
        report: Reporter,
    ) -> None:
        self._local = config.local
        self._shelf = shelf
        self._report = report
        self.runner = open_runner(self._on_report)
        self._keys = Keys(data_dir)
        self._files = Assignments(data_dir)
        self._disk = ThreadPoolExecutor(1)  # one, so that a removal never overtakes a save
        self._sizes = _sizes(config.local)
        self._is_open = False
        self._inherited: dict[str, Assignment] = {}  # by run, until it is launched or halted
        self._instances: dict[str, str] = {}  # by run; a cold one has its run's id
        self._spares: dict[str, _Spare] = {}  # this and the next four are by instance
        self._reserved: dict[str, _Reserved] = {}
        self._taken: dict[str, _Taken] = {}
        self._cold: dict[str, str] = {}  # the stateful run that it was started for
        self._slots: dict[str, Path] = {}
        self._restored: set[str] = set()  # the runs whose instance may have outlived the last life
        self._droppers: set[asyncio.Task[None]] = set()
        self.on_warm_lost: Callable[[str], None] = lambda _: None  # that stateful run must be opened again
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
        self._restored = set(keep)
        await self.runner.start(set(self._instances.values()))
        if any(entry.state for entry in self._local.classes.values()):
            for instance in await self._on_disk(self._shelf().unused_slots):
                self._drop_slot(instance, self._shelf().slot_path(instance))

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
            self._end(instance)
        self._refill()

    def set_open(self, is_open: bool) -> None:
        """A datacenter that takes nothing new keeps no spares."""
        if is_open != self._is_open:
            self._is_open = is_open
            self._refill()
            while self._spares and not is_open:
                self._end(self._spares.popitem()[0])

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

    def reserve(self, launch: Launch) -> None:
        """Chooses a stateful run's instance, for life."""
        run, service_class = launch.row.run, launch.row.service_class
        if run in self._instances:
            return
        instance = self._instances[run] = next(iter(self.ready_spares(service_class)), run)
        if instance != run:
            assignment = Assignment(instance, "", (self._local.classes[service_class].workload or {})["assignPath"])
            saved = self._disk.submit(self._files.save, run, assignment)
            self._reserved[instance] = _Reserved(self._spares.pop(instance), assignment, saved)
            asyncio.get_running_loop().call_later(RESERVED_REFILL_DELAY_S, self._refill)

    async def prepare(self, launch: Launch) -> None:
        if self.instance_of(launch.row.run) not in self._reserved:
            await self.runner.prepare(self._as_instance(launch))

    async def open(self, launch: Launch, lineage: int) -> None:
        """Raises OSError, and may then be called again. It may be cancelled for a `close` or a `halt`."""
        run, shelf = launch.row.run, self._shelf()
        instance, folder = self._instances[run], await self._on_disk(_files_of, shelf, lineage)
        inherited = self._inherited.get(run)
        if inherited and inherited.path and folder == shelf.slot_path(instance):
            self._taken[instance] = _Taken(launch, self._inherited.pop(run))
            self._launch_blank(instance, launch.row.service_class, launch.cpu, folder)
            return
        if (reserved := self._reserved.get(instance)) and reserved.spare.address:
            try:
                # Saved first, so that a later life knows which instance may have the files.
                await asyncio.wrap_future(reserved.saved)
                await self.runner.released(folder)
                folder = await self._on_disk(shelf.move_into, lineage, instance)
            except OSError:
                self.close(run)
                raise
            if address := reserved.spare.address:
                taken = self._taken[instance] = _Taken(launch, self._reserved.pop(instance).assignment)
                taken.telling = asyncio.create_task(self._tell(taken, address))
                asyncio.get_running_loop().call_later(REFILL_DELAY_S, self._refill)
                return
        if instance != run and not (inherited and not inherited.path):
            self.close(run)
            await self._on_disk(self._files.save, run, Assignment(instance, "", ""))
        self._cold[instance] = run
        self.starts[launch.row.service_class, "cold"] += run not in self._restored
        self._launch(self._as_instance(launch), folder)

    def close(self, run: str) -> None:
        """Stops its instance. The run keeps that instance's id."""
        instance = self.instance_of(run)
        self._restored.discard(run)
        self._inherited.pop(run, None)
        self._reserved.pop(instance, None)
        self._cold.pop(instance, None)
        if (taken := self._taken.pop(instance, None)) and taken.telling:
            taken.telling.cancel()
        self._end(instance)

    async def released(self, lineage: int) -> None:
        """Returns once no instance can write to that lineage's files. Raises OSError."""
        await self.runner.released(await self._on_disk(self._shelf().place_of, lineage))

    def halt(self, run: str) -> None:
        self.close(run)
        if self._instances.pop(run, run) != run:
            self._disk.submit(self._files.remove, run)

    def keep_running(self) -> None:
        """`stop` will leave the instances, for the datacenter's next life to adopt."""
        self.runner.outlives_datacenter = True

    async def stop(self) -> None:
        self._is_open = False
        tasks = [taken.telling for taken in self._taken.values() if taken.telling] + [*self._droppers]
        for task in tasks:
            task.cancel()
        await asyncio.gather(self.runner.stop(), *tasks, return_exceptions=True)
        await asyncio.to_thread(self._disk.shutdown)

    def _refill(self) -> None:
        present = Counter(spare.service_class for spare in self._spares.values())
        for name, size in self._sizes.items() if self._is_open else ():
            for _ in range(size - present[name]):
                instance = f"w{secrets.token_hex(6)}"
                entry = self._local.classes[name]
                try:
                    if entry.state:
                        self._slots[instance] = self._shelf().make_slot(instance)
                except OSError as error:
                    log.warning("cannot make a folder for a warm %s at %s: %s", name, self._local.name, error)
                    break
                self._spares[instance] = _Spare(name)
                self._launch_blank(instance, name, entry.cpu[self._local.level], self._slots.get(instance))

    def _launch_blank(self, instance: str, service_class: str, cpu: int, folder: Path | None = None) -> None:
        self._launch(Launch(RunRow(instance, "", service_class, None), cpu), folder)

    def _launch(self, launch: Launch, folder: Path | None = None) -> None:
        instance = launch.row.run
        state = StateFolder(folder, self._keys.of(f"the freezer of {instance}")) if folder else None
        self.runner.launch(launch._replace(key=self._keys.of(instance)), state)

    def _as_instance(self, launch: Launch) -> Launch:
        return launch._replace(row=launch.row._replace(run=self.instance_of(launch.row.run)))

    def _end(self, instance: str) -> None:
        self.runner.halt(instance)
        if slot := self._slots.pop(instance, None):
            self._drop_slot(instance, slot)

    def _drop_slot(self, instance: str, slot: Path) -> None:
        async def drop() -> None:
            await self.runner.released(slot)
            with suppress(OSError):  # the next life tries again
                await self._on_disk(self._shelf().drop_slot, instance)

        self._droppers.add(task := asyncio.create_task(drop()))
        task.add_done_callback(self._droppers.discard)

    async def _on_disk(self, work: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.wrap_future(self._disk.submit(work, *arguments))

    def _start_cold(self, launch: Launch) -> None:
        self._instances[launch.row.run] = launch.row.run
        self.starts[launch.row.service_class, "cold"] += 1
        self._launch(launch)

    def _on_report(self, instance: str, state: RunState, detail: str) -> None:
        if spare := self._reserved[instance].spare if instance in self._reserved else self._spares.get(instance):
            spare.address = detail if state is RunState.READY else ""
        elif taken := self._taken.get(instance):
            self._on_taken_report(taken, state, detail)
        else:
            self._report(self._cold.get(instance, instance), state, detail)

    def _on_taken_report(self, taken: _Taken, state: RunState, detail: str) -> None:
        run, (instance, told, _) = taken.launch.row.run, taken.assignment
        if taken.telling:
            taken.telling.cancel()
        is_blank = state is RunState.READY and self.runner.incarnation(instance) != told
        if not told:
            self._give_up(taken, detail or "the instance stopped being ready")
        elif taken.launch.row.stateful and (is_blank or state is not RunState.READY):
            self._report(run, RunState.STARTING, "")
            self._give_up(taken, detail if state is RunState.FAILED else "the instance stopped being ready")
        elif is_blank:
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
                await self._on_disk(self._files.save, row.run, assignment)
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
        if row.stateful:
            self.close(row.run)
            self.on_warm_lost(row.run)
        else:
            self.halt(row.run)
            self._start_cold(taken.launch)
