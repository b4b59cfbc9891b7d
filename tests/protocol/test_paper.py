"""The published protocol, section by section. Each transcript is a file in transcripts/."""

from tests.protocol.tree import Tree, topology_of

from dasdec.model.topology import Topology
from dasdec.protocol.messages import Cause, Offer, PushDown, PushUp, Request, Seek
from dasdec.protocol.output import State
from dasdec.protocol.paper_size import paper_bits

FIGURE_2 = "s0:1 s1<s0:1 s2<s0:1 s3<s1:1 s4<s1:1 s5<s2:1 s6<s2:1"


def paper_tree(datacenters, classes):
    return Tree(topology_of(datacenters, classes, "dasdec-paper"))


def figure_2():
    tree = paper_tree(FIGURE_2, {"any": [1, 1, 1]})
    for service, poa in (("r0", "s3"), ("r1", "s5"), ("r2", "s6"), ("r3", "s6")):
        tree.place(service, poa)
        tree.run()
    return tree


def test_figure_2_a_push_down_finds_the_room_that_a_naive_placement_misses():
    tree = figure_2()
    tree.assert_transcript("figure_2")
    # The figure shows another feasible answer. Algorithm 3 starts at s0 and asks s1 first.
    assert tree.hosts() == {"r0": "s1", "r1": "s2", "r2": "s6", "r3": "s0"}


def test_figure_2_feasibility_mode_holds_back_push_ups_for_ten_seconds():
    tree = figure_2()
    tree.leave("r3")
    tree.place("r4", "s4")
    tree.run()
    assert tree.host("r4") == "s4"
    tree.leave("r4")
    tree.run(10)
    tree.place("r5", "s4")
    tree.run()
    assert tree.host("r5") == "s0"


def test_figure_3_a_push_down_asks_one_child_at_a_time_until_the_deficit_is_covered():
    tree = paper_tree("s0:5 s1<s0:2 s2<s0:2 s3<s0:2 s4<s0:2", {"any": [2, 2]})
    for service, poa, host in (("r1", "s1", "s1"), ("r2", "s2", "s0"), ("r3", "s3", "s0"), ("r4", "s4", "s4")):
        tree.given(service, poa, host)
    tree.place("r5", "s4")
    tree.place("r6", "s4")
    tree.run()
    tree.assert_transcript("figure_3")
    assert [message.deficit_cpu for message in tree.sent if isinstance(message, PushDown)] == [3, 1]
    assert tree.hosts() == {"r1": "s1", "r2": "s2", "r3": "s3", "r4": "s4", "r5": "s0", "r6": "s0"}
    assert tree["s0"].available_cpu == 1


def test_sfs_serves_the_tightest_latency_first():
    tree = paper_tree("root:1 poa<root:1", {"loose": [1, 1], "tight": [1]})
    tree.place("loose", "poa", "loose")
    tree.place("tight", "poa", "tight")
    tree.run()
    assert tree.hosts() == {"loose": "root", "tight": "poa"}


def test_push_up_serves_the_largest_first():
    tree = paper_tree("root:3 poa<root:9", {"small": [2, 2], "large": [2, 3]})
    tree.place("small", "poa", "small")
    tree.place("large", "poa", "large")
    tree.run()
    assert tree.hosts() == {"small": "poa", "large": "root"}


def test_push_down_moves_no_more_than_is_needed():
    tree = paper_tree("root:3 a<root:3 b<root:0", {"any": [1, 1]})
    for service in "xyz":
        tree.given(service, "a", "root")
    tree.place("new", "b")
    tree.run()
    assert tree.migrations() == [("x", "a", Cause.PUSH_DOWN)]


def test_push_down_moves_a_chain_from_its_far_end():
    tree = paper_tree("root:1 mid<root:1 a<mid:0 b<mid:1 c<root:0", {"any": [1, 1, 1]})
    tree.given("high", "a", "root")
    tree.given("low", "b", "mid")
    tree.place("new", "c")
    tree.run()
    assert [move[:2] for move in tree.migrations()] == [("low", "b"), ("high", "mid")]
    assert tree.host("new") == "root"


def test_one_rejection_stops_nothing_else():
    tree = paper_tree("root:1 a<root:0 b<root:1", {"any": [1, 1]})
    tree.given("old", "b", "root")
    tree.place("first", "a")
    tree.place("second", "a")
    tree.run()
    assert tree.hosts() == {"old": "b", "first": "root", "second": ""}
    assert tree.status("second").state is State.REJECTED
    assert tree.breaches() == []


def test_the_accumulation_delay_sends_close_requests_as_one_message():
    tree = paper_tree("root:9 poa<root:9", {"any": [1, 1]})
    for service in "xy":
        tree.place(service, "poa")
        tree.run(0.00004)
    tree.run()
    assert tree.network.links["poa"]["root"].frames == 2  # both offers on Sfs, and both claims on Link


def test_table_iii_sizes():
    classes = Topology.from_spec({"fatTree": {"levels": 2}}).classes
    rt, non_rt = Request("x", "poa-0", "rt", 1), Request("y", "poa-0", "non-rt", 1)
    assert paper_bits([Seek(rt, 1), Offer(non_rt, 1, "poa-0")], classes) == 80 + 78 + 114
    assert paper_bits([PushUp(rt, 1, "poa-0")], classes) == 80 + 78
