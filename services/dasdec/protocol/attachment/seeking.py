"""The PoA as the owner of its users' requests: it seeks a host, keeps one copy, tries again, and answers."""

from collections.abc import Iterator

from dasdec.model.amounts import CPU
from dasdec.protocol.admission import MAX_TIMEOUTS
from dasdec.protocol.attachment.serving import Serving
from dasdec.protocol.attachment.states import Attachment, Claiming, Hosted, Paused, Rejected, Seeking, Waiting
from dasdec.protocol.attachment.transitions import PAUSED, SETTLED, Records
from dasdec.protocol.context import Context
from dasdec.protocol.directory.handover import KEPT_GENERATION
from dasdec.protocol.events import PlacementTimedOut, Unwanted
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
    Seek,
    Wait,
    Why,
)
from dasdec.protocol.output import Decided, Migrated, UserRow
from dasdec.protocol.placing.gathering import Gathering
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.waiting import WaitQueue
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.state.aside import Aside
from dasdec.protocol.state.ledger import Ledger

_MAX_NAMED = 3  # resources in a reason, whose length is limited
_MOTIVES: dict[Cause, Motive] = {cause: Motive[cause.name] for cause in Cause if cause is not Cause.REQUEST}
_SEEKING, _RIDING = Seeking(), Seeking(riding=True)


class HostFinder:
    def __init__(
        self,
        context: Context,
        ledger: Ledger,
        records: Records,
        aside: Aside,
        gathering: Gathering,
        hosting: Hosting,
        queue: WaitQueue,
        serving: Serving,
        pending: PendingCalls,
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._records = records
        self._aside = aside
        self._gathering = gathering
        self._hosting = hosting
        self._queue = queue
        self._serving = serving
        self._pending = pending
        self._reach_level = context.level
        self._reach_changed_at = context.now

    def restore(self, user: Attachment, row: UserRow) -> None:
        context = self._context
        if row.rejected:
            reason = "it was rejected before its PoA restarted"
            self._records.enter(user, Rejected(reason, cut_off=row.cut_off))
            self._serving.outlast(user)
        elif row.host == context.name or row.host in context.local.ancestors:
            self._records.enter(user, Hosted(row.host), self._grace_s(row.host))
            self._serving.follow(user)
        else:
            # Seeking at once, with the parent not yet linked, would find only this datacenter.
            self._records.enter(user, PAUSED, context.settings.handover_timeout_s)

    # Seeking

    def seek(self, user: Attachment) -> None:
        old = user.placement
        if type(old) is Seeking:
            self._records.enter(user, old._replace(riding=False))
        else:
            state = Seeking(host=old.host) if type(old) is Hosted else _SEEKING
            self._records.enter(user, state, self._timeout_s(user))
        # A handover that is late may still bring a kept copy, which this one must outrank.
        generation = max(user.generation, KEPT_GENERATION if user.last_host else 0) + 1
        self._gathering.on_seek(Seek(user.request, max(generation, old.check if type(old) is Seeking else 0)))

    def _timeout_s(self, user: Attachment) -> float:
        """A raised version begins its search anew, but its caller's answer is due when it always was."""
        context, settings = self._context, self._context.settings
        if not user.undecided:
            return settings.request_timeout_s
        bound_s = MAX_TIMEOUTS * (settings.handover_timeout_s + settings.request_timeout_s)
        return max(0.0, min(settings.request_timeout_s, user.undecided.patient_until + bound_s - context.now))

    def ride(self, user: Attachment) -> None:
        """Its claim is to carry the search."""
        self._records.enter(user, _RIDING, self._timeout_s(user))

    def stop_riding(self, user: Attachment) -> None:
        """Its claim has begun no search, or is not going to be heard of."""
        if _is_riding(user):
            self._records.enter(user, PAUSED)

    def forget_refusal(self, user: Attachment) -> None:
        if type(user.placement) is Paused:
            self._records.enter(user, PAUSED)

    def try_again(self, user: Attachment) -> None:
        if type(user.placement) is Rejected:
            self._context.counts["rejection_retried"] += 1
            self.seek(user)
            self._records.publish(user)

    def on_offer_returned(self, push_up: PushUp) -> None:
        """No ancestor took the offer that a claim made, and it has no reservation to fall back on."""
        request, ledger = push_up.request, self._ledger
        user = self._records.attached.get(request.service)
        if not (user and _is_riding(user) and user.request == request):
            return
        if ledger.has_room(request.service_class) or ledger.holds(request):
            self._hosting.host(request, push_up.generation, Cause.REQUEST)
        else:
            self._context.counts["search_climbed_again"] += 1
            self.seek(user)

    def proceed(self, user: Attachment, old_host: str) -> None:
        """The attachment has settled."""
        if user.host:
            self._serving.follow(user, old_host)
            self._answer(user, kept=True)
            return
        if user.serving or self._context.durable:
            self._serving.outlast(user)
            self._records.publish(user)
        if type(placement := user.placement) is Paused:
            if placement.refusal:
                self._on_no_room(user, placement.refusal)
            else:
                self.seek(user)

    def _answer(self, user: Attachment, *, kept: bool = False) -> None:
        context, records = self._context, self._records
        status = records.publish(user)
        if user.undecided:
            elapsed_s = context.now - user.undecided.since
            context.output.notices.append(Decided(user.request, bool(status.host), kept, elapsed_s))
            records.decide(user)
        service = user.request.service
        if type(user.claim) is Claiming or not (calls := self._pending.awaiting(service)):
            return
        # While its claim is unanswered it may yet take the place of an attachment elsewhere, and so not be new.
        is_new = user.newcomer and user.cause is Motive.ARRIVAL and user.claim == SETTLED
        if is_new and not self._pending.is_wanted(service):
            context.events.appendleft(Unwanted(user.request))  # before a deferred call can be told of it
            return
        records.set_newcomer(user, None)
        for call in calls:
            self._pending.reply(call, Outcome.FOUND, status)

    # Copies

    def on_placed(self, placed: Placed) -> None:
        self.on_copy(*placed)

    def on_copy(self, copy: Copy, cause: Cause, seller: str = "", *, kept: bool = False) -> None:
        """Keep the copy of the highest generation, and release every other."""
        context, user = self._context, self._records.attached.get(copy.request.service)
        if user is None or user.request != copy.request:
            context.counts["orphan_released"] += 1
            self._records.disown(copy.request)
            self._hosting.on_release(Release(copy))
        elif copy.generation > user.generation:
            # A lower host gave way as word of this copy passed it, and a seller when it was told.
            levels, host = context.local.ancestors, user.host
            is_unknown = host != context.name and host not in levels  # while its branch changes parents
            if (is_unknown or levels.get(host, 0) > levels.get(copy.host, 0)) and host != seller:
                self.give_up_copy(user)
            self._adopt(user, copy, cause, kept)
        elif copy != user.copy:
            context.counts["stale_ack"] += 1
            self._hosting.on_release(Release(copy))

    def _adopt(self, user: Attachment, copy: Copy, cause: Cause, kept: bool) -> None:
        host, previous, motive = user.host, user.last_host, user.cause
        if host != copy.host:
            motive = _MOTIVES.get(cause, Motive.RECOVERY if host and not user.undecided else motive)
        if previous and previous != copy.host:
            self._context.output.notices.append(Migrated(copy, cause))
        self._records.take_copy(user, copy, motive, self._grace_s(copy.host))
        if not (kept and type(user.claim) is Claiming):
            self._serving.follow(user, previous)
            self._answer(user)

    def give_up_copy(self, user: Attachment) -> None:
        if user.host:
            self._hosting.on_release(Release(user.copy))

    def _grace_s(self, host: str) -> float | None:
        """How long to wait for a host that cannot be reached."""
        context = self._context
        out_of_reach = context.local.ancestors.get(host, context.level) > self._reach_level
        return context.settings.host_grace_s if out_of_reach else None

    # Refusals and silence

    def on_refused(self, refused: Refused) -> None:
        seek = refused.seek
        user = self._records.attached.get(seek.request.service)
        is_seeking = user and type(user.placement) is Seeking and user.request == seek.request
        if not (user and is_seeking and seek.generation > user.generation):
            self._context.counts["stale_refusal"] += 1
        elif self._is_doubtful(user, refused):
            return
        elif user.host:
            self._keep_host(user)
        elif type(user.claim) is Claiming:
            self._records.enter(user, Paused(refused))  # the handover may yet bring a host
        else:
            self._on_no_room(user, refused)

    def _is_doubtful(self, user: Attachment, refused: Refused) -> bool:
        """A refusal from lower than the PoA can reach may date from before a link came back. One more search tells."""
        context, placement, generation = self._context, user.placement, refused.seek.generation
        assert isinstance(placement, Seeking)
        highest = min(self._reach_level, context.height[user.request.service_class] - 1)
        if not any(refused.reached_level < level <= highest for level in context.local.ancestors.values()):
            return False
        if placement.check:
            return generation < placement.check
        context.counts["refusal_doubted"] += 1
        self._records.enter(user, placement._replace(check=generation + 1))
        self.seek(user)
        return True

    def _keep_host(self, user: Attachment) -> None:
        """An unreachable host may return, and is better than none."""
        self._records.enter(user, Hosted(user.host), self._grace_s(user.host))

    def _on_no_room(self, user: Attachment, refused: Refused) -> None:
        context, undecided, service = self._context, user.undecided, user.request.service
        if undecided and context.now < undecided.patient_until and self._pending.is_wanted(service):
            context.counts["waited_for_room"] += 1
            # Its last try comes back behind any copy that a queue has made, and says what is in the way by then.
            self._records.enter(user, Waiting(), wait_s := undecided.patient_until - context.now)
            self._queue.on_wait(Wait(user.request, refused.seek.generation, context.now - undecided.since))
            for call in self._pending.awaiting(service):
                self._pending.reply(call, Outcome.WAITING, retry_s=wait_s)
            return
        why = (*self._explain(refused),)
        cut_off = any(entry.obstacle is Obstacle.UNREACHABLE for entry in why)
        if (pause_s := self._pause_s(user, cut_off)) > 0:
            context.counts["refusal_doubted"] += 1
            self._records.enter(user, PAUSED, pause_s)
            return
        reason = "no datacenter within its latency could take it"
        if short := sorted({resource for _, resource in refused.shortages}):
            reason += f", for lack of {' or '.join(short[:_MAX_NAMED])}"
        self._reject(user, Rejected(reason, why, cut_off))

    def _pause_s(self, user: Attachment, cut_off: bool) -> float:
        """A refusal is not final for `handoverTimeout` after the way up has changed.

        A link that has only just gone down may be reconnecting. When one has only just returned, the copies of users
        who crossed the cut are still being freed, which a user whom no caller is waiting for can wait out.
        """
        context, timeout_s = self._context, self._context.settings.handover_timeout_s
        until = self._reach_changed_at + timeout_s
        if user.undecided and cut_off:
            return min(until, user.undecided.since + MAX_TIMEOUTS * timeout_s) - context.now
        return 0 if user.undecided or self._pending.awaiting(user.request.service) else until - context.now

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

    def _reject(self, user: Attachment, rejected: Rejected) -> None:
        self._records.enter(user, rejected)
        self._serving.retire_abandoned(user)
        self._serving.outlast(user)
        self._answer(user)

    def on_timeout(self, timeout: PlacementTimedOut) -> None:
        """A search has had no answer. Or a pause, a wait for room or the grace for a host has ended."""
        context, user = self._context, self._records.attached[timeout.service]
        placement = user.placement
        if type(placement) is not Seeking:
            context.counts["host_grace_expired"] += type(placement) is Hosted
            self.seek(user)
            return
        context.counts["request_timed_out"] += 1
        if placement.timeouts + 1 < MAX_TIMEOUTS and self._timeout_s(user):
            again = placement._replace(timeouts=placement.timeouts + 1)
            self._records.enter(user, again, self._timeout_s(user))
            self.seek(user)
        elif placement.host:
            self._keep_host(user)
        elif type(user.claim) is Claiming:
            self._records.enter(user, PAUSED)
        else:
            reason = f"the datacenters above did not answer {MAX_TIMEOUTS} requests"
            self._reject(user, Rejected(reason, cut_off=True))

    # Reconciling

    def on_inventory(self, inventory: Inventory) -> None:
        context, records, (_, reach_level, copies) = self._context, self._records, inventory
        self._reach_level = reach_level
        for copy in copies:
            if user := self._who_wrote_off(copy):
                self._adopt(user, copy, Cause.REQUEST, kept=False)
            elif not self._aside.has_user(copy.request):
                self.on_copy(copy, Cause.REQUEST)
        held = set(copies)
        listed = {copy.request for copy in copies}
        for user in records.attached.values():
            placement, host = user.placement, user.host
            if type(placement) is Rejected:
                # One that is listed lost its host to a topology that has now been put back.
                if placement.cut_off or user.request in listed:
                    context.counts["rejection_retried"] += 1
                    self._start_over(user)
            elif not host or context.local.ancestors.get(host, context.level) > reach_level:
                continue
            elif user.copy in held:
                records.enter(user, Hosted(host))
                self._serving.ask(user)
            else:
                context.counts["copy_lost"] += 1
                records.set_cause(user, Motive.RECOVERY)
                self._start_over(user)
        self.on_reach(reach_level)

    def _start_over(self, user: Attachment) -> None:
        self._records.enter(user, PAUSED)
        self._records.publish(user)

    def _who_wrote_off(self, copy: Copy) -> Attachment | None:
        """This PoA has started on a topology that lacks the host, but those above it have yet to take that."""
        if copy.host in self._context.local.ancestors:
            return None
        user = self._records.attached.get(copy.request.service)
        return user if user and not user.host and (user.request, user.last_host, user.generation) == copy else None

    def on_reach(self, reach_level: int) -> None:
        """A link above has changed, so a seek or its answer may have been lost."""
        self._reach_level, self._reach_changed_at = reach_level, self._context.now
        for user in self._records.attached.values():
            placement = user.placement
            if type(placement) is Seeking:
                self._records.enter(user, placement._replace(check=0))
                self.seek(user)
            elif type(placement) is Paused and type(user.claim) is not Claiming:
                self.seek(user)
            elif type(placement) is Paused:
                self.forget_refusal(user)
            elif type(placement) is Hosted and not self._records.has_timer(user):
                self._keep_host(user)


def _is_riding(user: Attachment) -> bool:
    return type(user.placement) is Seeking and user.placement.riding
