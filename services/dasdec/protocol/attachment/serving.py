"""The PoA's side of workloads: the old instance serves until the new one is ready, and is then retired."""

from dasdec.protocol.attachment.health import HostHealth
from dasdec.protocol.attachment.states import Attachment, Claiming, Instance
from dasdec.protocol.attachment.switchover import Switchover
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.messages import Data, Endpoint, InFlight, Lingering, Order, Report, Retire, RunState, Start, State
from dasdec.protocol.output import FolderOpened, Withdrawn
from dasdec.protocol.running.workloads import Workloads

_PLACED = Instance(State.PLACED)
_MISSED_WORDS = 3
_SLOW = "it is slow to become ready"
_STATES = {RunState.READY: State.READY, RunState.FAILED: State.FAILED}


class Serving:
    def __init__(
        self, context: Context, records: Records, routing: Routing, workloads: Workloads, health: HostHealth
    ) -> None:
        self._context = context
        self._records = records
        self._workloads = workloads
        self._health = health
        self._routing = routing
        self._switchover = Switchover(context, records, routing, workloads)
        self._silences = context.waits(self._on_silence)

    def take_config(self) -> None:
        """A class may have gained a workload, or lost it."""
        for user in self._records.attached.values():
            if not self._has_workload(user):
                self._forget(user)
            if user.host and (user.state is State.PLACED) == self._has_workload(user):
                self.follow(user)
                self._records.publish(user)

    def _forget(self, user: Attachment) -> None:
        self._health.forget(user.request.service)
        self._switchover.forget(user.request.service)

    def _has_workload(self, user: Attachment) -> bool:
        return user.request.service_class in self._context.with_workload

    def follow(self, user: Attachment, previous_host: str = "") -> None:
        """The user has a copy that is new to this PoA."""
        if not (self._context.with_workload or user.serving):
            self._records.set_instance(user, _PLACED)
            return
        self._add_former(user, previous_host)
        state = State.STARTING if self._has_workload(user) else State.PLACED
        self._records.set_instance(user, user.instance._replace(state=state, reason=""))
        if state is State.PLACED:
            self._switch(user, None)
            return
        self.outlast(user)
        self._health.follow(user)
        self.ask(user)

    def outlast(self, user: Attachment) -> None:
        """The old instance's address is withdrawn if its host sends no word of it, until the host does so again."""
        self._switchover.follow(user)
        if (
            user.serving
            and user.serving.address
            and (key := (user.request.service, user.serving)) not in self._silences
        ):
            self._silences.start(key, _MISSED_WORDS * self._context.settings.lingering_period_s)

    def ask(self, user: Attachment, order: Order = Order.RUN) -> None:
        if self._has_workload(user) and type(user.claim) is not Claiming:
            self._workloads.on_start(Start(user.copy, user.serving, order))

    def on_report(self, report: Report) -> None:
        copy, run, state, detail = report[:4]
        user = self._records.attached.get(copy.request.service)
        if user is None or (user.request, user.host) != copy[:2] or not self._has_workload(user):
            return
        old, before, order, pause_s = user.serving, (user.status(), user.serving), None, 0.0
        if report.epoch and old and old.epoch and report.epoch < old.epoch:
            return
        if state is RunState.READY:
            self._switch(user, _succeeding(old, Endpoint(copy.host, run, detail, *report[5:])))
            pause_s = self._switchover.on_ready(user)
            if report.data in (Data.NEW, Data.RESTORED) and (old is None or old.epoch != report.epoch):
                order = Order.RUN  # which names this instance, and so tells its host that the news has come
        else:
            if report.epoch or state in (RunState.WAITING, RunState.COPIED) or self._switchover.is_paused(user):
                order = self._switchover.on_report(user, report)
            if old and old.epoch and (old[:2] == (copy.host, run) or self._switchover.is_paused(user)):
                self._serve(user, old._replace(address="", proof=""))  # it is still the lead to the folder
            elif old and old[:2] == (copy.host, run):
                self._serve(user, None)
        reason = detail if state in (RunState.FAILED, RunState.WAITING) else ""
        if not reason and state is not RunState.READY and user.instance.reason.startswith(_SLOW):
            reason = user.instance.reason
        self._records.set_instance(
            user, user.instance._replace(state=_STATES.get(state, State.STARTING), reason=reason)
        )
        self._note_opening(user, old, pause_s)
        self._health.on_report(user, report)
        if (user.status(), user.serving) != before:
            self._records.publish(user)
        if order is not None:
            self.ask(user, order)

    def on_lingering(self, user: Attachment, word: Lingering) -> None:
        """An instance that is restarting has no address, and is still the one to take the state from."""
        old, (host, run, address, _, _, proof, _, epoch, data) = user.serving, word.instance
        if type(user.claim) is Claiming:
            return
        if old is None or old[:2] != (host, run):
            self._workloads.dismiss(word)
        elif self._switchover.is_paused(user):
            if not epoch:
                self._switchover.on_closed(user)
        elif user.state is not State.READY:
            before, new = user.instance, old._replace(address=address, proof=proof)
            if address and epoch and old.epoch:
                new = _succeeding(old, new._replace(epoch=epoch, data=data)) if epoch >= old.epoch else old
            self._serve(user, new)
            self._note_opening(user, old)
            self.outlast(user)
            if word.overdue and user.state is State.STARTING and not before.reason:
                self._context.counts["overlap_outlasted"] += 1
                reason = f"{_SLOW}, so the instance on {host} is kept"
                self._records.set_instance(user, user.instance._replace(reason=reason))
            if user.instance != before:
                self._records.publish(user)

    def _note_opening(self, user: Attachment, old: Endpoint | None, pause_s: float = 0.0) -> None:
        """The wait for a service's first instance is no pause."""
        before = old.epoch if old else None
        if user.serving and user.serving.epoch not in (None, before):
            self._records.set_instance(user, user.instance._replace(pause_s=pause_s if before else 0.0))
            self._context.output.notices.append(FolderOpened(user.status()))

    def retire_all(self, user: Attachment) -> None:
        self._forget(user)
        if self._context.with_workload or user.serving:
            self._add_former(user, user.last_host)
            self._switch(user, None)

    def hand_over(self, user: Attachment) -> None:
        """The next PoA hears only of the host and the serving instance, so any other instance is retired now."""
        self._leave(user, None)
        self._forget(user)
        self.retire_abandoned(user)

    def retire_abandoned(self, user: Attachment) -> None:
        if self._context.with_workload:
            if not user.host:
                self._add_former(user, user.last_host)
            self._retire_former(user)

    def _serve(self, user: Attachment, endpoint: Endpoint | None) -> None:
        self._leave(user, endpoint)
        self._records.set_instance(user, user.instance._replace(serving=endpoint))

    def _leave(self, user: Attachment, new: Endpoint | None) -> None:
        """The host hears of requests under way before any order to stop the instance, from whichever PoA that comes."""
        if (old := user.serving) is None:
            return
        self._silences.cancel((user.request.service, old))
        if self._context.admission.gateway and old.address and not (new and new.address and new[:2] == old[:2]):
            patience_s = self._context.settings.drain_s if old.epoch else self._context.settings.overlap_s
            self._context.output.notices.append(Withdrawn(user.request.service, old.host, old.run, patience_s))
            if old.host == self._context.name:
                self._workloads.on_in_flight(InFlight(old.host, old.run))
            else:
                self._routing.send(InFlight(old.host, old.run))

    def _switch(self, user: Attachment, endpoint: Endpoint | None) -> None:
        old = user.serving
        self._serve(user, endpoint)
        if old and (endpoint is None or old[:2] != endpoint[:2]):
            self._add_former(user, old.host)
        self._retire_former(user)

    def _add_former(self, user: Attachment, host: str) -> None:
        if host and host not in (instance := user.instance).former_hosts:
            self._records.set_instance(user, instance._replace(former_hosts=(*instance.former_hosts, host)))

    def _retire_former(self, user: Attachment) -> None:
        # The serving instance is named, since it may have lost its copy to a move that this PoA has yet to hear of.
        serving, hosts = user.serving, user.instance.former_hosts
        self._records.set_instance(user, user.instance._replace(former_hosts=()))
        for host in hosts:
            keep = serving.run if serving and serving.host == host else ""
            self._workloads.on_retire(Retire(user.request.service, host, keep, user.request.version))

    def _on_silence(self, key: tuple[str, Endpoint]) -> None:
        user = self._records.attached.get(key[0])
        if user and user.serving == key[1] and user.state is not State.READY:
            self._context.counts["old_host_silent"] += 1
            self._serve(user, key[1]._replace(address="", proof=""))
            self._records.publish(user)


def _succeeding(old: Endpoint | None, new: Endpoint) -> Endpoint:
    """A folder of another lineage is news to this user, though another PoA may have heard it first."""
    if not (old and old.epoch and new.epoch):
        return new
    if old.epoch == new.epoch:
        return new._replace(data=old.data)
    is_news = old.epoch.lineage != new.epoch.lineage and new.data is Data.CURRENT
    return new._replace(data=Data.RESTORED) if is_news else new
