"""The datacenters of one run, with their disks, links and workloads. Safety is checked after every step."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from dasdec.check.promises import Breach, Promise, check_datacenter, check_no_victim, check_own
from dasdec.model.amounts import Amounts
from dasdec.model.topology import Topology
from dasdec.node.links.vetting import Vetter
from dasdec.protocol import Datacenter
from dasdec.protocol.admission import Admission
from dasdec.protocol.messages import Message, Request, State, Status
from dasdec.protocol.output import Halt, HostedRow, Launch, Notice, Row, RowKey, Timer, Unlink, UserRow, Withdrawn
from dasdec.sim.faults.clock import Clock, demand
from dasdec.sim.faults.folders import Folders
from dasdec.sim.faults.instances import Instances
from dasdec.sim.faults.links import FaultyLink, Step
from dasdec.sim.faults.scenario import Weather
from dasdec.sim.processor import Processor

_EPOCH_S = 1.8e9
_TIGHT_LIMITS = Admission(
    max_relayed=8, max_calls_a_service=4, max_queued=8, least_window=1, burst_window=2, max_released=3
)
_HELD_UP_S = 0.02


class World:
    def __init__(self, clock: Clock, topology: Topology, weather: Weather) -> None:
        self.clock = clock
        self.topology = topology  # as users know it
        self.told = dict.fromkeys(topology.level, topology)  # what each datacenter would start on
        self.configured: dict[str, Topology] = {}  # what each runs, or ran when it crashed
        self.has_changed = False
        self._excess: dict[str, Amounts] = {}  # held beyond a capacity that a change has lowered
        self.weather = weather
        self.running: dict[str, Datacenter] = {}
        self.disks: dict[str, dict[RowKey, Row]] = {name: {} for name in topology.level}
        self.links = {name: FaultyLink(self, name, parent) for name, parent in topology.parent.items() if parent}
        self._links_of = {
            name: {topology.parent[c] if c == name else c: self.links[c] for c in (name, *below) if c in self.links}
            for name, below in topology.children.items()
        }
        self._admission = (_TIGHT_LIMITS if weather.tight_limits else Admission())._replace(gateway=weather.gateways)
        self.instances = Instances(clock, topology.settings.handover_timeout_s, self._later)
        self.folders = Folders(clock, self.running, self.instances, self._later, bucket=weather.bucket)
        self.in_flight: Counter[tuple[str, str]] = Counter()  # by host and run: the gateways with requests under way
        self.acting = ""  # the datacenter whose notice is in hand
        self.on_notice: Callable[[Notice], None] = lambda _: None
        self.on_forgotten: Callable[[str], None] = lambda _: None
        self.calm = False  # the tree has been whole, and no frame has been held up, since people began to call
        self.stalled = False  # a frame has been held up, since the tree was last still
        self.changing = False  # likewise, neighbours have had different topologies
        self._promised: dict[tuple[str, str], Request] = {}  # by PoA and service: placed, so never to be without a copy
        # Each has a time of day that is wrong in its own way, and a clock that starts anew with its process.
        self._skew_s = {name: clock.rng.uniform(-weather.skew_s, weather.skew_s) for name in topology.level}
        speed = weather.messages_a_second
        self._processors = {name: Processor(speed * clock.rng.choice((1, 4))) for name in topology.level}
        self._queued_until: dict[str, float] = {}
        self._started_at: dict[str, float] = {}
        self.excused: set[Request] = set()  # a lost disk took the record of it
        self._stored_at: defaultdict[Request, list[str]] = defaultdict(list)

    @contextmanager
    def checking(self, check: Callable[[Notice], Iterable[Breach]]) -> Iterator[None]:
        """Meanwhile, each notice must pass that check too."""
        on_notice = self.on_notice

        def observe(notice: Notice) -> None:
            on_notice(notice)
            demand(check(notice))

        self.on_notice = observe
        try:
            yield
        finally:
            self.on_notice = on_notice

    def start(self, name: str) -> None:
        if name in self.running or name not in self.told:
            return
        self.clock.log(name, "starts")
        self._started_at[name] = self.clock.now
        epoch_s = _EPOCH_S + self._skew_s[name] + self.clock.now
        local, rows = self.told[name].local_config(name), self.disks[name].values()
        for row in rows if local.children else ():
            if isinstance(row, UserRow) and row.released:  # a PoA that gains children forgets its releases
                self.on_forgotten(row.request.service)
        self.running[name] = Datacenter(local, 0.0, rows, epoch_s=epoch_s, admission=self._admission)
        self._take_config(name, lambda *_: None)

    def reconfigure(self, name: str) -> None:
        self.clock.log(name, "takes the change")
        local = self.told[name].local_config(name)
        self._take_config(name, lambda datacenter, now: datacenter.reconfigure(now, local, self._admission))

    def _take_config(self, name: str, action: Step) -> None:
        def take(datacenter: Datacenter, now: float) -> None:
            action(datacenter, now)
            if self.has_changed:
                self._excess[name] = _excess_of(datacenter)

        self.configured[name] = self.told[name]
        self.step(name, take)
        for link in self._links_of[name].values():
            link.dial_soon()

    def make_way_for(self, target: Topology) -> None:
        """Provides the machines and the links that it adds. From now on, neighbours may disagree."""
        self.has_changed, self.changing, self.calm = True, True, False
        for name, parent in target.parent.items():
            if name not in self.disks:
                self.disks[name], self._links_of[name], self._skew_s[name] = {}, {}, 0.0
                self._processors[name] = Processor(self.weather.messages_a_second)
            if parent:
                link = self._links_of[name].get(parent) or FaultyLink(self, name, parent)
                self.links[name] = self._links_of[name][parent] = self._links_of[parent][name] = link

    def retire(self, name: str) -> list[Row]:
        """Stops it for good. Returns the rows that were lost."""
        del self.told[name], self.configured[name]
        return self.crash(name, lose_disk=True)

    def crash(self, name: str, *, lose_disk: bool) -> list[Row]:
        """Returns the rows that were lost."""
        self.clock.log(name, "crashes", *(["and loses its disk"] if lose_disk else []))
        self.clock.counts += self.running.pop(name).counts
        self.instances.on_crash(name)
        for link in self._links_of[name].values():
            link.hang_up(name)
        lost = list(self.disks[name].values()) if lose_disk else []
        for row in lost:
            if isinstance(row, HostedRow | UserRow):
                self.excused.add(row.request)
            if isinstance(row, HostedRow):
                self._stored_at[row.request].remove(name)
        if lose_disk:
            self.disks[name].clear()
            self.folders.lose_disk(name, is_root=name == self.topology.root)
        return lost

    def cut(self, child: str) -> None:
        self.clock.log(child, "is cut off from its parent")
        self.links[child].cut = True
        self.links[child].break_session()

    def mend(self, name: str) -> None:
        if link := self.links.get(name):
            link.cut = False
            link.dial_soon()
        self.start(name)

    def hold_up(self, name: str, duration_s: float) -> None:
        """Its links stay up, but whatever comes over them queues for so long."""
        self.clock.log(name, "reads nothing for", duration_s)
        self._queued_until[name] = self.clock.now + duration_s

    def sides(self) -> list[list[str]]:
        """The running datacenters, in groups that can reach each other."""
        top_of: dict[str, str] = {}
        sides: defaultdict[str, list[str]] = defaultdict(list)
        for name in self.topology.subtree(self.topology.root):
            if name in self.running:
                parent = self.topology.parent[name]
                top_of[name] = top_of[parent] if parent in top_of and not self.links[name].cut else name
                sides[top_of[name]].append(name)
        return list(sides.values())

    def heal(self) -> None:
        self.clock.log("all faults heal")
        self.instances.broken.clear()
        self.folders.failure_chance = self.folders.archive.down_until = 0
        self.weather = replace(self.weather, drop_chance=0, stall_chance=0, mishaps=(), impatience=0)
        for link in self.links.values():
            link.cut = False
            link.dial_soon()
        for name in self.told:
            self.start(name)
            self.step(name, lambda datacenter, now: datacenter.drain(now, on=False))

    def hear(self, name: str, sender: str, batch: list[Message]) -> None:
        """Vetting takes time, and can refuse nothing until the topology has changed."""
        if self.has_changed:
            batch, refusals = Vetter(self.running[name].local, sender).sift(batch)
            for message, error in refusals:
                self.clock.counts["message_refused"] += 1
                self.clock.log(name, "refuses", message, "since", str(error))
                self.step(name, partial(Datacenter.on_invalid_message, neighbour=sender, message=message))
        self.step(name, lambda datacenter, now: datacenter.receive(now, sender, batch))

    def take_in(self, name: str, messages: int, deliver: Callable[[], None]) -> None:
        """A frame waits behind those that its receiver has not got to yet."""
        clock = self.clock
        delay_s = self._processors[name].finish(max(clock.now, self._queued_until.get(name, 0.0)), messages) - clock.now
        if delay_s > _HELD_UP_S:
            clock.counts["backlog"] += 1
            self.calm, self.stalled = False, True
        if delay_s:
            clock.after(delay_s, deliver)
        else:
            deliver()

    def step(self, name: str, action: Step) -> None:
        """Do one thing to a running datacenter, and then all that it asks for."""
        clock, datacenter = self.clock, self.running[name]
        now = clock.now - self._started_at[name]
        evicted = datacenter.counts["release_evicted"]
        action(datacenter, now)
        output = datacenter.take_output()
        if datacenter.counts["release_evicted"] > evicted:  # it is one of the ids whose rows have been deleted
            for (kind, key), row in output.writes.items():
                if kind is UserRow and row is None:
                    self.on_forgotten(str(key[0]))
        in_doubt = [request for key, row in output.writes.items() if (request := self._store(name, key, row))]
        if output.writes or datacenter.ledger.reserved:  # a step that takes room stores a copy or leaves a reservation
            demand(self._check_room(datacenter))
        for neighbour, batch in output.messages.items():
            self._links_of[name][neighbour].send(name, batch)
        for due, timer in output.timers:
            self._later(datacenter, due - now, partial(_fire, timer))
        for notice in output.notices:
            clock.log(name, "says", notice)
            self.folders.on_notice(datacenter, notice)
            if isinstance(notice, Launch) and not notice.row.stateful:
                self.instances.launch(datacenter, notice.row)
            elif isinstance(notice, Halt):
                self.instances.halt(name, notice.run)
            elif isinstance(notice, Withdrawn):
                self._finish_requests(datacenter, notice.host, notice.run)
            elif isinstance(notice, Unlink):
                self._links_of[name][notice.neighbour].hang_up(name)
            self.acting = name
            self.on_notice(notice)
            if isinstance(notice, Status):
                self._promised.pop((name, notice.request.service), None)
                if notice.host and notice.state is not State.PENDING:
                    self._promised[name, notice.request.service] = notice.request
                    in_doubt.append(notice.request)
        if self.instances.running and any(type(notice) in (Launch, Status) for notice in output.notices):
            demand(self._check_routes())
        for request in in_doubt:
            if self._promised.get((request.poa, request.service)) == request and request not in self.excused:
                demand(check_no_victim(request.service, self._stored_at[request]))

    def _finish_requests(self, poa: Datacenter, host: str, run: str) -> None:
        delay_s = self.clock.rng.choice((0, 0.3)) * self.clock.rng.random()
        self.in_flight[host, run] += 1
        self.clock.after(delay_s, lambda: self.in_flight.subtract([(host, run)]))
        self._later(poa, delay_s, partial(Datacenter.drained, host=host, run=run))

    def _check_routes(self) -> Iterator[Breach]:
        """A host and a PoA may disagree for a while about a service's name, but not about what its instance knows."""
        for datacenter in self.running.values():
            for service, user in datacenter.records.attached.items():
                if (endpoint := user.serving) and endpoint.address and (row := self.instances.reach(endpoint)):
                    yield from check_own(endpoint.alias or service, row.told)

    def _check_room(self, datacenter: Datacenter) -> Iterable[Breach]:
        """What a lowered capacity has left in excess may only shrink."""
        name = datacenter.local.name
        breaches = check_datacenter(self.configured[name], datacenter.holdings())
        if (allowed := self._excess.get(name)) and allowed.covers(excess := _excess_of(datacenter)):
            self._excess[name] = excess
            return [breach for breach in breaches if breach.promise is not Promise.CAPACITY]
        return breaches

    def _later(self, datacenter: Datacenter, delay_s: float, action: Step) -> None:
        """It is forgotten if the datacenter crashes first."""
        name = datacenter.local.name
        self.clock.after(delay_s, lambda: self.step(name, action) if self.running.get(name) is datacenter else None)

    def _store(self, name: str, key: RowKey, row: Row | None) -> Request | None:
        """Returns the request that has lost a copy, if one has."""
        old = self.disks[name].pop(key, None)
        if row is not None:
            self.disks[name][key] = row
        if isinstance(row, UserRow) and row.released:  # no status tells of it if the user was kept aside
            self._promised.pop((name, row.request.service), None)
        elif isinstance(old, UserRow) and old.released and row is None and self._is_unseen(old.request.service):
            self.on_forgotten(old.request.service)
        elif isinstance(row, HostedRow) and old is None:
            self._stored_at[row.request].append(name)
        elif isinstance(old, HostedRow) and row is None:
            self._stored_at[old.request].remove(name)
            return old.request
        return None

    def _is_unseen(self, service: str) -> bool:
        return any(self.running[name].status(service) for name in self.unknown_branches())

    def unknown_branches(self) -> list[str]:
        """The datacenters of each new branch whose parent knows nothing of it yet, not even that it is cut off."""
        running = self.running
        return [
            name
            for top in (running.values() if self.has_changed else ())
            if top.local.parent in running and top.local.name not in running[top.local.parent].local.children
            for name in (top.local.name, *top.local.routes)
            if name in running
        ]


def _excess_of(datacenter: Datacenter) -> Amounts:
    return (datacenter.ledger.available * -1).beyond(Amounts())


def _fire(timer: Timer, datacenter: Datacenter, now: float) -> None:
    datacenter.fire(now, timer)
