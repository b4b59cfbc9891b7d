"""Takes back what was done for a caller who has gone, by cancelling its call or by outliving its deadline.

A call that has not begun is dropped. A new user is removed, and so is one who waits for room. A user who has moved is
there whether or not anybody hears of it, and may have a service running, so that move is carried through.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.events import Call, Unwanted
from dasdec.protocol.messages import State, Tombstone
from dasdec.protocol.requests.admission_control import AdmissionControl
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.state.users import User, Users
from dasdec.protocol.tracking.relay import Relay
from dasdec.protocol.tracking.stays import Stays

_REASON = "its caller has gone"


class Withdrawals:
    def __init__(
        self, context: Context, users: Users, replies: PendingCalls, gate: AdmissionControl, stays: Stays, relay: Relay
    ) -> None:
        self._context = context
        self._users = users
        self._replies = replies
        self._gate = gate
        self._stays = stays
        self._relay = relay

    def cancel(self, cancel: Call) -> None:
        """It has the key of the call that it cancels, and follows that to wherever it is."""
        if not self._replies.give_up(cancel):
            return
        if not cancel.sender:
            self._gate.withdraw(cancel.ask.ticket)
        self._relay.pass_on_cancel(cancel)
        user = self._users.attached.get(cancel.ask.service)
        if user and user.calls and self._replies.all_gone(user.calls):
            user.patient_until = 0.0
            if user.waiting and not user.unsettled:
                self._remove(user)

    def on_unwanted(self, unwanted: Unwanted) -> None:
        if user := self._users.record_of(unwanted.request):
            self._remove(user)

    def _remove(self, user: User) -> None:
        self._context.counts["call_undone"] += 1
        calls, user.calls = user.calls, ()
        if release := _left_behind(user):
            self._stays.dismiss(user, State.RELEASED, _REASON)
            self._stays.begin(release)
        else:
            self._stays.strike_off(user, _REASON)
        for call in calls:
            self._replies.expire(call)


def _left_behind(user: User) -> User | None:
    """The call may be made again, but no stay that had lost before it may come back, as from behind a cut."""
    version = user.request.version
    if version > 1 and not user.chosen:
        return user.released_as(Tombstone(version - 1), user.called_at)
    if user.newcomer:
        return user.displaced
    return user.released_as(Tombstone(version, chosen=user.chosen, lenient=True), user.called_at)
