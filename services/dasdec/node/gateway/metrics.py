"""What a gateway counts, in the datacenter and in HAProxy."""

from collections import Counter
from collections.abc import Iterator, Mapping

from dasdec.node.gateway.credentials import Problem
from dasdec.node.telemetry.metrics import Histogram, Reading

GAP_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

# The errors that HAProxy answers by itself, each with its row and column in `show stat`.
_HAPROXY_ERRORS = {"denied": ("devices", "dreq"), "connect": ("instances", "econ"), "response": ("instances", "eresp")}


class GatewayMetrics:
    def __init__(self) -> None:
        self.requests = 0
        self.errors: Counter[str] = Counter()
        self.gap_s = {kind: Histogram(GAP_BUCKETS_S) for kind in ("arrival", "handover")}

    def copy_from(self, statistics: Mapping[str, Mapping[str, str]]) -> None:
        """They start from zero when HAProxy does, which Prometheus expects of a counter."""
        self.requests = int(statistics["devices"]["req_tot"])
        for reason, (row, column) in _HAPROXY_ERRORS.items():
            self.errors[reason] = int(statistics[row][column])

    def readings(self) -> Iterator[Reading]:
        yield "gateway_requests", {}, self.requests
        for reason in (*(problem.label for problem in Problem), *_HAPROXY_ERRORS):
            yield "gateway_errors", {"reason": reason}, self.errors[reason]
        for kind, histogram in self.gap_s.items():
            yield "gateway_gap_seconds", {"kind": kind}, histogram
