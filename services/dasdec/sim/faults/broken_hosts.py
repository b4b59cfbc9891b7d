"""Broken hosts in a still tree whose links hold. Others come and go, and a datacenter drains, so services are moved."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

from dasdec.check.promises import Breach, User, check_leaves, check_rests, check_still_served, in_reach
from dasdec.protocol.attachment.health import HOPELESS
from dasdec.protocol.messages import Motive, State, Status
from dasdec.protocol.output import Notice
from dasdec.sim.faults.clock import demand
from dasdec.sim.faults.instances import NEVER_READY
from dasdec.sim.faults.users import Users
from dasdec.sim.faults.world import World

_SECONDS = 30
_LONGEST_PAUSE_S = 20  # an overlap on each host in reach


def break_hosts_and_serve(world: World, users: Users) -> None:
    """Leaves the hosts broken."""
    clock, rng, topology = world.clock, world.clock.rng, world.topology
    world.instances.break_hosts(list(topology.level), NEVER_READY)
    served = {status.request.service: status for status in _statuses(world) if status.state is State.READY}
    stateful = {name: served.pop(name) for name, status in list(served.items()) if status.data}
    with_workload = [name for name, entry in topology.classes.items() if entry.workload]
    moving: dict[str, str] = {}
    emptying = rng.random() < 0.4  # only where there is room on several hosts can a service wander
    for person in users.people.values():
        if emptying or rng.random() < 0.5:
            poa = "" if emptying else rng.choice(("", rng.choice(topology.poas)))
            if (status := served.pop(person.service, None)) and poa:
                moving[person.service] = status.endpoint
            stateful.pop(person.service, None)
            users.want(person, poa, poa and rng.choice(with_workload), entry=topology.root)
    if emptying:
        clock.after(1, partial(_arrive_at_a_broken_host, world, users, rng.choice(with_workload)))
    if (served or stateful) and rng.random() < 0.6:
        name = rng.choice(list((served | stateful).values())).host
        clock.log(name, "drains")
        world.step(name, lambda datacenter, now: datacenter.drain(now, on=True))
    watch = _Watch(world, served, moving)
    # An instance is stopped for its folder, so all that can be asked is that it starts again where it can.
    unserved_s = {status.request: 0 for status in stateful.values() if status.host not in world.instances.broken}
    with world.checking(watch.on_notice):
        for _ in range(_SECONDS):
            clock.run_for(1)
            demand(watch.each_second())
            for request in unserved_s:
                now = world.running[request.poa].status(request.service)
                unserved_s[request] = 0 if now and now.endpoint else unserved_s[request] + 1
                if unserved_s[request] > _LONGEST_PAUSE_S:
                    demand(check_still_served(request.service, "", ()))


def _arrive_at_a_broken_host(world: World, users: Users, service_class: str) -> None:
    """Its likeliest host breaks. By chance alone it would seldom land on a broken one while a sound one has room."""
    rng, topology = world.clock.rng, world.topology
    poa = rng.choice(topology.poas)
    roomy = [name for name in topology.reach(poa, service_class) if world.running[name].ledger.has_room(service_class)]
    if roomy:
        world.instances.break_hosts([roomy[-1]], NEVER_READY)
    users.want(users.add_person(), poa, service_class, entry=poa)


def _statuses(world: World) -> Iterator[Status]:
    return (status for datacenter in world.running.values() for status in datacenter.statuses())


def _user(status: Status) -> User:
    return User(status.request.poa, status.request.service_class)


class _Watch:
    def __init__(self, world: World, served: dict[str, Status], moving: dict[str, str]) -> None:
        self._world = world
        self._served = [status.request for status in served.values()]
        self._moving = moving  # for each user who moves, the last instance that was ready
        self._hosts: dict[str, str] = {}
        self._flights: Counter[str] = Counter()  # from a failure, since the service was last ready
        self._failing_s: dict[tuple[str, str], int] = {}  # by service and host, while a sound host has had room

    def on_notice(self, notice: Notice) -> Iterator[Breach]:
        if isinstance(notice, Status):
            service = notice.request.service
            if notice.state is State.RELEASED:
                self._moving.pop(service, None)
            if notice.state is State.READY:
                del self._flights[service]
                if service in self._moving:
                    self._moving[service] = notice.endpoint
            elif notice.cause is Motive.FAILURE and notice.host != self._hosts.get(service):
                self._flights[service] += 1
                yield from check_rests(self._world.topology, service, _user(notice), self._flights[service])
            self._hosts[service] = notice.host
        for request in self._served:
            status = self._world.running[request.poa].status(request.service)
            endpoint = status.endpoint if status else ""
            yield from check_still_served(request.service, endpoint, self._world.instances.running)

    def each_second(self) -> Iterator[Breach]:
        for service, endpoint in self._moving.items():
            own = [address for address, each in self._world.instances.running.items() if each.row.service == service]
            yield from check_still_served(service, endpoint, own)
        before, self._failing_s = self._failing_s, {}
        for status in _statuses(self._world):
            key = status.request.service, status.host
            if status.state is State.FAILED and HOPELESS not in status.reason and (refuge := self._refuge(status)):
                self._failing_s[key] = before.get(key, 0) + 1
                yield from check_leaves(self._world.topology, *key, refuge, self._failing_s[key])

    def _refuge(self, status: Status) -> str:
        world, request = self._world, status.request
        for name, datacenter in world.running.items():
            sound = name != status.host and name not in world.instances.broken
            fit = sound and in_reach(world.topology, _user(status), name)
            if fit and datacenter.ledger.has_room(request.service_class):
                return name
        return ""
