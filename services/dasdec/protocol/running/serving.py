"""The PoA's side of workloads: the old instance serves until the new one is ready, and is then retired."""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Endpoint, Report, Retire, RunState, Start
from dasdec.protocol.output import State
from dasdec.protocol.running.health import Health
from dasdec.protocol.running.workloads import Workloads
from dasdec.protocol.state.users import User, Users


class Serving:
    def __init__(self, context: Context, users: Users, workloads: Workloads, health: Health) -> None:
        self._context = context
        self._users = users
        self._workloads = workloads
        self._health = health
        self._with_workload = {name for name, entry in self._context.local.classes.items() if entry.workload}
        self._overlaps = self._context.waits(self._on_overlap_end)

    def follow(self, user: User, previous_host: str = "") -> None:
        """The user has a copy that is new to this PoA."""
        if previous_host and previous_host not in user.former_hosts and self._with_workload:
            user.former_hosts += (previous_host,)
        if user.request.service_class in self._with_workload:
            user.state = State.STARTING
            self.outlast(user)
            self._health.follow(user)
            self.ask(user)
        else:
            user.state = State.PLACED
            if self._with_workload:
                self._switch(user, None)

    def outlast(self, user: User) -> None:
        """The old host stops the instance after the overlap, so its endpoint must be withdrawn by then."""
        if user.serving and (user.request.service, user.serving) not in self._overlaps:
            self._overlaps.start((user.request.service, user.serving), self._context.settings.overlap_s)

    def ask(self, user: User) -> None:
        if user.request.service_class in self._with_workload and not user.unsettled:
            self._workloads.on_start(Start(user.copy, user.serving))

    def on_report(self, report: Report) -> None:
        copy, run, state, detail, _, key, site = report
        user = self._users.attached.get(copy.request.service)
        if user is None or user.request != copy.request:
            return
        if user.host != copy.host:
            self._on_report_of_old(user, report)
            return
        before = user.status()
        if state is RunState.READY:
            self._switch(user, Endpoint(copy.host, run, detail, key, site))
        elif user.serving and user.serving[:2] == (copy.host, run):
            self._overlaps.cancel((copy.request.service, user.serving))
            user.serving = None
        user.state, user.reason = State[state.name], detail if state is RunState.FAILED else ""
        self._health.on_report(user, report)
        if user.status() != before:
            self._users.publish(user)

    def _on_report_of_old(self, user: User, report: Report) -> None:
        """Its host has begun the overlap anew, so its endpoint holds for as long."""
        old = self._health.fallback(user)
        if old is None or old[:2] != (report.copy.host, report.run):
            return
        self._overlaps.cancel((user.request.service, old))
        user.serving = old._replace(address=report.detail) if report.state is RunState.READY else None
        user.former_hosts += (old.host,) if old.host not in user.former_hosts else ()
        self.outlast(user)
        if user.serving != old:
            self._users.publish(user)

    def retire_all(self, user: User) -> None:
        if self._with_workload:
            self._health.forget(user.request.service)
            user.former_hosts += (user.last_host,) if user.last_host else ()
            self._switch(user, None)

    def hand_over(self, user: User) -> None:
        """The next PoA hears only of the host and the serving instance, so any other instance is retired now."""
        if user.serving:
            self._overlaps.cancel((user.request.service, user.serving))
        self._health.forget(user.request.service)
        self.retire_abandoned(user)

    def retire_abandoned(self, user: User) -> None:
        if self._with_workload:
            if user.last_host and not user.host:
                user.former_hosts += (user.last_host,)
            self._retire_former(user)

    def _switch(self, user: User, endpoint: Endpoint | None) -> None:
        old, user.serving = user.serving, endpoint
        if old:
            self._overlaps.cancel((user.request.service, old))
            if endpoint is None or old[:2] != endpoint[:2]:
                user.former_hosts += (old.host,)
        self._retire_former(user)

    def _retire_former(self, user: User) -> None:
        # The serving instance is named, since it may have lost its copy to a move that this PoA has yet to hear of.
        hosts, user.former_hosts, serving = user.former_hosts, (), user.serving
        for host in dict.fromkeys(hosts):
            keep = serving.run if serving and serving.host == host else ""
            self._workloads.on_retire(Retire(user.request.service, host, keep, user.request.version))

    def _on_overlap_end(self, key: tuple[str, Endpoint]) -> None:
        user = self._users.attached.get(key[0])
        if user and user.serving == key[1] and user.state is not State.READY:
            self._context.counts["overlap_expired"] += 1
            user.serving = None
            self._users.publish(user)
