"""The queue for room, and what a refusal costs."""

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.model.topology import Topology
from dasdec.protocol.messages import Obstacle, PushDown, State
from dasdec.protocol.placing.holdback import LEAST_SPELL_S

ONE_SLOT = "root:1 left<root:0 right<root:0 a<left:0 b<left:0 c<right:0"
CLASSES = {"loose": [1, 1, 1], "tight": [1, 1]}
SIZES = {"small": [1, 1], "large": [3, 3]}
HOUR = 3600


@pytest.fixture(params=["dasdec", "dasdec-paper"])
def grow(request):
    def make(datacenters=ONE_SLOT, classes=CLASSES, **priorities):
        spec = topology_of(datacenters, classes, request.param).spec.model_dump(by_alias=True, exclude_none=True)
        for entry in spec["serviceClasses"]:
            entry["priority"] = priorities.get(entry["name"], 0)
        return Tree(Topology.from_spec(spec))

    return make


def queue(tree, *waiters):
    """Each reads "service poa" or "service poa class"."""
    for waiter in waiters:
        tree.place(*waiter.split(), wait_s=HOUR)
        tree.run(0.2)


def fill(tree, count, poa, host, service_class=None):
    for index in range(count):
        tree.given(f"{host} {index}", poa, host, service_class, pinned=True)


def served_in_turn(tree, holder):
    """Each leaves as soon as it has the one slot."""
    order = []
    while len(tree.requests) > 1:
        tree.leave(holder)
        tree.run(0.2)
        (holder,) = (service for service, host in tree.hosts().items() if host)
        order.append(holder)
    assert tree.breaches() == []
    return order


def test_waiters_at_different_poas_are_served_oldest_first(grow):
    tree = grow()
    tree.given("old", "a", "root")
    queue(tree, "w0 c", "w1 a", "w2 b", "w3 c", "w4 b", "w5 a")
    assert served_in_turn(tree, "old") == ["w0", "w1", "w2", "w3", "w4", "w5"]


def test_priority_comes_before_age_whatever_the_height_of_the_class(grow):
    for urgent, order in (("loose", ["w1", "w3", "w0", "w2"]), ("tight", ["w0", "w2", "w1", "w3"])):
        tree = grow("root:0 mid<root:1 a<mid:0 b<mid:0", **{urgent: 5})
        tree.given("old", "a", "mid")
        queue(tree, "w0 a tight", "w1 b loose", "w2 b tight", "w3 a loose")
        assert served_in_turn(tree, "old") == order


def test_a_newcomer_does_not_take_the_room_that_is_freed_as_it_comes(grow):
    for step in range(20):
        tree = grow()
        tree.given("old", "a", "root")
        queue(tree, "waiter c")
        tree.place("newcomer", "b")
        tree.run(step * 0.0005)
        tree.leave("old")
        tree.run()
        assert tree.hosts() == {"waiter": "root", "newcomer": ""}


def test_room_off_the_waiters_path_is_brought_to_it_by_a_push_down(grow):
    tree = grow("root:1 left<root:0 right<root:0 a<left:0 c<right:1")
    tree.given("high", "c", "root")
    tree.given("low", "c", "c")
    queue(tree, "first a", "second a")
    tree.leave("low")
    tree.run(0.1)
    assert tree.hosts() == {"high": "c", "first": "root", "second": ""}


@pytest.mark.parametrize("freed", ["above", "aside"])
def test_room_beyond_the_waiters_latency_is_brought_to_it_by_a_lift(freed):
    tree = Tree(topology_of("root:1 left<root:1 right<root:0 a<left:0 c<right:1", CLASSES))
    tree.given("in the way", "a", "left")
    tree.given("above", "c", "root")
    tree.given("aside", "c", "c")
    queue(tree, "waiter a tight")
    tree.run(30)
    tree.leave(freed)
    tree.run(0.2)
    assert (tree.host("waiter"), tree.host("in the way"), tree.breaches()) == ("left", "root", [])


@pytest.mark.parametrize("small_wait_s", [0, HOUR])
def test_a_stream_of_small_requests_does_not_starve_a_large_one(grow, small_wait_s):
    tree = grow("root:3 a<root:0 b<root:0", SIZES)
    fill(tree, 3, "a", "root")
    queue(tree, "large b large")
    for index in range(3):
        tree.leave(f"root {index}")
        tree.run(0.5)
        tree.place(f"new {index}", "a", wait_s=small_wait_s)
        tree.run(0.5)
    assert {service for service, host in tree.hosts().items() if host} == {"large"}


def test_room_is_not_held_for_ever_and_is_held_again_for_longer(grow):
    tree = grow("root:3 a<root:0", SIZES)
    fill(tree, 2, "a", "root")
    queue(tree, "large a large", "behind a")
    assert tree.host("behind") == ""
    tree.run(LEAST_SPELL_S)
    assert tree.host("behind") == "root"
    tree.run(10 * LEAST_SPELL_S)
    for service in ("behind", "root 0", "root 1"):
        tree.place(f"after {service}", "a", wait_s=HOUR)
        tree.leave(service)
        tree.run(2 * LEAST_SPELL_S)
    assert tree.host("large") == "root"


def test_no_room_is_held_from_a_higher_priority_or_for_a_request_that_could_never_fit(grow):
    for tree in (grow("root:3 a<root:0", SIZES, small=1), grow("root:2 a<root:0", SIZES)):
        fill(tree, 1, "a", "root")
        queue(tree, "large a large")
        tree.place("small", "a")
        tree.run(0.1)
        assert tree.host("small") == "root"


def test_room_that_is_held_for_a_waiter_may_be_used_to_make_its_room(grow):
    tree = grow("root:3 a<root:3", SIZES)
    fill(tree, 1, "a", "root")
    fill(tree, 3, "a", "a")
    queue(tree, "large a large")
    tree.leave("a 0")
    tree.run(0.2)
    assert (tree.host("large"), tree.host("root 0")) == ("root", "a")


def test_a_waiter_that_is_released_takes_nothing_even_as_its_room_appears(grow):
    for step in range(-10, 10):
        tree = grow()
        tree.given("old", "a", "root")
        queue(tree, "gone c", "next b")
        first, second = ("old", "gone") if step < 0 else ("gone", "old")
        tree.leave(first)
        tree.run(abs(step) * 0.00002)
        tree.leave(second)
        tree.run()
        assert (tree.hosts(), tree.breaches()) == ({"next": "root"}, [])


def test_three_hundred_waiters_send_nothing_while_nothing_changes(grow):
    tree = grow("root:1 left<root:1 right<root:0 a<left:0 b<left:0 c<right:0")
    tree.given("high", "a", "root")
    tree.given("low", "a", "left")
    for index in range(300):
        tree.place(f"w{index}", "abc"[index % 3], ("loose", "tight")[index % 2], wait_s=HOUR)
    tree.run(2)
    tree.sent.clear()
    tree.run(HOUR - 3)
    assert tree.sent == []
    assert sum(tree[poa].waiter_counts().total() for poa in "abc") == 300
    tree.run(3)
    assert [why.obstacle for why in tree.status("w0").why] == [Obstacle.FULL] * 3
    assert (tree["root"].waiters.by_request, tree.breaches()) == ({}, [])


def test_waiters_keep_their_places_across_a_cut(grow):
    tree = grow()
    tree.given("old", "a", "root")
    queue(tree, "w0 c", "w1 a", "w2 c")
    tree.cut("right")
    tree.run(5)
    assert [request.service for request in tree["root"].waiters.by_request] == ["w1"]
    tree.mend("right")
    tree.run()
    assert served_in_turn(tree, "old") == ["w0", "w1", "w2"]


def test_a_waiter_whose_poa_is_cut_off_as_it_is_served_keeps_no_place_above(grow):
    tree = grow("root:0 mid<root:1 a<mid:0 b<mid:0")
    tree.given("old", "b", "mid")
    queue(tree, "new a")
    tree.leave("old")
    while not tree["mid"].ledger.hosts("new"):
        tree.run(0.00001)
    tree.cut("a")
    tree.run()
    assert not tree["root"].waiters.by_request


def test_more_waiters_are_served_than_one_search_is_for(grow):
    tree = grow("root:0 mid<root:40 a<mid:0 b<mid:40")
    fill(tree, 40, "b", "mid")
    tree.call("b", "drain", True)
    for index in range(41):
        tree.place(f"w{index}", "a", wait_s=HOUR)
        tree.run(0.1)
    tree.call("b", "drain", False)
    tree.run()
    assert [service for service, host in tree.hosts().items() if not host] == ["w40"]


def test_the_end_of_a_drain_serves_a_waiter(grow):
    tree = grow()
    tree.call("root", "drain", True)
    queue(tree, "waiter a")
    tree.call("root", "drain", False)
    tree.run(0.1)
    assert tree.host("waiter") == "root"


@pytest.mark.parametrize("after_ms", range(20, 120, 10))
def test_a_waiter_is_served_though_the_link_that_leads_to_room_returns_in_the_middle_of_its_search(after_ms):
    tree = Tree(topology_of("root:1 mid<root:0 a<mid:1 b<mid:0", CLASSES, "dasdec-paper", link_delay="5ms"))
    tree.given("high", "a", "root")
    tree.run()
    tree.cut("a")
    tree.place("patient", "b", wait_s=HOUR)
    tree.run(after_ms / 1000)
    tree.mend("a")
    tree.run(2)
    assert tree.hosts() == {"high": "a", "patient": "root"}


def test_a_full_subtree_is_searched_again_only_where_it_has_changed():
    tree = Tree(topology_of("root:2 left<root:0 right<root:0 a<left:1 b<left:0 c<right:1", CLASSES))
    for poa in "ac":
        tree.given(f"high {poa}", poa, "root")
        tree.given(f"low {poa}", poa, poa)

    def searched_for(service):
        tree.sent.clear()
        tree.place(service, "b")
        tree.run(0.5)
        return {entry.request.poa for order in tree.sent if isinstance(order, PushDown) for entry in order.entries}

    assert searched_for("first") == searched_for("second") == {"a", "b", "c"}
    assert searched_for("third") == set()
    assert tree.status("third").state is State.REJECTED
    tree.leave("low c")
    assert (searched_for("fourth"), tree.host("fourth")) == ({"c"}, "root")


def test_a_waiter_searches_again_if_it_shared_its_search_with_a_lift_that_was_refused(grow):
    """When `b` lets its held room go, it tries to lift `low`, and meanwhile takes nothing in its place."""
    tree = grow("root:1 a<root:1 b<root:2", {"small": [1, 1], "large": [2]})
    for service, poa, host in (("high", "b", "root"), ("low", "b", "b"), ("other", "a", "a")):
        tree.given(service, poa, host, pinned=True)
    queue(tree, "first b large", "second a small")
    assert not tree.host("second")
    tree.run(LEAST_SPELL_S + 1)
    assert (tree.host("high"), tree.host("second")) == ("b", "root")
    tree.sent.clear()
    tree.run(100)
    assert tree.sent == []
