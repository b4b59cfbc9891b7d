"""The state machine's face: the events that a driver feeds it, and what a driver may read."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from typing import Any, TypeVarTuple

from dasdec.check.promises import Attached, Held, Holdings, User
from dasdec.model.amounts import CPU
from dasdec.model.local_config import LocalConfig
from dasdec.protocol import events, messages
from dasdec.protocol.admission import Admission
from dasdec.protocol.context import Context
from dasdec.protocol.messages import Ask, Checkpoint, Folder, Message, Request, RunState, State, Status, Verb
from dasdec.protocol.output import DrainRow, Output, Row, Timer, Unlink
from dasdec.protocol.parts import Parts

Handlers = dict[type[Any], Callable[[Any], None]]
Arguments = TypeVarTuple("Arguments")

_OPEN = Admission()


class Datacenter(Parts):
    """Feed it events, and act on `take_output`. It trusts its input: the driver checks calls and messages first.

    All links start down. `now` is any clock that never goes back, and `epoch_s` is what makes it the time of day. With
    `durable` off, it writes no placement rows.
    """

    def __init__(
        self,
        local: LocalConfig,
        now: float,
        rows: Iterable[Row] = (),
        *,
        epoch_s: float = 0.0,
        durable: bool = True,
        admission: Admission = _OPEN,
    ) -> None:
        super().__init__(Context(local, admission, now, epoch_s, durable))
        self.local = local
        self._on_message, self._on_event = self._message_handlers(), self._event_handlers()
        self.restorer.restore(rows)
        self._hand_on_events()
        self.history.restore(self.statuses())

    def _message_handlers(self) -> Handlers:
        return {
            messages.Seek: self.gathering.on_seek,
            messages.Offer: self.gathering.on_offer,
            messages.Crowd: self.gathering.on_crowd,
            messages.PushUp: self.push_ups.on_push_up,
            messages.Intake: self.intakes.on_intake,
            messages.PushDown: self.searcher.on_push_down,
            messages.PushDownReply: self.searcher.on_reply,
            messages.Invalidate: self.searcher.on_invalidate,
            messages.Wait: self.waiting.on_wait,
            messages.Placed: self.hosting.on_placed,
            messages.Refused: self.hosting.on_refused,
            messages.Release: self._on_release,
            messages.Prices: self.trader.on_prices,
            messages.Pull: self.trader.on_pull,
            messages.Bid: self.trader.on_bid,
            messages.Shed: self.trader.on_shed,
            messages.Absorbed: self.trader.on_absorbed,
            messages.Start: self.recovery_actions.on_start,
            messages.Report: self.workloads.on_report,
            messages.Lingering: self._on_lingering,
            messages.Retire: self.workloads.on_retire,
            messages.Claim: self._on_claim,
            messages.ClaimFailed: self.claims.on_claim_failed,
            messages.Handover: self.handovers.on_handover,
            messages.Listing: self._on_listing,
            messages.Coverage: self._on_coverage,
            messages.Challenge: self.updates.on_challenge,
            messages.Ping: self.updates.on_ping,
            messages.ClockProbe: self.clocks.on_probe,
            messages.Dropped: self._on_dropped,
            messages.Sync: self.reconfigurer.on_sync,
            messages.Inventory: self.reconciler.on_inventory,
            messages.CutOff: self.reconciler.on_cut_off,
            messages.Ask: self._on_ask,
            messages.Answer: self.forwarding.on_answer,
            messages.GiveWay: self.backpressure.on_give_way,
            **self.custody.message_handlers(),
        }

    def _event_handlers(self) -> Handlers:
        return {
            events.Call: self.forwarding.route,
            events.AwaitsAdmission: self.admission_control.on_arrival,
            events.Done: self.admission_control.on_done,
            events.CallerGone: self._on_caller_gone,
            events.ClaimTimedOut: self.arrivals.on_timeout,
            events.PlacementTimedOut: self.finder.on_timeout,
            events.Unwanted: self.withdrawals.on_unwanted,
            events.LookedUp: self.handler.on_looked_up,
            events.Freed: self.workloads.on_freed,
            events.Stray: self.reconfigurer.on_stray,
            events.SearchEnded: self.room.on_search_ended,
            events.Invalidated: self.waiting.on_invalidated,
            events.MoveRefused: self._on_move_refused,
            events.LeaseEnded: self.lifecycle.on_lease_end,
            messages.Lingering: self._on_lingering,
            **self.custody.event_handlers(),
            # Messages that have reached their PoA
            messages.PushUp: self.finder.on_offer_returned,
            messages.Placed: self.finder.on_placed,
            messages.Refused: self.finder.on_refused,
            messages.Inventory: self.finder.on_inventory,
            messages.Report: self.serving.on_report,
            messages.Claim: self.departures.on_claim,
            messages.ClaimFailed: self.arrivals.on_claim_failed,
            messages.Handover: self._on_handover,
            messages.Challenge: self.arrivals.on_challenge,
            messages.Ping: self._on_ping,
        }

    def _on_claim(self, claim: messages.Claim) -> None:
        self.backpressure.note_claim()
        self.claims.on_claim(claim)

    def _on_ask(self, ask: Ask) -> None:
        if ask.verb is Verb.CANCEL:
            self.pending.cancel(self.context.sender, ask.ticket)
        else:
            self.forwarding.route(self.pending.relayed(ask))

    def _on_caller_gone(self, gone: events.CallerGone) -> None:
        call = gone.call
        if call.caller:
            self.admission_control.withdraw(call.ask.ticket)
        if gone.cancelled:  # a deadline travels with its call, so each datacenter sees that pass by itself
            self.forwarding.pass_on_cancel(call)
            self.withdrawals.on_cancelled(call.ask.service)

    def _on_lingering(self, word: messages.Lingering) -> None:
        if self.lingering.route(word):
            if user := self.records.attached.get(word.service):
                self.serving.on_lingering(user, word)
            elif word.service in self.records.released:
                self.workloads.dismiss(word)
            else:
                self.lingering.on_nobody(word)

    def _on_coverage(self, coverage: messages.Coverage) -> None:
        self.updates.on_coverage(coverage)
        self.claims.on_coverage_change()

    def _on_dropped(self, _: messages.Dropped) -> None:
        if self.reconfigurer.on_dropped(self.context.sender):
            self._end_link(self.context.sender)

    def _end_link(self, neighbour: str) -> None:
        self._unlink(neighbour)
        self.context.output.notices.append(Unlink(neighbour))

    def _on_move_refused(self, refused: events.MoveRefused) -> None:
        self.eviction.on_refused(refused.request)
        self.prices.withdraw_bid(refused.request)

    def _on_release(self, release: messages.Release) -> None:
        if release.stray and release.copy.host == self.local.name:
            self.reconfigurer.on_unreached(release.copy.request)
        else:
            self.hosting.on_release(release)

    def _on_listing(self, listing: messages.Listing) -> None:
        self.history.on_listing(listing)
        self.updates.on_listing(listing)

    def _on_handover(self, handover: messages.Handover) -> None:
        self.history.on_handover(handover)  # first, as the attachment that settles writes its next step
        self.leases.on_handover(handover)
        self.arrivals.on_handover(handover)

    def _on_ping(self, ping: messages.Ping) -> None:
        self.leases.on_ping(ping)
        self.lifecycle.on_ping(ping)

    def _hand_on_events(self) -> None:
        queue = self.context.events
        while queue:
            event = queue.popleft()
            self._on_event[type(event)](event)

    def fork(self) -> "Datacenter":
        """An independent copy with an empty output and history, on which to try what an event would do."""
        return deepcopy(self, {id(self.local): self.local, id(self.context.output): Output()})

    def call(self, now: float, ask: Ask, caller: str = "") -> None:
        """About any user. One `Answer` with its ticket will be among the notices. With no `caller` it is never shed."""
        self.context.now, self.context.sender = now, ""
        self.pending.enter(ask, caller)
        self._hand_on_events()

    def cancel(self, now: float, ticket: int) -> None:
        """The caller has gone. Its call still gets its one answer."""
        self.context.now, self.context.sender = now, ""
        self.pending.cancel("", ticket)
        self._hand_on_events()

    def drain(self, now: float, on: bool) -> None:
        """A drain that the topology orders cannot be ended here."""
        self.context.now = now
        self.context.output.writes[DrainRow, ()] = DrainRow() if on else None
        self.ledger.drain(on)

    def objection(self, local: LocalConfig) -> str:
        """Why it must not take that configuration now, or nothing."""
        return self.reconfigurer.objection(local)

    def needs_reload(self, local: LocalConfig) -> bool:
        """Whether its place in the tree or its services' ids change. The driver then starts anew from the store."""
        return self.reconfigurer.needs_reload(local)

    def refuse_change(self, now: float) -> None:
        """The driver has heeded an `objection`."""
        self.context.now = now
        self.reconfigurer.on_refusal()
        self._hand_on_events()

    def reconfigure(self, now: float, local: LocalConfig, admission: Admission) -> None:
        """For one that meets no `objection`, and that `needs_reload` passes. An `Unlink` names each session to end."""
        context, old = self.context, self.local
        context.now, context.sender = now, ""
        for neighbour in self.reconfigurer.links_to_end(local):
            self._end_link(neighbour)
        self.reconfigurer.prepare(local)
        self.local = local
        context.reconfigure(local, admission)
        self.directory.reconfigure(local.children)
        # Prices are worked out from the ledger, and they say which hints are worth noting again.
        hinted = self.hints.take_config()
        for part in (self.ledger, self.intakes, self.trader, self.workloads, self.updates, self.backpressure):
            part.take_config()
        for copy in (*hinted, *(user.copy for user in self.records.attached.values() if user.host)):
            self.hints.note(copy)
        self.leases.take_config()
        self.serving.take_config()
        self.custody.take_config()
        self.fullness.on_change_beneath(local.name)
        self.claims.on_coverage_change()
        self.reconfigurer.finish(old)
        self._hand_on_events()

    def on_invalid_message(self, now: float, neighbour: str, message: Message) -> None:
        """The driver has refused that message, or a part of it."""
        self.context.now, self.context.sender = now, neighbour
        self.reconfigurer.on_invalid_message(neighbour, message)
        if type(message) is messages.Answer:
            self.forwarding.on_invalid_answer(message)
        elif type(message) is Ask and message.verb is not Verb.CANCEL:
            self.context.send(neighbour, messages.Answer(message.ticket, messages.Outcome.INVALID))
        elif type(message) is messages.Sync:
            self.reconciler.on_unknown_branch(neighbour, message)
        elif neighbour == self.context.parent:
            self.reconciler.report_strays(message)
        self._hand_on_events()

    def discard(self, now: float) -> None:
        """Delete for good what is kept aside."""
        self.context.now = now
        self.aside.discard()

    def run_changed(
        self, now: float, run: str, state: RunState, detail: str = "", key: str = "", site: str = "", proof: str = ""
    ) -> None:
        self.context.now = now
        self.workloads.run_changed(run, state, detail, key, site, proof)
        self._hand_on_events()

    def run_prepared(self, now: float, run: str) -> None:
        self._answer(now, self.workloads.on_prepared, run)

    def run_stopped(self, now: float, run: str) -> None:
        self._answer(now, self.custody.holder.on_stopped, run)

    def drained(self, now: float, host: str, run: str) -> None:
        self._answer(now, self.custody.routing.send, messages.InFlight(host, run, over=True))

    def fetched(self, now: float, lineage: int, problem: str = "", unfit: bool = False) -> None:
        """With `unfit`, the problem is this host's own, such as a full disk."""
        self._answer(now, self.custody.taker.on_fetched, lineage, problem, unfit)

    def uploaded(self, now: float, lineage: int, problem: str = "") -> None:
        self._answer(now, self.custody.saving.on_uploaded, lineage, problem)

    def save(self, now: float, lineage: int) -> None:
        """Asks for a checkpoint ahead of its time."""
        self._answer(now, self.custody.saving.save, lineage)

    def files_lost(self, now: float, lineage: int) -> None:
        """They have gone from the disk, and the store has not."""
        self._answer(now, self.custody.holder.on_files_lost, lineage)

    def evict(self, now: float, lineage: int) -> None:
        """For room. It must be one of `custody.saving.spare()`, and a `Discard` follows."""
        self._answer(now, self.custody.saving.evict, lineage)

    def discarded(self, now: float, lineage: int) -> None:
        self._answer(now, self.custody.saving.on_discarded, lineage)

    def archive_listed(self, now: float, checkpoints: Iterable[Checkpoint]) -> None:
        """Also whenever the archive is found to have lost or damaged something."""
        self._answer(now, self.custody.registry.on_listed, checkpoints)

    def archived(self, now: float, checkpoint: Checkpoint) -> None:
        """The archive has taken it, in place of an earlier one of its lineage. Call it before the host is answered."""
        self._answer(now, self.custody.registry.on_archived, checkpoint)

    def imported(self, now: float, checkpoint: Checkpoint) -> None:
        """The archive has taken it at rest, as number 0 of a `custody.registry.new_lineage`."""
        self._answer(now, self.custody.registry.on_imported, checkpoint)

    def delete_folder(self, now: float, folder: Folder) -> None:
        """It must be among `custody.registry.rows`."""
        self._answer(now, self.custody.registry.delete, folder)

    def _answer(self, now: float, handler: Callable[[*Arguments], None], *arguments: *Arguments) -> None:
        self.context.now = now
        handler(*arguments)
        self._hand_on_events()

    def receive(self, now: float, neighbour: str, batch: Iterable[Message]) -> None:
        context = self.context
        context.now, context.sender = now, neighbour
        for message in batch:
            if neighbour not in context.linked:
                break  # one of them has ended the session
            self._on_message[type(message)](message)
            if context.events:
                self._hand_on_events()

    def link_up(self, now: float, neighbour: str) -> None:
        """The clocks' probe goes first, while the link is empty. Held claims follow the listing of the ids."""
        context = self.context
        context.now = now
        context.linked.add(neighbour)
        self.clocks.on_link_up(neighbour)
        self.workloads.on_link_up(neighbour)
        self.trader.on_link_change(neighbour)
        self.intakes.on_link_change(neighbour)
        self.updates.on_link_up(neighbour)
        self.claims.on_coverage_change()
        if neighbour == context.parent:
            self.reconciler.ask_for_inventory()
        self.waiting.on_link_up(neighbour)
        self.searcher.on_change_at(neighbour)
        self.fullness.on_link_change(neighbour)
        self._hand_on_events()

    def link_down(self, now: float, neighbour: str) -> None:
        self.context.now = now
        if neighbour in self.context.linked:
            self._unlink(neighbour)
            self._hand_on_events()

    def _unlink(self, neighbour: str) -> None:
        """The link is down first, so that no part sends on it. After that, the parts' order does not matter.

        It hands on no event, so no user can attach between the check of a new configuration and its taking.
        """
        context = self.context
        context.unlink(neighbour)
        self.reconfigurer.on_link_down(neighbour)
        self.pending.on_link_down(neighbour)
        self.custody.routing.on_link_down(neighbour)
        self.updates.on_link_down(neighbour)
        self.forwarding.on_link_down(neighbour)
        self.trader.on_link_change(neighbour)
        self.intakes.on_link_change(neighbour)
        self.waiting.on_link_down(neighbour)
        self.fullness.on_link_change(neighbour)
        self.searcher.on_link_down(neighbour)
        self.gathering.stop_waiting_for(neighbour)
        if neighbour == context.parent:
            self.reconciler.on_cut_off(messages.CutOff(context.level))

    def fire(self, now: float, timer: Timer) -> None:
        self.context.now = now
        if timer is Timer.SFS:
            self.seeker.on_timer()
        elif timer is Timer.DEADLINE:
            self.context.sweep(self._hand_on_events)
        elif timer is Timer.TRADE:
            self.trader.on_timer()
        elif timer is Timer.PUSH_UP:
            self.push_ups.on_timer()
        else:
            self.room.on_timer()
        if self.context.events:
            self._hand_on_events()

    def take_output(self) -> Output:
        """Finish the batch, and hand over all that has gathered."""
        self.finish_batch()
        if self.aside.rows and self.aside.forget_replaced():
            self.reconciler.ask_for_inventory()  # a host on the old topology may still hold that user's service
        if self.context.output.notices and self.context.durable:
            self.history.read_notices()
        output, self.context.output = self.context.output, Output({}, {}, [], [])
        return output

    def finish_batch(self) -> None:
        """Do the work that waits for the last of the events that came together."""
        ledger, prices, hints = self.ledger, self.prices, self.hints
        if self.push_ups.due:
            self.push_ups.push_up()
            self._hand_on_events()
        while self.waiting.needs_review:
            self.waiting.review()
            if not self.context.events:
                break
            self._hand_on_events()
        if ledger.changed or prices.changed or hints.changed:
            if ledger.changed and self.fullness.watched:
                self.fullness.on_ledger_change()
            if ledger.changed:
                self.eviction.forget_gone()
                if self.eviction.needed:
                    self.eviction.evict()
            if ledger.changed and self.intakes.declines:
                self.intakes.reopen()
            if prices.enabled:
                self.trader.review_soon()
            ledger.changed = prices.changed = hints.changed = False

    # Reading

    @property
    def available_cpu(self) -> int:
        """Below zero only while services are leaving a datacenter whose capacity was lowered."""
        return self.ledger.available_cpu

    @property
    def available_resources(self) -> dict[str, int]:
        """Likewise for each other resource that it has, or has lost while a service still needs it."""
        capacity = self.local.resources
        return {name: left for name, left in self.ledger.available.items() if name != CPU and (left or capacity[name])}

    @property
    def draining(self) -> bool:
        return self.ledger.draining

    @property
    def user_count(self) -> int:
        return len(self.records.attached)

    def waiter_counts(self) -> Counter[str]:
        """This PoA's users that wait for room, by class."""
        return Counter(request.service_class for request in self.waiters.by_request if request.poa == self.local.name)

    @property
    def idle(self) -> bool:
        """Nothing is under way here, long timers aside."""
        parts = self.gathering, self.push_ups, self.room, self.eviction, self.records, self.updates
        busy = self.searcher.search or self.admission_control
        return not busy and all(part.idle for part in parts) and self.waiting.idle and self.trader.idle

    def in_feasibility_mode(self, now: float) -> bool:
        return now < self.context.feasibility_until

    def is_linked(self, neighbour: str) -> bool:
        return neighbour in self.context.linked

    def status(self, service: str) -> Status | None:
        user = self.records.attached.get(service)
        return user.status() if user else None

    def statuses(self) -> Iterator[Status]:
        return (user.status() for user in self.records.attached.values())

    def copies(self) -> Iterator[tuple[Request, bool]]:
        """Each request held here, and whether it is only reserved."""
        yield from ((request, False) for request in self.ledger.placed)
        yield from ((request, True) for request in self.ledger.reserved)

    def service_counts(self) -> dict[tuple[str, str], int]:
        reserved = Counter(request.service_class for request in self.ledger.reserved)
        counts = {(name, "placed"): len(requests) for name, requests in self.ledger.placed_by_class.items()}
        return counts | {(name, "reserved"): reserved[name] for name in self.ledger.cpu}

    def stuck(self) -> list[Request]:
        """The services that should leave, and have found nowhere to go."""
        return self.eviction.stuck()

    def holdings(self) -> Holdings:
        held = [Held(r.service, User(r.poa, r.service_class), reserved) for r, reserved in self.copies()]
        attached = [
            Attached(service, u.host, u.state is State.REJECTED) for service, u in self.records.attached.items()
        ]
        return Holdings(self.local.name, self.available_cpu, held, attached, self.available_resources)
