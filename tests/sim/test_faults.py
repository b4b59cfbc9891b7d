import json
import math
import os
import subprocess
import sys
import warnings
from collections import Counter

import pytest
from tests.protocol.tree import topology_of

from dasdec.protocol import Datacenter
from dasdec.protocol.attachment import departures
from dasdec.protocol.attachment.arrivals import Arrivals
from dasdec.protocol.attachment.health import HostHealth
from dasdec.protocol.attachment.leases import Leases
from dasdec.protocol.attachment.lifecycle import Lifecycle
from dasdec.protocol.attachment.precedence import Ruling, rule
from dasdec.protocol.attachment.seeking import HostFinder
from dasdec.protocol.attachment.states import Attachment
from dasdec.protocol.attachment.switchover import Switchover
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.custody.holder import Holder
from dasdec.protocol.custody.registry import Registry
from dasdec.protocol.custody.replicas import Replica, Replicas
from dasdec.protocol.custody.roll import Roll
from dasdec.protocol.custody.taker import Taker
from dasdec.protocol.directory.clocks import Clocks
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.messages import Ask, Data, Origin, State, Verb
from dasdec.protocol.output import Timer
from dasdec.protocol.placing.eviction import Eviction
from dasdec.protocol.placing.fullness import Fullness
from dasdec.protocol.placing.push_up import PushUps
from dasdec.protocol.placing.waiting import WaitQueue
from dasdec.protocol.recovery.reconcile import Reconciler
from dasdec.protocol.recovery.reconfigure import Reconfigurer
from dasdec.protocol.requests.forwarding import Forwarding
from dasdec.protocol.running import workloads
from dasdec.protocol.running.in_flight import InFlightRequests
from dasdec.protocol.session import Sequencer
from dasdec.protocol.state.aside import Aside
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.state.waiters import Waiters
from dasdec.sim.faults import RARE_PATHS, run_seed
from dasdec.sim.faults.clock import Clock
from dasdec.sim.faults.instances import Instances
from dasdec.sim.faults.scenario import Weather
from dasdec.sim.faults.world import World


def faults(*flags, **environment):
    command = [sys.executable, "-m", "dasdec", "faults", *flags]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment).stdout


def test_a_few_hundred_seeds_keep_every_promise_and_reach_every_rare_path():
    report = json.loads(faults("--seeds", "300", "--json"))
    assert (report["seeds"], report["failed"]) == (300, [])
    assert [path for path in RARE_PATHS if not report["paths"][path]] == []


def test_a_seed_replays_exactly_whatever_the_hash_seed():
    first, second = (faults("--first", "3", "--transcript", PYTHONHASHSEED=seed) for seed in "12")
    assert first == second
    assert first.count("->") > 100


def test_a_poa_that_starts_on_a_topology_without_a_users_host_keeps_that_host_while_it_can_be_reached():
    """The world raises if the user is at any moment without a copy."""
    before = topology_of("root:0 left<root:1 right<root:0 mid<left:0 a<mid:1", {"any": [1, 1, 1]})
    after = topology_of("root:0 left<root:1 right<root:0 mid<right:0 a<mid:1", {"any": [1, 1, 1]})
    world = World(Clock(1, None), before, Weather(0.001, 0, 0, 0, 0, (), 0, math.inf, False, 0))
    world.heal()
    world.clock.run_for(1)
    world.step("a", lambda poa, now: poa.call(now, Ask(1, Verb.PLACE, "car", "a", "any")))
    world.clock.run_for(1)
    assert world.running["a"].status("car").host == "left"
    world.make_way_for(after)
    world.told["a"] = after
    world.crash("a", lose_disk=False)
    world.start("a")
    assert world.running["a"].status("car").state is State.PENDING
    world.clock.run_for(60)
    assert world.running["a"].status("car").host == "left"
    world.told.update(dict.fromkeys(after.level, after))
    for name in ("root", "left", "right", "mid"):
        world.crash(name, lose_disk=False)
        world.start(name)
    world.clock.run_for(60)
    assert world.running["a"].status("car").host == "a"


def test_an_idle_datacenter_does_nothing_until_an_event_or_a_long_deadline(monkeypatch):
    seen, fire = Counter(), Datacenter.fire

    def watch(datacenter, now, timer):
        was_idle = datacenter.idle
        fire(datacenter, now, timer)
        if timer is not Timer.DEADLINE:
            output = datacenter.context.output
            seen[was_idle, bool(output.messages or output.writes or output.notices or not datacenter.idle)] += 1

    monkeypatch.setattr(Datacenter, "fire", watch)
    assert [seed for seed in range(100) if run_seed(seed).failure] == []
    assert seen[True, True] == 0
    assert min(seen[True, False], seen[False, True]) > 100


def give_way_on_a_tie(ledger, request, generation):
    if ledger.holds(request):
        ledger.free(request)


def never(ruling, instead):
    return lambda *arguments: instead if (true := rule(*arguments)) is ruling else true


def forget_a_release(lifecycle, user, version):
    lifecycle.strike_off(user, "")


def end_a_lease_unasked(leases, service, on_run_out=Leases._on_run_out):
    leases._origins[service] = Origin.HERE
    on_run_out(leases, service)


def ignore_reservations(ledger, service_class, **_):
    reserved = sum(ledger.cpu[request.service_class] for request in ledger.reserved)
    return ledger.available_cpu + reserved >= ledger.cpu[service_class]


def newest_first(waiters, request, generation, since, add=Waiters.add):
    add(waiters, request, generation, since - 2 * waiters._arrivals)


def without_incarnations(records, request):
    return request._replace(incarnation=0)


def as_if_it_had_not_queued(clocks, claim, translate=Clocks.translate):
    """The call seems as much later as its claim has taken."""
    translated, context = translate(clocks, claim), clocks._context
    return translated._replace(offset_s=context.now - claim.called_at)


def without_listing_again(updates, service, child):
    last = updates._directory.remove(service, child)
    if len(updates._directory.ways(service)) < 2:
        updates._forks.cancel(service)
        updates._challenges.pop(service, None)
    return last


def rejected_for_good(finder, user, rejected, reject=HostFinder._reject):
    reject(finder, user, rejected._replace(cut_off=False))


def without_proof(instances, endpoint):
    listener = instances.running.get(endpoint.address)
    return listener and listener.row


def halt_at_the_overlap(host, run_id, tell_of=workloads.Workloads._tell_of):
    overdue = host._context.now - host.runs[run_id].freed_at >= host._context.settings.overlap_s
    (workloads.Workloads._halt if overdue else tell_of)(host, run_id)


BUGS = {
    "a gateway trusts an address": (Instances, "reach", without_proof, "only its own"),
    "the overlap's end stops the old instance": (workloads.Workloads, "_tell_of", halt_at_the_overlap, "health"),
    "an instance that nobody needs is not told so": (workloads.Workloads, "dismiss", lambda *_: None, "one instance"),
    "attachments have no incarnations": (Records, "_incarnate", without_incarnations, ""),
    "a claim's time omits its queueing": (Clocks, "translate", as_if_it_had_not_queued, "one user"),
    "a fork above one that ends waits for its timer": (DirectoryUpdates, "remove", without_listing_again, "one user"),
    "a cut's rejections are final": (HostFinder, "_reject", rejected_for_good, "no leaks"),
    "room is counted without reservations": (Ledger, "has_room", ignore_reservations, "capacity"),
    "a copy gives way to any other": (Ledger, "give_way", give_way_on_a_tie, "no victims"),
    "a link that returns is not reconciled": (Reconciler, "on_sync", lambda *_: None, ""),
    "a request that times out is forgotten": (HostFinder, "on_timeout", lambda *_: None, "an answer"),
    "a reservation is never confirmed": (PushUps, "_confirm", lambda *_: None, ""),
    "frames are delivered as they come": (Sequencer, "accept", lambda _, __, frame: [frame], ""),
    "a fork is never challenged": (Arrivals, "on_challenge", lambda *_: None, "one user"),
    "a lower version takes the user": (departures, "rule", never(Ruling.REFUSE, Ruling.YIELD), "one user"),
    "the clocks decide which call was later": (departures, "rule", never(Ruling.INVITE, Ruling.REFUSE), "one user"),
    "a claim from before a cut beats a later call": (
        departures,
        "rule",
        never(Ruling.OUTBID, Ruling.YIELD),
        "one user",
    ),
    "a release is not remembered": (Lifecycle, "release", forget_a_release, "one user"),
    "a lease ends though its renewals were cut off": (Leases, "_on_run_out", end_a_lease_unasked, "one user"),
    "a service stays where it keeps failing": (Eviction, "move_away", lambda *_: None, "health"),
    "a service that fails everywhere is moved for ever": (HostHealth, "_is_hopeless", lambda *_: False, "health"),
    "a child's ids outlive its link": (DirectoryUpdates, "on_link_down", lambda *_: None, ""),
    "a call that meets a broken link is not failed": (Forwarding, "on_link_down", lambda *_: None, ""),
    "the newest waiter is served first": (Waiters, "add", newest_first, "an answer"),
    "waiters are not listed when a link returns": (WaitQueue, "on_link_up", lambda *_: None, "no leaks"),
    "a full subtree never reports a change": (Fullness, "_report", lambda *_: None, "an answer"),
    "a change that strands users is taken": (Reconfigurer, "objection", lambda *_: "", "no victims"),
    "what the topology cannot explain is deleted": (Aside, "forget_replaced", Aside.discard, "no victims"),
}
CATCHING_SEEDS = {
    "a gateway trusts an address": 14,
    "the overlap's end stops the old instance": 8,
    "an instance that nobody needs is not told so": 3,
    "attachments have no incarnations": 992,
    "a claim's time omits its queueing": 1,
    "a fork above one that ends waits for its timer": 428,
    "a cut's rejections are final": 1,
    "room is counted without reservations": 0,
    "a copy gives way to any other": 0,
    "a link that returns is not reconciled": 0,
    "a request that times out is forgotten": 0,
    "a reservation is never confirmed": 0,
    "frames are delivered as they come": 0,
    "a fork is never challenged": 0,
    "a lower version takes the user": 0,
    "the clocks decide which call was later": 5,
    "a claim from before a cut beats a later call": 1,
    "a release is not remembered": 0,
    "a lease ends though its renewals were cut off": 12,
    "a service stays where it keeps failing": 4,
    "a service that fails everywhere is moved for ever": 65,
    "a child's ids outlive its link": 1,
    "a call that meets a broken link is not failed": 1,
    "the newest waiter is served first": 4,
    "waiters are not listed when a link returns": 6,
    "a full subtree never reports a change": 23,
    "a change that strands users is taken": 49,
    "what the topology cannot explain is deleted": 8,
}


def assert_caught(bug, promise, noted, *, state=False):
    """A change to the protocol changes what a seed draws. The test then finds another, and asks for it to be noted."""

    def catches(seed):
        failure = run_seed(seed, state=state).failure
        return failure and failure.startswith(promise) and "raised" not in failure

    seed = next(filter(catches, (noted, *range(300))), None)
    assert seed is not None
    if seed != noted:
        warnings.warn(f"set the catching seed of {bug!r} to {seed}", stacklevel=1)


@pytest.mark.parametrize("bug", BUGS)
def test_a_bug_in_the_protocol_is_caught(monkeypatch, bug):
    owner, method, replacement, promise = BUGS[bug]
    monkeypatch.setattr(owner, method, replacement)
    assert_caught(bug, promise, CATCHING_SEEDS[bug])


def open_in_the_same_epoch(replicas, replica, run, open_=Replicas.open):
    epoch = replica.row.epoch
    open_(replicas, replica, run)
    replicas._store(replica, replica.row._replace(epoch=epoch))


def skip_the_last_copy(taker, lineage, problem, unfit, on_fetched=Taker.on_fetched):
    replica = taker._replicas.by_lineage.get(lineage)
    if replica and replica.fetching and not problem:
        taker._replicas.set_whole(replica, replica.fetching)
    on_fetched(taker, lineage, problem, unfit)


def at_rest_before_it_has_stopped(holder, replica, close=Holder.close):
    close(holder, replica)
    holder.on_stopped(replica.row.run)


def restore_in_silence(registry, folder, base, begin=Registry._begin):
    row = begin(registry, folder, base)
    return registry._store(row._replace(data=Data.CURRENT)) if base else row


def restore_at_once(registry, end, on_dead_end=Registry.on_dead_end):
    on_dead_end(registry, end._replace(silent_s=math.inf))


def trust_a_copy_here(taker, wish, *lead, ask=Taker._ask):
    copies = [(replica.row.epoch, replica.row.holder) for replica in taker._replicas.of(wish.folder.key)]
    ask(taker, wish, *([max((*copies, *lead))] if copies else lead))


def always_current(user, status=Attachment.status):
    return status(user)._replace(data=Data.CURRENT) if status(user).data else status(user)


FOLDER_BUGS = {
    "a status always says current": (Attachment, "status", always_current, "state follows", 0),
    "an opening does not raise the epoch": (Replicas, "open", open_in_the_same_epoch, "state follows", 0),
    "a first copy is taken for whole": (Taker, "on_fetched", skip_the_last_copy, "state follows", 0),
    "a folder is at rest before its program stops": (
        Holder,
        "close",
        at_rest_before_it_has_stopped,
        "state follows",
        0,
    ),
    "a restored folder is called current": (Registry, "_begin", restore_in_silence, "state follows", 0),
    "a holder has no grace": (Registry, "on_dead_end", restore_at_once, "state follows", 18),
    "a copy is taken for archived": (Replica, "is_unsaved", property(lambda _: False), "state follows", 0),
    "a host trusts its own copy unasked": (Taker, "_ask", trust_a_copy_here, "state follows", 13),
    "a new root does not call the roll": (Roll, "call", lambda *_: None, "state follows", 60),
    "the old instance never takes the folder back": (Switchover, "_resume", lambda *_: None, "health", 64),
    "requests under way are not waited for": (InFlightRequests, "begin", lambda *_: None, "health", 0),
}


@pytest.mark.parametrize("bug", FOLDER_BUGS)
def test_a_bug_in_the_custody_of_folders_is_caught(monkeypatch, bug):
    owner, method, replacement, promise, noted = FOLDER_BUGS[bug]
    monkeypatch.setattr(owner, method, replacement)
    assert_caught(bug, promise, noted, state=True)


@pytest.mark.parametrize("seed", [22007334, 23000114], ids=["a trade is undone", "it returns to the host that hung"])
def test_a_user_is_not_paused_again_and_again_for_a_host_that_hangs(seed):
    assert run_seed(seed, state=True).failure == ""
