"""Seeking a feasible solution on the way up: Algorithm 1, and in F-mode Algorithm 4."""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Cause, Offer, Seek
from dasdec.protocol.placing.fullness import Fullness
from dasdec.protocol.placing.gathering import Gathering
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.push_up import PushUps
from dasdec.protocol.placing.room import Room
from dasdec.protocol.state.ledger import Ledger


class Seeker:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        gathering: Gathering,
        hosting: Hosting,
        push_ups: PushUps,
        room: Room,
        fullness: Fullness,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._gathering = gathering
        self._hosting = hosting
        self._push_ups = push_ups
        self._room = room
        self._fullness = fullness

    def on_timer(self) -> None:
        """The accumulation delay has ended."""
        if gathered := self._gathering.take():
            self._seek_feasible_solution(*gathered)
            self._gathering.end_round()

    def _seek_feasible_solution(self, seeks: list[Seek], offers: list[Offer]) -> None:
        context, ledger = self._context, self._ledger
        feasibility_mode = context.now < context.feasibility_until
        if len(seeks) > 1:
            seeks.sort(key=self._tightest_first)
        for seek in seeks:
            request, generation, cause = seek.request, seek.generation, seek.cause
            can_rise = context.can_rise(request)
            if ledger.holds(request):
                if cause is not Cause.DRAIN:  # a lift comes from below, so it too has what it wants
                    context.counts["seek_met_its_copy"] += 1
                    self._push_ups.cancel(request)
                    self._hosting.host(request, generation, cause)
                    continue
            elif ledger.has_room(request.service_class):
                if can_rise and cause is Cause.REQUEST and not feasibility_mode:
                    offers.append(self._push_ups.reserve(request, generation))
                else:
                    self._hosting.host(request, generation, cause)
                continue
            if seek.watch:
                self._fullness.watch_for_child(context.routes[request.poa])
            if ledger.draining:
                seek = seek._replace(draining_levels=seek.draining_levels | 1 << context.level)
            if can_rise:
                context.send(context.parent, seek)
            else:
                self._room.make_for(seek)
        self._push_ups.pass_on(offers, feasibility_mode)

    def _tightest_first(self, seek: Seek) -> tuple[int, float, int]:
        service_class = seek.request.service_class
        # Only a new user's first copy has generation 1, so new users come last.
        return self._context.height[service_class], self._ledger.size[service_class], -seek.generation
