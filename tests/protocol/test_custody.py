"""Promise 14 in virtual time, with the default timers. The world raises if a write is lost or a restore is not told."""

import math
from itertools import count

import pytest

from dasdec.model.topology import Topology
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Ask, Checkpoint, Data, Epoch, Folder, State, Verb, Want
from dasdec.sim.faults.clock import Clock
from dasdec.sim.faults.scenario import Weather
from dasdec.sim.faults.world import World

GRACE_S, DAY_S = 30, 86_400
ALICE = Folder("alice", "", "notes")


class City(World):
    """Alice's service runs at her PoA. `a` and `b` share a metro, and `c` hangs from the root."""

    def __init__(self, **state):
        parents = {"root": None, "metro": "root", "a": "metro", "b": "metro", "c": "root"}
        notes = {"name": "notes", "cpu": [1], "cost": [1], "workload": {"command": ["notes"], "state": state}}
        spec = {
            "datacenters": [{"name": name, "parent": up} for name, up in parents.items()],
            "serviceClasses": [notes],
        }
        super().__init__(
            Clock(1, None), Topology.from_spec(spec), Weather(0.001, 0, 0, 0, 0, (), 0, math.inf, False, 0)
        )
        self._tickets, self.instances.flawless = count(1), True
        self.heal()
        self.wait(3)

    def wait(self, seconds):
        self.clock.run_for(seconds)

    def go(self, poa, seconds=1):
        self.poa = poa
        self.step(poa, lambda dc, now: dc.call(now, Ask(next(self._tickets), Verb.MOVE, "alice", poa, "notes")))
        self.wait(seconds)
        return self.status

    def leave(self):
        self.step(self.poa, lambda dc, now: dc.call(now, Ask(next(self._tickets), Verb.RELEASE, "alice")))
        self.wait(20)

    def restart(self, name, *, lose_disk=False):
        self.crash(name, lose_disk=lose_disk)
        self.start(name)

    @property
    def status(self):
        return self.running[self.poa].status("alice")

    @property
    def registry(self):
        return self.running["root"].custody.registry


def test_a_folder_is_new_once_and_then_current_through_moves_and_sleep():
    city = City()
    assert [city.go(poa).data for poa in "abc"] == [Data.NEW, Data.CURRENT, Data.CURRENT]
    city.leave()
    assert not city.folders.programs
    assert (city.go("a").state, city.status.data) == (State.READY, Data.CURRENT)


def test_with_the_root_down_a_user_moves_within_reach_and_waits_beyond_it():
    city = City()
    city.go("a")
    city.crash("root", lose_disk=False)
    assert (city.go("b").state, city.status.data) == (State.READY, Data.CURRENT)
    status = city.go("c", 10 * GRACE_S)
    assert (status.endpoint, "the root cannot be asked" in status.reason) == ("", True)
    city.start("root")
    city.wait(10)
    assert (city.status.state, city.status.data) == (State.READY, Data.CURRENT)


def test_a_lost_holder_is_waited_for_and_what_comes_back_of_it_is_kept_aside():
    city = City()
    city.go("a", 20)
    city.cut("a")
    assert "its folder is on a" in city.go("b", GRACE_S - 5).reason
    city.wait(10)
    assert (city.status.state, city.status.data) == (State.READY, Data.RESTORED)
    city.mend("a")
    city.wait(GRACE_S)
    [aside] = filter(city.registry.is_aside, city.registry.catalogue)
    assert (
        list(city.folders.witness.saved(aside.epoch.lineage, city.folders.archive.heads[aside.epoch.lineage][1])) == []
    )
    assert [host for host, _ in city.folders.programs] == ["b"]


def test_a_sleeping_folder_outlives_the_roots_disk_on_its_last_host():
    city = City()
    city.go("a")
    city.leave()
    [lineage] = city.folders.witness.lineages.values()
    city.restart("root", lose_disk=True)
    city.wait(5)
    assert city.go("c", 5).data is Data.RESTORED
    assert lineage.contents in [contents for _, contents in city.folders.archive.heads.values()]


def test_a_copy_that_fails_leaves_the_user_on_the_old_instance_and_says_why():
    city = City()
    before = city.go("a")
    city.folders.failure_chance = 1
    status = city.go("b")
    assert (status.endpoint, "its folder cannot be copied: a disk is full" in status.reason) == (before.endpoint, True)


def test_a_folder_does_not_expire_under_a_user_who_is_waiting_for_the_archive():
    city = City(keep="1m")
    city.go("a")
    city.leave()
    city.folders.archive.down_until = city.clock.now + 600
    assert city.go("c", 590).endpoint == ""
    city.wait(20)
    assert (city.status.state, city.status.data) == (State.READY, Data.CURRENT)


@pytest.mark.parametrize(("days", "data"), [(29, Data.CURRENT), (31, Data.NEW)])
def test_keep_is_counted_in_the_roots_running_time_whatever_its_clock_says(days, data):
    city = City()
    city.go("a")
    city.leave()
    for _ in range(days):
        city._skew_s["root"] += 365 * DAY_S
        city.restart("root")
        city.wait(DAY_S + 60)
    assert city.go("c").data is data


def test_an_import_that_a_deletion_overtakes_outlives_the_next_restart():
    city = City()
    city.go("a")
    city.leave()
    [(_, contents)] = city.folders.archive.heads.values()
    checkpoint = Checkpoint(ALICE, Epoch(city.registry.new_lineage(ALICE), 0), True)
    city.step("root", lambda root, now: root.delete_folder(now, ALICE))
    city.folders.archive.commit(checkpoint, contents)
    city.step("root", lambda root, now: Datacenter.imported(root, now, checkpoint))
    city.restart("root")
    city.wait(2 * GRACE_S)
    assert city.go("c").data is Data.RESTORED


def test_a_wild_lineage_of_one_folder_does_not_raise_anothers():
    city = City()
    city.hear("root", "c", [Want("/", Folder("mallory", "", "notes"), "c", Epoch(2**62, 1))])
    assert city.registry.new_lineage(ALICE) < 2**52
