"""Takes back what was done for a caller who has gone, by cancelling its call or by outliving its deadline.

A new user is removed, and so is one who waits for room. A user who has moved is there whether or not anybody hears of
it, and may have a service running, so that move is carried through.
"""

from dasdec.protocol.attachment.lifecycle import Lifecycle
from dasdec.protocol.attachment.states import Attachment, PastRelease, Waiting
from dasdec.protocol.attachment.transitions import SETTLED, Records
from dasdec.protocol.context import Context
from dasdec.protocol.events import Unwanted
from dasdec.protocol.messages import Outcome
from dasdec.protocol.requests.pending import PendingCalls

_REASON = "its caller has gone"


class Withdrawals:
    def __init__(self, context: Context, records: Records, pending: PendingCalls, lifecycle: Lifecycle) -> None:
        self._context = context
        self._records = records
        self._pending = pending
        self._lifecycle = lifecycle

    def on_cancelled(self, service: str) -> None:
        user = self._records.attached.get(service)
        if user and type(user.placement) is Waiting and not self._pending.is_wanted(service):
            self._undo(user)

    def on_unwanted(self, unwanted: Unwanted) -> None:
        if type(user := self._records.of(unwanted.request)) is Attachment:
            self._undo(user)

    def _undo(self, user: Attachment) -> None:
        self._context.counts["call_undone"] += 1
        service = user.request.service
        for call in self._pending.awaiting(service):
            self._pending.reply(call, Outcome.EXPIRED)
        if release := _left_behind(user):
            self._lifecycle.remove(user, reason=_REASON)
            self._lifecycle.overtake(user, _REASON)
            self._lifecycle.remember(service, release)
        else:
            self._lifecycle.strike_off(user, _REASON)


def _left_behind(user: Attachment) -> PastRelease | None:
    """The call may be made again, but no attachment that had lost before it may come back, as from behind a cut."""
    version = user.request.version
    if version > 1 and not user.chosen:
        return PastRelease(version - 1, user.called_at)
    if user.newcomer and user.claim == SETTLED:  # an unanswered claim may have taken a release's place
        return user.newcomer.displaced
    return PastRelease(version, user.called_at, user.chosen, lenient=True)
