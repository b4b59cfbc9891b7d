import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.sim.baselines.scenarios import arrivals, fat_tree, scenarios

from dasdec.model.events import Event
from dasdec.sim.baselines import POLICIES
from dasdec.sim.run import simulate


def hosts(result):
    return {service: host for _, service, host in result.placements}


def test_first_fit_takes_the_highest_datacenter_with_room():
    result = simulate(fat_tree(4, 17), arrivals(0, "poa-0", "rt", "abc"), "first-fit")
    assert sorted(hosts(result).values()) == ["l1-0", "l2-0", "l2-0"]


def test_cpvnf_gives_the_cheapest_datacenter_to_the_largest_service():
    classes = [{"name": name, "cpu": [cpu] * 3, "cost": [5, 1, 9]} for name, cpu in (("small", 3), ("large", 8))]
    events = arrivals(0, "poa-0", "small", "a") + arrivals(0, "poa-0", "large", "b")
    assert hosts(simulate(fat_tree(3, 4, serviceClasses=classes), events, "cpvnf")) == {"a": "poa-0", "b": "l1-0"}


def test_multiscaler_takes_the_most_free_cpu():
    events = [Event(time, "arrive", name, "poa-0", "non-rt") for time, name in enumerate("abc")]
    assert hosts(simulate(fat_tree(2, 30), events, "multiscaler")) == {"a": "cloud", "b": "cloud", "c": "poa-0"}


def test_multiscaler_serves_a_critical_user_before_a_new_one():
    classes = [{"name": "c", "cpu": [10, 10], "cost": [2, 1]}]
    events = [*arrivals(0, "poa-0", "c", "o"), *arrivals(1, "poa-2", "c", "n"), Event(1, "move", "o", "poa-2")]
    for seed in range(4):
        result = simulate(fat_tree(3, 11, serviceClasses=classes), events, "multiscaler", seed=seed)
        assert hosts(result)["o"] == "l1-1"


def test_bupu_keeps_low_room_for_tight_services_and_pushes_the_rest_up():
    events = arrivals(0, "poa-0", "rt", "abcde") + arrivals(0, "poa-0", "non-rt", "xy")
    placed = hosts(simulate(fat_tree(4, 17), events, "bupu"))
    assert sorted(placed[name] for name in "abcde") == ["l1-0", "l1-0", "l2-0", "l2-0", "poa-0"]
    assert placed["x"] == placed["y"] == "cloud"


def test_bupu_places_anew_only_the_subtree_that_failed():
    # At each side the first user rises to the place that the second and third then need.
    topology = fat_tree(3, 10, serviceClasses=[{"name": "c", "cpu": [10, 20], "cost": [9, 1]}])
    events = arrivals(0, "poa-0", "c", "a") + arrivals(0, "poa-2", "c", "z") + arrivals(1, "poa-1", "c", "bc")
    result = simulate(topology, events, "bupu")
    assert result.rejected == 0
    assert [change[::2] for change in result.placements if change.service == "a"] == [(0, "l1-0"), (1, "poa-0")]
    assert [change[::2] for change in result.placements if change.service == "z"] == [(0, "l1-1")]


@pytest.mark.parametrize("algorithm", POLICIES)
def test_a_rejected_user_tries_again_at_its_next_move(algorithm):
    events = [*arrivals(0, "cloud", "rt", "a"), *arrivals(1, "cloud", "rt", "b")]
    events += [Event(2, "leave", "a"), Event(4, "move", "b", "cloud")]
    result = simulate(fat_tree(1, 17), events, algorithm)
    assert result.placements == [(0, "a", "cloud"), (2, "a", ""), (4, "b", "cloud")]
    assert (result.rejected, result.score.requests) == (1, 3)


@settings(max_examples=250)
@given(scenarios(), st.sampled_from(list(POLICIES)), st.integers(0, 3))
def test_no_policy_breaks_a_promise(scenario, algorithm, seed):
    topology, events = scenario
    result = simulate(topology, events, algorithm, seed=seed)
    assert result.score.breaches == []
    assert bool(result.rejected) == bool(result.score.ever_unplaced)
    assert [change.time for change in result.placements] == sorted(change.time for change in result.placements)
    acted = {(int(event.time), event.service) for event in events}
    for time, service, host in result.placements:
        assert not topology.entries[host].draining if host else (int(time), service) in acted


def test_a_policy_of_ones_own_is_run_and_scored():
    def nearest(ledger, waiting):
        for service in waiting:
            if options := ledger.with_room(service):
                ledger.place(service, options[0])

    events = [*arrivals(0, "poa-0", "rt", "a"), Event(2, "move", "a", "poa-1")]
    result = simulate(fat_tree(2, 17), events, nearest)
    assert (result.algorithm, hosts(result)) == ("nearest", {"a": "poa-1"})
    assert result.score.mean_cost == (544 + 544 + 600) / 2


def test_a_policy_cannot_overfill_a_datacenter():
    def reckless(ledger, waiting):
        for service in waiting:
            ledger.place(service, service.options[0])

    with pytest.raises(ValueError, match="poa-0 has no room"):
        simulate(fat_tree(2, 17), arrivals(0, "poa-0", "rt", "ab"), reckless)
