"""What the paper leaves to a global table, and the races that come with sending it as messages."""

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.protocol.messages import Cause, Crowd, Obstacle
from dasdec.protocol.output import Decided, State

CITY = "root:1 left<root:1 right<root:1 a<left:1 b<left:1 c<right:1 d<right:1"
CLASSES = {"loose": [1, 1, 1], "tight": [1, 1]}
# Steps of a tenth of a link's time, through the whole of a request and a push-down.
EVERY_MOMENT = [step * 0.00003 for step in range(100)]


@pytest.fixture(params=["dasdec", "dasdec-paper"])
def grow(request):
    return lambda datacenters=CITY, classes=CLASSES: Tree(topology_of(datacenters, classes, request.param))


def test_a_handover_keeps_a_host_on_the_shared_path_and_frees_one_on_the_old_branch():
    tree = Tree(topology_of(CITY, CLASSES, "dasdec-paper"))
    tree.given("car", "a", "left", "tight")
    for poa in "bc":
        tree.move("car", poa)
        tree.run()
    tree.leave("car")
    tree.run()
    tree.assert_transcript("handover")
    assert [notice.kept for notice in tree.notices if isinstance(notice, Decided)] == [True, False]


def test_a_change_of_class_migrates_only_if_the_host_cannot_serve_it(grow):
    tree = grow()
    tree.place("car", "a", "loose")
    tree.run()
    tree.move("car", "a", "tight")
    tree.run()
    assert tree.migrations() == [("car", "left", Cause.REQUEST)]
    tree.move("car", "a", "loose")
    tree.run(0.001)
    assert (tree.host("car"), tree.breaches()) == ("left", [])


def test_a_class_that_outgrows_its_host_moves(grow):
    tree = grow("root:1 poa<root:2", {"small": [1, 1], "large": [2, 2]})
    tree.place("car", "poa", "small")
    tree.run()
    tree.move("car", "poa", "large")
    tree.run()
    assert (tree.host("car"), tree.breaches()) == ("poa", [])


@pytest.mark.parametrize("then", ["moves", "leaves", "moves and returns", "leaves and arrives elsewhere"])
@pytest.mark.parametrize("who", ["pushed", "new"])
def test_a_user_acts_at_every_moment_of_a_request_and_its_push_down(grow, who, then):
    for moment in EVERY_MOMENT[::3]:
        tree = grow("root:1 left<root:1 a<left:1 b<left:1 c<root:0")
        tree.given("pushed", "a", "root")
        tree.place("new", "c")
        tree.run(moment)
        start = tree.requests[who].poa
        if then.startswith("leaves"):
            tree.leave(who)
        if then.startswith("moves"):
            tree.move(who, "b")
        if then.endswith("returns"):
            tree.move(who, start)
        if then.endswith("elsewhere"):
            tree.place(who, "b")
        tree.run(5)
        assert tree.breaches() == [], moment
        assert all(host for service, host in tree.hosts().items() if tree.requests[service].poa != "c"), moment


def test_a_release_just_after_the_request_still_makes_its_room(grow):
    tree = grow("root:1 a<root:0 b<root:0")
    tree.given("old", "a", "root")
    tree.place("new", "b")
    tree.run(0.0005)
    tree.leave("old")
    tree.run()
    assert tree.hosts() == {"new": "root"}


def test_one_of_two_requests_wins_the_last_slot(grow):
    for moment in EVERY_MOMENT[:20]:
        tree = grow("root:1 a<root:0 b<root:0")
        tree.place("x", "a")
        tree.run(moment)
        tree.place("y", "b")
        tree.run()
        assert (sorted(tree.hosts().values()), tree.breaches()) == (["", "root"], [])


def test_push_downs_from_a_parent_and_its_child_at_once_both_succeed(grow):
    collisions = 0
    for moment in EVERY_MOMENT[:50]:
        tree = grow("root:1 mid<root:1 a<mid:2 b<mid:0 c<root:0")
        tree.given("high", "a", "root")
        tree.given("low", "a", "mid", "tight")
        tree.place("x", "c", "loose")
        tree.run(moment)
        tree.place("y", "b", "tight")
        tree.run()
        assert tree.hosts() == {"high": "a", "low": "a", "x": "root", "y": "mid"}, moment
        collisions += tree.count("push_down_refused") + tree.count("push_down_queued")
    assert collisions


def test_a_crowd_on_a_slow_link_is_decided_together_with_the_quick_few():
    tree = Tree(topology_of("root:8000 quiet<root:9 q<quiet:9 busy<root:0 b<busy:8000", {"any": [1, 1, 1]}))
    tree.place("lone", "q")
    for index in range(8000):
        tree.place(f"u{index}", "b")
    tree.run(2)
    assert Crowd(coming=True) in tree.sent
    assert tree.host("lone") == "quiet"
    assert tree.migrations() == tree.breaches() == []


def test_a_rejection_says_why_at_each_level(grow):
    tree = grow("root:9 high<root:9 mid<high:9 low<mid:9 poa<low:0", {"any": [1, 1, 1, 1]})
    tree.call("low", "drain", True)
    tree.cut("low")
    tree.run(2)  # until then, the link may be reconnecting
    tree.place("car", "poa")
    tree.run()
    assert [(why.datacenter, why.obstacle) for why in tree.status("car").why] == [
        ("poa", Obstacle.FULL),
        ("low", Obstacle.DRAINING),
        ("mid", Obstacle.UNREACHABLE),
        ("high", Obstacle.UNREACHABLE),
        ("root", Obstacle.OUT_OF_RANGE),
    ]


def test_a_rejected_user_tries_again_when_it_moves(grow):
    tree = grow("root:0 a<root:0 b<root:1")
    tree.place("car", "a")
    tree.run()
    assert tree.status("car").state is State.REJECTED
    tree.move("car", "b")
    tree.run()
    assert (tree.host("car"), tree.breaches()) == ("b", [])


def test_a_request_that_waits_is_placed_when_room_appears_and_rejected_at_its_deadline(grow):
    tree = grow("root:1 a<root:0")
    tree.given("old", "a", "root")
    tree.place("patient", "a", wait_s=30)
    tree.place("hasty", "a", wait_s=2)
    tree.run(5)
    assert (tree.status("patient").state, tree.status("hasty").state) == (State.PENDING, State.REJECTED)
    tree.leave("old")
    tree.run(1.1)
    assert tree.host("patient") == "root"
