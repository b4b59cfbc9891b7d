"""The PoA's judgement of a host: it keeps the old instance in reserve, undoes a move, or has the service moved on.

The PoA judges, since only it knows which instance serves and where else the service has failed. Its orders travel in
`Start`, are safe to repeat, and are repeated while they matter. So nothing here is stored or reconciled.
"""

from dataclasses import dataclass, field

from dasdec.protocol.attachment.states import Attachment
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context
from dasdec.protocol.messages import Copy, Endpoint, Motive, Order, Report, RunState, Start, State
from dasdec.protocol.running.recovery_actions import RecoveryActions

MAX_FAILURES = 3
TRIES_A_HOST = 2  # on average, since a search that finds the others full may go back to one

SEEKING = "it fails here, so another host is sought"
HOPELESS = "it has failed on every datacenter that could take it, and is moved no more"
_MAX_DETAIL_BYTES = 900  # so that either, with the runner's reason, is a text that a link accepts


@dataclass(slots=True)
class Case:
    """A service whose move or failure is being followed. It is closed when the service has been well for a while."""

    host: str = ""
    condemned: bool = False  # `host` was found unfit, though its instance may have become ready since
    failed_on: list[str] = field(default_factory=list)


class HostHealth:
    def __init__(self, context: Context, records: Records, recovery_actions: RecoveryActions) -> None:
        self._context = context
        self._records = records
        self._recovery_actions = recovery_actions
        self._cases: dict[str, Case] = {}
        self._patience = context.waits(self._on_patience_end)
        self._reminders = context.waits(self._remind)
        self._recoveries = context.waits(self.forget)

    def fallback(self, user: Attachment) -> Endpoint | None:
        """The old instance, if it still serves and the service could have stayed with it."""
        old = user.serving
        left_behind = old and old.address and old.host != user.host and old.host in self._hosts_in_reach(user)
        return old if left_behind and user.cause is not Motive.CLASS_CHANGE else None

    def follow(self, user: Attachment) -> None:
        """The user has a new copy, whose instance is yet to be heard of."""
        service, fallback = user.request.service, self.fallback(user)
        if not (fallback or service in self._cases):
            return
        case = self._cases.setdefault(service, Case())
        if case.host == user.host:
            return
        if case.condemned and user.cause is Motive.DRAIN:
            if user.serving and user.serving.host == user.host:
                self._records.set_cause(user, Motive.UNDO)
            elif not self._is_hopeless(user, case):
                self._records.set_cause(user, Motive.FAILURE)
        case.host, case.condemned = user.host, False
        self._stop_timers(service)
        if fallback:
            self._patience.start(service, self._context.settings.overlap_s)

    def on_report(self, user: Attachment, report: Report) -> None:
        """About its own copy, and already in its state."""
        service, grace_s = user.request.service, self._context.settings.host_grace_s
        if report.state is RunState.READY:
            if service in self._cases and service not in self._recoveries:
                self._stop_timers(service)
                self._recoveries.start(service, grace_s)
        elif report.state is RunState.FAILED:
            case = self._cases.setdefault(service, Case(user.host))
            self._recoveries.cancel(service)
            # A trade is worth no second try, as staying costs the user nothing.
            if case.condemned or report.failures >= MAX_FAILURES or self._is_trial(user):
                self._condemn(user, case)
            elif self._context.now + grace_s < self._patience.deadlines.get(service, float("inf")):
                self._patience.start(service, grace_s)

    def forget(self, service: str) -> None:
        if self._cases.pop(service, None):
            self._stop_timers(service)

    def _stop_timers(self, service: str) -> None:
        for timers in (self._patience, self._reminders, self._recoveries):
            timers.cancel(service)

    def _is_trial(self, user: Attachment) -> bool:
        return user.cause is Motive.TRADE and bool(self.fallback(user))

    def _hosts_in_reach(self, user: Attachment) -> list[str]:
        context = self._context
        height = context.height[user.request.service_class]
        return [context.name, *(name for name, level in context.local.ancestors.items() if level < height)]

    def _is_hopeless(self, user: Attachment, case: Case) -> bool:
        hosts = self._hosts_in_reach(user)
        return set(case.failed_on).issuperset(hosts) or len(case.failed_on) >= TRIES_A_HOST * len(hosts)

    def _on_patience_end(self, service: str) -> None:
        user = self._records.attached[service]
        if user.host:
            before = user.instance.reason
            self._condemn(user, self._cases[service])
            if user.instance.reason != before:
                self._records.publish(user)

    def _condemn(self, user: Attachment, case: Case) -> None:
        service, counts, fallback = user.request.service, self._context.counts, self.fallback(user)
        self._patience.cancel(service)
        is_news = not case.condemned
        if is_news:
            case.condemned = True
            case.failed_on.append(user.host)
        hopeless = not fallback and self._is_hopeless(user, case)
        if user.state is State.FAILED:
            detail = user.instance.reason.encode()[:_MAX_DETAIL_BYTES].decode(errors="ignore")
            reason = f"{HOPELESS if hopeless else SEEKING}: {detail}"
            self._records.set_instance(user, user.instance._replace(reason=reason))
        if is_news:
            counts["failed_everywhere" if hopeless else "host_condemned"] += 1
        if hopeless:
            return  # the fault is the application's, so this host is not to be avoided for it
        if is_news:
            # All of them, so that the search which follows does not go back to one whose time is up.
            for host in dict.fromkeys(case.failed_on):
                if not (fallback and host == fallback.host):
                    self._order(user, Order.AVOID, host)
        if is_news or service not in self._reminders:
            self._remind(service, first=True)

    def _remind(self, service: str, *, first: bool = False) -> None:
        user, case, settings = self._records.attached[service], self._cases[service], self._context.settings
        fallback = self.fallback(user) if user.state is not State.REJECTED else None
        unfit = case.condemned and bool(user.host)
        moves_on = unfit and not self._is_hopeless(user, case)
        if fallback and unfit:
            self._order(user, Order.TAKE_BACK, fallback.host)
        if moves_on and not (first and fallback):  # the old host has the first chance
            self._order(user, Order.LEAVE, user.host)
        if user.serving or moves_on:
            self._reminders.start(service, settings.handover_timeout_s)

    def _order(self, user: Attachment, order: Order, host: str) -> None:
        generation = user.generation + (order is Order.TAKE_BACK)
        self._recovery_actions.on_start(Start(Copy(user.request, host, generation), user.serving, order))
