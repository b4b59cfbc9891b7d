"""Searches that fail keep their moves. In a full tree with unlike sizes, those must not be made again and again."""

import random
from collections import Counter

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.model.topology import Topology
from dasdec.protocol.messages import Cause, State
from dasdec.protocol.placing.cooldown import Cooldown
from dasdec.protocol.placing.holdback import LEAST_SPELL_S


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
    """Each of its searches could lift the same service, for the next one to push it down."""
    tree = Tree(topology_of(datacenters, classes))
    tree.crowd(arrivals)
    tree.run(5)
    assert tree.breaches() == []
    assert not all(tree.hosts().values())
    assert most_moves(tree) <= 15


def test_searches_for_waiters_end_in_a_deep_tree():
    classes = {"small": [1, 1, 1, 1], "loose": [2, 2, 2, 3], "tight": [2, 2, 2]}
    topology = topology_of("root:3 top<root:4 mid<top:6 low<mid:5 a<mid:1 b<low:4", classes, requestTimeout="1s")
    arrivals = "a:tight b:tight b:tight" + " b:loose" * 4 + " a:loose a:loose a:small b:loose b:small b:loose b:tight"
    tree = Tree(topology)
    tree.crowd(arrivals, wait_s=600)
    tree.run(200)
    assert not all(tree.hosts().values())
    assert most_moves(tree) <= 30


def test_the_search_for_a_lifts_room_is_held_to_the_same_rule_as_its_waiters():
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


def test_a_new_request_may_undo_any_lift():
    """Each round pushes a loose service down to `mid`, and lifts it again for a waiter."""
    classes = {"loose": [1, 1, 1], "tight": [1, 1]}
    tree = Tree(topology_of("root:1 mid<root:1 a<mid:0 c<root:0", classes, tradeHorizon="0s"))
    tree.given("mover", "a", "root", "loose")
    for _ in range(6):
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


def with_a_waiter_older_than_a_lift():
    """The root has the CPU for the waiter only if `lifted` goes back down."""
    classes = {"loose": [1, 1], "tight": [1], "large": [2, 2]}
    tree = Tree(topology_of("root:2 a<root:1 b<root:0", classes, tradeHorizon="0s"))
    tree.given("fixed", "b", "root", "loose")
    tree.given("lifted", "a", "a", "loose")
    tree.place("waiter", "b", "large", wait_s=100)
    tree.run(LEAST_SPELL_S + 1)  # the root has stopped holding room back
    tree.place("brief", "a", "tight")
    tree.run(1)
    assert tree.migrations() == [("lifted", "root", Cause.LIFT)]
    tree.leave("fixed")
    return tree


def test_a_waiter_may_undo_a_lift_from_the_first_half_of_its_wait():
    tree = with_a_waiter_older_than_a_lift()
    tree.run(20)
    tree.leave("brief")
    tree.run(0.2)
    assert tree.hosts() == {"lifted": "a", "waiter": "root"}


def test_a_waiter_whom_a_recent_lift_keeps_out_is_served_by_its_last_try_at_the_latest():
    tree = with_a_waiter_older_than_a_lift()
    tree.leave("brief")
    tree.run(1)
    assert tree.hosts() == {"lifted": "root", "waiter": ""}
    tree.run(100)
    assert tree.hosts() == {"lifted": "a", "waiter": "root"}


def test_a_request_in_a_subtree_that_stays_busy_is_refused_before_its_poa_times_out():
    classes = {"large": [2, 2], "small": [1, 1]}
    tree = Tree(topology_of("root:2 a<root:1", classes, sfsDelay="50ms", requestTimeout="1s"))
    tree.given("old", "a", "root")
    tree.place("new", "a")
    for number in range(900):  # with these, `a` is always gathering requests
        tree.place(f"u{number}", "a")
        tree.run(0.001)
    assert tree.count("push_down_repeated") > 2
    assert (tree.status("new").state, tree.count("request_timed_out")) == (State.REJECTED, 0)


def random_full_tree(rng):
    names = [f"d{i}<d{rng.randint(max(0, i - 2), i - 1)}" if i else "d0" for i in range(rng.randint(3, 8))]
    classes = {f"c{i}": [rng.randint(1, 3) for _ in range(rng.randint(2, 5))] for i in range(rng.randint(2, 3))}
    datacenters = " ".join(f"{name}:{rng.randint(3, 6) if '<' in name else 3}" for name in names)
    return Tree(topology_of(datacenters, classes, tradeHorizon="0s"))


def arrivals_that_move_a_service_too_often(seeds):
    """By the rule, one request moves a service down and then up, and no further than the tree is high."""
    for seed in seeds:
        rng = random.Random(seed)
        tree = random_full_tree(rng)
        topology = tree.topology
        for number in range(20):
            tree.notices.clear()
            tree.place(f"u{number}", rng.choice(topology.poas), rng.choice(list(topology.classes)))
            tree.run(10)
            if tree.migrations() and most_moves(tree) > 2 * max(topology.level.values()):
                yield seed, number


def test_one_request_moves_no_service_more_than_twice_the_height_of_the_tree():
    assert list(arrivals_that_move_a_service_too_often(range(100))) == []


def test_without_the_rule_a_service_is_lifted_and_pushed_down_again_and_again(monkeypatch):
    monkeypatch.setattr(Cooldown, "keeps_up", lambda *_: False)
    assert any(arrivals_that_move_a_service_too_often(range(100)))
