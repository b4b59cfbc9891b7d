"""A change of topology disturbs no link whose ends stay as they were, and nobody who is moving."""

from copy import deepcopy

import pytest
from tests.protocol.tree import Tree

from dasdec.model.topology import Topology
from dasdec.protocol.messages import (
    Dropped,
    Inventory,
    Offer,
    Outcome,
    Refused,
    Request,
    RunState,
    Seek,
    State,
    Status,
    Verb,
)
from dasdec.protocol.output import Halt, Launch
from dasdec.protocol.paper_size import paper_bits

PARENTS = {"root": None, "left": "root", "right": "root", "a": "left", "c": "right", "spare": "right"}
SPEC = {
    "datacenters": [{"name": name, "parent": parent, "cpu": 4} for name, parent in PARENTS.items()],
    "serviceClasses": [
        {"name": "near", "cpu": [1, 1], "cost": [20, 10]},
        {"name": "unused", "cpu": [1, 1, 1], "cost": [20, 10, 5]},
    ],
    "linkDelay": "5ms",
}
EDITS = {
    "migrationCost": lambda spec: spec.update(migrationCost=7),
    "timers": lambda spec: spec.update(protocol={"sfsDelay": "1ms", "lease": "60s"}),
    "algorithm": lambda spec: spec.update(protocol={"algorithm": "dasdec-paper"}),
    "a class is added": lambda spec: spec["serviceClasses"].append({"name": "new", "cpu": [1], "cost": [1]}),
    "a class is removed": lambda spec: spec["serviceClasses"].pop(),
    "a class in use changes": lambda spec: spec["serviceClasses"][0].update(cpu=[2, 2], cost=[30, 20], priority=1),
    "a class in use may go higher": lambda spec: spec["serviceClasses"][0].update(cpu=[1, 1, 1], cost=[9, 8, 9]),
    "a PoA is removed": lambda spec: spec["datacenters"].pop(),
}


def edited(edit):
    edit(spec := deepcopy(SPEC))
    return Topology.from_spec(spec)


@pytest.fixture
def tree():
    return Tree(Topology.from_spec(SPEC))


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("after_ms", range(0, 50, 7))
def test_a_handover_goes_through_whenever_the_change_comes(tree, edit, after_ms):
    tree.place("car", "a", "near")
    tree.run()
    ticket = tree.move("car", "c")
    tree.run(after_ms / 1000)
    assert tree.change(edited(EDITS[edit])) == (["spare"] if edit == "a PoA is removed" else [])
    tree.run(0.2)
    assert (tree.answers[ticket].outcome, tree["a"].user_count, tree.breaches()) == (Outcome.FOUND, 0, [])
    assert tree.count("late_handover") == tree.count("handover_timed_out") == tree.count("claim_unreachable") == 0
    host = tree[tree.host("car")]
    assert host.available_cpu == 4 - tree.topology.classes["near"].cpu[host.local.level]


def test_a_link_that_has_lost_a_message_is_ended_by_whichever_end_changes_next():
    for changing, other in (("left", "a"), ("a", "left")):
        tree = Tree(Topology.from_spec(SPEC))
        tree.call("left", "on_invalid_message", "a", Seek(Request("car", "a", "new", 1), 1))
        tree.run()
        assert tree.sent == [Dropped("Seek")]
        assert tree.change(edited(EDITS["a class is added"]), changing) == [other]


def test_it_is_ended_too_if_the_sender_has_changed_before_it_hears(tree):
    tree.call("left", "on_invalid_message", "a", Seek(Request("car", "a", "old", 1), 1))
    assert tree.change(edited(EDITS["migrationCost"]), "a") == []
    tree.run()
    assert not tree["a"].is_linked("left")


def test_a_call_that_gets_its_turn_as_a_link_is_ended_meets_the_new_configuration(tree):
    tree.call("a", "on_invalid_message", "left", Seek(Request("car", "a", "new", 1), 1))
    tree.ask("a", Verb.GET, "car")
    ticket = tree.ask("a", Verb.PLACE, "car", "a", "unused")
    assert tree.change(edited(EDITS["a class is removed"]), "a") == ["left"]
    assert (tree.answers[ticket].outcome, tree["a"].user_count) == (Outcome.INVALID, 0)


def full(edit=lambda _: None):
    def change(spec):
        for entry in spec["datacenters"][1:]:
            entry["cpu"] = 0
        edit(spec)

    return edited(change)


@pytest.mark.parametrize("wait_s", [0, 600])
def test_a_refusal_stands_though_only_the_poa_thinks_that_the_class_goes_higher(wait_s):
    tree = Tree(full())
    tree.change(full(EDITS["a class in use may go higher"]), "a")
    tree.run(3)
    tree.place("car", "a", "near", wait_s=wait_s)
    tree.run()
    assert (tree.status("car").state, tree["a"].waiter_counts()["near"]) == (
        (State.PENDING, 1) if wait_s else (State.REJECTED, 0)
    )


def test_a_refusal_from_before_a_link_came_back_does_not_stand():
    tree = Tree(full())
    tree.run(3)
    tree.place("car", "a", "unused")
    tree.call("a", "receive", "left", [Refused(Seek(tree.status("car").request, 1), reached_level=1)])
    tree.run()
    assert State.REJECTED not in [notice.state for notice in tree.notices if isinstance(notice, Status)]
    assert (tree.host("car"), tree.breaches()) == ("root", [])


def test_a_waiter_is_queued_again_when_its_class_is_put_back():
    tree = Tree(full())
    tree.call("root", "drain", True)
    tree.place("car", "a", "unused", wait_s=600)
    tree.run()
    tree.change(full(EDITS["a class is removed"]), "root", "left")
    tree.run()
    tree.call("root", "drain", False)
    assert "a" in tree.change(full(), "root", "left")
    for child in ("left", "a"):
        tree.cut(child)
        tree.mend(child)
    tree.run()
    assert tree.host("car") == "root"


def test_a_waiter_leaves_the_queue_of_a_datacenter_that_its_branch_moves_beneath():
    tree = Tree(full())
    tree.call("root", "drain", True)
    tree.place("car", "spare", "unused", wait_s=600)
    tree.run()
    assert tree["root"].waiters.by_request
    tree.change(full(lambda spec: spec["datacenters"][-1].update(parent="left")), "root")
    assert not tree["root"].waiters.by_request


def test_what_is_sent_for_a_class_that_has_just_been_removed_can_still_be_counted(tree):
    offer = Offer(Request("car", "a", "unused", 1), 1, "a")
    tree.call("root", "receive", "left", [offer])
    tree.change(edited(EDITS["a class is removed"]), "root")
    tree.run(0.004)
    assert paper_bits(tree.sent, tree["root"].context.classes) > 0


def test_a_user_whose_instance_has_failed_can_leave_after_the_last_workload_has_gone():
    tree = Tree(edited(lambda spec: spec["serviceClasses"][0].update(workload={"command": ["serve"]})))
    tree.place("car", "a", "near")
    tree.run()
    tree.call("left", "run_changed", *tree["left"].workloads.runs, RunState.FAILED)
    tree.run()
    tree.call("a", "receive", "left", [Inventory("a", 2, ())])  # its copy is lost
    tree.change(Topology.from_spec(SPEC), "a")
    tree.leave("car")
    tree.run(100)
    assert tree["a"].user_count == 0


def test_a_lease_that_is_added_or_taken_away_applies_to_present_users(tree):
    tree.place("stays", "a", "near")
    tree.run()
    tree.change(edited(EDITS["timers"]))
    tree.run(50)
    tree.change(Topology.from_spec(SPEC))
    tree.run(100)
    assert tree.status("stays").state is State.PLACED
    tree.change(edited(EDITS["timers"]))
    tree.run(65)
    assert tree.status("stays") is None


@pytest.mark.parametrize("order", [("a", "left"), ("left", "a")])
def test_a_class_that_gains_a_workload_starts_it_and_one_that_loses_it_stops_it(tree, order):
    tree.place("car", "a", "near")
    tree.run()
    running = edited(lambda spec: spec["serviceClasses"][0].update(workload={"command": ["serve"]}))
    for topology, state, notice in ((running, State.STARTING, Launch), (Topology.from_spec(SPEC), State.PLACED, Halt)):
        for name in order:
            assert tree.change(topology, name) == []
            tree.run()
        assert (tree.status("car").state, sum(isinstance(each, notice) for each in tree.notices)) == (state, 1)
