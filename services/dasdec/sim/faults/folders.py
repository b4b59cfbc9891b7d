"""Plays every driver's part for folders: the files at each host, the programs that write them, and the copying.

A copy reads its source at one moment and lands at a later one, and fails if the source or the way has changed between.
A program outlives its datacenter's process, and writes until the moment that it has stopped.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

from dasdec.check.folders import EMPTY, TORN, Witness
from dasdec.check.promises import Breach, Promise
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import REGISTRY, Checkpoint, Endpoint, Epoch, RunState, Source, Status, is_registry
from dasdec.protocol.output import Close, Discard, Erase, Fetch, Launch, ListArchive, Notice, Open, Upload
from dasdec.sim.faults.archive import Archive
from dasdec.sim.faults.clock import Clock, demand
from dasdec.sim.faults.instances import Instances
from dasdec.sim.faults.links import Later


def owner_of(service: str) -> str:
    """It outlasts a change of application."""
    return service.rpartition("/")[2]


class Folders:
    def __init__(
        self,
        clock: Clock,
        running: Mapping[str, Datacenter],
        instances: Instances,
        later: Later,
        *,
        bucket: bool,
    ) -> None:
        self._clock = clock
        self._running = running
        self._instances = instances
        self._later = later
        self.witness = Witness()
        self.archive = Archive(clock, later, is_bucket=bucket)
        self.files: defaultdict[str, dict[int, int]] = defaultdict(dict)  # by host and lineage
        self.programs: dict[tuple[str, str], Epoch] = {}  # by host and run
        self.lost: set[int] = set()  # the lineages whose last write may have gone with a disk
        self.deleted: dict[str, int] = {}  # by owner: the lineages below this
        self.failure_chance = 0.0  # of a copy
        self._served: dict[tuple[str, str], int] = {}  # the last lineage, by address and owner
        self._floors: dict[tuple[str, str], int] = {}  # for a run with no lead: the newest lineage at its launch

    def lose_disk(self, host: str, *, is_root: bool) -> None:
        self.lost.update(self.files.pop(host, ()))
        for key in [key for key in self.programs if key[0] == host]:
            self.witness.close(self.programs.pop(key).lineage)
        if is_root:
            self._floors.clear()
            self.lost.update(self.witness.lineages)
            if not self.archive.is_bucket:
                self.archive.heads.clear()

    def lose_files(self, host: str, lineage: int) -> None:
        self.files[host].pop(lineage, None)
        self.lost.add(lineage)
        for key in [key for key, epoch in self.programs.items() if (key[0], epoch.lineage) == (host, lineage)]:
            self.witness.close(self.programs.pop(key).lineage)

    def on_notice(self, datacenter: Datacenter, notice: Notice) -> None:
        host = datacenter.local.name
        match notice:
            case Status() if notice.endpoint:
                if notice.data and (lineage := self._served.get((notice.endpoint, owner_of(notice.request.service)))):
                    self.witness.announce(lineage, notice.data)
                self._later(datacenter, 0, lambda poa, _: self.write_through(poa, notice.request.service))
            case Launch(row) if row.stateful:
                self._prepare(datacenter, row.run)
            case Open(run, epoch):
                self._open(datacenter, run, epoch)
            case Close(run):
                self._instances.halt(host, run)
                self._later(datacenter, self._delay_s(), partial(self._stop, run))
            case Fetch(source):
                self.files[host][source.epoch.lineage] = TORN
                self._later(datacenter, self._delay_s(), partial(self._read, source))
            case Upload():
                self._later(datacenter, self._delay_s(), partial(self._snapshot, notice))
            case Discard(lineage):
                self.files[host].pop(lineage, None)
                self._later(datacenter, self._delay_s(), partial(Datacenter.discarded, lineage=lineage))
            case ListArchive():
                self.archive.list_soon(datacenter)
            case Erase(lineage):
                self.archive.heads.pop(lineage, None)

    def _delay_s(self) -> float:
        rng = self._clock.rng
        return rng.random() * rng.choice((0.002, 0.002, 0.05, 0.05 if self._instances.flawless else 0.6))

    # Programs

    def _prepare(self, datacenter: Datacenter, run: str) -> None:
        host, launched = datacenter.local.name, datacenter.workloads.runs.get(run)
        if launched and launched.request and not launched.row.predecessor and datacenter.context.now:
            self._floors[host, run] = self.witness.newest(owner_of(launched.row.service))
        if self._instances.broken.get(host) == "cannot pull":
            self._later(datacenter, 0.01, lambda dc, now: dc.run_changed(now, run, RunState.FAILED, "it cannot pull"))
            self._later(datacenter, 1, partial(self._prepare_again, run))
        else:
            self._later(datacenter, self._delay_s(), partial(Datacenter.run_prepared, run=run))

    def _prepare_again(self, run: str, datacenter: Datacenter, now: float) -> None:
        if self._instances.broken.get(datacenter.local.name) != "cannot pull":
            datacenter.run_prepared(now, run)
        elif run in datacenter.workloads.runs:
            self._later(datacenter, 1, partial(self._prepare_again, run))

    def _open(self, datacenter: Datacenter, run: str, epoch: Epoch) -> None:
        host, replica = datacenter.local.name, datacenter.custody.replicas.by_lineage[epoch.lineage]
        owner, found = owner_of(replica.row.folder.service), self.files[host].get(epoch.lineage, TORN)
        demand(self.witness.open(f"{host}/{run}", owner, epoch, found, replica.row.data))
        if epoch.lineage < self._floors.pop((host, run), 0):
            demand([Breach(Promise.STATE_FOLLOWS, f"{owner} comes back to a folder that has been replaced")])
        self.programs[host, run] = epoch
        if run in datacenter.workloads.runs:
            address = self._instances.launch(datacenter, datacenter.workloads.runs[run].row)
            self._served[address, owner] = epoch.lineage

    def _stop(self, run: str, datacenter: Datacenter, now: float) -> None:
        if epoch := self.programs.pop((datacenter.local.name, run), None):
            self.files[datacenter.local.name][epoch.lineage] = self.witness.write(epoch.lineage)
            self.witness.close(epoch.lineage)
        datacenter.run_stopped(now, run)

    def write_through(self, poa: Datacenter, service: str) -> None:
        """The device sends a request, if its gateway has a route."""
        user = poa.records.attached.get(service)
        if user and (endpoint := user.serving) and endpoint.address and endpoint.epoch:
            demand(self._write(endpoint))

    def _write(self, endpoint: Endpoint) -> Iterator[Breach]:
        assert endpoint.epoch
        yield from self.witness.route(endpoint.epoch.lineage)
        if (epoch := self.programs.get(endpoint[:2])) and self._instances.reach(endpoint):
            self._clock.counts["write"] += 1
            self.files[endpoint.host][epoch.lineage] = self.witness.write(epoch.lineage)

    # Copying

    def _reach(self, datacenter: Datacenter, to: str) -> Datacenter | None:
        for _ in self._running:
            if datacenter.custody.routing.is_here(to):
                return datacenter
            way = datacenter.local.routes.get(to, datacenter.local.parent or "")
            if not (datacenter.is_linked(way) and way in self._running):
                break
            datacenter = self._running[way]
        return None

    def _contents(self, source: Source, receiver: Datacenter) -> int | None:
        if is_registry(source.holder) and source.base is None:
            return EMPTY
        if (holder := self._reach(receiver, source.holder)) is None:
            return None
        if source.base:
            saved, contents = self.archive.heads.get(source.base.lineage, (None, None))
            least = source.base, source.base.lineage == source.epoch.lineage
            return contents if self.archive.is_up and saved and (saved.epoch, saved.at_rest) >= least else None
        custody, lineage = holder.custody, source.epoch.lineage
        if not custody.holder.lets_copy(lineage, receiver.local.name):
            return None
        if not source.at_rest:
            return TORN
        return self.files[source.holder].get(lineage) if custody.replicas.has(source.epoch, at_rest=True) else None

    def _read(self, source: Source, receiver: Datacenter, _: float) -> None:
        self._later(receiver, self._delay_s(), partial(self._land, source, self._contents(source, receiver)))

    def _land(self, source: Source, contents: int | None, receiver: Datacenter, now: float) -> None:
        lineage, rng = source.epoch.lineage, self._clock.rng
        if source.at_rest and not is_registry(source.holder):  # each block is checked against its hash
            is_sound = self._reach(receiver, source.holder) and self.files[source.holder].get(lineage) == contents
        else:
            is_sound = self._contents(source, receiver) == contents
        if contents is None or not is_sound:
            receiver.fetched(now, lineage, "its source has gone")
        elif rng.random() < self.failure_chance:
            receiver.fetched(now, lineage, "a disk is full", unfit=rng.random() < 0.5)
        else:
            self.files[receiver.local.name][lineage] = contents
            receiver.fetched(now, lineage)

    def _snapshot(self, upload: Upload, host: Datacenter, now: float) -> None:
        lineage, at_rest = upload.epoch.lineage, not upload.run
        if not host.custody.replicas.has(upload.epoch, at_rest):
            host.uploaded(now, lineage, "it has changed hands")
            return
        if lineage not in self.files[host.local.name]:  # the host has forgotten that, in a crash
            host.uploaded(now, lineage, "its files are gone")
            host.files_lost(now, lineage)
            return
        contents, saved = self.files[host.local.name][lineage], self.archive.heads.get(lineage)
        if upload.if_changed and (saved is None or saved[1] == contents):  # the host cannot see that it is gone
            host.uploaded(now, lineage)
        else:
            self._later(host, self._delay_s(), partial(self._commit, upload, contents))

    def _commit(self, upload: Upload, contents: int, host: Datacenter, _: float) -> None:
        root, problem = self._reach(host, REGISTRY), "the archive cannot be reached"
        if root and self.archive.is_up and self._clock.rng.random() >= self.failure_chance:
            checkpoint = Checkpoint(upload.folder, upload.epoch, not upload.run, root.context.wall_s)
            if contents == TORN:
                demand([Breach(Promise.STATE_FOLLOWS, f"half a copy of {upload.folder.service}'s folder is archived")])
            if tell := self.archive.commit(checkpoint, contents):
                self._later(root, 0, tell)
                problem = ""
        self._later(host, 0.001, partial(Datacenter.uploaded, lineage=upload.epoch.lineage, problem=problem))
