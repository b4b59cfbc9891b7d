from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dasdec.model.errors import InputError
from dasdec.model.sla import least_cpu
from dasdec.model.topology import Topology


def classes(*entries):
    return Topology.from_spec({"fatTree": {"levels": 2}, "serviceClasses": list(entries)}).classes


def test_budgets_of_10_and_100_ms_give_the_papers_classes():
    derived = classes(
        {"name": "rt", "sla": {"latency": "10ms", "loads": [2, 10, 2]}},
        {"name": "non-rt", "sla": {"latency": "100ms", "loads": [2, 10, 2]}},
    )
    assert (derived["rt"].cpu, derived["rt"].cost) == ((17, 17, 19), (544, 278, 164))
    assert (derived["non-rt"].cpu, derived["non-rt"].cost) == ((17,) * 6, (544, 278, 148, 86, 58, 47))


def test_the_network_and_the_prices_can_be_ones_own():
    sla = {"latency": "2ms", "loads": [4], "levelLatency": "750us", "cpuCost": [10, 5, 2, 1], "levelCost": 1}
    derived = classes({"name": "video", "sla": sla})["video"]
    assert (derived.cpu, derived.cost) == ((5, 5, 6), (50, 26, 14))


@given(st.lists(st.integers(0, 5), min_size=1, max_size=3), st.floats(0.3, 4))
def test_no_other_division_among_the_stages_needs_less(loads, budget_ms):
    cap = sum(loads) + 9
    spares = product(range(1, 10), repeat=len(loads))
    totals = [sum(loads) + sum(spare) for spare in spares if sum(1 / units for units in spare) <= budget_ms + 1e-9]
    assert least_cpu(loads, budget_ms, cap) == min((total for total in totals if total <= cap), default=None)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"sla": {"latency": "1ms", "loads": [2, 10, 2]}}, "even at the PoA, a latency of 1ms needs more than maxCpu"),
        ({"sla": {"latency": "10ms", "loads": [2]}, "cpu": [1], "cost": [1]}, "give exactly one of cpu and sla"),
    ],
)
def test_an_impossible_or_doubly_given_class_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        classes({"name": "rt", **entry})
