"""Lets callers' calls into the tree only as fast as it answers them, and sheds those that would wait too long.

So the queue of an overloaded tree stands here, where a call has cost nothing yet, and not in the links and ancestors
that others share. Each PoA has a lane of its own, and one that is flooded or frozen holds up no other.
"""

from collections import defaultdict
from functools import partial

from dasdec.protocol.admission import Admission
from dasdec.protocol.context import Context
from dasdec.protocol.events import AwaitsAdmission, Call, Done
from dasdec.protocol.messages import Outcome, Verb
from dasdec.protocol.output import Admitted
from dasdec.protocol.requests.backpressure import Backpressure
from dasdec.protocol.requests.fair_queue import FairQueue, Queued, Rank, RecentCalls, oldest
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.requests.window import Window

ASSUMED_TIME_S = 30.0  # for a call with no deadline. It is how long the client waits by default.
# The queueing that calls may meet inside the tree: as a rule, and while others are to be spared it.
_SLACK_S, _GIVING_WAY_SLACK_S = 0.15, 0.003
_REVIEW_S = 0.05
_LONGEST_RETRY_S = 10.0
_SHED = {Verb.PLACE: "place_shed", Verb.MOVE: "move_shed", Verb.GET: "get_shed"}


class _Lane:
    __slots__ = ("queue", "window")

    def __init__(self, admission: Admission) -> None:
        self.window = Window(admission)
        self.queue = FairQueue()


class AdmissionControl:
    def __init__(self, context: Context, pending: PendingCalls, backpressure: Backpressure) -> None:
        self._context = context
        self.complaint = f"{context.name} is overloaded"
        self._pending = pending
        self._backpressure = backpressure
        self._lanes: defaultdict[str, _Lane] = defaultdict(partial(_Lane, context.admission))
        self._inside: dict[int, tuple[_Lane, float, bool, float]] = {}  # by ticket, with what its window is to be told
        self._queued: dict[int, tuple[_Lane, Queued]] = {}
        self._lines = 0
        self._recent = RecentCalls()
        self._reviews = context.waits(self._review)

    def __len__(self) -> int:
        return len(self._queued)

    def windows(self) -> dict[str, int]:
        """How many calls may be in the tree at once, for each lane that has been used. That of gets has no name."""
        poas, others = self._context.local.poa_set, ("", self._context.parent)
        return {name: lane.window.size for name, lane in self._lanes.items() if name in poas or name in others}

    def turn_away(
        self, now: float, caller: str, verb: Verb, poa: str, service_class: str, time_left_s: float, waited_s: float = 0
    ) -> float:
        """If such a call would wait too long, this counts it as shed and returns when to call again. Otherwise 0.

        A driver may ask before it makes the call, since a flood is mostly refusals, and this is the cheapest. It should
        ask if the call has `waited_s` in a queue of the driver's own, which only refusals can shorten.
        """
        rank = self._rank(verb, service_class)
        if waited_s:
            patience_s = _patience_s(time_left_s and time_left_s + waited_s)
            # The flood is shed sooner than the rest, which holds the wait beneath the point where they would be.
            if waited_s > (patience_s / 2 if self._recent.add_and_judge(caller, rank) else patience_s):
                return self._count_shed(verb, waited_s)
        line = self._lane(verb, poa).queue.line(rank, caller)
        if not line:
            return 0.0
        # A burst that has only just come is given its chance. Only a queue that has stood turns calls away.
        stood_s = now - oldest(line).since
        if stood_s > _patience_s(time_left_s) / 2 or (
            min(len(self._queued), len(line) * self._lines) >= self._context.admission.max_queued
        ):
            return self._count_shed(verb, stood_s)
        return 0.0

    def on_arrival(self, arrival: AwaitsAdmission) -> None:
        call = arrival.call
        ask, now = call.ask, self._context.now
        lane = self._lane(ask.verb, ask.poa)
        if lane.window.has_room:
            self._let_in(lane, call)
        elif retry_s := self.turn_away(now, call.caller, ask.verb, ask.poa, ask.service_class, ask.time_left_s):
            self._refuse(call, retry_s)
        else:
            self._add(lane, Queued(call, self._rank(ask.verb, ask.service_class), now, _patience_s(ask.time_left_s)))

    def _add(self, lane: _Lane, queued: Queued) -> None:
        call = queued.call
        self._lines += not lane.queue.line(queued.rank, call.caller)
        lane.queue.add(queued)
        self._queued[call.ask.ticket] = lane, queued
        if lane not in self._reviews:
            self._reviews.start(lane, _REVIEW_S)

    def on_done(self, done: Done) -> None:
        if not (inside := self._inside.pop(done.ticket, None)):
            return
        now, (lane, entered_at, had_few, patience_s) = self._context.now, inside
        window = lane.window
        if self._backpressure.giving_way:
            window.measure(now, entered_at, had_few, _GIVING_WAY_SLACK_S)
        else:
            window.measure(now, entered_at, had_few, min(_SLACK_S, patience_s / 4))
            # A queue that is longer than a burst is a flood, and is to be shed.
            if window.taken_s > _SLACK_S and lane.queue and len(self._queued) <= self._context.admission.burst_window:
                window.widen_for_a_burst(patience_s)
        window.leave()
        while lane.queue and window.has_room:
            queued = lane.queue.take_turn()
            self._remove(lane, queued)
            waited_s = now - queued.since
            if waited_s > queued.patience_s or self._pending.time_left_s(queued.call) < 2 * window.taken_s:
                self._shed(queued.call, waited_s)
            else:
                self._context.output.notices.append(Admitted(waited_s))
                self._let_in(lane, queued.call)

    def withdraw(self, ticket: int) -> None:
        if found := self._queued.get(ticket):
            self._remove(*found)
            self._pending.drop(found[1].call)

    def _lane(self, verb: Verb, poa: str) -> _Lane:
        """Gets share one lane, and so do calls for PoAs that are not beneath, whose names cannot be checked."""
        if verb is Verb.GET:
            return self._lanes[""]
        return self._lanes[poa if poa in self._context.local.poa_set else self._context.parent]

    def _rank(self, verb: Verb, service_class: str) -> Rank:
        """A call that names no class has the lowest priority."""
        classes = self._context.local.classes
        entry = classes.get(service_class)
        return entry.priority if entry else min(each.priority for each in classes.values()), verb is Verb.MOVE

    def _let_in(self, lane: _Lane, call: Call) -> None:
        now, patience_s = self._context.now, _patience_s(call.ask.time_left_s)
        self._inside[call.ask.ticket] = lane, now, lane.window.enter(now, patience_s), patience_s
        self._context.post(call)

    def _remove(self, lane: _Lane, queued: Queued) -> None:
        del self._queued[queued.call.ask.ticket]
        lane.queue.remove(queued)
        if not lane.queue.line(queued.rank, queued.call.caller):
            self._lines -= 1
        if not lane.queue:
            self._reviews.cancel(lane)

    def _review(self, lane: _Lane) -> None:
        """Those of a low rank, or behind calls that hang, would otherwise hear nothing."""
        now = self._context.now
        for line in list(lane.queue.lines()):
            while line and now - (queued := oldest(line)).since > queued.patience_s:
                self._remove(lane, queued)
                self._shed(queued.call, now - queued.since)
        if lane.queue:
            self._reviews.start(lane, _REVIEW_S)

    def _shed(self, call: Call, stood_s: float) -> None:
        self._refuse(call, self._count_shed(call.ask.verb, stood_s))

    def _count_shed(self, verb: Verb, stood_s: float) -> float:
        """Returns when to call again: the queue may be gone after as long again as it has stood."""
        self._context.counts[_SHED[verb]] += 1
        return min(max(stood_s, _REVIEW_S), _LONGEST_RETRY_S)

    def _refuse(self, call: Call, retry_s: float) -> None:
        self._pending.reply(call, Outcome.EXHAUSTED, None, self.complaint, retry_s=retry_s)


def _patience_s(time_left_s: float) -> float:
    """The other half of a call's time is for the tree to answer in."""
    return (time_left_s or ASSUMED_TIME_S) / 2
