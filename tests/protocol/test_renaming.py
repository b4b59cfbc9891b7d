"""Users who were stored under a bare id are renamed when their class gains an application."""

from tests.protocol.tree import Tree

from dasdec.model.topology import Topology
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Endpoint, Request, RunState
from dasdec.protocol.output import HostedRow, Launch, RunRow, UserRow, key_of

ALICE = Request("alice", "poa", "notes", 7)
ROWS = [
    HostedRow(ALICE, 1),
    UserRow(ALICE, "poa", 1, False, Endpoint("poa", "7n1", "127.0.0.1:9")),
    RunRow("7n1", "alice", "notes", None),
]


def started(rows, **application):
    notes = {"name": "notes", "cpu": [1], "cost": [1], "workload": {"command": ["notes"]}, **application}
    topology = Topology.from_spec({"datacenters": [{"name": "poa", "cpu": 1}], "serviceClasses": [notes]})
    datacenter = Datacenter(topology.local_config("poa"), 0, rows)
    output = datacenter.take_output()
    stored = {key_of(row): row for row in rows} | output.writes
    [launch] = [notice for notice in output.notices if isinstance(notice, Launch)]
    return datacenter, launch.row, [row for row in stored.values() if row is not None]


def test_a_user_is_renamed_once_and_its_instance_keeps_the_id_that_it_knows():
    rows = ROWS
    for _ in range(2):
        datacenter, run, rows = started(rows, application="diary")
        assert [(status.request.service, status.host) for status in datacenter.statuses()] == [("diary/alice", "poa")]
        assert (run.run, run.service, run.told) == ("7n1", "diary/alice", "alice")


def test_putting_the_old_topology_back_undoes_it():
    datacenter, run, _ = started(started(ROWS, application="diary")[2])
    assert (datacenter.status("alice").host, run) == ("poa", ROWS[2])


def two_applications(second):
    classes = [
        {"name": name, "application": application, "cpu": [1], "cost": [1], "workload": {"command": [name]}}
        for name, application in (("notes", "notes"), ("chat", second))
    ]
    return Topology.from_spec({"datacenters": [{"name": "poa", "cpu": 2}], "serviceClasses": classes})


def test_applications_are_not_merged_while_that_could_drop_a_service():
    tree = Tree(two_applications("chat"))
    tree.place("chat/alice", "poa", "chat")
    tree.run()
    assert "merge with another" in tree["poa"].objection(two_applications("notes").local_config("poa"))
    assert tree["poa"].objection(two_applications("talk").local_config("poa")) == ""


def test_a_change_of_class_gives_no_application_anothers_instance():
    tree = Tree(two_applications("chat"))
    tree.place("alice", "poa", "notes")
    tree.run()
    tree.call("poa", "run_changed", *tree["poa"].workloads.runs, RunState.READY, "127.0.0.1:9", "secret")
    tree.move("alice", "poa", "chat")
    tree.run()
    assert tree.status("alice").endpoint == ""
    assert [run.row.predecessor for run in tree["poa"].workloads.runs.values()] == [None, None]
