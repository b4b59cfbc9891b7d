"""Takes each call to the PoA that it concerns, one hop at a time, and its answer back. Nothing is searched.

A place or a move names its PoA. Any other call climbs until the directory knows the id, and follows it down. Each hop
keeps what it has passed on among its pending calls, so a link that goes down fails those calls at once.
"""

import math
from collections.abc import Callable

from dasdec.protocol.context import Context
from dasdec.protocol.directory.table import Directory
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.events import Call, Stage
from dasdec.protocol.messages import ARRIVING, Answer, Ask, Origin, Outcome, Verb
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.state.history import History

_MAX_MISSES = 16
_RELEASING = (Verb.RELEASE, Verb.BAR)  # other calls must never keep these out
# The calls that each outcome can answer. Any other outcome is a failure, which can answer any call.
_ANSWERS = {
    Outcome.FOUND: (Verb.GET, Verb.RENEW, *ARRIVING),
    Outcome.RELEASED: _RELEASING,
    Outcome.NOT_RELEASED: _RELEASING,
    Outcome.WAITING: ARRIVING,
    Outcome.RECALLED: (Verb.RECALL,),
}


class Forwarding:
    def __init__(
        self,
        context: Context,
        directory: Directory,
        history: History,
        pending: PendingCalls,
        updates: DirectoryUpdates,
        serve: Callable[[Call], bool],
    ) -> None:
        """At a PoA, `serve` carries a call out, or says that it has no record of the id."""
        self._context = context
        self._directory = directory
        self._history = history
        self._pending = pending
        self._updates = updates
        self._serve = serve

    def route(self, call: Call) -> None:
        context, ask = self._context, call.ask
        if not self._pending.begin(call):
            return
        if ask.verb in ARRIVING:
            self._to_poa(call)
        elif ask.verb is Verb.RECALL:
            self._recall(call)
        elif not context.routes and self._serve(call):
            return
        elif ways := self._directory.ways(ask.service):
            self._pass_on(call, ways[0])
            if ask.verb is Verb.RENEW:
                for way in ways[1:]:  # while a fork lasts, any of its records may be the one that is to win
                    self._send(call, way, self._pending.next_ticket())
        elif ask.verb is Verb.BAR:
            self._bar(call)
        elif call.sender and call.sender == context.parent:
            self._pending.reply(call, Outcome.MISSED)
        elif not context.is_top:
            self._pass_on(call, context.parent)
        elif ask.verb is Verb.RELEASE and ask.version:
            call.ask = ask._replace(verb=Verb.BAR)
            self.route(call)
        else:
            self._nobody(call)

    def _to_poa(self, call: Call) -> None:
        context, poa = self._context, call.ask.poa
        if poa in context.local.poa_set:
            if poa == context.name:
                self._serve(call)
            else:
                self._pass_on(call, context.routes[poa])
        elif poa == context.name or poa in context.routes or context.parent in ("", call.sender):
            self._pending.fail(call, Outcome.INVALID, f"{poa!r} is not a PoA")
        else:
            self._pass_on(call, context.parent)

    def _recall(self, call: Call) -> None:
        context, ask = self._context, call.ask
        way = self._way_to_history(call)
        if way and not way == call.sender == context.parent:
            self._pass_on(call, way)
        elif context.routes:
            self._pending.fail(call, Outcome.NOT_FOUND, f"{ask.poa or 'its last PoA'} is no longer known")
        else:
            steps, gap = self._history.recall(ask.service, ask.version)
            self._pending.reply(call, Outcome.RECALLED, None, gap, steps)

    def _way_to_history(self, call: Call) -> str:
        """To the PoA named. With none, along the directory, or from the top down the way that it last led."""
        context, service, poa = self._context, call.ask.service, call.ask.poa
        if poa:
            return "" if poa == context.name else context.routes.get(poa, context.parent)
        if ways := self._directory.ways(service):
            return ways[0]
        if context.is_top or call.sender == context.parent:
            return self._history.last_way(service)
        return context.parent

    def _bar(self, call: Call) -> None:
        """Any PoA can remember the release. The one that the caller named is the likeliest to hear of the id again."""
        context = self._context
        children = (context.routes.get(call.ask.poa, ""), *context.local.children)
        if child := next((name for name in children if name in context.linked), ""):
            self._pass_on(call, child)
        else:
            self._nobody(call)

    def _nobody(self, call: Call) -> None:
        """Nobody is said to be absent while a part of the tree that might have it cannot be asked."""
        if self._updates.gap:
            self._unreachable(call, self._updates.gap)
        else:
            self._pending.reply(call, Outcome.NOT_RELEASED if call.ask.verb in _RELEASING else Outcome.NOT_FOUND)

    def _pass_on(self, call: Call, neighbour: str) -> None:
        context, pending, most = self._context, self._pending, self._context.admission.max_relayed
        if neighbour not in context.linked:
            self._unreachable(call, neighbour)
        elif pending.forwarded_count >= most * (2 if call.ask.verb in _RELEASING else 1):
            pending.fail(call, Outcome.EXHAUSTED, f"{context.name} has {most} calls unanswered")
        else:
            pending.forward(call, neighbour)
            self._send(call, neighbour, call.forwarded_as)

    def _send(self, call: Call, neighbour: str, ticket: int) -> None:
        context, ask = self._context, call.ask
        left_s = self._pending.time_left_s(call)
        origin = Origin.ASIDE if neighbour == context.parent else max(ask.origin, Origin.ABOVE)
        context.send(neighbour, Ask(ticket, *ask[1:-3], origin, left_s if left_s < math.inf else 0.0, ask.leased))

    def pass_on_cancel(self, call: Call) -> None:
        if call.stage is Stage.FORWARDED and call.ask.verb in ARRIVING:
            self._context.send(call.holder, Ask(call.forwarded_as, Verb.CANCEL, call.ask.service))

    def on_answer(self, answer: Answer) -> None:
        ticket, outcome, status, detail, steps, retry_s = answer
        if (call := self._pending.forwarded(ticket, self._context.sender)) is None:
            return
        if outcome in _ANSWERS and call.ask.verb not in _ANSWERS[outcome]:
            self.on_invalid_answer(answer)
        elif outcome is not Outcome.MISSED:
            self._pending.reply(call, outcome, status, detail, steps, retry_s)
        elif call.misses < _MAX_MISSES:
            self._context.counts["call_missed"] += 1
            self._pending.take_back(call)
            call.misses += 1
            self.route(call)
        else:
            self._pending.fail(call, Outcome.UNREACHABLE, "the user keeps moving")

    def on_invalid_answer(self, answer: Answer) -> None:
        """No other answer is coming, and the call holds its service's turn."""
        sender = self._context.sender
        if call := self._pending.forwarded(answer.ticket, sender):
            self._pending.fail(call, Outcome.UNREACHABLE, f"{sender} gave an answer that makes no sense")

    def on_link_down(self, neighbour: str) -> None:
        for call in self._pending.held_by(neighbour):
            self._unreachable(call, neighbour)

    def _unreachable(self, call: Call, datacenter: str) -> None:
        self._pending.fail(call, Outcome.UNREACHABLE, f"{datacenter} cannot be reached")
