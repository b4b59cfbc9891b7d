"""The PoA as the owner of its users' requests: it seeks, keeps one copy, retries, and answers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dasdec.protocol.handover import KEPT_GENERATION
from dasdec.protocol.messages import Cause, Copy, Refused, Release, Request, Seek
from dasdec.protocol.output import Decided, Migrated, Obstacle, State, Status, UserRow, Why
from dasdec.protocol.user import User

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter

MAX_TIMEOUTS = 3
# A request that chose to wait asks again after half the time that it has waited, within these limits.
_RETRY_LIMITS_S = (0.05, 1.0)


class Owner:
    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = context = datacenter.context
        self._reach_level = context.level
        self._unanswered = context.waits(self._on_timeout)
        self._retries = context.waits(self._seek_again)
        self._leases = context.waits(self._on_lease_end)
        self.users: dict[str, User] = {}

    @property
    def idle(self) -> bool:
        return not self._unanswered

    def user_of(self, request: Request) -> User | None:
        """The user, if it is here for that stay."""
        user = self.users.get(request.service)
        return user if user and user.request.version == request.version else None

    def attach(self, request: Request, wait_s: float) -> User:
        now = self._context.now
        user = self.users[request.service] = User(request, now, now + wait_s)
        self.renew(request.service)
        return user

    def restore(self, row: UserRow) -> User:
        context = self._context
        user = self.attach(row.request, 0)
        user.asked_at, user.generation, user.last_host, user.serving = None, row.generation, row.host, row.serving
        if row.rejected:
            user.state, user.reason = State.REJECTED, "it was rejected before its PoA restarted"
        elif row.host == context.name or row.host in context.site.ancestors:
            user.host = row.host
            self._datacenter.serving.follow(user)
            self._watch_reach(user)
        else:
            # Seeking at once, with the parent not yet linked, would find only this datacenter.
            user.seeking = True
            self._retries.start(row.request.service, context.settings.handover_timeout_s)
        return user

    def renew(self, service: str) -> None:
        lease_s = self._context.settings.lease_s
        if lease_s and service in self.users:
            self._leases.start(service, lease_s)

    def detach(self, user: User, state: State, reason: str) -> None:
        """Forget the user. What becomes of its copy is the caller's business."""
        context, service = self._context, user.request.service
        del self.users[service]
        self.stop_seeking(user)
        self._leases.cancel(service)
        self._datacenter.arrivals.on_detach(user)
        if context.durable:
            context.output.writes[UserRow, (service,)] = None
        context.output.notices.append(Status(user.request, state, reason=reason))

    def dismiss(self, user: User, state: State, reason: str) -> None:
        """Forget the user, and free all that it has."""
        self.detach(user, state, reason)
        if user.host:
            self._release(user.copy)
        self._datacenter.serving.retire_all(user)

    def publish(self, user: User) -> None:
        context = self._context
        if context.durable:
            context.output.writes[UserRow, (user.request.service,)] = user.row()
        context.output.notices.append(user.status())

    def answer(self, user: User, *, kept: bool = False) -> None:
        self.publish(user)
        if user.asked_at is not None:
            elapsed_s, user.asked_at = self._context.now - user.asked_at, None
            self._context.output.notices.append(Decided(user.request, bool(user.host), kept, elapsed_s))

    def seek(self, user: User) -> None:
        service = user.request.service
        user.seeking = True
        self._retries.cancel(service)
        if service not in self._unanswered:
            self._unanswered.start(service, self._context.settings.request_timeout_s)
        # A handover that is late may still bring a kept copy, which this one must outrank.
        generation = max(user.generation, KEPT_GENERATION if user.last_host else 0) + 1
        self._datacenter.seeker.on_seek(Seek(user.request, generation))

    def stop_seeking(self, user: User) -> None:
        user.seeking, user.timeouts = False, 0
        self._unanswered.cancel(user.request.service)
        self._retries.cancel(user.request.service)

    def on_copy(self, copy: Copy, cause: Cause) -> None:
        """Keep the copy of the highest generation, and release every other."""
        context, user = self._context, self.users.get(copy.request.service)
        if user and user.coming_from and user.request.version == copy.request.version:
            user.request = copy.request  # the handover, which has not come yet, settled the class
        if user is None or user.request != copy.request:
            context.counts["orphan_released"] += 1
            self._release(copy)
        elif copy.generation > user.generation:
            self._adopt(user, copy, cause)
        elif copy != user.copy:
            context.counts["stale_ack"] += 1
            self._release(copy)

    def _adopt(self, user: User, copy: Copy, cause: Cause) -> None:
        if user.host and user.host != copy.host:
            self._release(user.copy)
        if user.last_host and user.last_host != copy.host:
            self._context.output.notices.append(Migrated(copy, cause))
        previous = user.last_host
        user.host = user.last_host = copy.host
        user.generation, user.reason, user.why = copy.generation, "", ()
        self.stop_seeking(user)
        self._watch_reach(user)
        if not user.coming_from:
            self._datacenter.serving.follow(user, previous)
            self.answer(user)

    def _release(self, copy: Copy) -> None:
        self._datacenter.results.on_release(Release(copy))

    def on_refused(self, refused: Refused) -> None:
        context, seek = self._context, refused.seek
        user = self.users.get(seek.request.service)
        if not (user and user.seeking and user.request == seek.request and seek.generation > user.generation):
            context.counts["stale_refusal"] += 1
        elif user.asked_at is not None and context.now < user.patient_until:
            context.counts["waited_for_room"] += 1
            self.stop_seeking(user)
            least_s, most_s = _RETRY_LIMITS_S
            pause_s = min(max(least_s, (context.now - user.asked_at) / 2), most_s, user.patient_until - context.now)
            self._retries.start(seek.request.service, pause_s)
        else:
            self._give_up(user, "no datacenter within its latency could take it", (*self._explain(refused),))

    def _explain(self, refused: Refused) -> Iterator[Why]:
        site, seek = self._context.site, refused.seek
        height = len(site.classes[seek.request.service_class].cpu)
        for name, level in ((site.name, site.level), *site.ancestors.items()):
            if level >= height:
                yield Why(name, level, Obstacle.OUT_OF_RANGE)
            elif level > refused.reached_level:
                yield Why(name, level, Obstacle.UNREACHABLE)
            else:
                yield Why(name, level, Obstacle.DRAINING if seek.draining_levels >> level & 1 else Obstacle.FULL)

    def _give_up(self, user: User, reason: str, why: tuple[Why, ...] = ()) -> None:
        self.stop_seeking(user)
        if user.host:
            self._watch_reach(user)  # an unreachable host may return, and is better than none
        else:
            user.state, user.reason, user.why = State.REJECTED, reason, why
            self._datacenter.serving.retire_abandoned(user)
            self.answer(user)

    def _on_timeout(self, service: str) -> None:
        user = self.users[service]
        self._context.counts["request_timed_out"] += 1
        user.timeouts += 1
        if user.timeouts < MAX_TIMEOUTS:
            self.seek(user)
        else:
            self._give_up(user, f"the datacenters above did not answer {MAX_TIMEOUTS} requests")

    def _seek_again(self, service: str) -> None:
        user = self.users[service]
        if user.host:
            self._context.counts["host_grace_expired"] += 1
        self.seek(user)

    def _on_lease_end(self, service: str) -> None:
        self._context.counts["lease_expired"] += 1
        self.dismiss(self.users[service], State.RELEASED, "its lease ran out")

    def on_inventory(self, copies: list[Copy], reach_level: int) -> None:
        context = self._context
        for copy in copies:
            self.on_copy(copy, Cause.REQUEST)
        held = set(copies)
        for user in self.users.values():
            if not user.host or context.site.ancestors.get(user.host, context.level) > reach_level:
                continue
            if user.copy in held:
                self.stop_seeking(user)
                self._datacenter.serving.ask(user)
            else:
                context.counts["copy_lost"] += 1
                user.host, user.state, user.seeking = "", State.PENDING, not user.coming_from
                self.publish(user)
        self.on_reach(reach_level)

    def on_reach(self, reach_level: int) -> None:
        """A link above has changed, so a seek or its answer may have been lost."""
        self._reach_level = reach_level
        for user in self.users.values():
            if user.seeking:
                self.seek(user)
            elif user.host:
                self._watch_reach(user)

    def _watch_reach(self, user: User) -> None:
        context, service = self._context, user.request.service
        if context.site.ancestors.get(user.host, context.level) > self._reach_level and service not in self._retries:
            self._retries.start(service, context.settings.host_grace_s)
