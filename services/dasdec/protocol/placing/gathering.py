"""The accumulation delay before SFS, stretched for a crowd.

A long batch spends a long time on each link. Were the short ones from quiet areas decided without it, they would take
the scarce high slots that the crowded areas need. So word of a crowd runs ahead, and each ancestor waits for it.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Crowd, Offer, Seek
from dasdec.protocol.output import Timer
from dasdec.protocol.state.ledger import Ledger

CROWD_SIZE = 32


class Gathering:
    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context = context
        self._ledger = ledger
        self._awaited = context.waits(self._on_crowd_passed)
        self._heard: set[str] = set()  # a child is waited for once a round, so steady load cannot stall it
        self._seeks: list[Seek] = []
        self._offers: list[Offer] = []
        self._timer_set = False
        self._announced = False

    @property
    def idle(self) -> bool:
        return not (self._timer_set or self._awaited)

    def on_seek(self, seek: Seek) -> None:
        self._seeks.append(seek)
        self._on_added()

    def on_offer(self, offer: Offer) -> None:
        self._offers.append(offer)
        self._on_added()

    def _on_added(self) -> None:
        if len(self._seeks) + len(self._offers) == CROWD_SIZE:
            self._announce()
        self.wake()

    def wake(self) -> None:
        if not self._timer_set:
            self._set_timer()

    def on_crowd(self, crowd: Crowd) -> None:
        child = self._context.sender
        if not crowd.coming:
            self.stop_waiting_for(child)
        elif child not in self._heard:
            self._context.counts["crowd_awaited"] += 1
            self._heard.add(child)
            self._awaited.start(child, self._context.settings.handover_timeout_s)
            self._announce()

    def stop_waiting_for(self, child: str) -> None:
        if self._awaited.cancel(child):
            self._on_crowd_passed(child)

    def take(self) -> tuple[list[Seek], list[Offer]] | None:
        """When the timer fires: all that has gathered, unless a crowd is still to come."""
        self._timer_set = False
        if self._awaited.deadlines:
            return None
        self._heard.clear()
        gathered = self._seeks, self._offers
        self._seeks, self._offers = [], []
        return gathered

    def end_round(self) -> None:
        self._context.send_held()
        if self._announced:
            self._announced = False
            self._context.send(self._context.parent, Crowd(coming=False))

    def _announce(self) -> None:
        if not self._announced:
            self._announced = True
            self._context.send(self._context.parent, Crowd(coming=True))

    def _on_crowd_passed(self, _: str) -> None:
        self.wake()

    def _set_timer(self) -> None:
        self._timer_set = True
        skip = self._context.variant.skip_delay_when_full and self._ledger.is_full and not self._context.held
        self._context.set_timer(Timer.SFS, 0 if skip else self._context.sfs_delay_s)
