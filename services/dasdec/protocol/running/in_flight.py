"""The requests that gateways still have under way to this host's instances, which are not stopped until those end."""

from collections import Counter

from dasdec.protocol.context import Context
from dasdec.protocol.events import Drained


class InFlightRequests:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._gateways: Counter[str] = Counter()  # by run
        self._deadlines = context.waits(self._end)

    def on(self, run: str) -> bool:
        return run in self._gateways

    def begin(self, run: str, patience_s: float) -> None:
        self._gateways[run] += 1
        self._deadlines.start(run, patience_s)

    def finish(self, run: str) -> None:
        if self._gateways[run] > 1:
            self._gateways[run] -= 1
        elif self._deadlines.cancel(run):
            self._end(run)

    def forget(self, run: str) -> None:
        self._deadlines.cancel(run)
        self._gateways.pop(run, None)

    def _end(self, run: str) -> None:
        del self._gateways[run]
        self._context.post(Drained(run))
