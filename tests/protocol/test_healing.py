"""What a cut leaves behind is put right as soon as it heals, and a link that only reconnects leaves nothing."""

from collections import Counter
from itertools import permutations

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.protocol import Datacenter
from dasdec.protocol.messages import ClockProbe, Outcome, RunState, State, Verb
from dasdec.protocol.output import Launch, UserRow

CLASSES = {"any": [1, 1, 1]}
FOUR = "root:9 left<root:9 right<root:9 p0<left:9 p1<left:9 p2<right:9 p3<right:9"


def skewed(tree, **seconds):
    for name in tree.topology.level:
        tree[name].context.epoch_s = 1e9 + seconds.get(name, 0)
    tree.run(3)
    return tree


def where(tree):
    return Counter(status.request.poa for poa in tree.topology.poas for status in tree[poa].statuses())


def all_move(tree, count, poa):
    for number in range(count):
        tree.ask(poa, Verb.MOVE, f"u{number}", poa, "any")


def crowd_at_a(count, **skew_s):
    spec = f"root:0 left<root:0 right<root:0 a<left:{count} c<right:{count}"
    tree = skewed(Tree(topology_of(spec, CLASSES, tradeHorizon="0s")), **skew_s)
    tree.network.tap = None
    all_move(tree, count, "a")
    tree.run(30)
    assert where(tree) == {"a": count}
    return tree


def test_users_who_cross_a_cut_and_come_back_a_second_later_all_end_where_they_came_back_to():
    """The side that returns is challenged, so it is the earlier calls whose claims queue."""
    count = 1000
    tree = crowd_at_a(count)
    tree.cut("right")
    all_move(tree, count, "c")
    tree.run(1)
    all_move(tree, count, "a")
    tree.run(10)
    assert where(tree) == {"a": count, "c": count}
    tree.network.limit_speed("left", 400)  # so claims queue for seconds
    tree.mend("right")
    tree.run(60)
    assert where(tree) == {"a": count}


@pytest.mark.parametrize("ahead", ["a", "c", "left"])
@pytest.mark.parametrize("back_after_s", [1, 3])
def test_a_claim_that_has_queued_at_a_frozen_datacenter_does_not_beat_a_later_call(ahead, back_after_s):
    tree = crowd_at_a(10, **{ahead: 3600})
    tree.network.limit_speed("left", 1000)
    tree.network.links["root"]["left"].processor.finish(tree.network.now, 8000)  # it reads nothing for 8 s
    all_move(tree, 10, "c")
    tree.run(back_after_s)
    all_move(tree, 10, "a")
    tree.run(20)
    assert where(tree) == {"a": 10}


@pytest.mark.parametrize("drift_s", [-5, 5])
def test_clocks_that_were_compared_long_ago_are_compared_again_before_they_decide(drift_s):
    tree = crowd_at_a(1)
    tree.run(86_400)
    clocks = tree["right"].clocks._offsets
    clocks["c"] = clocks["c"]._replace(seconds=drift_s)  # as 60 parts in a million come to in a day
    tree.cut("left")
    for poa in "ca":
        all_move(tree, 1, poa)
        tree.run(1)
    tree.mend("left")
    tree.run(0.1)
    assert where(tree) == {"a": 1}


def test_calls_that_give_versions_have_no_clocks_compared():
    tree = Tree(topology_of(FOUR, CLASSES))
    tree.run(86_400)
    tree.place("car", "p0")
    tree.run()
    tree.move("car", "p3")
    tree.run()
    assert not any(isinstance(message, ClockProbe) for message in tree.sent)


@pytest.mark.parametrize("order", list(permutations(["p0", "p1", "right"])), ids="-".join)
@pytest.mark.parametrize("route", ["0130", "0131", "0313", "3013"])
@pytest.mark.parametrize("apart_s", [0, 0.0001, 0.1])
def test_a_user_who_was_in_three_parts_of_a_cut_is_one_as_soon_as_the_links_are_back(route, order, apart_s):
    tree = skewed(Tree(topology_of(FOUR, CLASSES)), p1=3600)
    for name in order:
        tree.cut(name)
    for poa in route:
        assert tree.answer(f"p{poa}", Verb.MOVE, "car", f"p{poa}", "any").status.host
        tree.run(1)
    for name in order:
        tree.mend(name)
        tree.run(apart_s)
    tree.run(0.05)
    assert where(tree) == {f"p{route[-1]}": 1}
    assert {tree.answer(name, Verb.GET, "car").status.request.poa for name in tree.topology.level} == {f"p{route[-1]}"}


def test_those_whom_a_cut_has_rejected_are_placed_when_it_heals_and_others_stay_rejected():
    tree = Tree(topology_of("root:2 mid<root:0 a<mid:0", {"any": [1, 1, 1], "near": [1, 1]}))
    tree.cut("mid")
    tree.crowd("a:any a:any a:any a:near")
    tree.run(90)
    assert {tree.status(service).state for service in tree.requests} == {State.REJECTED}
    tree.mend("mid")
    tree.run(0.2)
    assert Counter(tree.hosts().values()) == {"root": 2, "": 2}
    tree.run(5)
    assert [tree.status(service).state for service, host in tree.hosts().items() if not host] == [State.REJECTED] * 2
    assert tree.count("rejection_retried") == 3


def test_a_refusal_is_not_doubted_while_a_repeated_call_waits_for_it():
    """Each change of the way up would otherwise put its answer off again."""
    tree = Tree(topology_of("root:0 a<root:0", {"any": [1, 1]}))
    tree.cut("a")
    tree.place("car", "a")
    tree.run(5)
    tree.mend("a")
    tree.run(0.1)
    assert tree.status("car").state is State.PENDING
    ticket = tree.place("car", "a")
    tree.cut("a")
    tree.run(0.1)
    assert tree.answers[ticket].status.state is State.REJECTED


def test_a_poa_remembers_through_a_restart_that_it_was_a_cut_which_rejected_a_user():
    tree = Tree(topology_of("root:2 a<root:0", {"any": [1, 1]}))
    tree.cut("a")
    tree.place("car", "a")
    tree.run(5)
    row = tree["a"].records.attached["car"].row()
    assert (type(row), row.rejected) == (UserRow, True)
    tree.network.datacenters["a"] = poa = Datacenter(tree["a"].local, tree.network.now, [row], durable=False)
    poa.context.output = tree["root"].context.output
    tree.network.links["root"]["a"].receiver = poa
    tree.mend("a")
    tree.run(0.1)
    assert tree.host("car") == "root"


def with_a_workload(datacenters):
    spec = topology_of(datacenters, CLASSES).spec.model_dump(by_alias=True, exclude_none=True)
    spec["serviceClasses"][0]["workload"] = {"command": ["serve"]}
    return Tree(type(topology_of(datacenters, CLASSES)).from_spec(spec))


@pytest.mark.parametrize("link", ["p0", "left", "right", "p3"])
def test_a_user_who_moves_while_a_link_reconnects_keeps_its_instance(link):
    tree = with_a_workload("root:0 left<root:0 right<root:0 p0<left:1 p3<right:1")
    tree.run(3)
    tree.place("car", "p0")
    tree.run()
    (launch,) = [notice for notice in tree.notices if isinstance(notice, Launch)]
    tree.call("p0", "run_changed", launch.row.run, RunState.READY, "p0:80")
    tree.cut(link)
    tree.move("car", "p3")
    tree.run(0.5)
    tree.mend(link)
    tree.run(0.1)
    successor = [notice for notice in tree.notices if isinstance(notice, Launch)][-1]
    assert (tree.host("car"), successor.row.predecessor.address) == ("p3", "p0:80")


def test_a_cut_that_has_lasted_holds_nobody_up():
    tree = with_a_workload(FOUR)
    tree.cut("left")
    tree.run(3)
    assert tree.answer("p3", Verb.MOVE, "car", "p3", "any").status.host


def test_a_mover_is_not_told_that_there_is_no_room_while_the_way_to_it_reconnects():
    tree = Tree(topology_of("root:1 mid<root:0 a<mid:0", CLASSES))
    tree.run(3)
    tree.cut("mid")
    ticket = tree.ask("a", Verb.MOVE, "car", "a", "any")
    tree.run(0.5)
    tree.mend("mid")
    tree.run(0.1)
    assert (tree.answers[ticket].outcome, tree.answers[ticket].status.host) == (Outcome.FOUND, "root")
