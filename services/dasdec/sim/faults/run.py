"""One seeded run: traffic under faults, then healing, then everyone leaves."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from dasdec.check.promises import Breach, Promise, check_settled
from dasdec.protocol.gathering import CROWD_SIZE
from dasdec.protocol.output import State
from dasdec.sim.faults.clock import BreachError, Clock
from dasdec.sim.faults.scenario import draw_topology, draw_weather
from dasdec.sim.faults.users import Users
from dasdec.sim.faults.world import World, demand

ACTIONS = 70
_SETTLE_S = 40  # past a stall, a lease, every retry and an overlap, one after another

RARE_PATHS = (
    "answer_without_reservation", "bid_declined", "call_repeated", "claim_queued", "claim_superseded", "claim_unknown",
    "claim_unreachable", "copy_lost", "crash", "crowd_awaited", "drain", "eviction", "eviction_refused", "failed_start",
    "frame_dropped", "frame_from_old_session", "frame_overtook", "frame_repeated", "handover_during_push_up",
    "handover_missed_host", "handover_timed_out", "host_grace_expired", "instance_reused", "late_handover",
    "lease_expired", "lift", "lift_refused", "lost_disk", "move_overtook_handover", "orphan_released",
    "overlap_expired", "partition", "push_down_joined", "push_down_queued", "push_down_refused", "push_down_repeated",
    "push_down_skipped_child", "push_down_started", "request_timed_out", "reservation_cut_off", "reservation_timed_out",
    "room_came_by_itself", "seek_met_its_copy", "shed", "slow_start", "stale_ack", "stale_push_down_reply",
    "stale_refusal", "trade", "trade_timed_out", "waited_for_room",
)  # fmt: skip


@dataclass(frozen=True)
class Outcome:
    seed: int
    failure: str  # empty if every promise held
    paths: Counter[str]


def run_seed(seed: int, write: Callable[[str], None] | None = None) -> Outcome:
    """`write` is given the transcript, a line at a time."""
    clock = Clock(seed, write)
    world = World(clock, draw_topology(clock.rng), draw_weather(clock.rng))
    clock.log(world.topology.spec.model_dump_json(by_alias=True, exclude_defaults=True), world.weather)
    failure = ""
    try:
        _play(world, Users(world, clock.rng.randint(3, 16)))
    except BreachError as error:
        failure = str(error)
    except Exception as error:  # a crash of the protocol is a finding too, and must not hide the other seeds
        failure = f"the code raised {error!r}"
        if write:
            raise
    return Outcome(seed, failure, sum((datacenter.counts for datacenter in world.running.values()), clock.counts))


def _play(world: World, users: Users) -> None:
    clock, rng = world.clock, world.clock.rng
    for name in world.topology.level:
        world.start(name)
    clock.run_for(rng.choice((0, 1, 1, 1)))
    for _ in range(ACTIONS):
        chance = rng.random()
        if chance < 0.07 and world.weather.mishaps:
            _strike(world, users, rng.choice(world.weather.mishaps))
        elif chance > 0.999:
            users.arrive_together(2 * CROWD_SIZE)
        else:
            users.act()
        if rng.random() < 0.7:
            clock.run_for(rng.expovariate(1 / world.weather.pause_s))
    clock.run_for(rng.choice((0, 4)))
    world.heal()
    clock.run_for(_SETTLE_S)
    demand(_check_settled(world, users))
    users.all_leave()
    clock.run_for(_SETTLE_S)
    demand(_check_settled(world, users))
    demand(_check_empty(world))


def _strike(world: World, users: Users, mishap: str) -> None:
    clock, rng = world.clock, world.clock.rng
    name = rng.choice(list(world.topology.level))
    duration_s = rng.choice((0.01, 0.3, 5)) * rng.random()
    if name not in world.running or (mishap == "partition" and name not in world.links):
        return
    clock.counts[mishap.replace(" ", "_")] += 1
    if mishap == "drain":
        draining = not world.running[name].draining
        clock.log(name, "drains" if draining else "stops draining")
        world.step(name, lambda datacenter, now: datacenter.drain(now, draining))
    elif mishap == "partition":
        link = world.links[name]
        clock.log(name, "is cut off from its parent")
        link.cut = True
        link.break_session()

        def mend() -> None:
            link.cut = False
            link.dial_soon()

        clock.after(duration_s, mend)
    else:
        users.make_up_for(world.crash(name, lose_disk=mishap == "lost disk"))
        clock.after(duration_s, partial(world.start, name))


def _check_settled(world: World, users: Users) -> Iterator[Breach]:
    yield from check_settled(world.topology, (dc.holdings() for dc in world.running.values()), users.present())
    serving = set()
    for name, datacenter in world.running.items():
        if not datacenter.idle:
            yield Breach(Promise.AN_ANSWER, f"{name} is still busy")
        for status in datacenter.statuses():
            if status.host and world.topology.classes[status.request.service_class].workload:
                serving.add(status.endpoint)
                if status.state is not State.READY or not status.endpoint.startswith(f"{status.host}/"):
                    yield Breach(Promise.AN_ANSWER, f"{status.request.service} has no ready instance on {status.host}")
    instances = {f"{name}/{run}" for name, runs in world.instances.items() for run in runs}
    if instances != serving:
        yield Breach(Promise.ONE_INSTANCE, f"{sorted(instances)} run, but {sorted(serving)} should")


def _check_empty(world: World) -> Iterator[Breach]:
    for name, datacenter in world.running.items():
        if world.disks[name] or datacenter.prices.hint_count:
            yield Breach(Promise.NO_LEAKS, f"{name} still remembers users who have left")
    if not world.clock.silent:
        yield Breach(Promise.NO_LEAKS, "the empty tree has not fallen silent")
