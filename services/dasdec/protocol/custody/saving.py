"""A host's dealings with the root: it reports its copies, has them archived, lets folders sleep, and drops copies."""

from dasdec.model.local_config import StateSettings
from dasdec.protocol.context import Context
from dasdec.protocol.custody.holder import Holder
from dasdec.protocol.custody.replicas import Closing, Replica, Replicas
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.custody.taker import Taker
from dasdec.protocol.messages import REGISTRY, Epoch, Holding, Present, Registered, RollCall
from dasdec.protocol.output import Discard, Upload

QUIET_TIMEOUTS = 3  # a host that is copying a folder asks again after each `handoverTimeout`
CACHE_GRACES = 20  # users often come back, so an outdated copy is kept for so many times `hostGrace`
ASLEEP_GRACES = 120  # at most so often does the last host of a sleeping folder ask whether it still is
_REPORTS_A_SLEEP = 50

_DEFAULTS = StateSettings()


class Saving:
    def __init__(self, context: Context, routing: Routing, replicas: Replicas, holder: Holder, taker: Taker) -> None:
        self._context = context
        self._routing = routing
        self._replicas = replicas
        self._holder = holder
        self._taker = taker
        self._reports = context.waits(self._report)
        self._checkpoints = context.waits(self._checkpoint)
        self._roll = 0
        self._unanswered: dict[int, None] = {}  # the lineages that are yet to be registered in that roll

    def settings_of(self, replica: Replica) -> StateSettings:
        """A folder may outlast its class."""
        entry = self._context.classes.get(replica.row.folder.service_class)
        return (entry and entry.state) or _DEFAULTS

    @property
    def is_needed(self) -> bool:
        """Whether a folder would be lost, or out of reach, without this host."""
        return any(self._replicas.holds(replica) or replica.is_unsaved for replica in self._replicas)

    def spare(self) -> list[int]:
        """The lineages that may be evicted for room, the longest unused first."""
        return [each.lineage for each in sorted(filter(self._is_spare, self._replicas), key=lambda r: r.wanted_at)]

    def _is_spare(self, replica: Replica) -> bool:
        in_use = replica.row.run or replica.fetching or replica.discarding or self._is_wished_for(replica)
        return not (in_use or self._replicas.holds(replica) or replica.is_unsaved)

    def _is_wished_for(self, replica: Replica) -> bool:
        wish = self._taker.wish_for(replica.row.folder)
        return bool(wish and wish.source and wish.source.epoch.lineage == replica.lineage)

    # Reports

    def on_replica_changed(self, replica: Replica) -> None:
        """A copy that is only on its way here has nothing to tell, and a move should not wait for the telling."""
        row, lineage = replica.row, replica.lineage
        if not row.run:
            self._checkpoints.cancel(lineage)
        elif lineage not in self._checkpoints:
            due_s = replica.saved_at + self.settings_of(replica).checkpoint_s - self._context.now
            self._checkpoints.start(lineage, max(due_s, 0))
        is_news = self._replicas.holds(replica) or row.whole not in (0, row.epoch.number) or row.holder == REGISTRY
        self._reports.start(lineage, 0 if is_news else self._context.settings.request_timeout_s)

    def _report(self, lineage: int) -> None:
        replica = self._replicas.by_lineage[lineage]
        row, settings = replica.row, self.settings_of(replica)
        keep_s = 0 if settings is _DEFAULTS else settings.keep_s
        whole = Epoch(lineage, row.whole) if row.whole else None
        self._reports.start(lineage, self._context.settings.request_timeout_s)
        self._routing.send(
            Holding(REGISTRY, row.folder, self._context.name, row.holder, row.epoch, whole, row.data, keep_s)
        )

    def on_roll_call(self, call: RollCall) -> None:
        if call.roll != self._roll:
            self._roll, self._unanswered = call.roll, dict.fromkeys(self._replicas.by_lineage)
        for lineage in self._unanswered:
            self._report(lineage)
        self._answer_roll()

    def _answer_roll(self) -> None:
        if not self._unanswered:
            self._routing.send(Present(REGISTRY, self._context.name, self._roll))

    def _strike_from_roll(self, lineage: int) -> None:
        if lineage in self._unanswered:
            del self._unanswered[lineage]
            self._answer_roll()

    def on_registered(self, answer: Registered) -> None:
        replica = self._replicas.by_lineage.get(answer.lineage)
        if replica is None or answer.epoch < replica.row.epoch:
            return  # it has changed since, and is reported again
        self._strike_from_roll(answer.lineage)
        before = replica.row
        if answer.epoch.lineage > replica.lineage:
            self._holder.depose(replica)
        else:
            self._replicas.learn(replica, answer.holder, answer.epoch)
        row, saved = replica.row, answer.archived
        if (row.holder == self._context.name) != (before.holder == self._context.name):
            return
        needed = (row.whole, True) if row.whole else (row.epoch.number, False)
        replica.archived = bool(saved and not saved.damaged and (saved.epoch.number, saved.at_rest) >= needed)
        if row.run:
            if self._replicas.holds(replica):
                self._reports.cancel(replica.lineage)
        elif answer.deleted:
            self._discard(replica)
        else:
            is_latest = bool(saved and answer.epoch.lineage == replica.lineage and saved.epoch.number == row.whole)
            self._tend(replica, answer, is_latest)

    def _tend(self, replica: Replica, answer: Registered, is_latest: bool) -> None:
        """It is at rest, and the registry has just said what the archive has."""
        settings, lineage, holds = self._context.settings, replica.lineage, self._replicas.holds(replica)
        unused_s, patience_s = self._context.now - replica.wanted_at, QUIET_TIMEOUTS * settings.handover_timeout_s
        if replica.is_unsaved and not holds and replica.row.holder != REGISTRY:
            # As a rule the next holder's checkpoint makes this one needless.
            patience_s += self.settings_of(replica).checkpoint_s
        if (holds or replica.is_unsaved) and unused_s < patience_s:
            self._reports.start(lineage, min(patience_s - unused_s, settings.request_timeout_s))
        elif replica.is_unsaved:
            self._upload(replica)
        elif holds:
            if not self._is_wished_for(replica):
                self._context.counts["folder_slept"] += 1
                self._holder.give(replica, answer.registry)
        elif is_latest:
            self._reports.start(lineage, max(ASLEEP_GRACES * settings.host_grace_s, answer.keep_s / _REPORTS_A_SLEEP))
        elif (left_s := CACHE_GRACES * settings.host_grace_s - unused_s) > 0:
            self._reports.start(lineage, left_s)
        else:
            self.evict(lineage)

    # Checkpoints

    def _checkpoint(self, lineage: int) -> None:
        replica = self._replicas.by_lineage[lineage]
        self._checkpoints.start(lineage, self.settings_of(replica).checkpoint_s)
        self.save(lineage)

    def save(self, lineage: int) -> None:
        replica = self._replicas.by_lineage.get(lineage)
        if replica and replica.closing is Closing.NO and (replica.row.run or replica.is_unsaved):
            self._upload(replica)

    def _upload(self, replica: Replica) -> None:
        if not replica.uploading:
            row = replica.row
            replica.uploading = row, self._context.now
            epoch = Epoch(replica.lineage, row.whole or row.epoch.number)
            self._context.output.notices.append(Upload(row.folder, epoch, row.run, replica.archived))

    def on_uploaded(self, lineage: int, problem: str) -> None:
        replica = self._replicas.by_lineage.get(lineage)
        if replica is None or replica.uploading is None:
            return
        (then, began), row = replica.uploading, replica.row
        replica.uploading = None
        is_same = (then.whole, then.run) == (row.whole, row.run) and (row.whole or then.epoch == row.epoch)
        if is_same:
            replica.problem = problem
            self._context.counts["checkpoint_failed"] += bool(problem)
        if not problem:
            replica.saved_at = began
        # Only the registry's word counts, since that comes in order with its news of an archive that was lost.
        if not (replica.archived or (is_same and problem)):
            self._report(lineage)

    # Dropping a copy

    def evict(self, lineage: int) -> None:
        if (replica := self._replicas.by_lineage.get(lineage)) and self._is_spare(replica):
            self._context.counts["copy_evicted"] += 1
            self._discard(replica)

    def _discard(self, replica: Replica) -> None:
        """The row outlasts the files, so that a crash leaves no files without one."""
        if not (replica.discarding or replica.fetching):
            self._replicas.set_partial(replica)
            replica.discarding = True
            self._context.output.notices.append(Discard(replica.lineage))

    def on_discarded(self, lineage: int) -> None:
        if (replica := self._replicas.by_lineage.get(lineage)) and replica.discarding:
            self._replicas.remove(replica)
            self._reports.cancel(lineage)
            self._strike_from_roll(lineage)
