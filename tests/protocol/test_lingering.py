"""An instance that has lost its copy stays until a successor has taken over or its user has left."""

from tests.protocol.test_health import OVERLAP_S, Path

from dasdec.protocol.messages import RunState, State


def moved_beyond_reach(other=1):
    path = Path(top=0, middle=0)
    if not other:
        path.call("other", "drain", True)
    before = path.serve("alice")
    path.move("alice", "other")
    path.run()
    return path, before


def test_a_slow_successor_is_waited_for_and_the_status_says_so():
    path, before = moved_beyond_reach()
    path.run(20 * OVERLAP_S)
    status = path.status("alice")
    assert (status.state, status.endpoint) == (State.STARTING, before.endpoint)
    assert "the instance on leaf is kept" in status.reason
    path.report("alice", RunState.READY)
    assert path.runs_of("alice") == ["other"]


def test_a_rejected_user_keeps_its_instance_until_it_leaves():
    path, _ = moved_beyond_reach(other=0)
    path.run(20 * OVERLAP_S)
    assert (path.status("alice").state, path.runs_of("alice")) == (State.REJECTED, ["leaf"])
    path.leave("alice")
    path.run()
    assert path.runs_of("alice") == []


def test_a_cut_withdraws_the_old_address_and_stops_nothing():
    path, before = moved_beyond_reach()
    path.cut("leaf")
    path.run(20 * OVERLAP_S)
    assert (path.status("alice").endpoint, path.runs_of("alice")) == ("", ["leaf", "other"])
    path.mend("leaf")
    path.run(OVERLAP_S)
    assert path.status("alice").endpoint == before.endpoint


def test_an_instance_whose_order_to_stop_was_lost_goes_when_the_tree_is_whole():
    path, _ = moved_beyond_reach()
    path.cut("leaf")
    path.leave("alice")
    path.run(20 * OVERLAP_S)
    assert path.runs_of("alice") == ["leaf"]
    path.mend("leaf")
    path.run(OVERLAP_S)
    assert path.runs_of("alice") == []
