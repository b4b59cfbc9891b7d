"""Rebuilds a datacenter from its stored rows, which may date from an earlier shape of the topology."""

from collections.abc import Iterable

from dasdec.model.local_config import LocalConfig
from dasdec.protocol.attachment.leases import Leases
from dasdec.protocol.attachment.lifecycle import Lifecycle
from dasdec.protocol.attachment.seeking import HostFinder
from dasdec.protocol.attachment.states import Released
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.custody.parts import Custody
from dasdec.protocol.messages import Origin
from dasdec.protocol.output import ApplicationRow, DrainRow, HostedRow, Row, RunRow, UserRow, key_of
from dasdec.protocol.recovery.renaming import applications, rename, renamed_classes
from dasdec.protocol.running.workloads import Workloads
from dasdec.protocol.state.aside import Aside, missing_for
from dasdec.protocol.state.ledger import Ledger


class Restorer:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        aside: Aside,
        workloads: Workloads,
        custody: Custody,
        records: Records,
        leases: Leases,
        finder: HostFinder,
        lifecycle: Lifecycle,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._aside = aside
        self._workloads = workloads
        self._custody = custody
        self._records = records
        self._leases = leases
        self._finder = finder
        self._lifecycle = lifecycle
        self._applications: dict[str, str] = {}  # by class, as stored

    def restore(self, rows: Iterable[Row]) -> None:
        """A user or a copy that the topology cannot explain is set aside. An instance that cannot run is stopped."""
        context, local = self._context, self._context.local
        outdated: list[Row] = []
        users, runs = [], []
        rows, renamings = rename(rows, local)
        for row in rows:
            match row:
                case DrainRow():
                    self._ledger.drain(on=True)
                case ApplicationRow(service_class, application):
                    self._applications[service_class] = application
                case UserRow(released=True) if local.children:  # it is no longer a PoA
                    outdated.append(row)
                case HostedRow() | UserRow() if missing_for(local, row):
                    context.counts["set_aside"] += 1
                    self._aside.keep(row)
                case HostedRow(request, generation):
                    self._ledger.place(request, generation)
                case UserRow():
                    users.append(row)
                case RunRow() if self._workloads.can_run(row):
                    runs.append(row)
                case RunRow():
                    context.counts["run_remade"] += self._workloads.is_remade(row)
                    outdated.append(row)
        self._workloads.restore(runs)
        context.output.writes.clear()  # all that is stored already
        context.output.writes.update(renamings)
        self._custody.restore(rows)
        for row in users:
            self.restore_user(row)
        context.output.writes.update(dict.fromkeys(map(key_of, outdated)))
        context.counts["outdated_rows"] += len(outdated)

    def would_rename(self, local: LocalConfig) -> bool:
        """Whether that configuration has another application for a class of which there may be rows."""
        classes = {*self._context.local.classes, *(row.request.service_class for row in self._aside.rows.values())}
        return bool(renamed_classes({name: self._applications.get(name, "") for name in classes}, applications(local)))

    def take_config(self) -> None:
        """Notes the applications of new classes."""
        for name, application in applications(self._context.local).items():
            if application != self._applications.get(name, ""):
                self._applications[name] = application
                row = ApplicationRow(name, application)
                self._context.output.writes[key_of(row)] = row if application else None

    def restore_user(self, row: UserRow) -> None:
        """Where its renewals came in is not stored, so that is taken to be anywhere."""
        record = self._records.restore(row)
        if isinstance(record, Released):
            self._lifecycle.keep_in_memory(row.request.service)
        else:
            self._leases.begin(row.request.service, Origin.ASIDE, leased=row.leased)
            self._finder.restore(record, row)
