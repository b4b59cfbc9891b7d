"""Seeking a feasible solution on the way up, and pushing up on the way down: Algorithms 1, 2 and 4."""

from __future__ import annotations

from typing import TYPE_CHECKING
from zlib import crc32

from dasdec.protocol.appraisal import appraise, saving_per_cpu
from dasdec.protocol.gathering import Gathering
from dasdec.protocol.messages import Cause, Copy, Offer, Placed, PushUp, Request, Seek

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter


class Seeker:
    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = context = datacenter.context
        self._ledger = datacenter.ledger
        self._results = datacenter.results
        self._height = {name: len(entry.cpu) for name, entry in context.site.classes.items()}
        self._seeks: list[Seek] = []
        self._offers: list[Offer] = []
        self._open: list[PushUp] = []  # offers on their way down that nobody has taken
        self._fallback_level: dict[Request, int] = {}  # of each offer that has passed, as it came
        self._unanswered = context.waits(self._on_answer_timeout)
        self._held_back = context.waits(self._on_held_too_long)
        self.gathering = Gathering(context, self._ledger, self._seek_feasible_solution)
        self.push_up_due = False

    @property
    def idle(self) -> bool:
        return self.gathering.idle and not (self._open or self._ledger.reserved)

    def on_seek(self, seek: Seek) -> None:
        self._seeks.append(seek)
        self.gathering.add()

    def on_offer(self, offer: Offer) -> None:
        self._offers.append(offer)
        self.gathering.add()

    def _seek_feasible_solution(self) -> None:
        """Algorithm 1, and in F-mode Algorithm 4. It runs when the accumulation delay ends."""
        context, ledger = self._context, self._ledger
        seeks, offers = self._seeks, self._offers
        self._seeks, self._offers = [], []
        feasibility_mode = context.now < context.feasibility_until
        if len(seeks) > 1:
            seeks.sort(key=self._tightest_first)
        for seek in seeks:
            request, generation, cause, _ = seek
            can_rise = context.can_rise(request)
            if ledger.holds(request):
                if cause is not Cause.DRAIN:  # a lift comes from below, so it too has what it wants
                    context.counts["seek_met_its_copy"] += 1
                    self._unanswered.cancel(request)
                    self._results.host(request, generation, cause)
                    continue
            elif ledger.has_room(request.service_class):
                if can_rise and cause is Cause.REQUEST and not feasibility_mode:
                    ledger.reserve(request, generation)
                    self._unanswered.start(request, context.settings.request_timeout_s)
                    offers.append(Offer(request, generation, context.name, context.level))
                else:
                    self._results.host(request, generation, cause)
                continue
            if ledger.draining:
                seek = seek._replace(draining_levels=seek.draining_levels | 1 << context.level)
            if can_rise:
                context.send(context.parent, seek)
            else:
                self._datacenter.room.make_for(seek)
        self._pass_on(offers, feasibility_mode)

    def _tightest_first(self, seek: Seek) -> tuple[int, int, int]:
        service_class = seek.request.service_class
        # Only a new user's first copy has generation 1, so new users come last.
        return self._height[service_class], self._ledger.cpu[service_class], -seek.generation

    def _pass_on(self, offers: list[Offer], feasibility_mode: bool) -> None:
        context = self._context
        if context.variant.trade:
            for offer in offers:
                self._fallback_level[offer.request] = offer.fallback_level
            offers = appraise(offers, context, self._ledger)
        answer_coming = False
        for offer in offers:
            request, generation, holder, _ = offer
            if feasibility_mode or not context.can_rise(request):
                self._open.append(PushUp(request, generation, holder))
                continue
            context.send(context.parent, offer)
            answer_coming = True
        if not self._open:
            return
        if not answer_coming:
            self.push_up_due = True
        elif not self._held_back:
            # The parent's answer may free room here, so offers that can go no higher wait for it.
            self._held_back.start(None, context.settings.handover_timeout_s)

    def on_push_up(self, push_up: PushUp) -> None:
        request, generation, holder, host = push_up
        if not host:
            self._open.append(push_up)
            self.push_up_due = True
            return
        self._fallback_level.pop(request, None)
        if holder == self._context.name:
            self._unanswered.cancel(request)
            self._results.on_placed(Placed(Copy(request, host, generation)))
        else:
            self._results.note_copy_above(Copy(request, host, generation))
            self._context.send_toward(holder, push_up)
        self.push_up_due = True

    def push_up(self) -> None:
        """Algorithm 2. It runs after a whole batch, so that the answers in it have freed their reservations."""
        context, ledger = self._context, self._ledger
        push_ups, self._open, self.push_up_due = self._open, [], False
        self._held_back.cancel(None)
        if len(push_ups) > 1:
            push_ups.sort(key=self._most_saved_first if context.variant.trade else self._largest_first)
        taking = context.now >= context.feasibility_until
        for push_up in push_ups:
            request, generation, holder, _ = push_up
            self._fallback_level.pop(request, None)
            if holder == context.name:
                self._confirm(request)
                continue
            if taking and ledger.has_room(request.service_class) and not ledger.holds(request):
                ledger.place(request, generation)
                push_up = PushUp(request, generation, holder, context.name)
            context.send_toward(holder, push_up)

    def _largest_first(self, push_up: PushUp) -> tuple[int, int, int]:
        request = push_up.request
        # Ties fall as if at random: the order of arrival would favour the first child.
        return (
            -self._ledger.cpu[request.service_class],
            -self._height[request.service_class],
            crc32(request.service.encode()),
        )

    def _most_saved_first(self, push_up: PushUp) -> float:
        return -saving_per_cpu(self._context, push_up.request, self._fallback_level.get(push_up.request, 0))

    def _confirm(self, request: Request) -> None:
        self._unanswered.cancel(request)
        generation = self._ledger.reserved.get(request)
        if generation is None:
            self._context.counts["answer_without_reservation"] += 1
        else:
            self._results.host(request, generation, Cause.REQUEST)

    def stop_waiting(self) -> None:
        """Answers from above may have been lost. Should an ancestor have taken a service too, its PoA keeps one."""
        for request in list(self._ledger.reserved):
            self._context.counts["reservation_cut_off"] += 1
            self._confirm(request)
        self._fallback_level.clear()
        self.push_up_due = True

    def _on_answer_timeout(self, request: Request) -> None:
        if request in self._ledger.reserved:
            self._context.counts["reservation_timed_out"] += 1
            self._confirm(request)

    def _on_held_too_long(self, _: None) -> None:
        self.push_up_due = True
