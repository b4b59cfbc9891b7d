"""`trades`, and a class that gains or loses `state`."""

import pytest
from tests.protocol.test_beyond_the_paper import swap_topology
from tests.protocol.tree import Tree, topology_of

from dasdec.model.topology import Topology
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Cause, Prices, Request
from dasdec.protocol.output import HostedRow, Launch, RunRow, UserRow

PLAIN, STATEFUL = {"workload": {"command": ["app"]}}, {"workload": {"command": ["app"], "state": {}}}


def with_classes(topology, **changes):
    spec = topology.spec.model_dump(by_alias=True, exclude_none=True)
    spec["serviceClasses"] = [entry | changes.get(entry["name"], {}) for entry in spec["serviceClasses"]]
    return Topology.from_spec(spec)


@pytest.mark.parametrize(
    ("options", "trades"),
    [({}, True), ({"trades": False}, False)],
)
def test_free_room_is_filled_from_beneath_only_by_a_class_that_trades(options, trades):
    tree = Tree(with_classes(topology_of("root:1 a<root:1", {"app": [1, 1]}), app=options))
    tree.given("alice", "a", "a")
    tree.run(10)
    assert tree.migrations() == [("alice", "root", Cause.TRADE)] * trades
    assert trades or not any(isinstance(message, Prices) for message in tree.sent)


@pytest.mark.parametrize("fixed", ["", "lucky", "unlucky"])
def test_a_swap_needs_both_classes_to_trade(fixed):
    spec = swap_topology().spec.model_dump(by_alias=True, exclude_none=True)
    names = "lucky", "unlucky"
    classes = [spec["serviceClasses"][0] | {"name": name, "trades": name != fixed} for name in names]
    tree = Tree(Topology.from_spec(spec | {"serviceClasses": classes}))
    tree.given("lucky", "q", "root", "lucky")
    tree.given("unlucky", "b", "b", "unlucky")
    tree.run(10)
    assert len(tree.migrations()) == (0 if fixed else 2)


def test_a_class_that_does_not_trade_is_still_pushed_down_lifted_and_drained():
    classes = {"loose": [1, 1, 1], "tight": [1, 1]}
    fixed = {name: {"trades": False} for name in classes}
    tree = Tree(with_classes(topology_of("root:1 mid<root:1 a<mid:0 b<mid:1 c<root:1", classes), **fixed))
    tree.given("top", "c", "root", "loose")
    tree.given("loose", "b", "b", "loose")
    tree.given("tight", "b", "mid", "tight")
    tree.place("new", "a", "tight")
    tree.run()
    assert {cause for *_, cause in tree.migrations()} == {Cause.PUSH_DOWN, Cause.LIFT}
    tree.leave("loose")
    tree.call("c", "drain", True)
    tree.run()
    assert tree.migrations()[-1] == ("top", "root", Cause.DRAIN)


def test_trading_stops_and_starts_with_a_change_of_the_class():
    traded = topology_of("root:1 a<root:1", {"app": [1, 1]})
    tree = Tree(traded)
    tree.given("alice", "a", "a")
    tree.run(0.1)  # its price has been quoted
    tree.change(with_classes(traded, app={"trades": False}))
    tree.run(10)
    assert tree.host("alice") == "a"
    tree.change(traded)
    tree.run(10)
    assert tree.host("alice") == "root"


@pytest.mark.parametrize(("before", "after", "words"), [(PLAIN, STATEFUL, "gains"), (STATEFUL, PLAIN, "loses")])
def test_a_class_gains_or_loses_state_only_while_it_has_no_users(before, after, words):
    old, new = (with_classes(topology_of("root:1 a<root:0", {"app": [1, 1]}), app=each) for each in (before, after))
    tree = Tree(old)
    tree.place("alice", "a")
    tree.run()
    for name in ("root", "a"):
        assert f"of the class app (it {words} `state`)" in tree[name].objection(new.local_config(name))
    tree.leave("alice")
    tree.run()
    tree.change(new)


@pytest.mark.parametrize("gains", [True, False])
def test_after_a_restart_with_such_a_change_the_stored_instance_is_replaced(gains):
    topology = with_classes(topology_of("poa:1", {"app": [1]}), app=STATEFUL if gains else PLAIN)
    alice = Request("alice", "poa", "app", 7)
    rows = (
        HostedRow(alice, 1),
        UserRow(alice, "poa", 1, False, None),
        RunRow("7n1", "alice", "app", None, "", not gains),
    )
    datacenter = Datacenter(topology.local_config("poa"), 0, rows)
    [launch] = [notice for notice in datacenter.take_output().notices if isinstance(notice, Launch)]
    assert (launch.row.stateful, datacenter.counts["run_remade"]) == (gains, 1)
