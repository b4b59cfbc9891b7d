"""Clean faults in a still tree. Meanwhile each side must serve its own, and afterwards the later call wins."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial

from dasdec.check.promises import Breach, Promise
from dasdec.protocol.admission import MAX_TIMEOUTS
from dasdec.protocol.messages import Ask, Outcome, Verb
from dasdec.sim.faults.clock import BreachError
from dasdec.sim.faults.links import MAX_NOTICE_S, REDIAL_S
from dasdec.sim.faults.people import Person
from dasdec.sim.faults.users import Users
from dasdec.sim.faults.world import World

_PEOPLE = 3
_APART_S = 1.5
_QUICK_LINK_S = 0.001


def split_and_serve(world: World, users: Users) -> None:
    """Cuts the tree in up to three places, at a link or by stopping a datacenter, and then heals it."""
    clock, rng, topology = world.clock, world.clock.rng, world.topology
    for name in rng.sample(list(topology.level), min(rng.choice((1, 2, 3)), len(topology.level))):
        if name in world.links and rng.random() < 0.6:
            world.cut(name)
        else:
            users.on_crash(name, world.crash(name, lose_disk=False))
    clock.run_for(MAX_NOTICE_S + 0.5)
    sides = [side for side in world.sides() if not set(side).isdisjoint(topology.poas)]
    clock.counts["three_way_cut"] += len(sides) > 2
    for person in _travellers(users) if sides else ():
        for _ in range(rng.randint(1, 4)):
            _serve(world, users, person, rng.choice(sides))
            clock.run_for(_APART_S)
    world.heal()
    if world.weather.link_delay_s <= _QUICK_LINK_S and world.weather.messages_a_second == math.inf:
        # No timer has fired by then, so whatever a timer would mend is still to be seen.
        clock.run_for(REDIAL_S + topology.settings.handover_timeout_s / 2)
        found = Counter(status.request.service for each in world.running.values() for status in each.statuses())
        if twice := sorted(service for service, count in found.items() if count > 1):
            raise BreachError(Breach(Promise.ONE_USER, f"{twice} are still two users, though the links are back"))


def cross_a_long_queue(world: World, users: Users) -> None:
    """People move to and fro while their claims queue at one datacenter, for longer than any PoA waits."""
    clock, rng, topology = world.clock, world.clock.rng, world.topology
    if topology.settings.lease_s:
        return  # renewals would queue too, for as long as a lease
    world.hold_up(rng.choice([name for name in topology.level if topology.children[name]]), rng.uniform(3, 5))
    homes = {person.service: person.wish.poa for person in _travellers(users)}
    for away in (True, False):
        for person in _travellers(users):
            poa = rng.choice(topology.poas) if away or rng.random() < 0.3 else homes[person.service]
            users.want(person, poa, person.wish.service_class, entry=poa)
        clock.run_for(_APART_S)


def _travellers(users: Users) -> list[Person]:
    return [person for person in users.people.values() if person.wish.poa and not person.entry][:_PEOPLE]


def _serve(world: World, users: Users, person: Person, side: list[str]) -> None:
    """The person comes to that side, from wherever it was, and is then known at any datacenter there."""
    rng, settings = world.clock.rng, world.topology.settings
    bound_s = MAX_TIMEOUTS * (settings.handover_timeout_s + settings.request_timeout_s) + 1
    poa = rng.choice([name for name in side if name in world.topology.poas])
    world.clock.counts["served_during_fault"] += 1
    users.want(person, poa, person.wish.service_class, entry=rng.choice(side))
    _await(world, lambda: person.granted, bound_s, f"{person.service} could not move to {poa}")
    get = partial(users.calls.await_answer, rng.choice(side), Ask(0, Verb.GET, person.service), bound_s)
    if (answer := get()).outcome is Outcome.EXHAUSTED and world.weather.tight_limits:
        world.clock.run_for(_APART_S)  # for a burst of renewals to pass
        answer = get()
    if not (answer.outcome is Outcome.FOUND and answer.status and answer.status.request.poa == poa):
        raise BreachError(Breach(Promise.NO_CENTRE, f"{person.service} is not found at {poa} from its own side"))


def _await(world: World, condition: Callable[[], bool], bound_s: float, complaint: str) -> None:
    deadline = world.clock.now + bound_s
    while not condition():
        if world.clock.now > deadline:
            raise BreachError(Breach(Promise.NO_CENTRE, complaint))
        world.clock.run_for(0.02)
