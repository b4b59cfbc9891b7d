from hypothesis import given
from hypothesis import strategies as st
from tests.sim.baselines.scenarios import arrivals, fat_tree

from dasdec.evaluation.search import Bracket, bracket
from dasdec.evaluation.size import find_size
from dasdec.model.events import Event
from dasdec.sim.baselines.greedy import first_fit
from dasdec.sim.run import simulate
from dasdec.traces import generate_city


@given(st.integers(0, 500), st.integers(0, 1200))
def test_the_search_finds_a_monotone_edge(start, edge):
    expected = Bracket(1000, None) if edge > 1000 else Bracket(max(start, edge) - 1, max(start, edge))
    assert bracket(lambda capacity: capacity >= edge, start, 1000) == expected


@given(st.integers(101, 1000))
def test_a_tolerant_search_brackets_the_edge(edge):
    too_little, enough = bracket(lambda capacity: capacity >= edge, 100, 10_000, tolerance=0.05)
    assert 0.95 * enough <= too_little < edge <= enough


def test_the_answer_rejects_nothing_and_one_unit_less_does():
    topology = fat_tree(5, 1)
    events = generate_city(topology, users=60, seconds=30)
    found = find_size(topology, events, "first-fit")
    assert found.leaf_cpu > found.bounds.whole
    assert simulate(topology.replace(leaf_cpu=found.leaf_cpu), events, "first-fit").rejected == 0
    assert simulate(topology.replace(leaf_cpu=found.leaf_cpu - 1), events, "first-fit").rejected > 0
    assert find_size(topology, events, "bupu").leaf_cpu == found.bounds.whole


def test_a_policy_that_is_not_monotone_is_exposed():
    def fickle(ledger, waiting):
        if (leaf_cpu := ledger.topology.spec.leaf_cpu) == 20 or (leaf_cpu >= 30 and leaf_cpu != 34):
            first_fit(ledger, waiting)

    topology = fat_tree(1, 1)
    events = [*arrivals(0, "cloud", "rt", "abc"), Event(0, "leave", "b"), Event(0, "leave", "c")]
    bisected = find_size(topology, events, fickle, confirm=5)
    assert (bisected.leaf_cpu, bisected.rejects_above) == (30, [34])
    assert find_size(topology, events, fickle, exhaustive=True).leaf_cpu == 20


def test_a_policy_that_always_rejects_has_no_size():
    assert find_size(fat_tree(1, 1), arrivals(0, "cloud", "rt", "a"), lambda ledger, waiting: None).leaf_cpu is None
