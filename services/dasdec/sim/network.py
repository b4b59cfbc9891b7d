"""A whole tree of datacenters in virtual time, joined by FIFO links that have a delay and a rate."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any

from dasdec.model.topology import Topology
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Message, Sync
from dasdec.protocol.output import Notice, Output, Timer
from dasdec.protocol.paper_size import paper_bits
from dasdec.sim.processor import Processor
from dasdec.wire.layout import lay_out
from dasdec.wire.size import frame_size, sequence_size

Tap = Callable[[str, str, list[Message]], None]
# A batch's message if it has only one, and then its frames, their bytes but for their numbers, and the paper's bits.
_Size = tuple[Message | None, int, int, int]
# When, a tie-break and for whom. Then a sender, its batch and the batch's size, or else "", a timer and None.
_Due = tuple[float, int, Datacenter, str, Any, _Size | None]


class SimulatedLink:
    """One direction of a link."""

    __slots__ = ("frames", "free_at", "processor", "receiver", "sequence")

    def __init__(self, receiver: Datacenter) -> None:
        self.receiver = receiver
        self.free_at = -math.inf
        self.frames = 0  # since the tree was linked
        self.sequence = 0  # the number of the last frame
        self.processor: Processor | None = None  # the receiver's, unless it is infinitely fast


class Network:
    """It starts linked, empty and quiet. After calling a datacenter directly, `flush` it before calling another."""

    def __init__(self, topology: Topology, start: float, on_notice: Callable[[Notice], None]) -> None:
        self.now = start - 1
        self.datacenters = {
            name: Datacenter(topology.local_config(name), self.now, durable=False) for name in topology.level
        }
        self.links = {
            name: {
                other: SimulatedLink(self.datacenters[other]) for other in (*topology.children[name], parent) if other
            }
            for name, parent in topology.parent.items()
        }
        self.tap: Tap | None = None
        self.wire_bytes = self.paper_bits = 0
        self._classes = topology.classes
        self._on_notice = on_notice
        self._queue: list[_Due] = []
        self._deadlines: list[_Due] = []  # they are many and far off, and would deepen the queue's heap
        self._order = count()
        # One runs at a time, so all can write to one output, which then never leaves the processor's cache.
        self._output = Output()
        for datacenter in self.datacenters.values():
            datacenter.context.output = self._output
        self._delay_s = self._byte_s = 0.0
        self._link_all(topology)
        self._delay_s, self._byte_s = topology.link_delay_s, 8 / (topology.spec.link_mbps * 1e6)
        self.now = start

    def _link_all(self, topology: Topology) -> None:
        """Linking takes no time and is not counted. The root's inventory reaches everyone, so one round is enough."""
        for name, datacenter in self.datacenters.items():
            for neighbour in self.links[name]:
                datacenter.link_up(self.now, neighbour)
            datacenter.prices.changed = False
            if topology.parent[name] not in (None, topology.root):
                self._output.messages[datacenter.context.parent].remove(Sync(name))
            self.flush(datacenter)
        self.run(until=math.inf)
        self.wire_bytes = 0
        for links in self.links.values():
            for link in links.values():
                link.frames = 0

    def limit_speed(self, name: str, messages_a_second: float) -> None:
        processor = Processor(messages_a_second)
        for neighbour in self.links[name]:
            self.links[neighbour][name].processor = processor

    @property
    def settled(self) -> bool:
        return not self._queue

    @property
    def next_time(self) -> float:
        return min((heap[0][0] for heap in (self._queue, self._deadlines) if heap), default=math.inf)

    def run(self, until: float) -> None:
        """Deliver all that is due before `until`."""
        queue, deadlines, flush = self._queue, self._deadlines, self.flush
        while True:
            heap = deadlines if not queue or (deadlines and deadlines[0] < queue[0]) else queue
            if not heap or heap[0][0] >= until:
                return
            now, _, datacenter, sender, payload, size = heappop(heap)
            self.now = now
            if sender:
                datacenter.receive(now, sender, payload)
            else:
                datacenter.fire(now, payload)
            flush(datacenter, size)

    def flush(self, datacenter: Datacenter, received: _Size | None = None) -> None:
        """Many a message is passed on just as it was `received`, and need not be measured again."""
        datacenter.finish_batch()
        messages, timers, notices = self._output.messages, self._output.timers, self._output.notices
        if messages:
            name, now = datacenter.context.name, self.now
            links = self.links[name]
            for neighbour, batch in messages.items():
                size = received if received and batch[0] is received[0] and len(batch) == 1 else self._measure(batch)
                _, frames, wire_bytes, bits = size
                link = links[neighbour]
                link.frames += frames
                for _ in range(frames):
                    link.sequence += 1
                    wire_bytes += sequence_size(link.sequence)
                self.wire_bytes += wire_bytes
                self.paper_bits += bits
                link.free_at = sent_at = (link.free_at if link.free_at > now else now) + wire_bytes * self._byte_s
                due = sent_at + self._delay_s
                if link.processor:
                    due = link.processor.finish(due, len(batch))
                heappush(self._queue, (due, next(self._order), link.receiver, name, batch, size))
                if self.tap:
                    self.tap(name, neighbour, batch)
            messages.clear()
        if timers:
            for due, timer in timers:
                heap = self._deadlines if timer is Timer.DEADLINE else self._queue
                heappush(heap, (due, next(self._order), datacenter, "", timer, None))
            timers.clear()
        if notices:
            for notice in notices:
                self._on_notice(notice)
            notices.clear()

    def _measure(self, batch: list[Message]) -> _Size:
        sizes = [*map(frame_size, lay_out(batch))]
        return batch[0] if len(batch) == 1 else None, len(sizes), sum(sizes), paper_bits(batch, self._classes)
