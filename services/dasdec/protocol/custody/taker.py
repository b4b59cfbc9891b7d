"""The side of the host that needs a folder: it finds the holder, copies, takes the folder over, and opens it."""

import math
from dataclasses import dataclass

from dasdec.protocol.context import Context
from dasdec.protocol.custody.holder import Holder
from dasdec.protocol.custody.replicas import Closing, Replica, Replicas
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.events import FolderWanted
from dasdec.protocol.messages import REGISTRY, Data, Delay, Epoch, Folder, Grant, RunState, Source, Take, Want
from dasdec.protocol.output import Fetch
from dasdec.protocol.running.workloads import Workloads

MAX_PASSES = 3  # over an open folder. A slow pass leaves a large difference, so another follows it.
MAX_PATIENCE = 7  # `handoverTimeout`s between two questions that have no answer

_NOWHERE = Epoch(0, 0), REGISTRY


@dataclass(slots=True)
class Wish:
    run: str
    folder: Folder
    resuming: bool = False  # the run has lost its copy, and its PoA has fallen back on it
    may_close: bool = False  # the PoA holds the user's requests, and the holder is yet to be told
    source: Source | None = None  # the latest
    copied: Epoch | None = None  # of the open folder that it has a first copy of
    passes: int = 0
    asked_at: float = -math.inf  # of a question that is yet to be answered
    patience_s: float = 0.0


class Taker:
    def __init__(
        self, context: Context, routing: Routing, replicas: Replicas, holder: Holder, workloads: Workloads
    ) -> None:
        self._context = context
        self._routing = routing
        self._replicas = replicas
        self._holder = holder
        self._workloads = workloads
        self._wishes: dict[tuple[str, str], Wish] = {}  # the latest for each folder

    def wish_for(self, folder: Folder) -> Wish | None:
        wish = self._wishes.get(folder.key)
        return wish if wish and (wish.resuming or self._workloads.has_copy(wish.run)) else None

    def on_wanted(self, wanted: FolderWanted) -> None:
        run, folder, known, may_close, resuming, is_repeat = wanted
        if run not in self._workloads.runs:
            return
        if known and known.epoch:
            self._depose_before(folder, known.epoch.lineage)
        replica = self._replicas.by_run.get(run)
        if replica and self._replicas.holds(replica) and replica.closing is not Closing.STOPPING:
            replica.closing = Closing.NO
            self._wishes.pop(folder.key, None)
            if known and known.epoch == replica.row.epoch and replica.row.data is not Data.CURRENT:
                self._replicas.set_told(replica)
            return
        wish = self._wishes.get(folder.key)
        if wish is None or wish.run != run:
            wish = self._wishes[folder.key] = Wish(run, folder)
        # A tree that is slow to answer must not be asked ever more.
        now, settings = self._context.now, self._context.settings
        if is_repeat and not may_close and now < wish.asked_at + wish.patience_s:
            return
        is_unanswered = is_repeat and wish.asked_at > -math.inf
        longer_s = min(2 * wish.patience_s + settings.handover_timeout_s, MAX_PATIENCE * settings.handover_timeout_s)
        wish.asked_at, wish.patience_s = now, longer_s if is_unanswered else 0.0
        wish.resuming, wish.may_close = resuming, may_close
        self._ask(wish, (known.epoch, known.host) if known and known.epoch else _NOWHERE)

    def _ask(self, wish: Wish, lead: tuple[Epoch, str] = _NOWHERE) -> None:
        """A copy here is a lead only within a lineage that the PoA or the registry has named: it may be outdated."""
        if wish.source:
            lead = max(lead, (wish.source.epoch, wish.source.holder))
        if replica := self._replicas.by_lineage.get(lead[0].lineage):
            lead = max(lead, (replica.row.epoch, replica.row.holder))
        close = wish.may_close and wish.copied == lead[0]
        wish.may_close &= not close
        self._routing.send(Want(lead[1], wish.folder, self._context.name, lead[0], close, wish.run))

    def on_halted(self, run: str, folder: Folder) -> None:
        if (wish := self._wishes.get(folder.key)) and wish.run == run:
            del self._wishes[folder.key]

    def on_delay(self, delay: Delay) -> None:
        if wish := self.wish_for(delay.folder):
            self._context.counts["folder_awaited"] += 1
            wish.asked_at = -math.inf
            self._workloads.set_state(wish.run, RunState.WAITING, delay.reason)

    def on_source(self, source: Source) -> None:
        wish, replica = self.wish_for(source.folder), self._replicas.by_lineage.get(source.epoch.lineage)
        is_stale = any(source.epoch < each.row.epoch for each in self._replicas.of(source.folder.key))
        if wish is None or wish.run != source.run or is_stale:
            return
        if replica is None and source.holder == self._context.name:
            return  # this host has lost its store since
        self._depose_before(source.folder, source.epoch.lineage)
        replica = replica or self._replicas.begin(source)
        if replica.row.folder.key != wish.folder.key and (self._replicas.holds(replica) or replica.row.run):
            return
        self._replicas.rename(replica, wish.folder)
        self._replicas.learn(replica, source.holder, source.epoch)
        wish.source = source
        self.advance(source.folder)

    def on_grant(self, grant: Grant) -> None:
        if replica := self._replicas.by_lineage.get(grant.epoch.lineage):
            self._replicas.learn(replica, self._context.name, grant.epoch)

    def on_replica_changed(self, replica: Replica) -> None:
        """It may have become this host's to open, or an older lineage may have made way."""
        wish = self.wish_for(replica.row.folder)
        wanted = wish and wish.source and self._replicas.by_lineage.get(wish.source.epoch.lineage)
        if wanted and self._replicas.holds(wanted) and not wanted.row.run:
            self.advance(replica.row.folder)

    def advance(self, folder: Folder) -> None:
        wish = self.wish_for(folder)
        source = wish.source if wish else None
        replica = self._replicas.by_lineage.get(source.epoch.lineage) if source else None
        if not (wish and source and replica):
            return
        if replica.fetching or replica.discarding:
            wish.asked_at = -math.inf  # so that the holder keeps hearing that it is wanted
            return
        row = replica.row
        if self._replicas.holds(replica):
            if row.run and row.run != wish.run:
                self._on_first_copy(wish, row.epoch)
            elif not any(each.row.run for each in self._replicas.of(folder.key)):
                del self._wishes[folder.key]
                self._holder.open(replica, wish.run)
        elif source.epoch < row.epoch or row.run or source.holder == self._context.name:
            return
        elif source.at_rest and row.whole and Epoch(replica.lineage, row.whole) in (source.epoch, source.base):
            if row.whole != source.epoch.number:
                self._context.counts["woke_on_its_copy"] += 1
                self._replicas.set_whole(replica, source)
            self._routing.send(Take(source.holder, folder, self._context.name, source.epoch, wish.run))
        elif not source.at_rest and wish.copied == source.epoch:
            self._on_first_copy(wish, source.epoch)
        else:
            self._replicas.set_partial(replica)
            wish.asked_at = -math.inf
            replica.fetching, replica.wanted_at = source, self._context.now
            self._context.output.notices.append(Fetch(source._replace(folder=folder)))

    def on_fetched(self, lineage: int, problem: str, unfit: bool) -> None:
        replica = self._replicas.by_lineage.get(lineage)
        if replica is None or (source := replica.fetching) is None:
            return
        was_slow = self._context.now - replica.wanted_at > self._context.settings.handover_timeout_s
        replica.fetching, replica.wanted_at = None, self._context.now
        if source.at_rest and not problem:
            self._replicas.set_whole(replica, source)
        if (wish := self.wish_for(source.folder)) is None:
            return
        if problem and wish.source and wish.source[:5] == source[:5]:
            self._context.counts["copy_failed"] += 1
            state = RunState.FAILED if unfit else RunState.WAITING
            self._workloads.set_state(wish.run, state, f"its folder cannot be copied: {problem}")
            return
        if not (problem or source.at_rest):
            wish.passes += 1
            if not was_slow or wish.passes >= MAX_PASSES:
                wish.copied, wish.passes = source.epoch, 0
        self.advance(source.folder)

    def _on_first_copy(self, wish: Wish, epoch: Epoch) -> None:
        """The old instance is stopped only when the new one could start at once."""
        wish.copied, wish.asked_at = epoch, -math.inf
        if not self._workloads.runs[wish.run].prepared:
            return
        if wish.may_close:
            self._ask(wish)
        else:
            self._workloads.set_state(wish.run, RunState.COPIED)

    def _depose_before(self, folder: Folder, lineage: int) -> None:
        for replica in self._replicas.of(folder.key):
            if replica.lineage < lineage:
                self._holder.depose(replica)
