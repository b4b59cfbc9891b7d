"""Lifts and trades, each beside what the published protocol does."""

import re

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.protocol.messages import Cause, Listing, Ping

CLASSES = {"loose": [1, 1, 1], "tight": [1, 1]}


def blocked_by_a_loose_service(algorithm):
    tree = Tree(topology_of("root:1 mid<root:1 a<mid:0 b<mid:1 c<root:1", CLASSES, algorithm, tradeHorizon="0s"))
    tree.given("top", "c", "root", "loose")
    tree.given("loose", "b", "b", "loose")
    tree.given("tight", "b", "mid", "tight")
    tree.place("new", "a", "tight")
    tree.run()
    return tree


def test_a_chain_goes_down_then_up_then_down_and_its_last_move_is_made_first():
    tree = blocked_by_a_loose_service("dasdec")
    tree.lines = [re.sub(r"age_s=[\d.e-]+", "age_s=...", line) for line in tree.lines]  # ages vary with frames' sizes
    tree.assert_transcript("lift")
    assert tree.migrations() == [
        ("top", "c", Cause.PUSH_DOWN),
        ("loose", "root", Cause.LIFT),
        ("tight", "b", Cause.PUSH_DOWN),
    ]
    assert tree.host("new") == "mid"
    assert blocked_by_a_loose_service("dasdec-paper").host("new") == ""


def swap_topology(algorithm="dasdec", horizon="30s"):
    return topology_of("root:1 quiet<root:1 q<quiet:1 busy<root:0 b<busy:1", CLASSES, algorithm, tradeHorizon=horizon)


def test_a_swap_gives_the_high_slot_to_the_service_that_saves_most():
    tree = Tree(swap_topology())
    tree.given("lucky", "q", "root")
    tree.given("unlucky", "b", "b")
    tree.run()
    tree.assert_transcript("swap")
    assert tree.hosts() == {"lucky": "quiet", "unlucky": "root"}


def test_nothing_is_traded_that_would_not_repay_its_moves_or_that_is_pinned():
    for topology, pin in (
        (swap_topology(horizon="1s"), ""),
        (swap_topology("dasdec-paper"), ""),
        (swap_topology(), "lucky"),
        (swap_topology(), "unlucky"),
    ):
        tree = Tree(topology)
        tree.given("lucky", "q", "root", pinned=pin == "lucky")
        tree.given("unlucky", "b", "b", pinned=pin == "unlucky")
        tree.run()
        assert tree.migrations() == []


def test_a_freed_slot_waits_for_a_request_and_is_then_filled_from_beneath_and_then_the_tree_falls_silent():
    tree = Tree(topology_of("root:1 mid<root:0 a<mid:1", CLASSES))
    for service in ("first", "second"):
        tree.place(service, "a")
        tree.run()
    tree.leave("first")
    tree.run()
    assert tree.migrations() == []
    tree.run()  # the move would save 346 a second, and so the wait has now cost more than its 600
    assert tree.migrations() == [("second", "root", Cause.TRADE)]
    tree.sent.clear()
    tree.run(130)
    assert {type(message) for message in tree.sent} == {Ping, Listing}  # the release is forgotten
    tree.sent.clear()
    tree.run(3600)
    assert tree.sent == []


def test_a_pin_follows_its_user_and_still_yields_to_a_push_down():
    tree = Tree(topology_of("root:1 a<root:1 b<root:1 c<root:0", CLASSES))
    tree.place("pinned", "a", pinned=True)
    tree.run()
    tree.requests["pinned"] = tree.requests["pinned"]._replace(pinned=False)
    tree.move("pinned", "b")
    tree.run()
    tree.place("new", "c")
    tree.run()
    assert tree.status("pinned").request.pinned
    assert tree.hosts() == {"pinned": "b", "new": "root"}


def test_a_lift_ends_without_a_timeout_wherever_its_service_finds_room():
    """Room that appears late lets the root's push-down place the lifted service beneath the one that lifted it."""
    for leaver in ("beneath", "beside"):
        for moment in range(40):
            tree = Tree(topology_of("root:1 mid<root:2 a<mid:0 b<mid:1 c<root:0", CLASSES))
            tree.given("top", "c", "root", "loose")
            tree.given("loose", "b", "mid", "loose")
            tree.given("beside", "a", "mid", "tight")
            tree.given("beneath", "b", "b", "tight")
            tree.place("new", "a", "tight")
            tree.run(moment * 0.0001)
            tree.leave(leaver)
            tree.run()
            assert (tree.host("new"), tree.breaches()) == ("mid", []), moment
            assert not tree["mid"].lifts.under_way, moment


def test_a_service_that_is_lifted_before_the_search_that_placed_it_has_ended_gets_an_answer():
    """The root's search places `loose` at one PoA and goes on to another. Meanwhile the first wants that room."""
    lifts = 0
    for moment in range(20):
        tree = Tree(topology_of("root:0 a<root:1 b<root:0", {"loose": [1, 1], "tight": [1]}, link_delay="3ms"))
        tree.given("old", "a", "a", "tight")
        tree.place("loose", "a", "loose")
        tree.place("other", "b", "loose")
        tree.run(0.001)
        tree.leave("old")
        tree.run(moment * 0.0005)
        tree.place("tight", "a", "tight")
        tree.run()
        assert tree.breaches() == [], moment
        lifts += tree.count("lift")
    assert lifts


SIZES = {"loose": [1, 1, 1], "large": [2, 2, 2], "tight": [2, 2]}


@pytest.mark.parametrize(("holder", "datacenters"), [("mid", "mid<root:2 a<mid:0"), ("a", "mid<root:0 a<mid:2")])
def test_the_search_for_a_lifts_room_does_not_fill_the_room_that_the_lift_is_making(holder, datacenters):
    """`near` fits beside `lifted`, but the two would only change places, again and again."""
    tree = Tree(topology_of(f"root:2 {datacenters} c<root:1", SIZES, tradeHorizon="0s"))
    tree.given("near", "a", "root", "loose")
    tree.given("far", "c", "root", "loose")
    tree.given("lifted", "a", holder, "loose")
    tree.place("new", "a", "tight")
    tree.run()
    assert tree.hosts() == {"near": "root", "far": "c", "lifted": "root", "new": holder}
    assert len(tree.migrations()) == 2


def test_two_lifted_services_do_not_take_each_others_places():
    """`mid` has room for the one lifted from beneath it, but that would undo its own lift."""
    tree = Tree(topology_of("root:2 mid<root:3 a<mid:0 b<mid:1 c<root:2", SIZES | {"tight": [3, 3]}, tradeHorizon="0s"))
    tree.given("far", "c", "root", "large")
    tree.given("high", "b", "mid", "loose")
    tree.given("low", "b", "b", "loose")
    tree.place("new", "a", "tight")
    tree.run()
    assert tree.host("new") == "mid"


def test_a_lifted_service_may_change_places_with_a_smaller_one():
    tree = Tree(topology_of("root:2 mid<root:3 a<mid:0", SIZES, tradeHorizon="0s"))
    tree.given("small", "a", "root", "loose")
    tree.given("lifted", "a", "mid", "large")
    tree.place("new", "a", "tight")
    tree.run()
    assert tree.hosts() == {"small": "mid", "lifted": "root", "new": "mid"}
