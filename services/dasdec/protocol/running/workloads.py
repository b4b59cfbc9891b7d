"""The host's side of workloads: an instance for each copy, which lingers until its successor is ready.

An instance that lingers may hold the only copy of its user's state, so silence never stops it. Its user's PoA retires
it. That order can be lost, so the host keeps sending word of the instance, and is told if nobody needs it.
"""

import math
from dataclasses import dataclass
from hashlib import blake2b

from dasdec.protocol.context import Context
from dasdec.protocol.events import FolderWanted, Freed, Halted, Prepared
from dasdec.protocol.messages import (
    Copy,
    Data,
    Endpoint,
    Epoch,
    Folder,
    InFlight,
    Lingering,
    Order,
    Report,
    Request,
    Resume,
    Retire,
    RunState,
    Start,
)
from dasdec.protocol.output import Halt, Launch, RunRow
from dasdec.protocol.running.in_flight import InFlightRequests
from dasdec.protocol.state.ledger import Ledger


@dataclass(slots=True)
class Run:
    row: RunRow
    request: Request | None = None  # None while it lingers
    state: RunState | None = None  # None until the runner has spoken
    detail: str = ""
    key: str = ""
    site: str = ""
    proof: str = ""
    since: float = 0.0  # when the runner last spoke
    failures: int = 0
    version: int = 0  # of the last request that it served
    freed_at: float = 0.0  # when it began to linger
    retired: bool = False  # it is not to linger
    ordered_at: float = -math.inf  # when its PoA last asked for it
    prepared: bool = False  # this and the rest are for a stateful one
    epoch: Epoch | None = None  # while it has its folder open
    data: Data = Data.UNKNOWN

    def serve(self, request: Request) -> None:
        self.request, self.version, self.retired = request, request.version, False


class Workloads:
    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context = context
        self._ledger = ledger
        self._lingering = context.waits(self._tell_of)
        self._held: dict[tuple[str, str], Retire] = {}  # for a link that is down, by service and host
        self._holding = context.waits(self._drop_held)
        self._by_service: dict[str, list[Run]] = {}
        self._serial = 0
        self.runs: dict[str, Run] = {}
        self.in_flight = InFlightRequests(context)

    @property
    def any_lingers(self) -> bool:
        return bool(self._lingering)

    def restore(self, rows: list[RunRow]) -> None:
        """The newest instance of each placed service is its own, and any other lingers."""
        placed = {(request.service, request.service_class): request for request in self._ledger.placed}
        for row in sorted(rows, key=lambda row: _serial_of(row.run), reverse=True):
            self._serial = max(self._serial, _serial_of(row.run))
            run = self._launch(row)
            if request := placed.pop((row.service, row.service_class), None):
                run.serve(request)
            else:
                self._linger(run)

    def can_run(self, row: RunRow) -> bool:
        """One whose class has gained or lost `state` gives way to a new one, which has a folder or none."""
        context, name = self._context, row.service_class
        return name in self._ledger.offered and name in context.with_workload and not self.is_remade(row)

    def is_remade(self, row: RunRow) -> bool:
        return row.stateful != (row.service_class in self._context.with_state)

    def take_config(self) -> None:
        for run in [run for run in self.runs.values() if not self.can_run(run.row)]:
            self._halt(run.row.run)

    def on_start(self, start: Start) -> None:
        context, request = self._context, start.copy.request
        if start.copy.host != context.name:
            context.send(context.parent, start)
            return
        if request not in self._ledger.placed or request.service_class not in context.with_workload:
            return
        run = self._reusable(start)
        if run is None:
            self._serial += 1
            run_id, predecessor, name = _run_id(request, self._serial), start.predecessor, request.service_class
            alias = predecessor.alias if predecessor else ""
            row = RunRow(run_id, request.service, name, predecessor, alias, name in context.with_state)
            context.output.writes[RunRow, (row.run,)] = row
            run = self._launch(row)
        is_repeat = run.request == request
        run.serve(request)
        run.ordered_at = context.now
        self._lingering.cancel(run.row.run)
        if run.row.stateful:
            may_close = start.order is Order.SWITCH
            context.post(
                FolderWanted(run.row.run, self._folder_of(run), start.predecessor, may_close, False, is_repeat)
            )
        if start.order is Order.RUN:
            self._report(run)

    def on_resume(self, resume: Resume) -> None:
        run = self.runs.get(resume.run)
        if run and run.row.stateful and run.row.service == resume.service and not (run.request or run.retired):
            known = Endpoint(self._context.name, resume.run, "", epoch=resume.epoch)
            self._context.post(FolderWanted(resume.run, self._folder_of(run), known, True, True, False))
            self._tell_of(resume.run)

    def _folder_of(self, run: Run) -> Folder:
        row = run.row
        return Folder(row.service, self._context.classes[row.service_class].application, row.service_class)

    def _reusable(self, start: Start) -> Run | None:
        request, predecessor = start.copy.request, start.predecessor
        runs = [
            run for run in self._by_service.get(request.service, ()) if run.row.service_class == request.service_class
        ]
        for run in runs:
            if run.request == request:
                return run
        # The service has come back to an instance that still serves it, or that has already fetched its state.
        for run in runs:
            if predecessor and predecessor[:2] in ((self._context.name, run.row.run), (run.row.predecessor or ())[:2]):
                self._context.counts["instance_reused"] += 1
                return run
        return None

    def _launch(self, row: RunRow) -> Run:
        run = self.runs[row.run] = Run(row)
        self._by_service.setdefault(row.service, []).append(run)
        if row.stateful:  # its predecessor has stopped by the time that it starts
            run.state, row = RunState.WAITING, row._replace(predecessor=None)
        self._context.output.notices.append(Launch(row, self._ledger.cpu[row.service_class]))
        return run

    def run_changed(self, run_id: str, state: RunState, detail: str, key: str, site: str, proof: str) -> None:
        """Until a stateful run has its folder, all that its runner can say is that it cannot be prepared."""
        run = self.runs.get(run_id)
        if run and (not run.row.stateful or run.epoch or (state is RunState.FAILED and not run.prepared)):
            run.key, run.site, run.proof = key, site, proof
            self._change(run, state, detail)

    def _change(self, run: Run, state: RunState, detail: str) -> None:
        now = self._context.now
        if run.state is RunState.READY and now - run.since >= self._context.settings.host_grace_s:
            run.failures = 0
        run.state, run.detail, run.since = state, detail, now
        run.failures += state is RunState.FAILED
        if run.request:
            self._report(run)
        else:
            self._tell_of(run.row.run)

    # For `custody`

    def on_prepared(self, run_id: str) -> None:
        if (run := self.runs.get(run_id)) and not run.prepared:
            run.prepared = True
            self._context.post(Prepared(self._folder_of(run)))

    def on_opened(self, run_id: str, epoch: Epoch, data: Data) -> None:
        run = self.runs[run_id]
        run.epoch, run.data = epoch, data
        self._change(run, RunState.STARTING, "")

    def on_closed(self, run_id: str) -> None:
        if run := self.runs.get(run_id):
            run.epoch = None

    def set_state(self, run_id: str, state: RunState, detail: str = "") -> None:
        """Of a run that does not have its folder open. A failure stays on show until there is progress."""
        run = self.runs.get(run_id)
        if run and not run.epoch and (run.state, state) != (RunState.FAILED, RunState.WAITING):
            self._change(run, state, detail)

    def has_copy(self, run_id: str) -> bool:
        return run_id in self.runs and self.runs[run_id].request is not None

    def was_just_ordered(self, run_id: str) -> bool:
        run, context = self.runs.get(run_id), self._context
        if not (run and run.request) or run.state is RunState.FAILED:
            return False
        return context.now - run.ordered_at < context.settings.handover_timeout_s

    # Reports and retirement

    def on_in_flight(self, word: InFlight) -> None:
        settings = self._context.settings
        if word.over:
            self.in_flight.finish(word.run)
        elif run := self.runs.get(word.run):
            self.in_flight.begin(word.run, settings.drain_s if run.row.stateful else settings.overlap_s)

    def on_drained(self, run_id: str) -> None:
        if (run := self.runs.get(run_id)) and run.retired and not run.request:
            self._retire(run)

    def _retire(self, run: Run) -> None:
        run.retired = True
        if run.request is None and not self.in_flight.on(run.row.run):
            self._halt(run.row.run)

    def is_ready(self, request: Request, run_id: str) -> bool:
        run = self.runs.get(run_id)
        return (
            run is not None and run.row[1:3] == (request.service, request.service_class) and run.state is RunState.READY
        )

    def _report(self, run: Run) -> None:
        if run.request in self._ledger.placed and run.state is not None:  # `Freed` may be on its way
            copy = Copy(run.request, self._context.name, self._ledger.placed[run.request])
            access = run.key, run.site, run.proof, run.row.alias, run.epoch, run.data
            self.on_report(Report(copy, run.row.run, run.state, run.detail, run.failures, *access))

    def on_report(self, report: Report) -> None:
        self._context.deliver(report.copy.request.poa, report)

    def rename(self, old: Request, new: Request) -> None:
        if self.runs and old.service_class == new.service_class:
            runs = self._by_service.get(old.service, ())
            if all(run.request != new for run in runs):
                for run in runs:
                    if run.request == old:
                        run.serve(new)

    def on_freed(self, freed: Freed) -> None:
        request = freed.request
        if request in self._ledger.placed:
            return  # it has come straight back
        for run in list(self._by_service.get(request.service, ())):
            if run.request == request:
                run.request = None
                self._linger(run)
                if run.retired:
                    self._retire(run)

    def _linger(self, run: Run) -> None:
        run.freed_at = self._context.now
        self._lingering.start(run.row.run, self._context.settings.lingering_period_s)

    def _tell_of(self, run_id: str) -> None:
        context, run = self._context, self.runs[run_id]
        self._lingering.start(run_id, context.settings.lingering_period_s)
        address, proof = (run.detail, run.proof) if run.state is RunState.READY else ("", "")
        overdue = context.now - run.freed_at >= context.settings.overlap_s
        instance = Endpoint(context.name, run_id, address, proof=proof, epoch=run.epoch, data=run.data)
        context.post(Lingering(run.row.service, instance, run.version, overdue))

    def dismiss(self, word: Lingering) -> None:
        """Nobody needs that instance. Until it is overdue, it may still be passing its state on, or be chosen again."""
        if word.overdue:
            self._context.counts["lingering_dismissed"] += 1
            self.on_retire(Retire(word.service, word.instance.host, "", word.version, word.instance.run))

    def on_retire(self, retire: Retire) -> None:
        context = self._context
        if retire.host == context.name and retire.only:
            run = self.runs.get(retire.only)
            if run and not run.request and run.row.service == retire.service and run.version <= retire.version:
                self._retire(run)
        elif retire.host == context.name:
            for run in list(self._by_service.get(retire.service, ())):
                if run.row.run != retire.keep and run.version <= retire.version:
                    self._retire(run)
        elif context.routes.get(retire.host, context.parent) in context.linked:
            context.send_toward(retire.host, retire)
        elif not retire.only:
            # Reconciliation restores copies only, so without this the instance would run for a whole overlap.
            self._held[retire.service, retire.host] = retire
            self._holding.start((retire.service, retire.host), context.settings.overlap_s)

    def on_link_up(self, neighbour: str) -> None:
        context = self._context
        for key, retire in list(self._held.items()):
            if context.routes.get(retire.host, context.parent) == neighbour:
                self._drop_held(key)
                context.send(neighbour, retire)

    def _drop_held(self, key: tuple[str, str]) -> None:
        del self._held[key]
        self._holding.cancel(key)

    def _halt(self, run_id: str) -> None:
        run = self.runs.pop(run_id)
        self._lingering.cancel(run_id)
        siblings = self._by_service[run.row.service]
        siblings.remove(run)
        if not siblings:
            del self._by_service[run.row.service]
        self._context.output.writes[RunRow, (run_id,)] = None
        self._context.output.notices.append(Halt(run_id))
        self.in_flight.forget(run_id)
        if run.row.stateful:
            self._context.post(Halted(run_id, self._folder_of(run)))


def _run_id(request: Request, serial: int) -> str:
    """A restart resets the serial. An instance's key follows from its id, so that must never pass to another user."""
    digest = blake2b(f"{request.version} {request.service_class} {request.service}".encode(), digest_size=8)
    return f"{digest.hexdigest()}n{serial}"


def _serial_of(run: str) -> int:
    serial = run.rpartition("n")[2]
    return int(serial) if serial.isdecimal() else 0
