"""The root's registry: it knows each folder's last holder, holds those that sleep, and begins new lineages.

A registry that has lost its store takes a new name, and learns again from the hosts and the archive. What was given to
it under its old name is lost with that name, and so comes back marked as restored.
"""

from collections.abc import Iterable

from dasdec.model.local_config import StateSettings
from dasdec.protocol.context import Context, Waits
from dasdec.protocol.custody.catalogue import Catalogue
from dasdec.protocol.custody.replicas import NEVER_SAVED_S
from dasdec.protocol.custody.roll import Roll
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.custody.saving import ASLEEP_GRACES
from dasdec.protocol.messages import (
    REGISTRY,
    Checkpoint,
    Data,
    DeadEnd,
    Delay,
    Epoch,
    Folder,
    Grant,
    Holding,
    Present,
    Registered,
    Source,
    Take,
    Want,
    is_registry,
)
from dasdec.protocol.output import HolderRow, ListArchive, RegistryRow

_MISSED_REPORTS = 3
_AGEING_S = 3600  # how often its age is stored
_DAY_S = 86_400

NO_ARCHIVE = "the archive cannot be asked for its folder"
ASKING = "the root has started anew, and is asking the datacenters for its folder"
SAVING = "its folder's holder is lost, and the newest copy that is left is on its way to the archive"


class Registry:
    def __init__(self, context: Context, routing: Routing) -> None:
        self._context = context
        self._routing = routing
        self._roll = Roll(context, routing)
        self._own: RegistryRow | None = None
        self._is_active = False
        self._last_lineage = 0
        self._age_at_start_s = 0.0
        self._ageing = context.waits(self._store_age)
        self._early: dict[tuple[str, str], Want] = {}  # those that wait for the first roll call to end
        self._expiries = context.waits(self._on_expiry)
        self._asides = context.waits(self._on_aside_expiry)
        self._expected: Waits[int] = context.waits(lambda _: None)  # of which a host has more than the archive
        self._by_lineage: dict[int, Folder] = {}
        self._doubted: set[tuple[str, str]] = set()
        self.catalogue = Catalogue(context)
        self.rows: dict[tuple[str, str], HolderRow] = {}

    @property
    def name(self) -> str:
        return self._own.name if self._own else ""

    @property
    def _age_s(self) -> float:
        """`keep` is counted in running time, so that no wrong clock and no long outage can end it early."""
        return self._age_at_start_s + self._routing.uptime_s

    def is_asleep(self, row: HolderRow) -> bool:
        return is_registry(row.holder)

    def is_aside(self, checkpoint: Checkpoint) -> bool:
        """Whether a later lineage has taken its place, and did not begin from it."""
        row = self.rows[checkpoint.folder.key]
        return checkpoint.epoch.lineage < row.epoch.lineage and checkpoint.at != row.base_at

    def restore(self, own: RegistryRow | None, rows: Iterable[HolderRow]) -> None:
        self._own, rows = own, list(rows)
        self._age_at_start_s = max((own.age_s if own else 0, *(row.since for row in rows)))
        for row in rows:
            self._keep(row)
        if own or self._context.with_state:
            self.activate()

    def take_config(self) -> None:
        if self.catalogue.is_listed:
            self._roll.take_config()
            self._on_progress()
        elif self._context.with_state:
            self.activate()

    def activate(self) -> None:
        """A tree with no `state` has no registry, and no archive."""
        if self._is_active or self._context.parent:
            return
        self._is_active = True
        if self._own is None:
            self._set_own(RegistryRow(f"{REGISTRY}{int(self._context.wall_s * 1e6):x}"))
        self._context.output.notices.append(ListArchive())

    # Hosts

    def on_want(self, want: Want) -> None:
        self._serve(want, self.rows.get(want.folder.key))

    def on_dead_end(self, end: DeadEnd) -> None:
        want, grace_s = end.want, self._context.settings.host_grace_s
        row = self._learn(want.folder, want.to, want.epoch)
        if row.folder.key != want.folder.key:
            self.on_want(want._replace(epoch=Epoch(0, 0)))
        elif row.epoch != want.epoch or is_registry(row.holder):
            self._serve(want, row)
        elif end.silent_s >= grace_s:
            self._recover(want, row)
        else:
            self._delay(want, f"its folder is on {row.holder}, which cannot be reached or has lost it")

    def _serve(self, want: Want, row: HolderRow | None) -> None:
        if want.epoch.lineage > (row.epoch.lineage if row else 0) and want.epoch.lineage not in self._by_lineage:
            row = self._learn(want.folder, REGISTRY, Epoch(want.epoch.lineage, 0))
        # It must not expire under a user who is waiting for it.
        if row and is_registry(row.holder) and not _is_deleted(row):
            self._expiries.start(row.folder.key, max(row.keep_s, self._context.settings.host_grace_s))
        if row is None:
            if self.knows_all():
                self._offer(want, self._begin(want.folder, None))
            else:
                if not self._early:
                    self._roll.repeat()
                self._early[want.folder.key] = want
                self._delay(want, ASKING if self.catalogue.is_listed else NO_ARCHIVE)
        elif not is_registry(row.holder):
            self._routing.send(want._replace(to=row.holder, epoch=row.epoch, close=False))
        elif row.holder != self.name or (self._lacks_base(row) and self._roll.has_ended):
            self._recover(want, row)
        else:
            self._offer(want, row)

    def knows_all(self) -> bool:
        return bool(self._own and self._own.complete) or (self.catalogue.is_listed and self._roll.has_ended)

    def _lacks_base(self, row: HolderRow) -> bool:
        if row.base is None or not self.catalogue.is_listed:
            return False
        saved = self.catalogue.get(row.base.lineage)
        slept = row.base.lineage == row.epoch.lineage
        return saved is None or (saved.epoch, saved.at_rest) < (row.base, slept)

    def _recover(self, want: Want, row: HolderRow) -> None:
        if not self.catalogue.is_listed:
            self._delay(want, NO_ARCHIVE)
        elif not self._roll.has_ended:
            self._delay(want, ASKING)
        elif row.epoch.lineage in self._expected:
            self._delay(want, SAVING)
        else:
            self._context.counts["folder_recovered"] += 1
            saved = self.catalogue.of(row.folder)
            self._offer(want, self._begin(want.folder, saved[-1] if saved else None))

    def _offer(self, want: Want, row: HolderRow) -> None:
        """A new lineage is due for a checkpoint at once."""
        unsaved_s = 0 if row.base and row.base.lineage == row.epoch.lineage else NEVER_SAVED_S
        source = Source(want.host, want.folder, self.name, row.epoch, True, row.data, unsaved_s, row.base, want.run)
        self._routing.send(source)

    def _delay(self, want: Want, reason: str) -> None:
        self._routing.send(Delay(want.host, want.folder, reason))

    def on_take(self, take: Take) -> None:
        row = self.rows.get(take.folder.key)
        if row and (row.holder, row.epoch) == (take.to, take.epoch) and take.to == self.name:
            self._store(row._replace(epoch=row.epoch.next, holder=take.host))
            self._routing.send(Grant(take.host, take.folder, row.epoch.next))
        else:
            self._serve(Want(take.to, take.folder, take.host, take.epoch, run=take.run), row)

    def on_grant(self, grant: Grant) -> None:
        if grant.epoch.lineage in self._by_lineage:
            self._learn(grant.folder, grant.to, grant.epoch, grant.data)

    def on_holding(self, holding: Holding) -> None:
        folder, host, holder, epoch, whole, data, keep_s = holding[1:]
        if holder == self.name and epoch.lineage not in self._by_lineage and folder.key not in self.rows:
            # It has held that folder and forgotten it, so it was deleted long ago.
            self._routing.send(Registered(host, folder, epoch.lineage, self.name, holder, epoch, None, True))
            return
        row = self._learn(folder, holder, epoch, data)
        if whole and not row.last_host:
            row = self._store(row._replace(last_host=host))
        if row.epoch.lineage == epoch.lineage and keep_s not in (0, row.keep_s):
            row = self._store(row._replace(keep_s=keep_s))
        elif (row.holder, row.epoch.lineage) == (host, epoch.lineage):
            self._keep(row)
        saved = self.catalogue.get(epoch.lineage)
        if whole and (saved is None or saved.damaged or (saved.epoch, saved.at_rest) < (whole, True)):
            self._expected.start(epoch.lineage, _MISSED_REPORTS * self._context.settings.request_timeout_s)
        deleted = epoch.lineage < row.floor
        if self.catalogue.is_listed or deleted or not whole:
            answer = Registered(
                host, folder, epoch.lineage, self.name, row.holder, row.epoch, saved, deleted, row.keep_s
            )
            self._routing.send(answer)

    def on_present(self, present: Present) -> None:
        self._roll.on_present(present)
        self._on_progress()

    def _on_progress(self) -> None:
        if self._own and not self._own.complete and self.catalogue.is_listed and not self._roll.absent:
            self._set_own(self._own._replace(complete=True))
            early, self._early = self._early, {}
            for want in early.values():
                self.on_want(want)

    # The archive

    def on_listed(self, checkpoints: Iterable[Checkpoint]) -> None:
        """It may have lost what hosts think that it has, so they are all asked again."""
        self.catalogue.clear()
        self.catalogue.is_listed = True
        for checkpoint in checkpoints:
            self.on_archived(checkpoint)
        self._roll.call_all()

    def on_archived(self, checkpoint: Checkpoint) -> None:
        lineage = checkpoint.epoch.lineage
        row = self._learn(self._context.present_name(checkpoint.folder), REGISTRY, Epoch(lineage, 0))
        self.catalogue.add(checkpoint := checkpoint._replace(folder=row.folder))
        self._expected.cancel(lineage)
        if lineage < row.floor:
            self.catalogue.erase(lineage)
        elif lineage < row.epoch.lineage:
            self._context.counts["folder_kept_aside"] += self.is_aside(checkpoint)
            self._asides.start(lineage, max(checkpoint.at + row.keep_s - self._context.wall_s, min(row.keep_s, _DAY_S)))

    def _on_aside_expiry(self, lineage: int) -> None:
        if checkpoint := self.catalogue.get(lineage):
            row = self.rows[checkpoint.folder.key]
            if self.catalogue.get(row.epoch.lineage):
                self.catalogue.erase(lineage)
            else:  # there is nothing else to restore
                self._asides.start(lineage, row.keep_s)

    # An administrator

    def new_lineage(self, folder: Folder) -> int:
        """The time of day keeps it above those that a lost store knew."""
        row = self.rows.get(folder.key)
        self._last_lineage = max(self._last_lineage + 1, int(self._context.wall_s * 1e6))
        lineage = max(self._last_lineage, row.epoch.lineage + 1 if row else 0)
        while lineage in self._by_lineage or self.catalogue.get(lineage):
            lineage += 1
        return lineage

    def on_imported(self, checkpoint: Checkpoint) -> None:
        """It is in the archive under a new lineage. What it replaces is kept aside."""
        self.catalogue.add(checkpoint)
        row = self._begin(checkpoint.folder, checkpoint)
        self._store(row._replace(floor=min(row.floor, checkpoint.epoch.lineage)))  # it may have met a deletion

    def delete(self, folder: Folder) -> None:
        """An empty folder takes its place for `keep`, so that a copy which turns up meanwhile is deleted too."""
        old = self.rows[folder.key]
        row = self._begin(old.folder, None)
        self._store(row._replace(floor=row.epoch.lineage))
        for checkpoint in self.catalogue.of(folder):
            self.catalogue.erase(checkpoint.epoch.lineage)
        if old.last_host:
            word = Registered(old.last_host, old.folder, old.epoch.lineage, self.name, self.name, row.epoch, None, True)
            self._routing.send(word)

    def _on_expiry(self, key: tuple[str, str]) -> None:
        row = self.rows[key]
        if not is_registry(row.holder):
            self._doubt(row)
        elif not (self.catalogue.is_listed and self._own and (row.holder == self.name or self._own.complete)):
            self._expiries.start(key, self._context.settings.host_grace_s)
        elif _is_deleted(row):
            for checkpoint in self.catalogue.of(row.folder):
                self.catalogue.erase(checkpoint.epoch.lineage)
            del self.rows[key], self._by_lineage[row.epoch.lineage]
            self._context.output.writes[HolderRow, key] = None
        else:
            self._context.counts["folder_expired"] += 1
            self.delete(row.folder)

    def _doubt(self, row: HolderRow) -> None:
        """Its holder has said nothing for long. If it answers a roll call without it, it has lost it."""
        key = row.folder.key
        if key in self._doubted and row.holder not in self._roll.absent:
            self._store(row._replace(holder=REGISTRY, since=self._age_s))
            return
        if key not in self._doubted:
            self._doubted.add(key)
            self._roll.call([row.holder])
        self._expiries.start(key, self._context.settings.host_grace_s)

    # The rows

    def _learn(self, folder: Folder, holder: str, epoch: Epoch, data: Data = Data.UNKNOWN) -> HolderRow:
        """`holder` has held the folder in that epoch. An old copy may know it by a name that it no longer has."""
        if (known := self._by_lineage.get(epoch.lineage)) and known.key != folder.key:
            folder = known
        row = self.rows.get(folder.key)
        if row and epoch <= row.epoch:
            return row
        new = self._successor(row, folder, epoch, holder)
        if holder == self.name and epoch.number:  # a host has given it up, at rest in the epoch before
            new = new._replace(base=epoch._replace(number=epoch.number - 1), data=data)
        return self._store(new)

    def _begin(self, folder: Folder, base: Checkpoint | None) -> HolderRow:
        row = self._successor(self.rows.get(folder.key), folder, Epoch(self.new_lineage(folder), 1), self.name)
        if base:
            return self._store(row._replace(base=base.epoch, base_at=base.at, data=Data.RESTORED))
        return self._store(row._replace(base=None, data=Data.NEW))

    def _successor(self, row: HolderRow | None, folder: Folder, epoch: Epoch, holder: str) -> HolderRow:
        now = self._age_s
        if row is None:
            entry = self._context.classes.get(folder.service_class)
            return HolderRow(folder, epoch, holder, now, ((entry and entry.state) or StateSettings()).keep_s)
        if epoch.lineage > row.epoch.lineage:
            self._roll.call([row.holder])  # so that it hears of this, however long it is away
            for checkpoint in self.catalogue.of(folder):
                self._asides.start(checkpoint.epoch.lineage, row.keep_s)
        return row._replace(folder=folder, epoch=epoch, holder=holder, since=now)

    def _store(self, row: HolderRow) -> HolderRow:
        if not is_registry(row.holder):
            row = row._replace(last_host=row.holder)
        self._context.output.writes[HolderRow, row.folder.key] = row
        self._early.pop(row.folder.key, None)
        self._keep(row)
        return row

    def _keep(self, row: HolderRow) -> None:
        if old := self.rows.get(row.folder.key):
            self._by_lineage.pop(old.epoch.lineage, None)
        self.rows[row.folder.key], self._by_lineage[row.epoch.lineage] = row, row.folder
        if not self._ageing:
            self._ageing.start(None, _AGEING_S)
        self._doubted.discard(row.folder.key)
        if is_registry(row.holder):
            # However short `keep` is, a folder that has just been offered has time to be taken.
            # And a deletion is remembered until each host that has a copy has asked about it.
            least_s = self._context.settings.host_grace_s * (2 * ASLEEP_GRACES if _is_deleted(row) else 1)
            self._expiries.start(row.folder.key, max(row.since + row.keep_s - self._age_s, least_s))
        else:
            self._expiries.start(row.folder.key, max(row.keep_s, ASLEEP_GRACES * self._context.settings.host_grace_s))

    def _store_age(self, _: None) -> None:
        if self._own and self.rows:
            self._set_own(self._own._replace(age_s=self._age_s))
            self._ageing.start(None, _AGEING_S)

    def _set_own(self, row: RegistryRow) -> None:
        self._own = self._context.output.writes[RegistryRow, ()] = row


def _is_deleted(row: HolderRow) -> bool:
    """Whether it is the empty folder that has taken a deleted one's place, and nobody has had it."""
    return row.epoch == (row.floor, 1)
