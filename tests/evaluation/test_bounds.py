from collections import Counter
from itertools import count, product

import pytest
from hypothesis import given, settings
from tests.sim.baselines.scenarios import arrivals, fat_tree, scenarios

from dasdec.evaluation.bounds import Bounds, find_bounds
from dasdec.evaluation.packing import Packing
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.sim.baselines.driver import by_second
from dasdec.sim.baselines.ledger import options_of, usable_cpu


def least_by_trying_every_placement(topology, events):
    users, loads_by_second = {}, []
    for _, batch in by_second(events):
        for _, kind, service, poa, service_class in batch:
            if kind == "leave":
                del users[service]
            else:
                users[service] = (poa, service_class or users[service][1])
        placements = product(*(options_of(topology, *user) for user in users.values()))
        loads_by_second.append([sum((Counter({o.datacenter: o.cpu}) for o in each), Counter()) for each in placements])
    for leaf_cpu in count():
        capacity = Counter(usable_cpu(topology.replace(leaf_cpu=leaf_cpu)))
        if all(any(load <= capacity for load in loads) for loads in loads_by_second):
            return leaf_cpu


@settings(max_examples=150)
@given(scenarios(max_datacenters=6, users=5))
def test_the_optimum_is_exact_for_any_tree_and_classes(scenario):
    bounds = find_bounds(*scenario)
    assert bounds.fractional <= bounds.whole == least_by_trying_every_placement(*scenario)


def test_the_solver_finds_what_greedy_packing_misses():
    # The first class is small only at the top, so it must leave the PoA to the second.
    classes = [{"name": "a", "cpu": [10, 2], "cost": [1, 1]}, {"name": "b", "cpu": [10, 90], "cost": [1, 1]}]
    topology = fat_tree(2, 1, serviceClasses=classes)
    assert not Packing(topology).fits_greedily({("poa-0", "a"): 1, ("poa-0", "b"): 1}, 10, whole=True)
    assert find_bounds(topology, arrivals(0, "poa-0", "a", "x") + arrivals(0, "poa-0", "b", "y")) == Bounds(9, 10)


def test_only_the_end_of_a_second_counts():
    events = [*arrivals(0, "cloud", "rt", "ab"), Event(0.5, "leave", "a")]
    assert find_bounds(fat_tree(1, 1), events) == Bounds(17, 17)


def test_a_second_that_no_leaf_cpu_can_serve_is_named():
    topology = Topology.from_spec({"datacenters": [{"name": "poa", "cpu": 17}]})
    with pytest.raises(InputError, match="no leafCpu is enough for the users of second 7"):
        find_bounds(topology, arrivals(0, "poa", "rt", "a") + arrivals(7, "poa", "rt", "b"))
