"""What a datacenter counts. These are plain numbers, a tenth as costly as Prometheus's, and `exporter` reads them."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from dasdec.protocol.messages import RPC_OF, Message
from dasdec.protocol.output import Admitted, Decided, FolderOpened, Migrated, MoveFailed, Notice
from dasdec.v1.datacenter_pb2 import CONTINUATION_MESSAGE
from dasdec.wire.layout import GRPC_PREFIX_BYTES
from dasdec.wire.schema import RPCS
from dasdec.wire.size import SIZERS

DECISION_BUCKETS_S = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
PAUSE_BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
COMMIT_BUCKETS_S = (0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)


class Histogram:
    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.sum = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value


Reading = tuple[str, dict[str, str], float | Histogram]  # a metric's name, its labels and its value


class TrafficCounters:
    """One direction of the control plane, by the RPC that each kind of message belongs to."""

    def __init__(self) -> None:
        self.bytes = dict.fromkeys(RPCS, 0)
        self.messages = dict.fromkeys(RPCS, 0)
        self.frames = 0

    def count(self, messages: Sequence[Message], frame_bytes: int, continuation: int) -> None:
        """One frame. Its own few bytes count with its first message, and a long message counts with its last piece."""
        self.frames += 1
        whole = continuation != CONTINUATION_MESSAGE
        first = ""
        for message in messages:
            rpc = RPC_OF[type(message)]
            self.messages[rpc] += whole
            if not first:
                first = rpc
            elif rpc != first:
                size = min(SIZERS[type(message)](message), frame_bytes)  # a neighbour may leave out more than we do
                self.bytes[rpc] += size
                frame_bytes -= size
        if first:
            self.bytes[first] += GRPC_PREFIX_BYTES + frame_bytes


class Metrics:
    def __init__(self) -> None:
        self.sent = TrafficCounters()
        self.received = TrafficCounters()
        self.paper_bits = 0
        self.invalid_messages = 0
        self.requests: Counter[str] = Counter()
        self.migrations: Counter[int] = Counter()
        self.link_failures: Counter[str] = Counter()
        self.restarts: Counter[str] = Counter()
        self.folder_starts: Counter[str] = Counter()
        self.pause_s = Histogram(PAUSE_BUCKETS_S)
        self.decision_s = Histogram(DECISION_BUCKETS_S)
        self.queueing_s = Histogram(DECISION_BUCKETS_S)
        self.commit_s = Histogram(COMMIT_BUCKETS_S)
        self.readers: list[Callable[[], Iterable[Reading]]] = []  # of the parts that only some datacenters have

    def on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is Decided:
                self.requests["kept" if notice.kept else "placed" if notice.placed else "rejected"] += 1
                self.decision_s.observe(notice.elapsed_s)
            elif type(notice) is Admitted:
                self.queueing_s.observe(notice.waited_s)
            elif type(notice) is Migrated:
                self.migrations[notice.cause] += 1
            elif type(notice) is MoveFailed:
                self.requests["failed"] += 1
            elif type(notice) is FolderOpened:
                self.folder_starts[notice.status.data] += 1
                if notice.status.pause_s:
                    self.pause_s.observe(notice.status.pause_s)
