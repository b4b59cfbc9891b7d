"""The PoA's two ends of a handover: claiming a user who has come, and giving up one who has gone."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dasdec.protocol.claims import Claims
from dasdec.protocol.handover import KEPT_GENERATION
from dasdec.protocol.messages import Cause, Claim, ClaimFailed, ClaimProblem, Copy, Handover, Request
from dasdec.protocol.output import ClaimRow, MoveFailed, MoveProblem, State
from dasdec.protocol.owner import MAX_TIMEOUTS
from dasdec.protocol.user import User

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter


class Arrivals:
    def __init__(self, datacenter: Datacenter) -> None:
        self._datacenter = datacenter
        self._context = datacenter.context
        self._owner = datacenter.owner
        self._awaited = self._context.waits(self._on_handover_timeout)
        self.claims = Claims(datacenter)

    @property
    def idle(self) -> bool:
        return not (self._awaited or self.claims.open)  # until a claim is answered, its old PoA may still have the user

    def arrive(self, request: Request, old_poa: str, wait_s: float) -> None:
        """`old_poa` is empty for a new user."""
        context, owner = self._context, self._owner
        present = owner.users.get(request.service)
        if present and request.version <= present.request.version:
            context.counts["call_repeated"] += 1
            return
        handover = None
        elsewhere = old_poa not in ("", context.name)
        if present:
            # With an earlier stay still here, only the PoA that the user has come from knows its class.
            class_unknown = elsewhere and not request.service_class
            if old_poa and not class_unknown:
                request = _inherit(request, present.request)
            if present.coming_from or class_unknown:
                context.counts["move_overtook_handover"] += 1
                owner.dismiss(present, State.MOVED, context.name)
            else:
                handover = self._hand_over(present, request)
        user = owner.attach(request, wait_s)
        if handover or elsewhere:
            self._await(user, context.name if handover else old_poa)
        owner.publish(user)
        if elsewhere:
            self.claims.make(Claim(request, old_poa))
        if handover:
            self._datacenter.handovers.rise(handover)
        elif not elsewhere:
            self._go_without(user, MoveProblem.UNKNOWN)

    def restore(self, row: ClaimRow) -> None:
        self.claims.restore(row)
        user = self._owner.user_of(row.request)
        if user and user.seeking:
            self._owner.stop_seeking(user)
            self._await(user, row.old_poa)

    def _await(self, user: User, old_poa: str) -> None:
        user.coming_from = old_poa
        self._awaited.start(user.request.service, self._context.settings.handover_timeout_s)

    def on_handover(self, handover: Handover) -> None:
        new, owner = handover.new, self._owner
        self.claims.settle(new, handover.old.poa)
        user = self._owner.user_of(new)
        awaited = user is not None and bool(user.coming_from)
        if user and awaited:
            user.request, user.serving = new, handover.serving
            user.last_host = user.last_host or handover.old_host
        else:
            self._context.counts["late_handover"] += 1
        if handover.kept_by:
            owner.on_copy(Copy(new, handover.kept_by, KEPT_GENERATION), Cause.REQUEST)
        if user and awaited:
            self._proceed(user, handover.old_host)

    def on_claim_failed(self, failed: ClaimFailed) -> None:
        (request, old_poa), problem = failed
        self._context.counts[f"claim_{problem.name.lower()}"] += 1
        if problem is ClaimProblem.UNREACHABLE:
            self.claims.on_unreachable(request)
        else:
            self.claims.settle(request, old_poa)
        user = self._owner.user_of(request)
        if user and problem is ClaimProblem.SUPERSEDED:
            self._void(user, MoveProblem.SUPERSEDED)
        elif user and user.coming_from == old_poa:
            self._go_without(user, MoveProblem[problem.name])

    def _on_handover_timeout(self, service: str) -> None:
        user = self._owner.users[service]
        self._context.counts["handover_timed_out"] += 1
        user.timeouts += 1
        if user.request.service_class or user.timeouts >= MAX_TIMEOUTS:
            self._go_without(user, MoveProblem.UNREACHABLE)
        else:
            self._await(user, user.coming_from)

    def _go_without(self, user: User, problem: MoveProblem) -> None:
        """No handover is coming. The user is placed anew, if its class is known."""
        if user.request.service_class:
            self._proceed(user, "")
        else:
            self.claims.settle(user.request, user.coming_from)
            self._void(user, problem)

    def _void(self, user: User, problem: MoveProblem) -> None:
        if user.asked_at is not None:
            self._context.output.notices.append(MoveFailed(user.request, problem))
        self._owner.dismiss(user, State.RELEASED, f"its move failed: {problem}")

    def _proceed(self, user: User, old_host: str) -> None:
        owner, successor = self._owner, user.successor
        self._awaited.cancel(user.request.service)
        user.coming_from, user.successor, user.timeouts = "", None, 0
        if successor:
            self.on_claim(successor)
        elif user.host:
            self._datacenter.serving.follow(user, old_host)
            owner.answer(user, kept=True)
        else:
            if user.serving or self._context.durable:
                self._datacenter.serving.outlast(user)
                owner.publish(user)
            owner.seek(user)

    def on_claim(self, claim: Claim) -> None:
        request = claim.request
        user = self._owner.users.get(request.service)
        if user is None or user.request.version >= request.version:
            problem = ClaimProblem.SUPERSEDED if user else ClaimProblem.UNKNOWN
            self._datacenter.handovers.on_claim_failed(ClaimFailed(claim, problem))
        elif user.coming_from:
            # Of two claims the earlier is left unanswered, and is repeated.
            self._context.counts["claim_queued"] += 1
            user.successor = max(claim, user.successor or claim, key=lambda queued: queued.request.version)
        else:
            self._datacenter.handovers.rise(self._hand_over(user, _inherit(request, user.request)))

    def _hand_over(self, user: User, new: Request) -> Handover:
        self._owner.detach(user, State.MOVED, new.poa)
        self._datacenter.serving.hand_over(user)
        return Handover(user.request, new, user.host, False, "", user.serving)

    def on_detach(self, user: User) -> None:
        self._awaited.cancel(user.request.service)
        if user.successor:
            self.on_claim(user.successor)


def _inherit(request: Request, old: Request) -> Request:
    if request.service_class and (request.pinned or not old.pinned):
        return request
    return request._replace(
        service_class=request.service_class or old.service_class, pinned=request.pinned or old.pinned
    )
