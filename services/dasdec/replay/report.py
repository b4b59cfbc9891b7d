"""What a replay found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from dasdec.check.audit import Score
from dasdec.check.promises import Breach
from dasdec.model.events import HostChange


@dataclass(frozen=True)
class ReplayReport:
    score: Score
    breaches: list[Breach]  # the audit's, and those found in the answers and in the settled tree
    placements: list[HostChange]
    rejected: int
    retries: int
    messages: int
    wire_bytes: int
    paper_bytes: int  # after the first second, as in the paper
    latencies_s: list[float]  # of each place and move as its user saw it, sorted
    first_second_s: float  # how long the cluster took over the first second's events, until their last answer
    elapsed_s: float
    unsettled_seconds: int
    max_lag_s: float

    def figures(self) -> dict[str, float]:
        """The numbers that `dasdec replay --json` prints."""
        return {
            "events": self.score.events,
            "requests": self.score.requests,
            "rejected": self.rejected,
            "migrations": self.score.migrations,
            "mean_cost": round(self.score.mean_cost),
            "breaches": len(self.breaches),
            "messages": self.messages,
            "paper_bytes_per_request": round(self.paper_bytes / self.score.requests, 3),
            "wire_bytes_per_event": round(self.wire_bytes / self.score.events, 3),
            "latency_p50_ms": round(1000 * percentile(self.latencies_s, 50), 3),
            "latency_p99_ms": round(1000 * percentile(self.latencies_s, 99), 3),
            "retries": self.retries,
            "unsettled_seconds": self.unsettled_seconds,
            "max_lag_s": round(self.max_lag_s, 3),
            "elapsed_s": round(self.elapsed_s, 3),
        }


def percentile(ordered: Sequence[float], rank: float) -> float:
    return ordered[math.ceil(len(ordered) * rank / 100) - 1] if ordered else 0.0
