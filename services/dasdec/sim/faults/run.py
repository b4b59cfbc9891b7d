"""One seeded run: traffic under faults, healing, one clean fault, broken hosts, and then a changing topology."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from random import Random

from dasdec.check.promises import Breach, Promise, User, check_settled
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Obstacle, State
from dasdec.protocol.output import RegistryRow
from dasdec.protocol.placing.gathering import CROWD_SIZE
from dasdec.sim.faults.broken_hosts import break_hosts_and_serve
from dasdec.sim.faults.carrying import (
    administer,
    carry_folders,
    check_folders,
    check_kept,
    cross_and_come_back,
    let_folders_expire,
)
from dasdec.sim.faults.changes import change_while_serving, give_room, rename_and_put_back, start_wrong_and_put_back
from dasdec.sim.faults.clock import BreachError, Clock, demand
from dasdec.sim.faults.instances import FAULTS
from dasdec.sim.faults.queueing import queue_up
from dasdec.sim.faults.scenario import KEEP_S, Weather, draw_state, draw_topology, draw_weather
from dasdec.sim.faults.sides import cross_a_long_queue, split_and_serve
from dasdec.sim.faults.users import Users
from dasdec.sim.faults.world import World

ACTIONS = 70
_CHANGE_CHANCE = 0.3
_ACTIONS_BETWEEN_CHANGES = 15
_SETTLE_S = 40  # past a stall, a lease, every retry and an overlap, one after another

RARE_PATHS = (
    "answer_without_reservation", "backlog", "bid_declined", "broken_host", "call_deferred", "call_dropped",
    "call_missed", "call_queued", "call_repeated", "call_too_late", "call_undone", "claim_held", "claim_missed",
    "claim_outbid", "claim_queued", "claim_superseded", "claim_unknown", "claim_unreachable", "claim_untimed",
    "class_looked_up", "clocks_measured_again", "copy_lost", "crash", "crowd_awaited", "drain", "eviction",
    "eviction_refused", "failed_everywhere", "failed_start", "fork_challenged", "frame_dropped",
    "frame_from_old_session", "frame_overtook", "frame_repeated", "handover_during_push_up", "handover_missed_host",
    "handover_timed_out", "host_avoided", "host_condemned", "host_grace_expired", "instance_reused", "intake_closed",
    "invalidated_child", "invalidated_parent", "late_handover", "lease_expired", "lease_spared", "lift", "lift_kept",
    "lift_refused", "long_queue", "lost_disk", "move_shed", "move_undone", "orphan_released", "overlap_outlasted",
    "partition", "place_shed", "placed_as_last_resort", "push_down_joined", "push_down_queued", "push_down_refused",
    "push_down_repeated", "push_down_skipped_child", "push_down_started", "refusal_doubted", "rejection_retried",
    "release_came_first", "release_evicted", "release_forgotten", "request_timed_out", "reservation_cut_off",
    "reservation_timed_out", "room_came_by_itself", "room_held", "room_let_go", "search_climbed_again",
    "seek_met_its_copy", "served_during_fault", "shed", "slow_start", "stale_ack", "stale_push_down_reply",
    "stale_refusal", "three_way_cut", "trade", "trade_timed_out", "undo_found_no_room", "version_raised",
    "waited_for_room", "waiter_served", "waiters_woken",
    # Of instances that have lost their copy
    "address_reused", "lingering_dismissed", "old_host_silent",
    # Of folders
    "checkpoint_failed", "copy_evicted", "copy_failed", "files_lost", "folder_awaited", "folder_expired",
    "folder_kept_aside", "folder_recovered", "folder_slept", "folder_taken", "holder_deposed", "move_stalled",
    "take_refused", "upload_refused", "want_passed_on", "woke_on_its_copy", "write",
    # While the topology changes
    "change_refused", "copy_came_back", "message_refused", "reloaded", "reconfigured", "renamed", "set_aside",
)  # fmt: skip


@dataclass(frozen=True)
class SeedResult:
    seed: int
    failure: str  # empty if every promise held
    paths: Counter[str]


def run_seed(seed: int, write: Callable[[str], None] | None = None, *, state: bool = False) -> SeedResult:
    """`write` is given the transcript, a line at a time. With `state`, it has stateful classes whatever it draws."""
    clock = Clock(seed, write)
    weather = draw_state(Random(f"state {seed}"), draw_weather(clock.rng), always=state)
    world = World(clock, draw_topology(clock.rng, weather), weather)
    clock.log(world.topology.spec.model_dump_json(by_alias=True, exclude_defaults=True), world.weather)
    failure = ""
    try:
        users = Users(world, clock.rng.randint(3, 16))
        _play(world, users)
        clock.rng.seed(f"changes {seed}")  # so that the rest of a seed does not depend on how much these draw
        if clock.rng.random() < _CHANGE_CHANCE:
            _play_changes(world, users, weather)
    except BreachError as error:
        failure = str(error)
    except Exception as error:  # a crash of the protocol is a finding too, and must not hide the other seeds
        failure = f"the code raised {error!r}"
        if write:
            raise
    return SeedResult(seed, failure, sum((datacenter.counts for datacenter in world.running.values()), clock.counts))


def _play(world: World, users: Users) -> None:
    clock, rng = world.clock, world.clock.rng
    for name in world.topology.level:
        world.start(name)
    world.calm = linked_first = rng.random() < 0.75
    clock.run_for(linked_first)
    has_workloads = any(entry.workload for entry in world.topology.classes.values())
    if has_workloads and rng.random() < 0.5:
        world.instances.break_hosts(list(world.topology.level), FAULTS)
    if world.weather.state:
        world.folders.failure_chance = rng.choice((0, 0, 0.1))
    _act(world, users, ACTIONS)
    clock.run_for(rng.choice((0, 4)))
    users.start_afresh(_settle(world, users))
    clock.run_for(8)
    (cross_a_long_queue if rng.random() < 0.25 else split_and_serve)(world, users)
    _settle(world, users)
    if world.weather.state:
        lineages = carry_folders(world, users)
        _settle(world, users)
        demand(check_kept(world, lineages))
        if rng.random() < 0.3:
            cross_and_come_back(world, users)
            _settle(world, users)
    if has_workloads:
        break_hosts_and_serve(world, users)
        _settle(world, users)
    if rng.random() < 0.4:
        queue_up(world, users)
    _leave(world, users)


def _play_changes(world: World, users: Users, weather: Weather) -> None:
    world.weather = weather
    change_while_serving(world, users, partial(_act, world, users, _ACTIONS_BETWEEN_CHANGES))
    _settle(world, users)
    _discard(world)
    if not world.topology.settings.lease_s and world.clock.rng.random() < 0.3:  # people would renew the old ids
        rename_and_put_back(world, users)
        _settle(world, users)
    if world.clock.rng.random() < 0.4:
        at_stake = {request.service: request.poa for request in start_wrong_and_put_back(world, users)}
        give_room(world, users)  # others may have taken the room of those who were away
        missing = at_stake.items() - _settle(world, users).items()
        if missing := {(service, poa) for service, poa in missing if not users.people[service].renewal_refused}:
            raise BreachError(Breach(Promise.NO_VICTIMS, f"{sorted(missing)} did not come back with their topology"))
        _discard(world)  # a copy made meanwhile may be out of reach in the right one
    _leave(world, users)


def _discard(world: World) -> None:
    for datacenter in world.running.values():
        world.excused.update(row.request for row in datacenter.aside.rows.values())
    for name in world.running:
        world.step(name, Datacenter.discard)


def _act(world: World, users: Users, actions: int) -> None:
    clock, rng = world.clock, world.clock.rng
    for _ in range(actions):
        chance = rng.random()
        if chance < 0.07 and world.weather.mishaps:
            _strike(world, users, rng.choice(world.weather.mishaps))
        elif chance < 0.09 and world.weather.state:
            administer(world)
        elif chance > 0.999:
            users.arrive_together(2 * CROWD_SIZE)
        else:
            users.act()
        if rng.random() < 0.7:
            clock.run_for(rng.expovariate(1 / world.weather.pause_s))


def _leave(world: World, users: Users) -> None:
    for person in users.people.values():
        users.want(person)
    _settle(world, users)
    if world.weather.state:
        let_folders_expire(world, KEEP_S)
    demand(_check_empty(world))


def _settle(world: World, users: Users) -> dict[str, str]:
    """Heals all faults, waits, and checks. Returns the PoA of each attached user."""
    world.heal()
    world.instances.flawless = True
    world.clock.run_for(_SETTLE_S)
    if any(datacenter.counts["host_avoided"] for datacenter in world.running.values()):
        world.clock.run_for(_SETTLE_S)  # trades follow the end of an avoidance
    if any(s.state is State.STARTING and s.endpoint and s.data for dc in world.running.values() for s in dc.statuses()):
        world.clock.run_for(_SETTLE_S)  # a user rests on its old instance after a long pause that came to nothing
    if not all(datacenter.trader.idle for datacenter in world.running.values()):
        world.clock.run_for(1)  # each trade waits seconds for its vacancy, so a chain of them can last until now
    world.stalled = world.changing = world.instances.flawless = False
    found = [status.request for datacenter in world.running.values() for status in datacenter.statuses()]
    found_at = {request.service: request.poa for request in found}
    demand(_check_settled(world, {request.service: User(request.poa, request.service_class) for request in found}))
    demand(check_folders(world))
    demand(users.check(found_at))
    return found_at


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
    elif mishap == "long queue":
        world.hold_up(name, duration_s)
    elif mishap == "partition":
        link = world.links[name]
        world.cut(name)

        def mend() -> None:
            link.cut = False
            link.dial_soon()

        clock.after(duration_s, mend)
    else:
        users.on_crash(name, world.crash(name, lose_disk=mishap == "lost disk"))
        clock.after(duration_s, partial(world.start, name))


def _check_settled(world: World, users: dict[str, User]) -> Iterator[Breach]:
    yield from check_settled(world.topology, (dc.holdings() for dc in world.running.values()), users)
    serving = set()
    for name, datacenter in world.running.items():
        if not datacenter.idle:
            yield Breach(Promise.AN_ANSWER, f"{name} is still busy")
        if datacenter.counts["call_timed_out"]:
            yield Breach(Promise.AN_ANSWER, f"a call at {name} heard nothing until its deadline")
        if datacenter.waiters.by_request or datacenter.ledger.held_for:
            yield Breach(Promise.NO_LEAKS, f"{name} keeps a place for a waiter whose time is up")
        for status in datacenter.statuses():
            if any(why.obstacle is Obstacle.UNREACHABLE for why in status.why):
                yield Breach(Promise.NO_LEAKS, f"{status.request.service} stays rejected by a cut that has healed")
            if status.state is State.REJECTED and status.endpoint:  # its old instance has the only copy of its state
                serving.add(status.endpoint)
            if status.host and world.topology.classes[status.request.service_class].workload:
                serving.add(status.endpoint)
                if status.state is not State.READY or not status.endpoint.startswith(f"{status.host}/"):
                    yield Breach(Promise.AN_ANSWER, f"{status.request.service} has no ready instance on {status.host}")
    instances = set(world.instances.running)
    if instances != serving:
        yield Breach(Promise.ONE_INSTANCE, f"{sorted(instances)} run, but {sorted(serving)} should")


def _check_empty(world: World) -> Iterator[Breach]:
    for name, datacenter in world.running.items():
        rows = [row for row in world.disks[name].values() if not isinstance(row, RegistryRow)]
        if rows or len(datacenter.hints) or len(datacenter.directory) or len(datacenter.pending):
            yield Breach(Promise.NO_LEAKS, f"{name} still remembers users who have left")
    if not world.clock.silent:
        yield Breach(Promise.NO_LEAKS, "the empty tree has not fallen silent")
