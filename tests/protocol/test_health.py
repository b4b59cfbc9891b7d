"""Promise 11 in virtual time, on a path of three datacenters whose instances the test starts and fails by hand."""

import pytest
from tests.protocol.tree import Tree

from dasdec.model.topology import Topology
from dasdec.node.limits import MAX_TEXT_BYTES
from dasdec.protocol.attachment.health import HOPELESS
from dasdec.protocol.messages import Motive, RunState, Start, State, Status

GRACE_S, OVERLAP_S = 30, 60


class Path(Tree):
    def __init__(self, top=1, middle=1, leaf=1):
        datacenters = [{"name": "top", "cpu": top}, {"name": "middle", "parent": "top", "cpu": middle}]
        datacenters += [{"name": name, "parent": "middle", "cpu": leaf} for name in ("leaf", "other")]
        classes = [{"name": "app", "cpu": [1, 1, 1], "cost": [9, 4, 1], "workload": {"command": ["app"]}}]
        super().__init__(
            Topology.from_spec({"datacenters": datacenters, "serviceClasses": classes, "migrationCost": 1})
        )

    def report(self, service, state, detail="", times=1):
        request, _, host = self.status(service)[:3]
        [run] = [name for name, run in self[host].workloads.runs.items() if run.request == request]
        for _ in range(times):
            self.call(host, "run_changed", run, state, detail or f"{host}/{run}")
        self.run(0.1)

    def serve(self, service):
        self.place(service, "leaf")
        self.run()
        self.report(service, RunState.READY)
        return self.status(service)

    def runs_of(self, service):
        everywhere = self.network.datacenters.items()
        return [name for name, dc in everywhere for run in dc.workloads.runs.values() if run.row.service == service]

    def endpoints_since(self, status):
        statuses = [n for n in self.notices if isinstance(n, Status) and n.request == status.request]
        return {later.endpoint for later in statuses[statuses.index(status) :]}


def traded_up():
    """Alice was served on the middle datacenter, and has just been traded to the top."""
    path = Path(leaf=0)
    path.serve("bob")
    before = path.serve("alice")
    path.leave("bob")
    path.run()
    assert (before.host, path.host("alice"), path.status("alice").cause) == ("middle", "top", Motive.TRADE)
    return path, before


@pytest.mark.parametrize("fault", ["crashes", "hangs", "is cut off"])
def test_a_trade_is_undone_if_the_new_instance(fault):
    path, before = traded_up()
    if fault == "crashes":
        path.report("alice", RunState.FAILED, "no disk")
    else:
        if fault == "is cut off":
            path.cut("middle")
        path.run(OVERLAP_S + 1)
    after = path.status("alice")
    assert (after.state, after.host) == (State.READY, "middle")
    assert after.cause is (Motive.RECOVERY if fault == "is cut off" else Motive.UNDO)
    assert path.endpoints_since(before) == {before.endpoint}


def test_a_trade_is_undone_after_its_user_has_moved_on():
    path, before = traded_up()
    path.move("alice", "other")
    path.run()
    path.report("alice", RunState.FAILED, "no disk")
    after = path.status("alice")
    assert (after.state, after.endpoint, after.cause) == (State.READY, before.endpoint, Motive.UNDO)


def test_the_old_instance_outlasts_the_overlap_while_its_room_is_taken_and_then_has_it_back():
    path, before = traded_up()
    assert path.serve("carol").host == "middle"
    path.report("alice", RunState.FAILED, "no disk")
    path.run(5 * OVERLAP_S)
    assert (path.status("alice").state, path.runs_of("alice")) == (State.FAILED, ["top", "middle"])
    path.leave("carol")
    path.run(3)
    assert path.endpoints_since(before) == {before.endpoint}
    assert Motive.UNDO in {notice.cause for notice in path.notices if isinstance(notice, Status)}


def test_a_broken_host_is_tried_less_and_less_often_and_is_used_once_mended():
    path, _ = traded_up()
    for avoided_s in (GRACE_S, 2 * GRACE_S):
        path.report("alice", RunState.FAILED, "no disk")
        path.run(avoided_s - 1)
        assert path.host("alice") == "middle"
        path.run(3)
        assert path.host("alice") == "top"
    path.report("alice", RunState.READY)
    assert path.runs_of("alice") == ["top"]


def test_crashes_that_are_far_apart_move_nothing():
    path = Path()
    path.serve("alice")
    for _ in range(5):
        path.report("alice", RunState.FAILED, "out of memory")
        path.run(GRACE_S - 1)
        path.report("alice", RunState.READY)
        path.run(GRACE_S + 1)
    assert path.migrations() == []


def test_an_instance_that_is_ready_between_quick_crashes_leaves():
    path = Path()
    path.serve("alice")
    for _ in range(3):
        path.report("alice", RunState.READY)
        path.report("alice", RunState.FAILED, "no disk")
    assert (path.host("alice"), path.status("alice").cause) == ("middle", Motive.FAILURE)


def test_a_slow_failure_tries_each_host_once_and_then_the_orders_cease():
    path, tried = Path(), []
    path.place("alice", "leaf", pinned=True)
    path.run()
    for _ in range(3):
        tried.append(path.host("alice"))
        path.report("alice", RunState.FAILED, "é" * (MAX_TEXT_BYTES // 2))
        path.run(GRACE_S + 1)
    assert tried == ["top", "middle", "leaf"]
    path.sent.clear()
    path.run(3600)
    status = path.status("alice")
    assert (status.host, status.state, path.runs_of("alice")) == ("leaf", State.FAILED, ["leaf"])
    assert status.reason.startswith(HOPELESS)
    assert len(status.reason.encode()) <= MAX_TEXT_BYTES
    assert not [message for message in path.sent if isinstance(message, Start)]
