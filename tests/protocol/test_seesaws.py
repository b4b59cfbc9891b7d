"""Searches that fail keep their moves. In a full tree with unlike sizes, those must not be made again and again."""

from collections import Counter

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.model.topology import Topology
from dasdec.protocol.placing.holdback import LEAST_SPELL_S
from dasdec.protocol.placing.seesaw import MAX_SWINGS


def most_moves(tree):
    return max(Counter(service for service, *_ in tree.migrations()).values())


@pytest.mark.parametrize(
    ("datacenters", "classes", "arrivals"),
    [
        (
            "root:2 mid<root:5 a<mid:1 b<mid:4",
            {"tight": [3, 3], "loose": [1, 2, 2, 1]},
            "a:loose a:tight b:tight b:loose b:tight a:loose a:tight b:tight a:tight a:loose b:tight b:tight",
        ),
        (
            "root:1 mid<root:5 a<mid:5 b<mid:3",
            {"tight": [2, 2], "loose": [1, 1, 1], "odd": [1, 2, 1]},
            "a:loose b:tight a:loose b:loose b:odd a:odd b:odd b:tight b:tight a:loose b:loose b:tight b:odd b:tight",
        ),
    ],
)
def test_a_request_gives_up_a_lift_that_is_undone(datacenters, classes, arrivals):
    """Each of its 40 searches could lift the same service, for the next one to push it down."""
    tree = Tree(topology_of(datacenters, classes))
    tree.crowd(arrivals)
    tree.run(5)
    assert tree.breaches() == []
    assert not all(tree.hosts().values())
    assert most_moves(tree) <= 15


def test_searches_for_waiters_end_though_one_lasts_longer_than_the_first_pause_in_lifts():
    classes = {"small": [1, 1, 1, 1], "loose": [2, 2, 2, 3], "tight": [2, 2, 2]}
    topology = topology_of("root:3 top<root:4 mid<top:6 low<mid:5 a<mid:1 b<low:4", classes, requestTimeout="1s")
    arrivals = "a:tight b:tight b:tight" + " b:loose" * 4 + " a:loose a:loose a:small b:loose b:small b:loose b:tight"
    tree = Tree(topology)
    tree.crowd(arrivals, wait_s=600)
    tree.run(200)
    assert not all(tree.hosts().values())
    assert most_moves(tree) <= 30


def test_the_search_for_a_lifts_room_is_held_to_the_same_limit_as_its_waiters():
    sizes = {"root": (2, 3), "top<root": (5, 3), "mid<top": (6, 2), "a<mid": (2, 1), "b<mid": (5, 0)}
    datacenters = []
    for names, (cpu, memory) in sizes.items():
        name, _, parent = names.partition("<")
        datacenters.append({"name": name, "parent": parent or None, "cpu": cpu, "resources": {"memory": f"{memory}Gi"}})
    classes = [
        {"name": "web", "cpu": [2, 1, 1, 1], "cost": [4000, 2000, 1000, 500]},
        {"name": "cache", "cpu": [1, 2, 3], "cost": [4000, 2000, 1000], "resources": {"memory": "2Gi"}},
    ]
    spec = {"datacenters": datacenters, "serviceClasses": classes, "protocol": {"requestTimeout": "1s"}}
    arrivals = "b:cache b:web b:web b:web a:cache b:cache a:web a:web a:cache a:web b:web b:web b:cache b:cache"
    tree = Tree(Topology.from_spec(spec))
    tree.crowd(arrivals, wait_s=600)
    tree.run(200)
    assert not all(tree.hosts().values())
    assert most_moves(tree) <= 30


def test_lifts_that_serve_waiters_are_never_paused():
    """Each round pushes a loose service down to `mid`, and lifts it again for a waiter."""
    classes = {"loose": [1, 1, 1], "tight": [1, 1]}
    tree = Tree(topology_of("root:1 mid<root:1 a<mid:0 c<root:0", classes, tradeHorizon="0s"))
    tree.given("mover", "a", "root", "loose")
    for _ in range(2 * MAX_SWINGS):
        tree.place("far", "c", "loose")
        tree.run(0.1)
        tree.place("waiter", "a", "tight", wait_s=LEAST_SPELL_S)
        tree.run(0.1)
        assert tree.hosts() == {"mover": "mid", "far": "root", "waiter": ""}
        tree.leave("far")
        tree.run(0.2)
        assert tree.hosts() == {"mover": "root", "waiter": "mid"}
        tree.leave("waiter")
        tree.run(0.1)
