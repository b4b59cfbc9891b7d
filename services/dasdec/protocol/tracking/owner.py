"""The PoA as the owner of its users' requests: it seeks, keeps one copy, retries, and answers."""

from collections.abc import Iterator

from dasdec.model.amounts import CPU
from dasdec.protocol.context import Context
from dasdec.protocol.events import Unwanted
from dasdec.protocol.messages import (
    Cause,
    Copy,
    Inventory,
    Motive,
    Obstacle,
    Outcome,
    Placed,
    PushUp,
    Refused,
    Release,
    Request,
    Seek,
    State,
    Wait,
    Why,
)
from dasdec.protocol.output import Decided, Migrated, UserRow
from dasdec.protocol.placing.gathering import Gathering
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.waiting import Waiting
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.running.serving import Serving
from dasdec.protocol.state.aside import Aside
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.state.users import User, Users
from dasdec.protocol.tracking.handover import KEPT_GENERATION

MAX_TIMEOUTS = 3
_MAX_NAMED = 3  # resources in a reason, whose length is limited
_MOTIVES: dict[Cause, Motive] = {cause: Motive[cause.name] for cause in Cause if cause is not Cause.REQUEST}


class Owner:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        users: Users,
        aside: Aside,
        gathering: Gathering,
        hosting: Hosting,
        waiting: Waiting,
        serving: Serving,
        replies: PendingCalls,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._users = users
        self._aside = aside
        self._gathering = gathering
        self._hosting = hosting
        self._waiting = waiting
        self._serving = serving
        self._replies = replies
        self._reach_level = context.level
        self._unanswered = context.waits(self._on_timeout)
        self._retries = context.waits(self._seek_again)

    @property
    def idle(self) -> bool:
        return not self._unanswered

    def restore(self, user: User, row: UserRow) -> None:
        context = self._context
        if row.rejected:
            user.state, user.reason = State.REJECTED, "it was rejected before its PoA restarted"
        elif row.host == context.name or row.host in context.local.ancestors:
            user.host = row.host
            self._serving.follow(user)
            self._watch_reach(user)
        else:
            # Seeking at once, with the parent not yet linked, would find only this datacenter.
            user.seeking = True
            self._retries.start(row.request.service, context.settings.handover_timeout_s)

    # Seeking

    def seek(self, user: User) -> None:
        self._expect_answer(user)
        user.riding = False
        # A handover that is late may still bring a kept copy, which this one must outrank.
        generation = max(user.generation, KEPT_GENERATION if user.last_host else 0) + 1
        self._gathering.on_seek(Seek(user.request, generation))

    def ride(self, user: User) -> None:
        """Its claim is to carry the search."""
        self._expect_answer(user)
        user.riding = True

    def _expect_answer(self, user: User) -> None:
        service = user.request.service
        self._leave_queue(user)
        user.seeking, user.refusal = True, None
        self._retries.cancel(service)
        if service not in self._unanswered:
            self._unanswered.start(service, self._context.settings.request_timeout_s)

    def stop_seeking(self, user: User) -> None:
        user.seeking, user.riding, user.timeouts = False, False, 0
        self._unanswered.cancel(user.request.service)
        self._retries.cancel(user.request.service)
        self._leave_queue(user)

    def _leave_queue(self, user: User) -> None:
        if user.queued:
            user.queued = False
            self._waiting.on_wait(Wait(user.request, over=True))

    def on_offer_returned(self, push_up: PushUp) -> None:
        """No ancestor took the offer that a claim made, and it has no reservation to fall back on."""
        request, ledger = push_up.request, self._ledger
        user = self._users.attached.get(request.service)
        if not (user and user.riding and user.request == request):
            return
        if ledger.has_room(request.service_class) or ledger.holds(request):
            self._hosting.host(request, push_up.generation, Cause.REQUEST)
        else:
            self._context.counts["search_climbed_again"] += 1
            self.seek(user)

    def proceed(self, user: User, old_host: str) -> None:
        """The stay has settled."""
        if user.host:
            self._serving.follow(user, old_host)
            self._answer(user, kept=True)
            return
        if user.serving or self._context.durable:
            self._serving.outlast(user)
            self._users.publish(user)
        if user.refusal:
            self._on_no_room(user, user.refusal)
        elif not user.seeking:
            self.seek(user)

    def rename(self, user: User, request: Request) -> None:
        """The stay has inherited a class or a pin, so what was sought for it so far is of no use."""
        self.stop_seeking(user)
        self.give_up_copy(user)
        user.request, user.host, user.last_host, user.generation = request, "", "", 0
        user.state, user.refusal = State.PENDING, None

    def _answer(self, user: User, *, kept: bool = False) -> None:
        status = self._users.publish(user)
        if user.asked_at is not None:
            elapsed_s, user.asked_at = self._context.now - user.asked_at, None
            self._context.output.notices.append(Decided(user.request, bool(user.host), kept, elapsed_s))
        if not user.calls or user.unsettled:
            return
        # While its claim is unanswered it may yet take the place of a stay elsewhere, and so not be new.
        is_new = user.newcomer and user.cause is Motive.ARRIVAL and not user.claiming
        if is_new and self._replies.all_gone(user.calls):
            self._context.events.appendleft(Unwanted(user.request))  # before a deferred call can be told of it
        else:
            calls, user.calls, user.newcomer = user.calls, (), False
            for call in calls:
                self._replies.reply(call, Outcome.FOUND, status)

    # Copies

    def on_placed(self, placed: Placed) -> None:
        self.on_copy(*placed)

    def on_copy(self, copy: Copy, cause: Cause, seller: str = "", *, kept: bool = False) -> None:
        """Keep the copy of the highest generation, and release every other."""
        context, user = self._context, self._users.attached.get(copy.request.service)
        if user is None or user.request != copy.request:
            context.counts["orphan_released"] += 1
            self._release(copy)
        elif user.wary:
            user.generation = max(user.generation, copy.generation)  # a second word of it may cross the release
            self._release(copy)
        elif copy.generation > user.generation:
            # A lower host gave way as word of this copy passed it, and a seller when it was told.
            levels = context.local.ancestors
            if levels.get(user.host, 0) > levels.get(copy.host, 0) and user.host != seller:
                self.give_up_copy(user)
            self._adopt(user, copy, cause, kept)
        elif copy != user.copy:
            context.counts["stale_ack"] += 1
            self._release(copy)

    def _adopt(self, user: User, copy: Copy, cause: Cause, kept: bool) -> None:
        if user.host != copy.host:
            user.cause = _MOTIVES.get(cause, Motive.RECOVERY if user.host and user.asked_at is None else user.cause)
        if user.last_host and user.last_host != copy.host:
            self._context.output.notices.append(Migrated(copy, cause))
        previous = user.last_host
        user.host = user.last_host = copy.host
        user.generation, user.reason, user.why = copy.generation, "", ()
        user.refusal, user.waiting = None, False
        self.stop_seeking(user)
        self._watch_reach(user)
        if not (kept and user.unsettled):
            self._serving.follow(user, previous)
            self._answer(user)

    def give_up_copy(self, user: User) -> None:
        if user.host:
            self._release(user.copy)

    def _release(self, copy: Copy) -> None:
        self._hosting.on_release(Release(copy))

    # Refusals and silence

    def on_refused(self, refused: Refused) -> None:
        context, seek = self._context, refused.seek
        user = self._users.attached.get(seek.request.service)
        if not (user and user.seeking and user.request == seek.request and seek.generation > user.generation):
            context.counts["stale_refusal"] += 1
        elif user.unsettled and not user.host:
            self.stop_seeking(user)
            user.refusal = refused  # the handover may yet bring a host
        else:
            self._on_no_room(user, refused)

    def _on_no_room(self, user: User, refused: Refused) -> None:
        context, user.refusal = self._context, None
        if user.asked_at is not None and context.now < user.patient_until:
            context.counts["waited_for_room"] += 1
            self.stop_seeking(user)
            user.queued = True
            self._waiting.on_wait(Wait(user.request, refused.seek.generation, context.now - user.asked_at))
            # Its last try comes back behind any copy that a queue has made, and says what is in the way by then.
            self._retries.start(user.request.service, user.patient_until - context.now)
            if not user.waiting:
                user.waiting = True
                for call in user.calls:
                    self._replies.reply(call, Outcome.WAITING)
        else:
            reason = "no datacenter within its latency could take it"
            if short := sorted({resource for _, resource in refused.shortages}):
                reason += f", for lack of {' or '.join(short[:_MAX_NAMED])}"
            self._give_up(user, reason, (*self._explain(refused),))

    def _explain(self, refused: Refused) -> Iterator[Why]:
        local, seek = self._context.local, refused.seek
        service_class = local.classes[seek.request.service_class]
        height, shortages = len(service_class.cpu), dict(refused.shortages)
        for name, level in ((local.name, local.level), *local.ancestors.items()):
            if level >= height:
                yield Why(name, level, Obstacle.OUT_OF_RANGE)
            elif level > refused.reached_level:
                yield Why(name, level, Obstacle.UNREACHABLE)
            elif seek.draining_levels >> level & 1:
                yield Why(name, level, Obstacle.DRAINING)
            else:
                yield Why(name, level, Obstacle.FULL, shortages.get(level, "") if service_class.resources else CPU)

    def _give_up(self, user: User, reason: str, why: tuple[Why, ...] = ()) -> None:
        self.stop_seeking(user)
        if user.host:
            self._watch_reach(user)  # an unreachable host may return, and is better than none
        elif not user.unsettled:
            user.waiting = False
            user.state, user.reason, user.why = State.REJECTED, reason, why
            self._serving.retire_abandoned(user)
            self._answer(user)

    def _on_timeout(self, service: str) -> None:
        user = self._users.attached[service]
        self._context.counts["request_timed_out"] += 1
        user.timeouts += 1
        if user.timeouts < MAX_TIMEOUTS:
            self.seek(user)
        else:
            self._give_up(user, f"the datacenters above did not answer {MAX_TIMEOUTS} requests")

    def _seek_again(self, service: str) -> None:
        user = self._users.attached[service]
        if user.host:
            self._context.counts["host_grace_expired"] += 1
        self.seek(user)

    # Reconciling

    def on_inventory(self, inventory: Inventory) -> None:
        context, (_, reach_level, copies) = self._context, inventory
        for copy in copies:
            if user := self._who_wrote_off(copy):
                self._adopt(user, copy, Cause.REQUEST, kept=False)
            elif not self._aside.has_user(copy.request):
                self.on_copy(copy, Cause.REQUEST)
        held = set(copies)
        listed = {copy.request for copy in copies}
        for user in self._users.attached.values():
            if user.state is State.REJECTED and user.request in listed:
                # It lost its host to a topology that has now been put back, so that host is worth asking again.
                user.state, user.reason, user.why, user.seeking = State.PENDING, "", (), True
                self._users.publish(user)
            if not user.host or context.local.ancestors.get(user.host, context.level) > reach_level:
                continue
            if user.copy in held:
                self.stop_seeking(user)
                self._serving.ask(user)
            else:
                context.counts["copy_lost"] += 1
                user.host, user.state, user.seeking, user.cause = "", State.PENDING, True, Motive.RECOVERY
                self._users.publish(user)
        self.on_reach(reach_level)

    def _who_wrote_off(self, copy: Copy) -> User | None:
        """This PoA has started on a topology that lacks the host, but those above it have yet to take that."""
        if copy.host in self._context.local.ancestors:
            return None
        user = self._users.attached.get(copy.request.service)
        return user if user and not user.host and (user.request, user.last_host, user.generation) == copy else None

    def on_reach(self, reach_level: int) -> None:
        """A link above has changed, so a seek or its answer may have been lost."""
        self._reach_level = reach_level
        for user in self._users.attached.values():
            if user.seeking:
                self.seek(user)
            elif user.host:
                self._watch_reach(user)

    def _watch_reach(self, user: User) -> None:
        context, service = self._context, user.request.service
        if context.local.ancestors.get(user.host, context.level) > self._reach_level and service not in self._retries:
            self._retries.start(service, context.settings.host_grace_s)
