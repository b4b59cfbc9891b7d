"""The holder's side: it opens and closes a folder, lets others copy it, and gives it to one that has it whole."""

from dasdec.protocol.context import Context
from dasdec.protocol.custody.replicas import Closing, Replica, Replicas
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.messages import REGISTRY, DeadEnd, Grant, RunState, Source, Take, Want
from dasdec.protocol.output import Close, Open
from dasdec.protocol.running.workloads import Workloads


class Holder:
    def __init__(self, context: Context, routing: Routing, replicas: Replicas, workloads: Workloads) -> None:
        self._context = context
        self._routing = routing
        self._replicas = replicas
        self._workloads = workloads

    def restore(self) -> None:
        """An instance may have outlived its datacenter, so a folder that was open is open until the driver says so."""
        for run, replica in list(self._replicas.by_run.items()):
            if run in self._workloads.runs and self._replicas.holds(replica):
                self._let_in(replica)
            else:
                self.close(replica)

    def lets_copy(self, lineage: int, host: str) -> bool:
        replica = self._replicas.by_lineage.get(lineage)
        return replica is not None and host in replica.askers

    # Other hosts

    def on_want(self, want: Want) -> None:
        replica = self._replicas.by_lineage.get(want.epoch.lineage)
        if replica and replica.row.folder.key != want.folder.key:
            replica = None
        if replica:
            self._replicas.learn(replica, self._context.name, want.epoch)
        if replica and self._replicas.holds(replica):
            replica.askers[want.host], replica.wanted_at = want.run, self._context.now
            # An order to stop that was overtaken by the user's return must not stop the instance that it came back to.
            if want.close and replica.row.run and not self._workloads.was_just_ordered(replica.row.run):
                self.close(replica)
            elif replica.closing is Closing.NO:
                self._offer(replica, want.host)
        elif replica and replica.row.epoch > want.epoch:
            self._context.counts["want_passed_on"] += 1
            self._pass_on(replica, want.host, want.run)
        else:
            self._routing.send(DeadEnd(REGISTRY, want, self._routing.uptime_s))

    def on_take(self, take: Take) -> None:
        replica = self._replicas.by_lineage.get(take.epoch.lineage)
        if replica and self._replicas.holds(replica) and self._replicas.has(take.epoch, at_rest=True):
            self.give(replica, take.host)
        else:
            self._context.counts["take_refused"] += 1
            self.on_want(Want(take.to, take.folder, take.host, take.epoch, run=take.run))

    def give(self, replica: Replica, heir: str) -> None:
        self._replicas.give(replica, heir)
        self._routing.send(Grant(heir, replica.row.folder, replica.row.epoch, replica.row.data))
        askers, replica.askers = replica.askers, {}
        for host, run in askers.items():
            if host not in (heir, self._context.name) and heir in askers:
                self._pass_on(replica, host, run)

    def _pass_on(self, replica: Replica, host: str, run: str) -> None:
        """The grant goes first, in case the first was lost: a registry needs what it says."""
        row = replica.row
        if row.whole == row.epoch.number - 1:
            self._routing.send(Grant(row.holder, row.folder, row.epoch, row.data))
        self._routing.send(Want(row.holder, row.folder, host, row.epoch, run=run))

    def _offer(self, replica: Replica, host: str) -> None:
        row, unsaved_s = replica.row, self._context.now - replica.saved_at
        source = Source(host, row.folder, row.holder, row.epoch, not row.run, row.data, unsaved_s)
        self._routing.send(source._replace(run=replica.askers[host]))

    # Its own instances

    def open(self, replica: Replica, run: str) -> None:
        self._replicas.open(replica, run)
        replica.askers.clear()
        self._let_in(replica)

    def _let_in(self, replica: Replica) -> None:
        row = replica.row
        self._context.output.notices.append(Open(row.run, row.epoch))
        self._workloads.on_opened(row.run, row.epoch, row.data)

    def close(self, replica: Replica) -> None:
        run = replica.row.run
        if replica.closing is Closing.STOPPING:
            return
        if self._workloads.in_flight.on(run):
            replica.closing = Closing.DRAINING
            return
        replica.closing = Closing.STOPPING
        self._context.output.notices.append(Close(run))
        self._workloads.on_closed(run)
        self._workloads.set_state(run, RunState.WAITING)

    def on_drained(self, run: str) -> None:
        if (replica := self._replicas.by_run.get(run)) and replica.closing is Closing.DRAINING:
            self.close(replica)

    def on_halted(self, run: str) -> None:
        if replica := self._replicas.by_run.get(run):
            self.close(replica)

    def on_stopped(self, run: str) -> None:
        replica = self._replicas.by_run.get(run)
        if replica and replica.closing is Closing.STOPPING:
            self._replicas.close(replica)
            for host in replica.askers if self._replicas.holds(replica) else ():
                self._offer(replica, host)

    def on_files_lost(self, lineage: int) -> None:
        """The registry then restores the folder, as for a holder that has lost its whole disk."""
        if replica := self._replicas.by_lineage.get(lineage):
            self._context.counts["files_lost"] += 1
            replica.is_lost = bool(replica.row.run)
            self._replicas.set_partial(replica)
            self.depose(replica)

    def depose(self, replica: Replica) -> None:
        if self._replicas.holds(replica):
            self._context.counts["holder_deposed"] += 1
            self._replicas.depose(replica)
            if replica.row.run:
                self.close(replica)
