"""The PoA's part in moving a folder: it holds the user's requests while one instance stops and the next one starts.

It repeats its order until the service is ready, and each repeat has the host ask for the folder again. If the move
stalls, it has the old instance take the folder back, and lets the user rest before that host has another try.
"""

from dataclasses import dataclass

from dasdec.protocol.attachment.states import Attachment, Claiming
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.context import Context, Waits
from dasdec.protocol.custody.routing import Routing
from dasdec.protocol.messages import Endpoint, Order, Report, Resume, RunState, Start, State
from dasdec.protocol.running.workloads import Workloads

# A rest lasts for `hostGrace` and so many times the pause that came to nothing, so that such pauses stay rare.
REST_PER_PAUSE = 8
_HASTE = 8


@dataclass(slots=True)
class Move:
    host: str
    run: str = ""  # the new instance, once its host has spoken
    paused_at: float | None = None  # since when the old instance has had no requests, for this one's sake
    closed: bool = False  # the old instance has been told to stop, in this pause
    opened: bool = False  # the new instance has the folder
    failed: bool = False


class Switchover:
    def __init__(self, context: Context, records: Records, routing: Routing, workloads: Workloads) -> None:
        self._context = context
        self._records = records
        self._routing = routing
        self._workloads = workloads
        self._moves: dict[str, Move] = {}
        self._reminders = context.waits(self._remind)
        self._rests: Waits[tuple[str, str]] = context.waits(lambda _: None)  # by service and host

    def follow(self, user: Attachment) -> None:
        """The user has a new copy, or none."""
        if user.request.service_class in self._context.with_state or (user.serving and user.serving.epoch):
            self._move_of(user)

    def forget(self, service: str) -> None:
        if self._moves.pop(service, None):
            self._reminders.cancel(service)

    def is_paused(self, user: Attachment) -> bool:
        move = self._moves.get(user.request.service)
        return move is not None and move.paused_at is not None and move.host == user.host

    def on_closed(self, user: Attachment) -> None:
        """Its old instance is stopping. That cannot serve again before it has ended, so the move waits longer."""
        self._moves[user.request.service].closed = True

    def on_ready(self, user: Attachment) -> float:
        """Returns how long its requests were held."""
        move = self._moves.get(user.request.service)
        self.forget(user.request.service)
        return self._context.now - move.paused_at if move and move.paused_at is not None else 0.0

    def on_report(self, user: Attachment, report: Report) -> Order | None:
        """About its own copy, which is not ready. Returns the order that its host is to have at once, if any."""
        is_news, move, now = user.request.service not in self._moves, self._move_of(user), self._context.now
        move.run, move.opened = report.run, report.epoch is not None
        if report.state is RunState.FAILED or (report.state is RunState.WAITING and report.detail):
            if move.paused_at is not None or move.opened:
                self._fall_back(user, move, failed=report.state is RunState.FAILED)
        elif move.paused_at is None and not self._is_resting(user) and report.state is not RunState.WAITING:
            move.paused_at, move.closed = now, False
            return Order.SWITCH if report.state is RunState.COPIED else None
        return Order.RUN if is_news and report.state is RunState.WAITING else None

    def _move_of(self, user: Attachment) -> Move:
        service = user.request.service
        if service not in self._moves or self._moves[service].host != user.host:
            given_up = self._moves.get(service)
            if given_up and self._pause_s(given_up) > self._context.settings.handover_timeout_s:
                self._rest(service, given_up)  # or a trade that is undone would pause the user again and again
            self._moves[service] = Move(user.host)
            # An earlier move may have stopped the old instance. A folder that is slow to come must not keep the user.
            is_held = user.serving and not user.serving.address
            self._reminders.start(service, self._context.settings.handover_timeout_s / (_HASTE if is_held else 1))
        return self._moves[service]

    def _is_resting(self, user: Attachment) -> bool:
        return (user.request.service, user.host) in self._rests

    def _old(self, user: Attachment, move: Move) -> Endpoint | None:
        old = user.serving
        return old if old and old.epoch and (old.host != move.host or move.run not in ("", old.run)) else None

    def _fall_back(self, user: Attachment, move: Move, *, failed: bool) -> None:
        if (old := self._old(user, move)) and not self._is_resting(user):
            move.failed = failed
            self._rest(user.request.service, move)
            self._resume(user, old)
        move.paused_at = None

    def _pause_s(self, move: Move) -> float:
        return 0.0 if move.paused_at is None else self._context.now - move.paused_at

    def _rest(self, service: str, move: Move) -> None:
        self._context.counts["move_stalled"] += 1
        rest_s = self._context.settings.host_grace_s + REST_PER_PAUSE * self._pause_s(move)
        self._rests.start((service, move.host), rest_s)

    def _resume(self, user: Attachment, old: Endpoint) -> None:
        assert old.epoch
        self._routing.send(Resume(old.host, user.request.service, old.run, old.epoch))

    def _remind(self, service: str) -> None:
        context, user = self._context, self._records.attached[service]
        if user.state is State.READY or not (user.host or user.serving):
            self.forget(service)
            return
        move, settings = self._move_of(user), context.settings
        self._reminders.start(service, settings.handover_timeout_s)
        if type(user.claim) is Claiming:
            return
        limit_s = settings.overlap_s if move.opened else settings.drain_s + settings.request_timeout_s
        if move.closed and not move.opened:
            limit_s = max(limit_s, settings.overlap_s)
        if move.paused_at is not None and context.now - move.paused_at > limit_s:
            self._fall_back(user, move, failed=move.opened)
            return
        rests, old = self._is_resting(user), self._old(user, move)
        move.failed |= bool(rests and old and move.opened)  # the service has come back to the instance that stalled
        if user.host and not (rests and move.failed):
            order = Order.RUN if move.paused_at is None else Order.SWITCH
            self._workloads.on_start(Start(user.copy, user.serving, order))
        if old and not old.address and move.paused_at is None and (rests or not move.opened):
            self._resume(user, old)
