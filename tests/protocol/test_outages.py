"""Cut links, leases, drains and restarts, one at a time. The fault simulator mixes them."""

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Cause, Request, Seek, Verb
from dasdec.protocol.output import HostedRow, UserRow
from dasdec.protocol.session import MAX_EARLY_FRAMES, GapError, Sequencer

CITY = "root:2 left<root:1 right<root:1 a<left:1 b<left:1 c<right:1"
ANY = {"any": [1, 1, 1]}


def test_a_subtree_that_is_cut_off_places_within_itself():
    tree = Tree(topology_of(CITY, ANY))
    tree.cut("left")
    for service, poa in (("x", "a"), ("y", "b"), ("z", "a")):
        tree.place(service, poa)
        tree.run()
    assert sorted(tree.hosts().values()) == ["a", "b", "left"]


def test_a_service_is_placed_anew_only_after_the_grace_and_its_old_copy_goes_when_the_link_returns():
    tree = Tree(topology_of(CITY, ANY, hostGrace="30s", tradeHorizon="0s"))
    tree.given("car", "a", "root")
    tree.cut("left")
    tree.run(29)
    assert tree.host("car") == "root"
    tree.run(2)
    assert tree.host("car") == "left"
    tree.mend("left")
    tree.run()
    assert (tree["root"].available_cpu, tree.breaches()) == (2, [])


def test_an_unreachable_host_is_kept_when_there_is_no_other():
    tree = Tree(topology_of("root:1 a<root:0", ANY))
    tree.given("car", "a", "root")
    tree.cut("a")
    tree.run(100)
    tree.mend("a")
    tree.run()
    assert (tree.host("car"), tree.breaches()) == ("root", [])


def test_a_move_across_a_partition_is_placed_at_once_and_the_old_stay_goes_later():
    tree = Tree(topology_of(CITY, ANY))
    tree.given("car", "a", "left")
    tree.cut("left")
    tree.move("car", "c")
    tree.run(0.01)
    assert tree.host("car") == "root"
    tree.mend("left")
    tree.run(5)
    assert (tree["a"].user_count, tree.breaches()) == (0, [])


def test_a_lease_frees_only_the_silent_user():
    tree = Tree(topology_of(CITY, ANY, lease="10s"))
    tree.place("silent", "a")
    tree.place("alive", "a")
    tree.run(8)
    tree.ask("a", Verb.RENEW, "alive")
    tree.run(8)
    del tree.requests["silent"]
    assert (tree.host("alive"), tree.breaches()) == ("root", [])


def test_a_drain_moves_services_up_and_down_and_reports_the_one_that_cannot_go():
    tree = Tree(
        topology_of("root:1 mid<root:3 a<mid:1 b<mid:0", {"loose": [1, 1, 1], "tight": [1, 1]}, tradeHorizon="0s")
    )
    tree.given("up", "b", "mid", "loose", pinned=True)
    tree.given("down", "a", "mid", "tight")
    tree.given("stuck", "b", "mid", "tight")
    tree.call("mid", "drain", True)
    tree.run()
    assert tree.hosts() == {"up": "root", "down": "a", "stuck": "mid"}
    assert [request.service for request in tree["mid"].stuck()] == ["stuck"]
    assert {cause for *_, cause in tree.migrations()} == {Cause.DRAIN}
    assert tree.breaches() == []


def test_a_service_that_comes_back_to_a_drained_datacenter_is_no_longer_leaving_it():
    tree = Tree(topology_of("root:1 a<root:1", {"any": [1, 1]}, tradeHorizon="0s"))
    tree.given("car", "a", "root")
    for drained, other in (("root", "a"), ("a", "root"), ("root", "a")):
        tree.call(drained, "drain", True)
        tree.run(0.1)
        tree.call(drained, "drain", False)
        assert (tree.host("car"), tree["root"].idle, tree["a"].idle) == (other, True, True)


def test_a_lowered_capacity_evicts_only_the_excess_and_drops_nobody():
    rows = [HostedRow(Request(f"u{index}", "a", "any", 1), 1) for index in range(3)]
    middle = Datacenter(topology_of("root:9 mid<root:2 a<mid:0", ANY).local_config("mid"), 0, rows)
    middle.link_up(0, "root")
    for due, timer in middle.take_output().timers:
        if due < 1:
            middle.fire(due, timer)
    seeks = [message for message in middle.take_output().messages["root"] if isinstance(message, Seek)]
    assert [seek.cause for seek in seeks] == [Cause.DRAIN]
    assert len(list(middle.copies())) == 3


def test_a_restart_sets_aside_only_the_rows_that_the_topology_cannot_explain():
    kept, gone = Request("kept", "a", "any", 1), Request("gone", "a", "removed", 1)
    rows = [
        HostedRow(kept, 1),
        HostedRow(gone, 1),
        UserRow(kept, "a", 1, False, None),
        UserRow(gone, "a", 1, False, None),
    ]
    poa = Datacenter(topology_of(CITY, ANY).local_config("a"), 0, rows)
    assert poa.take_output().writes == {}
    assert (poa.aside.user_count, poa.aside.missing) == (1, ["the class removed"])
    assert [status.host for status in poa.statuses()] == ["a"]


def test_frames_are_delivered_in_order_and_once():
    sequencer = Sequencer()
    assert [sequencer.accept(number, number) for number in (2, 2, 1, 1, 3)] == [[], [], [1, 2], [], [3]]
    assert not any(sequencer.accept(10**6 + number, None) for number in range(MAX_EARLY_FRAMES))
    with pytest.raises(GapError):
        sequencer.accept(4 + MAX_EARLY_FRAMES, None)


def test_two_copies_that_differ_only_in_their_pin_have_a_row_each():
    """Two handovers can bring one stay, each with the pin of another earlier one."""
    host = Datacenter(topology_of(CITY, ANY).local_config("root"), 0)
    kept, spare = Request("car", "a", "any", 1, pinned=True), Request("car", "a", "any", 1)
    host.ledger.place(kept, 1)
    host.ledger.place(spare, 1)
    host.ledger.free(spare)
    assert [row for row in host.take_output().writes.values() if row] == [HostedRow(kept, 1)]
