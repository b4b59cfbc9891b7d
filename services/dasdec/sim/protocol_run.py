"""Plays a trace through the simulated network, and measures what the protocol did."""

import gc
import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby

from dasdec.check.audit import Audit
from dasdec.check.promises import Breach, check_settled
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.protocol.messages import Ask, Request, Verb
from dasdec.protocol.output import Decided, Notice, State, Status
from dasdec.sim.network import Network

_REQUEST_BYTES = 40  # about the least that a frame with one request takes


@dataclass(frozen=True)
class ProtocolFigures:
    rejected: int
    messages: int  # as gRPC would send them, on every hop
    wire_bytes: int
    paper_bytes: float  # by the paper's table III, after the first second
    decision_p50_ms: float  # for new and critical users, after the first second
    decision_p99_ms: float
    busiest_messages_per_second: float  # sent and received by one datacenter, over the whole trace


class Player:
    """Turns trace events into calls at PoAs, and their notices into the audit's log."""

    def __init__(self, topology: Topology, audit: Audit, start: float) -> None:
        # No instance runs here, so one that wanted a folder would ask for it for ever.
        self.network = Network(topology.without_state(), start, self._on_notice)
        self.rejected = 0
        self.decision_s = array("d")
        self._topology = topology
        self._audit = audit
        self._current: dict[str, Request] = {}
        self._tickets = 0
        self._left_version = 0  # an id that comes back must outrank its earlier attachment
        self._second = math.floor(start)

    def play(self, time: float, events: Iterable[Event]) -> None:
        """Events of one instant, which reach each PoA together."""
        self.run_until(time)
        network = self.network
        calls: defaultdict[str, list[tuple[Request | None, Request | None]]] = defaultdict(list)
        for event in events:
            self._audit.apply(event)
            service, old = event.service, self._current.get(event.service)
            if event.kind == "leave":
                assert old
                calls[old.poa].append((old, None))
                del self._current[service]
                self._left_version = max(self._left_version, old.version)
                self._audit.set_host(time, service, "")
            else:
                if old is None:
                    request = Request(service, event.poa, event.service_class, self._left_version + 1)
                else:
                    request = Request(service, event.poa, event.service_class or old.service_class, old.version + 1)
                self._current[service] = request
                calls[event.poa].append((old, request))
        for poa, changes in calls.items():
            datacenter = network.datacenters[poa]
            for old, new in changes:
                self._tickets += 1
                if new:
                    verb = Verb.MOVE if old else Verb.PLACE
                    datacenter.call(time, Ask(self._tickets, verb, new.service, poa, new.service_class, new.version))
                elif old:
                    datacenter.call(time, Ask(self._tickets, Verb.RELEASE, old.service, version=old.version))
            network.flush(datacenter)

    def run_until(self, time: float) -> None:
        network = self.network
        while self._second + 1 <= time:
            network.run(until=self._second + 1)
            self._second = math.floor(min(time, network.next_time))
            self._audit.advance(self._second, settled=network.settled)
        network.run(until=time)
        network.now = time

    def settle(self) -> None:
        """Run to the end of this second, and on until every request has its answer."""
        network = self.network
        network.run(until=self._second + 1)
        while not network.settled:
            network.run(until=network.next_time + 0.001)

    def check(self) -> list[Breach]:
        holdings = (datacenter.holdings() for datacenter in self.network.datacenters.values())
        return list(check_settled(self._topology, holdings, self._audit.users))

    def _on_notice(self, notice: Notice) -> None:
        if type(notice) is Status:
            service, version = notice.request.service, notice.request.version
            current = self._current.get(service)
            if (notice.host or notice.state is State.REJECTED) and current and current.version == version:
                self._audit.set_host(self.network.now, service, notice.host)
        elif type(notice) is Decided:
            self.rejected += not notice.placed
            if not notice.kept:
                self.decision_s.append(notice.elapsed_s)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A run makes no cycles until it ends, and the collector would scan its trace and its tree again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _check_round_trip(topology: Topology) -> None:
    """If no answer can come from the root in time, requests are repeated for ever, and the run would not end."""
    hop_s = topology.link_delay_s + 8 * _REQUEST_BYTES / (topology.spec.link_mbps * 1e6)
    height = topology.level[topology.root]
    gathering_s = topology.settings.sfs_delay_s * (height + 1) * (height + 2) / 2
    if (trip_s := 2 * height * hop_s + gathering_s) >= topology.settings.request_timeout_s:
        raise InputError(
            f"with this linkDelay, linkMbps and sfsDelay, the root's answer takes {trip_s:.3g}s to come, "
            f"and requestTimeout is only {topology.spec.protocol.request_timeout}"
        )


@_collector_paused()
def run_protocol(
    topology: Topology, events: Sequence[Event], audit: Audit, *, stop_at_rejection: bool = False
) -> ProtocolFigures:
    """A trace has no renewals, so leases are off. Raises InputError if the links are too slow for the timeouts."""
    _check_round_trip(topology)
    if topology.settings.lease_s:
        topology = topology.replace(lease="0s")
    start = events[0].time if events else 0
    audit.advance(start)
    player = Player(topology, audit, start)
    network = player.network
    first_second: tuple[int, int] | None = None
    for time, instant in groupby(events, key=lambda event: event.time):
        if first_second is None and time >= math.floor(start) + 1:
            player.run_until(math.floor(start) + 1)
            first_second = network.paper_bits, len(player.decision_s)
        player.play(time, instant)
        if stop_at_rejection and player.rejected:
            break
    player.settle()
    audit.report(player.check())
    early_bits, early_decisions = first_second or (network.paper_bits, 0)
    decision_s = sorted(player.decision_s[early_decisions:]) or [0.0]
    load: Counter[str] = Counter()
    for name, links in network.links.items():
        for neighbour, link in links.items():
            load.update({name: link.frames, neighbour: link.frames})
    return ProtocolFigures(
        rejected=player.rejected,
        messages=load.total() // 2,
        wire_bytes=network.wire_bytes,
        paper_bytes=(network.paper_bits - early_bits) / 8,
        decision_p50_ms=decision_s[len(decision_s) // 2] * 1000,
        decision_p99_ms=decision_s[len(decision_s) * 99 // 100] * 1000,
        busiest_messages_per_second=max(load.values(), default=0) / max(1, network.now - start),
    )
