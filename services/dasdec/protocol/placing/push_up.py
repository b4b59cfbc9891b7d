"""Offers on their way up, and pushing up on the way down: Algorithm 2."""

from zlib import crc32

from dasdec.model.amounts import Amounts
from dasdec.protocol.context import Context
from dasdec.protocol.messages import Cause, Copy, Offer, Placed, PushUp, Request
from dasdec.protocol.output import Timer
from dasdec.protocol.placing.appraisal import appraise, saving_for_size
from dasdec.protocol.placing.gathering import CROWD_SIZE
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.intake import Intakes
from dasdec.protocol.state.ledger import Ledger


class PushUps:
    def __init__(self, context: Context, ledger: Ledger, hosting: Hosting, intakes: Intakes) -> None:
        self._context = context
        self._ledger = ledger
        self._hosting = hosting
        self._intakes = intakes
        self._open: list[PushUp] = []  # offers on their way down that nobody has taken
        self._fallback_level: dict[Request, int] = {}  # of each offer that has passed, as it came
        self._unanswered = context.waits(self._on_answer_timeout)
        self._held_back = context.waits(self._on_held_too_long)
        self._pausing = False
        self.due = False

    @property
    def idle(self) -> bool:
        return not (self._open or self._ledger.reserved)

    def reserve(self, request: Request, generation: int) -> Offer:
        context = self._context
        self._ledger.reserve(request, generation)
        self._unanswered.start(request, context.settings.request_timeout_s)
        return Offer(request, generation, context.name, context.level)

    def cancel(self, request: Request) -> None:
        self._unanswered.cancel(request)

    def pass_on(self, offers: list[Offer], feasibility_mode: bool) -> None:
        context = self._context
        if offers and context.variant.trade:
            for offer in offers:
                self._fallback_level[offer.request] = offer.fallback_level
            offers = appraise(offers, context, self._ledger)
        answer_coming = False
        for offer in offers:
            request, generation, holder, _ = offer
            if feasibility_mode or not self._intakes.worth_offering(request):
                self._open.append(PushUp(request, generation, holder))
                continue
            context.send(context.parent, offer)
            answer_coming = True
        if not self._open:
            return
        if answer_coming and self._worth_waiting(len(offers)):
            if not self._held_back:
                self._held_back.start(None, context.settings.handover_timeout_s)
        elif not self._room_may_come():
            self.due = True
        elif not self._pausing:
            self._pausing = True
            context.set_timer(Timer.PUSH_UP, context.push_down_delay_s)

    def _room_may_come(self) -> bool:
        """Users move together, and the search of one outruns the handover that frees the room of another."""
        context, ledger = self._context, self._ledger
        if not context.variant.search_with_claim:
            return False
        needs = [
            ledger.needs[request.service_class]
            for request, generation, holder, _ in self._open
            if generation > 1 and holder != context.name
        ]
        return bool(needs) and not ledger.available.covers(Amounts.total(needs))

    def on_timer(self) -> None:
        self._pausing = False
        self.due = bool(self._open)

    def _worth_waiting(self, offer_count: int) -> bool:
        """Offers that go no higher may wait for the parent's answer, which can free room or bring better takers."""
        return not self._context.variant.spare_offers or bool(self._ledger.reserved) or offer_count >= CROWD_SIZE

    def on_push_up(self, push_up: PushUp) -> None:
        request, generation, holder, host = push_up
        self.due = True
        if not host:
            self._open.append(push_up)
            return
        self._fallback_level.pop(request, None)
        if holder == self._context.name:
            self._unanswered.cancel(request)
            self._hosting.on_placed(Placed(Copy(request, host, generation)))
        else:
            self._hosting.note_copy_above(Copy(request, host, generation))
            self._context.send_toward(holder, push_up)

    def push_up(self) -> None:
        """It runs after a whole batch, so that the answers in it have freed their reservations."""
        context, ledger = self._context, self._ledger
        push_ups, self._open, self.due = self._open, [], False
        self._held_back.cancel(None)
        if len(push_ups) > 1:
            push_ups.sort(key=self._most_saved_first if context.variant.trade else self._largest_first)
        taking = context.now >= context.feasibility_until
        for push_up in push_ups:
            request, generation, holder, _ = push_up
            self._fallback_level.pop(request, None)
            if holder == context.name:
                if not self._confirm(request) and request.poa == holder:
                    context.post(push_up)
            elif taking and ledger.has_room(request.service_class) and not ledger.holds(request):
                ledger.place(request, generation)
                context.send_toward(holder, PushUp(request, generation, holder, context.name))
            else:
                context.send_toward(holder, push_up)
                self._intakes.on_declined(request)

    def _largest_first(self, push_up: PushUp) -> tuple[float, int, int]:
        request = push_up.request
        # Ties fall as if at random: the order of arrival would favour the first child.
        return (
            -self._ledger.size[request.service_class],
            -self._context.height[request.service_class],
            crc32(request.service.encode()),
        )

    def _most_saved_first(self, push_up: PushUp) -> float:
        request = push_up.request
        return -saving_for_size(self._context, self._ledger, request, self._fallback_level.get(request, 0))

    def _confirm(self, request: Request) -> bool:
        self._unanswered.cancel(request)
        generation = self._ledger.reserved.get(request)
        if generation is None:
            self._context.counts["answer_without_reservation"] += 1
            return False
        self._hosting.host(request, generation, Cause.REQUEST)
        return True

    def stop_waiting(self) -> None:
        """Answers from above may have been lost. Should an ancestor have taken a service too, its PoA keeps one."""
        for request in list(self._ledger.reserved):
            self._context.counts["reservation_cut_off"] += 1
            self._confirm(request)
        self._fallback_level.clear()
        self.due = True

    def _on_answer_timeout(self, request: Request) -> None:
        if request in self._ledger.reserved:
            self._context.counts["reservation_timed_out"] += 1
            self._confirm(request)

    def _on_held_too_long(self, _: None) -> None:
        self.due = True
