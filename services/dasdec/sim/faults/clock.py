"""Virtual time, the one source of chance, and the transcript."""

from collections import Counter
from collections.abc import Callable, Iterable
from heapq import heappop, heappush
from random import Random

from dasdec.check.promises import Breach, Promise
from dasdec.transcript import describe

MAX_STEPS = 300_000


class BreachError(Exception):
    def __init__(self, breach: Breach) -> None:
        super().__init__(str(breach))


def demand(breaches: Iterable[Breach]) -> None:
    for breach in breaches:
        raise BreachError(breach)


class Clock:
    def __init__(self, seed: int, write: Callable[[str], None] | None) -> None:
        self.rng = Random(seed)
        self.now = 0.0
        self.counts: Counter[str] = Counter()
        self._write = write
        self._queue: list[tuple[float, int, Callable[[], None]]] = []
        self._scheduled = 0

    @property
    def silent(self) -> bool:
        return not self._queue

    def after(self, delay_s: float, action: Callable[[], None]) -> None:
        self._scheduled += 1
        heappush(self._queue, (self.now + delay_s, self._scheduled, action))

    def run_for(self, duration_s: float) -> None:
        end = self.now + duration_s
        while self._queue and self._queue[0][0] <= end:
            if self._scheduled > MAX_STEPS:
                raise BreachError(Breach(Promise.AN_ANSWER, f"the tree is still busy after {MAX_STEPS:,} steps"))
            self.now, _, action = heappop(self._queue)
            action()
        self.now = end

    def log(self, *parts: object) -> None:
        if self._write:
            self._write(f"{self.now:11.6f}  {' '.join(map(describe, parts))}")
