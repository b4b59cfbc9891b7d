"""A whole tree of datacenters in virtual time, joined by FIFO links that have a delay and a rate."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any

from dasdec.model.topology import Topology
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Message
from dasdec.protocol.output import Notice, Timer
from dasdec.protocol.paper_size import paper_bits
from dasdec.wire.size import frame_sizes

_PAPER_RPCS = frozenset(("Sfs", "PushUp", "PushDown"))

Tap = Callable[[str, str, list[Message]], None]


class Link:
    """One direction of a link."""

    __slots__ = ("frames", "free_at", "receiver")

    def __init__(self, receiver: Datacenter) -> None:
        self.receiver = receiver
        self.free_at = -math.inf
        self.frames = 0


class Network:
    """It starts linked, empty and quiet. After calling a datacenter directly, `flush` it."""

    def __init__(self, topology: Topology, start: float, on_notice: Callable[[Notice], None]) -> None:
        self.now = start - 1
        self.datacenters = {name: Datacenter(topology.site(name), self.now, durable=False) for name in topology.level}
        self.links = {
            name: {other: Link(self.datacenters[other]) for other in (*topology.children[name], parent) if other}
            for name, parent in topology.parent.items()
        }
        self.tap: Tap | None = None
        self.wire_bytes = self.paper_bits = 0
        self._classes = topology.classes
        self._on_notice = on_notice
        self._queue: list[tuple[float, int, Datacenter, str, Any]] = []
        self._order = count()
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
            if topology.parent[name] == topology.root:
                self.flush(datacenter)
            else:
                datacenter.take_output()
        self.run(until=math.inf)
        self.wire_bytes = 0
        for links in self.links.values():
            for link in links.values():
                link.frames = 0

    @property
    def settled(self) -> bool:
        return all(payload is Timer.DEADLINE for *_, payload in self._queue)

    @property
    def next_time(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def run(self, until: float) -> None:
        """Deliver all that is due before `until`."""
        queue, flush = self._queue, self.flush
        while queue and queue[0][0] < until:
            now, _, datacenter, sender, payload = heappop(queue)
            self.now = now
            if sender:
                datacenter.receive(now, sender, payload)
            else:
                datacenter.fire(now, payload)
            flush(datacenter)

    def flush(self, datacenter: Datacenter) -> None:
        output = datacenter.take_output()
        if output.messages:
            name = datacenter.site.name
            links = self.links[name]
            for neighbour, batch in output.messages.items():
                link, size, in_paper = links[neighbour], 0, False
                for rpc, frame_bytes in frame_sizes(batch):
                    size += frame_bytes
                    link.frames += 1
                    in_paper |= rpc in _PAPER_RPCS
                if in_paper:
                    self.paper_bits += paper_bits(batch, self._classes)
                self.wire_bytes += size
                link.free_at = sent_at = (link.free_at if link.free_at > self.now else self.now) + size * self._byte_s
                heappush(self._queue, (sent_at + self._delay_s, next(self._order), link.receiver, name, batch))
                if self.tap:
                    self.tap(name, neighbour, batch)
        for due, timer in output.timers:
            heappush(self._queue, (due, next(self._order), datacenter, "", timer))
        for notice in output.notices:
            self._on_notice(notice)
