"""The PoA's side of workloads: the old instance serves until the new one is ready, and is then retired."""

from dasdec.protocol.attachment.health import HostHealth
from dasdec.protocol.attachment.states import Attachment, Claiming, Instance
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.messages import Endpoint, Lingering, Report, Retire, RunState, Start, State
from dasdec.protocol.running.workloads import Workloads

_PLACED = Instance(State.PLACED)
_MISSED_WORDS = 3


class Serving:
    def __init__(self, context: Context, records: Records, workloads: Workloads, health: HostHealth) -> None:
        self._context = context
        self._records = records
        self._workloads = workloads
        self._health = health
        self._silences = context.waits(self._on_silence)

    def take_config(self) -> None:
        """A class may have gained a workload, or lost it."""
        for user in self._records.attached.values():
            if not self._has_workload(user):
                self._health.forget(user.request.service)
            if user.host and (user.state is State.PLACED) == self._has_workload(user):
                self.follow(user)
                self._records.publish(user)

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
        if (
            user.serving
            and user.serving.address
            and (key := (user.request.service, user.serving)) not in self._silences
        ):
            self._silences.start(key, _MISSED_WORDS * self._context.settings.lingering_period_s)

    def ask(self, user: Attachment) -> None:
        if self._has_workload(user) and type(user.claim) is not Claiming:
            self._workloads.on_start(Start(user.copy, user.serving))

    def on_report(self, report: Report) -> None:
        copy, run, state, detail = report[:4]
        user = self._records.attached.get(copy.request.service)
        if user is None or (user.request, user.host) != copy[:2] or not self._has_workload(user):
            return
        before = user.status()
        if state is RunState.READY:
            self._switch(user, Endpoint(copy.host, run, detail, *report[5:]))
        elif user.serving and user.serving[:2] == (copy.host, run):
            self._serve(user, None)
        reason = detail if state is RunState.FAILED else ""
        self._records.set_instance(user, user.instance._replace(state=State[state.name], reason=reason))
        self._health.on_report(user, report)
        if user.status() != before:
            self._records.publish(user)

    def on_lingering(self, user: Attachment, word: Lingering) -> None:
        """An instance that is restarting has no address, and is still the one to take the state from."""
        old, (host, run, address, _, _, proof, _) = user.serving, word.instance
        if type(user.claim) is Claiming:
            return
        if old is None or old[:2] != (host, run):
            self._workloads.dismiss(word)
        elif user.state is not State.READY:
            before = user.instance
            self._serve(user, old._replace(address=address, proof=proof))
            self.outlast(user)
            if word.overdue and user.state is State.STARTING and not before.reason:
                self._context.counts["overlap_outlasted"] += 1
                reason = f"it is slow to become ready, so the instance on {host} is kept"
                self._records.set_instance(user, user.instance._replace(reason=reason))
            if user.instance != before:
                self._records.publish(user)

    def retire_all(self, user: Attachment) -> None:
        self._health.forget(user.request.service)
        if self._context.with_workload or user.serving:
            self._add_former(user, user.last_host)
            self._switch(user, None)

    def hand_over(self, user: Attachment) -> None:
        """The next PoA hears only of the host and the serving instance, so any other instance is retired now."""
        if user.serving:
            self._silences.cancel((user.request.service, user.serving))
        self._health.forget(user.request.service)
        self.retire_abandoned(user)

    def retire_abandoned(self, user: Attachment) -> None:
        if self._context.with_workload:
            if not user.host:
                self._add_former(user, user.last_host)
            self._retire_former(user)

    def _serve(self, user: Attachment, endpoint: Endpoint | None) -> None:
        if user.serving:
            self._silences.cancel((user.request.service, user.serving))
        self._records.set_instance(user, user.instance._replace(serving=endpoint))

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
        _, _, serving, hosts = user.instance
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
