from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.sim.baselines.scenarios import topologies

from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.traces import generate_city, read_trace, write_trace

CITY = Topology.from_spec({"fatTree": {"levels": 5, "fanout": 4}})


@pytest.fixture(scope="module")
def events():
    return generate_city(CITY, users=500, seconds=200)


@settings(max_examples=30)
@given(topologies(), st.integers(1, 20), st.integers(1, 120), st.integers(0, 99))
def test_any_topology_gets_a_valid_trace(tmp_path_factory, topology, users, seconds, seed):
    events = generate_city(topology, users, seconds, seed)
    path = tmp_path_factory.getbasetemp() / "city.csv"
    write_trace(path, events)
    assert read_trace(path, topology) == events
    assert sum(event.time == 0 for event in events) == users
    assert events[-1].time < seconds


def test_the_seed_decides_the_trace(events):
    assert generate_city(CITY, 500, 200, seed=1) == events != generate_city(CITY, 500, 200, seed=2)


def test_those_who_leave_are_replaced(events):
    kinds = Counter(event.kind for event in events)
    assert kinds["leave"] > 200
    assert 470 <= kinds["arrive"] - kinds["leave"] <= 500


def test_some_stand_still_and_some_cross_many_cells(events):
    moves = Counter(event.service for event in events if event.kind == "move")
    assert sum(not moves[event.service] for event in events if event.time == 0) > 75
    assert max(moves.values()) > 10


def test_most_handovers_are_between_neighbours_in_the_tree(events):
    visits = sorted((event for event in events if event.poa), key=lambda event: event.service)
    hops = [(old.poa, new.poa) for old, new in pairwise(visits) if old.service == new.service]
    assert sum(CITY.paths[old][2] == CITY.paths[new][2] for old, new in hops) > 0.7 * len(hops)


def test_hot_spots_draw_a_crowd(events):
    arrivals = Counter(event.poa for event in events if event.kind == "arrive")
    assert max(arrivals.values()) > 5 * arrivals.total() / len(CITY.poas)


def test_classes_follow_their_shares(events):
    classes = Counter(event.service_class for event in events if event.kind == "arrive")
    assert classes["rt"] / classes.total() == pytest.approx(0.3, abs=0.05)
    assert {event.service_class for event in generate_city(CITY, 50, 1, shares={"rt": 1, "non-rt": 0})} == {"rt"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"users": 0, "seconds": 1}, "from 1 to 1,000,000 users"),
        ({"users": 10**6, "seconds": 10**6}, "the limit is 200,000,000"),
        ({"users": 1, "seconds": 1, "shares": {"video": 1}}, "unknown class 'video'"),
        ({"users": 1, "seconds": 1, "shares": {"rt": 0}}, "at least one must be positive"),
    ],
)
def test_an_impossible_city_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        generate_city(CITY, **arguments)
