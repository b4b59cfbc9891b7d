"""Takes each call to the PoA that it concerns, one hop at a time, and its answer back. Nothing is searched.

A place or a move names its PoA. Any other call climbs until the directory knows the id, and follows it down. Each hop
remembers what it has passed on, so a link that goes down fails those calls at once, and no timer is needed.
"""

import math

from dasdec.protocol.admission import Admission
from dasdec.protocol.context import Context
from dasdec.protocol.events import Call, CallKey
from dasdec.protocol.messages import Answer, Ask, Door, Outcome, Verb
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.state.directory import Directory
from dasdec.protocol.state.history import Account
from dasdec.protocol.state.users import Users
from dasdec.protocol.tracking.desk import ARRIVING, Desk
from dasdec.protocol.tracking.updates import DirectoryUpdates

_MAX_MISSES = 16
_RELEASING = (Verb.RELEASE, Verb.BAR)  # other calls must never keep these out


class Relay:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        directory: Directory,
        users: Users,
        account: Account,
        replies: PendingCalls,
        updates: DirectoryUpdates,
        desk: Desk,
    ) -> None:
        self._context = context
        self._max_relayed = admission.max_relayed
        self._directory = directory
        self._users = users
        self._account = account
        self._replies = replies
        self._updates = updates
        self._desk = desk
        self._tickets = 0
        self._passed_on: dict[int, tuple[str, Call]] = {}  # by ticket, with the neighbour that has it
        self._passed_as: dict[CallKey, int] = {}  # the tickets of the places and moves among those

    def route(self, call: Call) -> None:
        context, ask = self._context, call.ask
        if self._replies.time_left_s(call) <= 0:
            self._replies.drop(call)
        elif ask.verb in ARRIVING:
            self._to_poa(call)
        elif ask.verb is Verb.RECALL:
            self._recall(call)
        elif (present := self._users.record(ask.service)) or (ask.verb is Verb.BAR and not context.routes):
            self._desk.serve(call, present)
        elif ways := self._directory.ways(ask.service):
            self._pass_on(call, ways[0])
            if ask.verb is Verb.RENEW:
                for way in ways[1:]:  # while a fork lasts, any of its stays may be the one that is to win
                    self._send(call, way)
        elif ask.verb is Verb.BAR:
            self._bar(call)
        elif call.sender and call.sender == context.parent:
            self._replies.reply(call, Outcome.MISSED)
        elif not context.is_top:
            self._pass_on(call, context.parent)
        elif ask.verb is Verb.RELEASE and ask.version:
            self.route(call._replace(ask=ask._replace(verb=Verb.BAR)))
        else:
            self._nobody(call)

    def _to_poa(self, call: Call) -> None:
        context, (_, _, service, poa, service_class, *_) = self._context, call.ask
        if poa in context.local.poa_set:
            if poa != context.name:
                self._pass_on(call, context.routes[poa])
            elif service_class in context.height or not (service_class or call.ask.verb is Verb.PLACE):
                self._desk.serve(call, self._users.record(service))
            else:  # while a new topology rolls out, neighbours disagree
                self._replies.fail(call, Outcome.INVALID, f"{poa} has no such class")
        elif poa == context.name or poa in context.routes or context.parent in ("", call.sender):
            self._replies.fail(call, Outcome.INVALID, f"{poa!r} is not a PoA")
        else:
            self._pass_on(call, context.parent)

    def _recall(self, call: Call) -> None:
        context, ask = self._context, call.ask
        way = self._way_to_account(call)
        if way in context.legacy:
            self._replies.fail(call, Outcome.UNREACHABLE, f"{way} runs a release that keeps no history")
        elif way and not way == call.sender == context.parent:
            self._pass_on(call, way)
        elif context.routes:
            self._replies.fail(call, Outcome.NOT_FOUND, f"{ask.poa or 'its last PoA'} is no longer known")
        else:
            steps, gap = self._account.recall(ask.service, ask.version)
            self._replies.reply(call, Outcome.RECALLED, None, gap, steps)

    def _way_to_account(self, call: Call) -> str:
        """To the PoA named. With none, along the directory, or from the top down the way that it last led."""
        context, service, poa = self._context, call.ask.service, call.ask.poa
        if poa:
            return "" if poa == context.name else context.routes.get(poa, context.parent)
        if ways := self._directory.ways(service):
            return ways[0]
        if context.is_top or call.sender == context.parent:
            return self._account.last_way(service)
        return context.parent

    def _bar(self, call: Call) -> None:
        """Any PoA can remember the release. The one that the caller named is the likeliest to hear of the id again."""
        context = self._context
        children = (context.routes.get(call.ask.poa, ""), *context.local.children)
        if child := next((name for name in children if name in context.linked and name not in context.legacy), ""):
            self._pass_on(call, child)
        else:
            self._nobody(call)

    def _nobody(self, call: Call) -> None:
        """Nobody is said to be absent while a part of the tree that might have it cannot be asked."""
        if self._updates.gap:
            self._unreachable(call, self._updates.gap)
        elif call.ask.verb in (Verb.RELEASE, Verb.BAR):
            self._replies.reply(call, Outcome.NOT_RELEASED)
        else:
            self._replies.reply(call, Outcome.NOT_FOUND)

    def _pass_on(self, call: Call, neighbour: str) -> None:
        context, ask = self._context, call.ask
        if neighbour not in context.linked or neighbour in context.legacy:
            self._unreachable(call, neighbour)
        elif len(self._passed_on) >= self._max_relayed * (2 if ask.verb in _RELEASING else 1):
            self._replies.fail(call, Outcome.EXHAUSTED, f"{context.name} has {self._max_relayed} calls unanswered")
        else:
            ticket = self._send(call, neighbour)
            self._passed_on[ticket] = neighbour, call
            if ask.verb in ARRIVING:
                self._passed_as[call.key] = ticket

    def _send(self, call: Call, neighbour: str) -> int:
        """Returns its ticket. An answer is ignored unless that is kept."""
        context, ask = self._context, call.ask
        self._tickets += 1
        left_s = self._replies.time_left_s(call)
        door = Door.ASIDE if neighbour == context.parent else max(ask.door, Door.ABOVE)
        context.send(neighbour, Ask(self._tickets, *ask[1:-2], door, left_s if left_s < math.inf else 0.0))
        return self._tickets

    def pass_on_cancel(self, cancel: Call) -> None:
        if ticket := self._passed_as.get(cancel.key):
            self._context.send(self._passed_on[ticket][0], Ask(ticket, Verb.CANCEL, cancel.ask.service))

    def _take_back(self, ticket: int) -> Call:
        _, call = self._passed_on.pop(ticket)
        if call.ask.verb in ARRIVING:
            del self._passed_as[call.key]
        return call

    def on_answer(self, answer: Answer) -> None:
        ticket, outcome, status, detail, steps, retry_s = answer
        neighbour, call = self._passed_on.get(ticket, ("", None))
        if call is None or neighbour != self._context.sender:
            return
        if outcome is not Outcome.WAITING:
            self._take_back(ticket)
        if outcome is not Outcome.MISSED:
            self._replies.reply(call, outcome, status, detail, steps, retry_s)
        elif call.misses < _MAX_MISSES:
            self._context.counts["call_missed"] += 1
            self.route(call._replace(misses=call.misses + 1))
        else:
            self._replies.fail(call, Outcome.UNREACHABLE, "the user keeps moving")

    def on_link_down(self, neighbour: str) -> None:
        for ticket in [ticket for ticket, (holder, _) in self._passed_on.items() if holder == neighbour]:
            self._unreachable(self._take_back(ticket), neighbour)

    def _unreachable(self, call: Call, datacenter: str) -> None:
        self._replies.fail(call, Outcome.UNREACHABLE, f"{datacenter} cannot be reached")
