"""The topology changes under a running tree. Each datacenter hears of it in its own time, or starts on it."""

from collections.abc import Callable
from functools import partial

from dasdec.check.promises import Breach, Promise, User, in_reach
from dasdec.model.topology import Topology
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Request
from dasdec.protocol.output import UserRow
from dasdec.sim.faults import edits
from dasdec.sim.faults.clock import BreachError
from dasdec.sim.faults.users import Users
from dasdec.sim.faults.world import World

_RETRY_S = 0.3
_ROUND_S = 3.0
_ROUNDS = 12


def change_while_serving(world: World, users: Users, act: Callable[[], None]) -> None:
    """`act` makes the traffic and the faults. Afterwards every datacenter runs the new topology."""
    clock, rng = world.clock, world.clock.rng
    act()
    target = edits.edited(rng, world.topology, rng.sample(edits.EDITS, rng.randint(1, 3)))
    _plan(world, users, target)
    within_s = rng.choice((0, 0.02, 1, 4))
    for name in target.level:
        clock.after(rng.uniform(0, within_s), partial(_tell, world, users, name, target))
    act()
    users.follow(target)
    act()
    world.heal()
    for patience in reversed(range(_ROUNDS)):
        _vacate(world, users, target, release=patience < _ROUNDS / 2)
        clock.run_for(_ROUND_S + within_s)
        if world.configured == dict.fromkeys(target.level, target):
            break
    else:
        late = [name for name, topology in world.configured.items() if topology is not target]
        raise BreachError(Breach(Promise.AN_ANSWER, f"{late} refuse a change that strands nobody"))
    _relieve(world, users)
    for datacenter in world.running.values():
        for row in datacenter.aside.rows.values():
            if isinstance(row, UserRow):  # its PoA crashed, and started on a topology that it would have refused
                users.people[row.request.service].doubtful = True


def start_wrong_and_put_back(world: World, users: Users) -> set[Request]:
    """In a still tree, some or all start on a topology that lacks a class or a branch. Returns the users at stake."""
    clock, rng, right = world.clock, world.clock.rng, world.topology
    before = {status.request for datacenter in world.running.values() for status in datacenter.statuses()}
    # One who renews at another PoA, which may be cut off now, can rightly lose its lease.
    if right.settings.lease_s:
        before = {request for request in before if users.people[request.service].wish.poa == request.poa}
    wrong = edits.edited(rng, right, [rng.choice((edits.rename_class, edits.remove_branch))])
    _plan(world, users, wrong)
    restarted = [name for name in right.level if rng.random() < 0.5] if rng.random() < 0.5 else list(right.level)
    for topology in (wrong, right):
        for name in restarted:
            live = topology is right and name in world.running and rng.random() < 0.5
            # Under the wrong levels a service may have risen too high. The change is then refused, and needs a restart.
            if live and not world.running[name].objection(right.local_config(name)):
                _tell(world, users, name, right)
                continue
            if name in world.running:
                users.on_crash(name, world.crash(name, lose_disk=False))
            world.told.pop(name, None)
            if name in topology.level:
                world.told[name] = topology
                world.start(name)
        clock.run_for(rng.choice((0.1, 2, 6)))
    return before


def rename_and_put_back(world: World, users: Users) -> None:
    """In a still tree, every class gains an application and loses it again. Each user keeps its host throughout."""
    clock, bare = world.clock, world.topology
    patient = bare.replace(host_grace="1m")  # as an owner who finishes the change within it
    named = edits.edited(clock.rng, patient, [edits.name_application])
    before, lost_copies = _hosts(world), _lost_copies(world)
    on_notice, on_forgotten = world.on_notice, world.on_forgotten
    world.on_notice, world.on_forgotten = lambda _: None, lambda _: None
    for topology, prefix in ((patient, ""), (named, f"{edits.APPLICATION}/"), (patient, ""), (bare, "")):
        _plan(world, users, topology)
        users.follow(topology)
        # A copy may be stored under its other name for a while, so its loss is looked for below.
        for request in [status.request for datacenter in world.running.values() for status in datacenter.statuses()]:
            world.excused |= {request, request._replace(service=prefix + request.service.rpartition("/")[2])}
        for name in topology.level:
            clock.after(clock.rng.uniform(0, 2), partial(_take, world, name, topology))
        clock.run_for(_ROUND_S * 2)
        if _lost_copies(world) > lost_copies:
            raise BreachError(Breach(Promise.NO_VICTIMS, "a PoA and a host disagreed about a service's name"))
        if lost := {prefix + service for service in before} - _hosts(world).keys():
            raise BreachError(Breach(Promise.NO_VICTIMS, f"{sorted(lost)} have no host under that name"))
    world.on_notice, world.on_forgotten = on_notice, on_forgotten
    clock.counts["renamed"] += len(before)


def _hosts(world: World) -> dict[str, str]:
    statuses = (status for datacenter in world.running.values() for status in datacenter.statuses())
    return {status.request.service: status.host for status in statuses if status.host}


def _lost_copies(world: World) -> int:
    return sum(counts["copy_lost"] for counts in (world.clock.counts, *(dc.counts for dc in world.running.values())))


def _take(world: World, name: str, topology: Topology) -> None:
    world.told[name] = topology
    if world.running[name].needs_reload(topology.local_config(name)):
        world.crash(name, lose_disk=False)
        world.start(name)
    else:
        world.reconfigure(name)


def _plan(world: World, users: Users, target: Topology) -> None:
    world.clock.log("the topology becomes", target.spec.model_dump_json(by_alias=True, exclude_defaults=True))
    world.make_way_for(target)
    users.avoid_entries_outside(target)


def _tell(world: World, users: Users, name: str, target: Topology) -> None:
    world.told[name] = target
    if name not in world.configured:
        world.start(name)
    else:
        _try(world, users, name, target)


def _try(world: World, users: Users, name: str, target: Topology) -> None:
    """As a datacenter that follows its file. One that is down will start on it."""
    clock, datacenter, local = world.clock, world.running.get(name), target.local_config(name)
    if datacenter is None or world.told.get(name) is not target or world.configured[name] is target:
        return
    if objection := datacenter.objection(local):
        clock.counts["change_refused"] += 1
        clock.log(name, "refuses the change:", objection)
        world.step(name, Datacenter.refuse_change)
        clock.after(_RETRY_S, partial(_try, world, users, name, target))
        return
    before = {(status.request, status.host) for status in datacenter.statuses()}
    called = {request.service for request, _ in before if users.calls.about(request.service)}
    if datacenter.needs_reload(local):
        clock.counts["reloaded"] += 1
        users.on_crash(name, world.crash(name, lose_disk=False))
        world.start(name)
    else:
        clock.counts["reconfigured"] += 1
        world.reconfigure(name)
    after = {(status.request, status.host) for status in world.running[name].statuses()}
    for request, host in sorted(before - after):
        # A link that is ended fails a call, and the next one may then move or release its user.
        if host and not (request.service in called and request not in dict(after)):
            raise BreachError(Breach(Promise.NO_VICTIMS, f"{name} took a change that cost {request.service} its host"))


def _vacate(world: World, users: Users, target: Topology, *, release: bool) -> None:
    """As an owner who is told that users are in the way. A removed datacenter stops when it has none, or at last."""
    rng = world.clock.rng
    in_the_way = {person.service: "" for person in users.people.values() if not users.may_have(person.wish)}
    for name, datacenter in list(world.running.items()):
        for status in datacenter.statuses():
            request = status.request
            if release or not _survives(target, request, status.host):
                in_the_way[request.service] = name
        if name not in target.level and (release or not any(poa.user_count for poa in _poas_beneath(world, name))):
            users.on_crash(name, world.retire(name))
    for service, poa in sorted(in_the_way.items()):
        if release and poa in world.running:  # the change may have cut it off from every other datacenter
            users.want(users.people[service], entry=poa)
        elif release or rng.random() < 0.3:
            users.want(users.people[service])
        else:
            users.want(users.people[service], rng.choice(target.poas), rng.choice(list(target.classes)))


def _poas_beneath(world: World, name: str) -> list[Datacenter]:
    return [world.running[poa] for poa in world.running[name].local.poas if poa in world.running]


def _survives(target: Topology, request: Request, host: str) -> bool:
    if request.poa not in target.poas or request.service_class not in target.classes:
        return False
    return not host or in_reach(target, User(request.poa, request.service_class), host)


def _relieve(world: World, users: Users) -> None:
    """What no longer fits must have left, or have been found stuck. Those who are stuck are then given room."""
    world.clock.run_for(2 * _ROUND_S)
    crowded = [datacenter for datacenter in world.running.values() if datacenter.eviction.needed]
    for datacenter in crowded:
        if datacenter.ledger.placed and not datacenter.counts["eviction"]:
            raise BreachError(Breach(Promise.CAPACITY, f"{datacenter.local.name} holds too much, and moves nothing"))
    if crowded:
        give_room(world, users)


def give_room(world: World, users: Users) -> None:
    roomy = edits.edited(world.clock.rng, world.topology, [edits.make_roomy])
    _plan(world, users, roomy)
    users.follow(roomy)
    for name in roomy.level:
        _tell(world, users, name, roomy)
