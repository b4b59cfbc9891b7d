"""The protocol's side of workloads, in virtual time, with users who move faster than their instances start."""

import heapq
import math
import random

import pytest

from dasdec.model.topology import Topology
from dasdec.protocol.messages import Ask, Request, RunState, Verb
from dasdec.protocol.output import Halt, Launch, State, Status
from dasdec.sim.network import Network

OVERLAP_S = 600


class City(Network):
    """Plays every runner, and checks at each notice that no user is sent to an instance that cannot serve."""

    def __init__(self, start_s, leaf_cpu=2):
        self.instances = {}  # by address
        self.ready = set()
        self.endpoints = {}  # the last that each user was given
        self.requests = {}
        self._start_s = start_s
        self._starting = []
        self._versions = iter(range(1, 10**9))
        classes = [
            {"name": "near", "cpu": [1, 1], "cost": [9, 4], "workload": {"command": ["app"]}},
            {"name": "far", "cpu": [1, 1, 1], "cost": [9, 4, 1], "workload": {"command": ["app"]}},
        ]
        spec = {"fatTree": {"levels": 3}, "leafCpu": leaf_cpu, "serviceClasses": classes, "migrationCost": 1}
        self.topology = Topology.from_spec(spec | {"linkDelay": "2ms", "protocol": {"overlap": f"{OVERLAP_S}s"}})
        super().__init__(self.topology, 0, self._check)

    def flush(self, datacenter, received=None):
        self._speaker = datacenter.local.name
        super().flush(datacenter, received)
        assert self.ready.issuperset(self.endpoints.values()), "an instance was halted while it served"

    def _check(self, notice):
        match notice:
            case Launch(row):
                self.instances[f"{self._speaker}/{row.run}"] = row
                heapq.heappush(self._starting, (self.now + self._start_s(), self._speaker, row.run))
            case Halt(run):
                del self.instances[f"{self._speaker}/{run}"]
                self.ready.discard(f"{self._speaker}/{run}")
            case Status(request, endpoint=address) if address and request.service in self.requests:
                if request.service in self.endpoints:
                    assert self.instances[address].predecessor or address == self.endpoints[request.service]
                self.endpoints[request.service] = address

    def wait(self, seconds):
        end = self.now + seconds
        while (due := min(self.next_time, self._starting[0][0] if self._starting else end)) < end:
            if due == self.next_time:
                self.run(until=math.nextafter(due, math.inf))
                continue
            self.now, host, run = heapq.heappop(self._starting)
            if f"{host}/{run}" in self.instances:
                self.ready.add(f"{host}/{run}")
                self.datacenters[host].run_changed(self.now, run, RunState.READY, f"{host}/{run}")
                self.flush(self.datacenters[host])
        self.now = end

    def set_links(self, links, up):
        for ends in links:
            for name, neighbour in (ends, ends[::-1]):
                datacenter = self.datacenters[name]
                (datacenter.link_up if up else datacenter.link_down)(self.now, neighbour)
                self.flush(datacenter)

    def status(self, service):
        return self.datacenters[self.requests[service].poa].status(service)

    def go(self, service, poa, service_class="near"):
        old = self.requests.get(service)
        request = self.requests[service] = Request(service, poa, service_class, next(self._versions))
        self.datacenters[poa].call(self.now, Ask(request.version, Verb.MOVE if old else Verb.PLACE, *request[:4]))
        self.flush(self.datacenters[poa])

    def leave(self, service):
        request = self.requests.pop(service)
        poa = self.datacenters[request.poa]
        self.endpoints.pop(service, None)
        poa.call(self.now, Ask(next(self._versions), Verb.RELEASE, service, version=request.version))
        self.flush(poa)


def test_a_user_who_turns_back_keeps_the_instance_that_it_had():
    city = City(start_s=lambda: 1)
    here, *_, there = city.topology.poas
    city.go("alice", here)
    city.wait(2)
    first = city.status("alice").endpoint
    city.go("alice", there)
    city.wait(0.5)
    assert (city.status("alice").state, city.status("alice").endpoint) == (State.STARTING, first)
    city.go("alice", here)
    city.wait(2)
    assert (city.status("alice").state, city.status("alice").endpoint) == (State.READY, first)
    assert list(city.instances) == [first]


def test_the_old_instance_serves_until_its_successor_is_ready_however_long_that_takes():
    starts = iter([1, 10 * OVERLAP_S])
    city = City(start_s=lambda: next(starts))
    here, *_, there = city.topology.poas
    city.go("alice", here)
    city.wait(2)
    first = city.endpoints["alice"]
    city.go("alice", there)
    city.wait(OVERLAP_S - 1)
    assert city.status("alice").endpoint == first
    old_host = city.datacenters[first.partition("/")[0]]
    assert old_host.available_cpu == old_host.local.capacity
    city.wait(8 * OVERLAP_S)
    assert city.status("alice").endpoint == first
    assert city.status("alice").reason.endswith(f"so the instance on {old_host.local.name} is kept")
    city.wait(2 * OVERLAP_S)
    assert list(city.instances) == [city.status("alice").endpoint] != [first]


@pytest.mark.parametrize("moves", [True, False], ids=["moved", "left"])
def test_an_instance_goes_as_soon_as_its_host_can_be_reached_again(moves):
    city = City(start_s=lambda: 1)
    here, *_, there = city.topology.poas
    city.go("alice", here)
    city.wait(2)
    old = city.status("alice")
    if moves:
        city.go("alice", there)
        city.wait(0.5)
    links = [(old.host, neighbour) for neighbour in city.links[old.host]]
    city.set_links(links, up=False)
    if not moves:
        city.leave("alice")
    city.wait(5)
    assert old.endpoint in city.instances
    city.set_links(links, up=True)
    city.wait(1)
    assert old.endpoint not in city.instances
    assert len(city.instances) == moves


@pytest.mark.parametrize("seed", range(60))
def test_each_user_always_has_an_instance_and_none_waits_for_the_overlap_to_go(seed):
    rng = random.Random(seed)
    city = City(start_s=lambda: rng.choice([0.001, 0.05, 1]), leaf_cpu=rng.choice([1, 2]))
    for step in range(80):
        service = f"user-{rng.randrange(10)}"
        if service in city.requests and city.status(service).state is State.PENDING:
            pass  # calls about one user do not overlap
        elif service in city.requests and rng.random() < 0.1:
            city.leave(service)
        else:
            city.go(service, rng.choice(city.topology.poas), rng.choice(["near", "near", "far"]))
        city.wait(5 if step == 40 else rng.choice([0.001, 0.01, 0.1]))

    city.wait(30)
    statuses = [city.status(service) for service in city.requests]
    assert {status.state for status in statuses} <= {State.READY, State.REJECTED}
    assert set(city.instances) == {status.endpoint for status in statuses if status.endpoint}
    for service in list(city.requests):
        city.leave(service)
    city.wait(1)
    assert not city.instances
