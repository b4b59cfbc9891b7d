"""The accumulation delay before SFS, stretched for a crowd.

A long batch spends a long time on each link. Were the short ones from quiet areas decided without it, they would take
the scarce high slots that the crowded areas need. So word of a crowd runs ahead, and each ancestor waits for it.
"""

from collections.abc import Callable

from dasdec.protocol.context import Context
from dasdec.protocol.ledger import Ledger
from dasdec.protocol.messages import Crowd
from dasdec.protocol.output import Timer

CROWD_SIZE = 32


class Gathering:
    def __init__(self, context: Context, ledger: Ledger, on_gathered: Callable[[], None]) -> None:
        self._context = context
        self._ledger = ledger
        self._on_gathered = on_gathered
        self._delay_s = (context.level + 1) * context.settings.sfs_delay_s
        self._awaited = context.waits(self._on_crowd_passed)
        self._heard: set[str] = set()  # a child is waited for once a round, so steady load cannot stall it
        self._size = 0
        self._timer_set = False
        self._announced = False

    @property
    def idle(self) -> bool:
        return not (self._timer_set or self._awaited)

    def add(self) -> None:
        self._size += 1
        if self._size == CROWD_SIZE:
            self._announce()
        if not self._timer_set:
            self._set_timer()

    def on_crowd(self, child: str, crowd: Crowd) -> None:
        if not crowd.coming:
            if self._awaited.cancel(child):
                self._on_crowd_passed(child)
        elif child not in self._heard:
            self._context.counts["crowd_awaited"] += 1
            self._heard.add(child)
            self._awaited.start(child, self._context.settings.handover_timeout_s)
            self._announce()

    def on_timer(self) -> None:
        self._timer_set = False
        if self._awaited.deadlines:
            return
        self._size = 0
        self._heard.clear()
        self._on_gathered()
        if self._announced:
            self._announced = False
            self._context.send(self._context.parent, Crowd(coming=False))

    def _announce(self) -> None:
        if not self._announced:
            self._announced = True
            self._context.send(self._context.parent, Crowd(coming=True))

    def _on_crowd_passed(self, _: str) -> None:
        if not self._timer_set:
            self._set_timer()

    def _set_timer(self) -> None:
        self._timer_set = True
        skip = self._context.variant.skip_delay_when_full and self._ledger.is_full
        self._context.set_timer(Timer.SFS, 0 if skip else self._delay_s)
