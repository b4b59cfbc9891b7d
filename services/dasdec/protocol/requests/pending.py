"""The one table of calls that have yet to be answered, wherever in this datacenter each one waits.

Each call gets one answer, which takes it out of the table. Each has two times. `wanted_until` is when its caller gives
up: a call that has not begun is then dropped, and one that has is left to end by itself. `deadline` is when this
datacenter gives up, and fails it. Only a lost answer or a very long queue lets that pass.

Calls that come in here take turns: one about each service at a time, in order.
"""

import math

from dasdec.protocol.admission import MAX_TIMEOUTS
from dasdec.protocol.context import Context
from dasdec.protocol.events import AwaitsAdmission, Call, CallerGone, Done, LookedUp, Stage
from dasdec.protocol.messages import Answer, Ask, HistoryStep, Outcome, Status, Verb

# A release or a renewal is carried out however late it is, and whatever the load.
DISPENSABLE = (Verb.PLACE, Verb.MOVE, Verb.GET)

_QUEUEING_S = 30.0  # allowed to a call, beyond the longest that its PoA takes
_NOT_BEGUN = (Stage.QUEUED, Stage.ENTERING)


class PendingCalls:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._timers = context.waits(self._on_timer)  # of every call in the table
        self._tickets = 0
        # The rest are ways to find those calls.
        self._by_ticket: dict[str, dict[int, Call]] = {"": {}}  # by sender, and the ticket that it gave
        self._turns: dict[str, list[Call]] = {}  # by service; the first has the turn
        self._forwarded: dict[int, Call] = {}  # by the ticket that this datacenter gave
        self._parked: dict[str, list[Call]] = {}  # by service: deferred, or awaiting its record's outcome

    def __len__(self) -> int:
        return len(self._timers)

    # Opening

    def enter(self, ask: Ask, caller: str) -> None:
        """A caller's own call. It is queued as an event when its turn comes."""
        context, call = self._context, Call(ask, caller=caller)
        if ask.verb is Verb.RECALL:
            self._open(call)
            context.post(call)  # it changes nothing, and a slow former PoA must not hold up the user's calls
        elif (line := self._turns.get(ask.service)) is None:
            self._open(call)
            self._turns[ask.service] = [call]
            self._give_turn(call)
        elif len(line) <= context.admission.max_calls_a_service:
            context.counts["call_queued"] += 1
            self._open(call)
            call.stage = Stage.QUEUED
            line.append(call)
        else:
            context.output.notices.append(Answer(ask.ticket, Outcome.EXHAUSTED, None, self._too_many))

    def relayed(self, ask: Ask) -> Call:
        """The call that the message in hand brings."""
        self._open(call := Call(ask, self._context.sender))
        return call

    def look_up(self, move: Call) -> None:
        """Its answer is queued as a `LookedUp`."""
        get = Call(Ask(move.ask.ticket, Verb.GET, move.ask.service), move=move, deadline=move.deadline)
        self._watch(get)
        self._context.post(get)

    def _open(self, call: Call) -> None:
        ask, now = call.ask, self._context.now
        if ask.time_left_s and ask.verb in DISPENSABLE:
            call.wanted_until = now + ask.time_left_s
        call.deadline = now + self._allowed_s
        self._by_ticket.setdefault(call.sender, {})[ask.ticket] = call
        self._watch(call)

    @property
    def _allowed_s(self) -> float:
        settings = self._context.settings
        return MAX_TIMEOUTS * (settings.handover_timeout_s + settings.request_timeout_s) + _QUEUEING_S

    @property
    def _too_many(self) -> str:
        return f"{self._context.admission.max_calls_a_service} calls about the service are waiting"

    def begin(self, call: Call) -> bool:
        """The call is to be routed, perhaps not for the first time. False if it has ended, or nobody wants it."""
        if call.stage is Stage.ANSWERED:
            return False
        if call.wanted_until <= self._context.now:
            self.drop(call)
            return False
        if call.stage is Stage.ENTERING:
            call.deadline = self._context.now + self._allowed_s
        call.stage = Stage.ROUTING
        return True

    # Waiting for a neighbour

    @property
    def forwarded_count(self) -> int:
        return len(self._forwarded)

    def next_ticket(self) -> int:
        self._tickets += 1
        return self._tickets

    def forward(self, call: Call, neighbour: str) -> None:
        call.stage, call.holder, call.forwarded_as = Stage.FORWARDED, neighbour, self.next_ticket()
        self._forwarded[call.forwarded_as] = call

    def forwarded(self, ticket: int, neighbour: str) -> Call | None:
        call = self._forwarded.get(ticket)
        return call if call and call.holder == neighbour else None

    def take_back(self, call: Call) -> None:
        del self._forwarded[call.forwarded_as]
        call.stage = Stage.ROUTING

    def on_link_down(self, neighbour: str) -> None:
        """It has failed its own calls by now, and may use their tickets again. What they have begun goes on."""
        self._by_ticket.pop(neighbour, None)

    def held_by(self, neighbour: str) -> list[Call]:
        return [call for call in self._forwarded.values() if call.holder == neighbour]

    # Waiting for this PoA's record

    def defer(self, call: Call) -> None:
        """Until the record has settled."""
        self._park(call, Stage.DEFERRED)

    def resume(self, service: str) -> None:
        for call in self._parked_at(service, Stage.DEFERRED):
            self._unpark(call)
            call.stage = Stage.ROUTING
            self._context.post(call)

    def await_outcome(self, call: Call) -> bool:
        """False if too many do so already, and it has been refused."""
        if call.ask.service in self._parked:
            others = self.awaiting(call.ask.service)
            if len(others) >= self._context.admission.max_calls_a_service:
                self.fail(call, Outcome.EXHAUSTED, self._too_many)
                return False
            if len(others) == 1 and self.time_left_s(others[0]) <= 0:
                self.reply(others[0], Outcome.EXPIRED)
        self._park(call, Stage.AWAITING)
        return True

    def awaiting(self, service: str) -> list[Call]:
        return self._parked_at(service, Stage.AWAITING)

    def is_wanted(self, service: str) -> bool:
        """Whether any caller still waits for the outcome."""
        return any(self.time_left_s(call) > 0 for call in self.awaiting(service))

    def _parked_at(self, service: str, stage: Stage) -> list[Call]:
        parked = self._parked.get(service)
        return [call for call in parked if call.stage is stage] if parked else []

    def _park(self, call: Call, stage: Stage) -> None:
        call.stage = stage
        self._parked.setdefault(call.ask.service, []).append(call)

    def _unpark(self, call: Call) -> None:
        parked = self._parked[call.ask.service]
        parked.remove(call)
        if not parked:
            del self._parked[call.ask.service]

    # Giving up

    def time_left_s(self, call: Call) -> float:
        """It is infinite for a call that its caller never gives up."""
        return call.wanted_until - self._context.now

    def cancel(self, sender: str, ticket: int) -> None:
        call = self._by_ticket.get(sender, {}).get(ticket)
        if call and call.ask.verb in DISPENSABLE:
            self._on_caller_gone(call, cancelled=True)

    def _on_caller_gone(self, call: Call, *, cancelled: bool) -> None:
        """The last call that awaits a record stays, since its answer says whether the record was undone."""
        call.wanted_until = -math.inf
        if call.stage is Stage.QUEUED or call.stage is Stage.DEFERRED:
            self.drop(call)
        elif call.stage is Stage.AWAITING and len(self.awaiting(call.ask.service)) > 1:
            self.reply(call, Outcome.EXPIRED)
        else:
            self._context.post(CallerGone(call, cancelled))

    def _watch(self, call: Call) -> None:
        """The timer is not moved when a deadline is put off. It is set again when it fires."""
        due = call.wanted_until if -math.inf < call.wanted_until < call.deadline else call.deadline
        self._timers.start(call, due - self._context.now)

    def _on_timer(self, call: Call) -> None:
        context = self._context
        if call.stage in _NOT_BEGUN and call.wanted_until < math.inf:
            call.deadline = context.now + self._allowed_s  # its caller has chosen how long it may queue
        if call.deadline <= context.now:
            context.counts["call_timed_out"] += 1
            self.fail(call, Outcome.UNREACHABLE, f"{call.holder or context.name} has not answered in time")
            return
        if -math.inf < call.wanted_until <= context.now:
            self._on_caller_gone(call, cancelled=False)
        if call.stage is not Stage.ANSWERED:
            self._watch(call)

    # Answering

    def fail(self, call: Call, outcome: Outcome, detail: str) -> None:
        self.reply(call, outcome, None, detail)

    def drop(self, call: Call) -> None:
        """Its caller went before it had begun."""
        self._context.counts["call_dropped"] += 1
        self.reply(call, Outcome.EXPIRED)

    def reply(
        self,
        call: Call,
        outcome: Outcome,
        status: Status | None = None,
        detail: str = "",
        steps: tuple[HistoryStep, ...] = (),
        retry_s: float = 0.0,
    ) -> None:
        """WAITING is not final. With it, `retry_s` is how long the wait for room may last."""
        context, ask, sender = self._context, call.ask, call.sender
        if call.stage is Stage.ANSWERED:
            return
        answer = Answer(ask.ticket, outcome, status, detail, steps, retry_s)
        if is_final := outcome is not Outcome.WAITING:
            self._close(call)
        else:
            call.deadline = context.now + retry_s + self._allowed_s
        if call.move:
            if call.move.stage is not Stage.ANSWERED:
                context.post(LookedUp(call.move, answer))
            return
        of_sender = self._by_ticket.get(sender)
        if of_sender is None or of_sender.get(ask.ticket) is not call:
            return  # the session that brought it has ended
        if is_final:
            del of_sender[ask.ticket]
        if sender:
            context.send(sender, answer)
            return
        if is_final:
            context.output.notices.append(answer)
        # One that waits for room may do so for an hour, and its user may leave meanwhile. So it gives up its turn.
        self._leave_line(call)

    def _close(self, call: Call) -> None:
        if call.stage is Stage.FORWARDED:
            self.take_back(call)
        elif call.stage is Stage.AWAITING or call.stage is Stage.DEFERRED:
            self._unpark(call)
        call.stage = Stage.ANSWERED
        self._timers.cancel(call)

    def _leave_line(self, call: Call) -> None:
        line = self._turns.get(call.ask.service)
        if not line or call not in line:
            return
        had_turn = line[0] is call
        line.remove(call)
        if had_turn and call.caller:
            self._context.post(Done(call.ask.ticket))
        if not line:
            del self._turns[call.ask.service]
        elif had_turn:
            self._give_turn(line[0])

    def _give_turn(self, call: Call) -> None:
        context = self._context
        call.stage, call.deadline = Stage.ENTERING, context.now + self._allowed_s
        context.post(AwaitsAdmission(call) if call.caller and call.ask.verb in DISPENSABLE else call)
