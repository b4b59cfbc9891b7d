"""Answers calls, and has those that come in here take turns: one about each service at a time, in order.

It knows until when each open call's caller will wait.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable

from dasdec.protocol.admission import Admission
from dasdec.protocol.context import Context
from dasdec.protocol.events import AwaitsAdmission, Call, CallKey, Done, LookedUp
from dasdec.protocol.messages import Answer, Ask, HistoryStep, Outcome, Status, Verb

# A release or a renewal is carried out however late it is, and whatever the load.
DISPENSABLE = (Verb.PLACE, Verb.MOVE, Verb.GET)


class PendingCalls:
    def __init__(self, context: Context, admission: Admission) -> None:
        self._context = context
        self._max_queued = admission.max_calls_a_service
        self._sessions: Counter[str] = Counter()
        self._turns: dict[str, int] = {}  # the ticket that has each service's turn
        self._queues: dict[str, deque[Call]] = {}
        self._deadlines: dict[CallKey, float] = {}

    def enter(self, ask: Ask, caller: str) -> None:
        """A caller's own call. It is queued as an event when its turn comes."""
        context, service, call = self._context, ask.service, Call(ask, caller=caller)
        if ask.verb is Verb.RECALL:
            context.post(call)  # it changes nothing, and a slow former PoA must not hold up the user's calls
        elif service not in self._turns:
            self._open(call)
            self._give_turn(call)
        elif len(queue := self._queues.setdefault(service, deque())) < self._max_queued:
            context.counts["call_queued"] += 1
            self._open(call)
            queue.append(call)
        else:
            detail = f"{self._max_queued} calls about the service are waiting"
            context.output.notices.append(Answer(ask.ticket, Outcome.EXHAUSTED, None, detail))

    def relayed(self, ask: Ask) -> Call:
        """The call that the message in hand brings."""
        sender = self._context.sender
        call = Call(ask, sender, self._sessions[sender])
        self._open(call)
        return call

    def _open(self, call: Call) -> None:
        if call.ask.verb in DISPENSABLE:
            self._deadlines[call.key] = self._context.now + (call.ask.time_left_s or math.inf)

    def time_left_s(self, call: Call) -> float:
        """It is infinite for a call that is never given up."""
        return math.inf if call.move else self._deadlines.get(call.key, math.inf) - self._context.now

    def all_gone(self, calls: Iterable[Call]) -> bool:
        return max(map(self.time_left_s, calls)) <= 0

    def give_up(self, call: Call) -> bool:
        """False if it has been answered, or cannot be cancelled."""
        if is_open := call.key in self._deadlines:
            self._deadlines[call.key] = -math.inf
        return is_open

    def on_link_down(self, neighbour: str) -> None:
        """It has failed its calls by now, and may use their tickets again."""
        self._sessions[neighbour] += 1

    def fail(self, call: Call, outcome: Outcome, detail: str) -> None:
        self.reply(call, outcome, None, detail)

    def drop(self, call: Call) -> None:
        """Its caller went before it had begun."""
        self._context.counts["call_dropped"] += 1
        self.expire(call)

    def expire(self, call: Call) -> None:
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
        context, (ask, sender, session, move, _, caller) = self._context, call
        answer = Answer(ask.ticket, outcome, status, detail, steps, retry_s)
        if move:
            context.post(LookedUp(move, answer))
            return
        if is_final := outcome is not Outcome.WAITING:
            self._deadlines.pop((sender, session, ask.ticket), None)
        if sender:
            if session == self._sessions[sender]:
                context.send(sender, answer)
            return
        if is_final:
            context.output.notices.append(answer)
        # One that waits for room may do so for an hour, and its user may leave meanwhile. So it gives up its turn.
        if self._turns.get(ask.service) == ask.ticket:
            if caller:
                context.post(Done(ask.ticket))
            self._pass_turn(ask.service)

    def _pass_turn(self, service: str) -> None:
        queue = self._queues.get(service)
        if not queue:
            del self._turns[service]
            return
        call = queue.popleft()
        if not queue:
            del self._queues[service]
        self._give_turn(call)

    def _give_turn(self, call: Call) -> None:
        self._turns[call.ask.service] = call.ask.ticket
        self._context.post(AwaitsAdmission(call) if call.caller and call.ask.verb in DISPENSABLE else call)
