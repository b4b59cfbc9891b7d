"""Random trees and traces, with no faults. Random links give random interleavings."""

import random
from collections import Counter

import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.protocol.tree import Tree

from dasdec.check.promises import check_datacenter
from dasdec.model.topology import Topology
from dasdec.protocol.messages import Offer, PushDown, PushDownReply, PushUp, Seek

quick = settings(max_examples=60)
seeded = st.integers(0, 2**32).map(random.Random)


@st.composite
def topologies(draw, algorithms=("dasdec", "dasdec-paper"), largest=3):
    size = draw(st.integers(1, 10))
    datacenters = [
        {
            "name": f"d{i}",
            "parent": f"d{draw(st.integers(i // 3, i - 1))}" if i else None,
            "cpu": draw(st.integers(0, 3)),
        }
        for i in range(size)
    ]
    classes = []
    for index in range(draw(st.integers(1, 3))):
        cpu = draw(st.lists(st.integers(1, largest), min_size=1, max_size=5))
        classes.append({"name": f"c{index}", "cpu": cpu, "cost": [4000 // 2**level for level in range(len(cpu))]})
    spec = {
        "datacenters": datacenters,
        "serviceClasses": classes,
        "linkDelay": draw(st.sampled_from(["1us", "100us", "3ms"])),
        "protocol": {
            "algorithm": draw(st.sampled_from(algorithms)),
            "sfsDelay": draw(st.sampled_from(["0s", "100us", "2ms"])),
        },
    }
    return Topology.from_spec(spec)


def random_users(topology, rng, count):
    return [(f"u{index}", rng.choice(topology.poas), rng.choice(list(topology.classes))) for index in range(count)]


@quick
@given(topologies(), seeded)
def test_the_promises_hold_under_any_traffic(topology, rng):
    tree = Tree(topology)
    flush = tree.network.flush

    def flush_and_check(datacenter, received=None):
        flush(datacenter, received)
        assert list(check_datacenter(topology, datacenter.holdings())) == []

    tree.network.flush = flush_and_check
    for _ in range(60):
        service, poa, service_class = rng.choice(random_users(topology, rng, 10))
        if service not in tree.requests:
            tree.place(service, poa, service_class)
        elif rng.random() < 0.2:
            tree.leave(service)
        else:
            tree.move(service, poa, rng.choice(["", "", service_class]))
        tree.run(rng.choice([0, 0.0001, 0.002, 0.05]))
    tree.run(60)
    assert tree.breaches() == []
    # With no faults, every wait ends by its answer.
    assert [path for name in topology.level for path in +tree[name].counts if path.endswith("timed_out")] == []
    for service in list(tree.requests):
        tree.leave(service)
    tree.run(60)
    assert {name: tree[name].available_cpu for name in topology.level} == topology.capacity


@quick
@given(topologies(algorithms=["dasdec-paper"]), seeded, st.integers(1, 20))
def test_theorem_1_bounds_the_messages_by_requests_times_datacenters(topology, rng, count):
    """The proof allows each request one SFS and one push-up on its path, and a push-down over each link and back."""
    tree = Tree(topology)
    links, depth = len(topology.level) - 1, max(map(len, topology.paths.values())) - 1

    def messages():
        return sum(isinstance(message, Seek | Offer | PushUp | PushDown | PushDownReply) for message in tree.sent)

    users = random_users(topology, rng, 2 * count)
    for user in users[:count]:
        tree.place(*user)
        tree.run(rng.choice([1, 11]))
    tree.sent.clear()
    for user in users[count:]:
        tree.place(*user)
    tree.run(60)
    assert tree.breaches() == []
    assert messages() <= count * (2 * depth + 2 * links)


def all_fit(topology, users):
    graph = nx.DiGraph()
    for name, capacity in topology.capacity.items():
        graph.add_edge(name, "sink", capacity=capacity)
    for service, poa, service_class in users:
        graph.add_edge("source", service, capacity=1)
        graph.add_edges_from((service, host) for host in topology.reach(poa, service_class))
    return nx.maximum_flow_value(graph, "source", "sink") == len(users)


@quick
@given(topologies(algorithms=["dasdec"], largest=1), seeded)
def test_with_equal_sizes_a_request_is_rejected_only_if_no_placement_at_all_would_hold_it(topology, rng):
    tree, placed = Tree(topology), []
    for user in random_users(topology, rng, 20):
        tree.place(*user)
        tree.run(5)
        assert bool(tree.host(user[0])) == all_fit(topology, [*placed, user])
        if tree.host(user[0]):
            placed.append(user)


@quick
@given(topologies(algorithms=["dasdec"]), seeded)
def test_with_still_users_trading_ends_and_no_service_returns_to_a_host(topology, rng):
    tree = Tree(topology)
    users = random_users(topology, rng, 16)
    for user in users:
        tree.place(*user)
        tree.run(0.5)
    tree.run(100)
    visited = Counter(tree.hosts().items())
    tree.notices.clear()
    for service, *_ in users[::2]:
        tree.leave(service)
    tree.run(100)
    visited.update(move[:2] for move in tree.migrations())
    assert max(visited.values()) == 1
    tree.sent.clear()
    tree.run(3600)
    assert tree.sent == []
