"""A crowd waits for room in a whole tree, while others leave and a datacenter restarts. Nobody may be passed over."""

from collections import Counter
from collections.abc import Iterator

from dasdec.check.promises import Breach, Promise
from dasdec.protocol import Datacenter
from dasdec.protocol.attachment.states import Waiting
from dasdec.protocol.messages import Request
from dasdec.protocol.output import Migrated, Notice
from dasdec.protocol.placing.holdback import LEAST_SPELL_S
from dasdec.sim.faults.clock import demand
from dasdec.sim.faults.users import Users
from dasdec.sim.faults.world import World

_WAITERS = 10
_WAIT_S = 35  # longer than all of this takes
_APART_S = 0.3  # ages are measured to within the time that a message takes
_REST_S = 2.5
_MAX_MOVES = 60  # of one service in all this; searches that undo each other would make hundreds


def queue_up(world: World, users: Users) -> None:
    moves: Counter[str] = Counter()

    def check_moves(notice: Notice) -> Iterator[Breach]:
        if isinstance(notice, Migrated):
            service = notice.copy.request.service
            moves[service] += 1
            if moves[service] > _MAX_MOVES:
                yield Breach(Promise.AN_ANSWER, f"searches for waiters move {service} again and again")

    with world.checking(check_moves):
        _wait_and_leave(world, users)


def _wait_and_leave(world: World, users: Users) -> None:
    clock, rng, topology = world.clock, world.clock.rng, world.topology
    poas = rng.choices(topology.poas, k=2)
    for _ in range(_WAITERS):
        poa = rng.choice(poas)
        users.want(users.add_person(), poa, rng.choice(list(topology.classes)), entry=poa, wait_s=_WAIT_S)
        clock.run_for(_APART_S)
    if rng.random() < 0.5:
        name = rng.choice([name for name in topology.level if name not in topology.poas])
        users.on_crash(name, world.crash(name, lose_disk=False))
        world.start(name)
    clock.run_for(LEAST_SPELL_S + 2 * _REST_S)
    for _ in range(4):
        before = _waiting(world)
        demand(_check_queues(world, before))
        demand(_check_none_could_be_served(world, before))
        if not before:
            return
        placed = [status.request for dc in world.running.values() for status in dc.statuses() if status.host]
        users.want(users.people[rng.choice([*placed, rng.choice(before)]).service])
        clock.run_for(_REST_S)
        demand(_check_order(world, before))


def _waiting(world: World) -> list[Request]:
    """Those of one PoA are oldest first. A call that a limit has refused counts from when it was made again."""
    users = (user for datacenter in world.running.values() for user in datacenter.records.attached.values())
    waiting = [user for user in users if type(user.placement) is Waiting]
    return [user.request for user in sorted(waiting, key=lambda user: user.called_at)]


def _path(world: World, request: Request) -> list[Datacenter]:
    local = world.running[request.poa].local
    height = len(local.classes[request.service_class].cpu)
    return [world.running[name] for name in (local.name, *local.ancestors) if world.topology.level[name] < height]


def _check_queues(world: World, waiting: list[Request]) -> Iterator[Breach]:
    for name, datacenter in world.running.items():
        if datacenter.waiters.by_request.keys() != {r for r in waiting if datacenter in _path(world, r)}:
            yield Breach(Promise.NO_LEAKS, f"the queue at {name} is not that of the waiters beneath it")


def _check_none_could_be_served(world: World, waiting: list[Request]) -> Iterator[Breach]:
    """With room on its path, or by one move of a service like it. Room held for another class is not counted."""
    for request in waiting:
        name = request.service_class
        for host in _path(world, request):
            if host.ledger.held_for not in ("", name):
                continue
            if host.ledger.has_room(name, even_if_held=True):
                yield Breach(Promise.AN_ANSWER, f"{request.service} waits, though {host.local.name} has room")
            for other in host.ledger.placed_by_class[name] if host.ledger.could_host(name) else ():
                for lower in _path(world, other):
                    if lower.local.level < host.local.level and lower.ledger.has_room(name):
                        detail = f"{request.service} waits, though {other.service} could move to {lower.local.name}"
                        yield Breach(Promise.AN_ANSWER, detail)


def _check_order(world: World, before: list[Request]) -> Iterator[Breach]:
    still = _waiting(world)
    for place, request in enumerate(before):
        status = world.running[request.poa].status(request.service)
        for older in before[:place] if status and status.host else ():
            if older in still and (older.poa, older.service_class) == (request.poa, request.service_class):
                yield Breach(Promise.AN_ANSWER, f"{request.service} was served before {older.service}")
