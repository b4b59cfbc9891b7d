"""Running datacenters take another topology, and stored users outlast one that cannot explain them."""

from dataclasses import replace

import grpc
import pytest
from tests.node.tree import SPEC, eventually, failure

from dasdec.check.promises import User, check_settled
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.v1 import placement_pb2 as pb

E3 = {"name": "e3", "parent": "east", "cpu": 0}
# They fill e1 and all above it, and w1.
USERS = {"ann": ("e1", "low"), "bob": ("e1", "mid"), "cy": ("e1", "any"), "di": ("w1", "low"), "ed": ("w1", "any")}


def adding(*entries):
    return SPEC | {"datacenters": [*SPEC["datacenters"], *entries]}


def without(*names):
    return SPEC | {"datacenters": [entry for entry in SPEC["datacenters"] if entry["name"] not in names]}


def changing(name, **fields):
    return SPEC | {"datacenters": [entry | fields if entry["name"] == name else entry for entry in SPEC["datacenters"]]}


def renaming(old, new):
    classes = [entry | {"name": new} if entry["name"] == old else entry for entry in SPEC["serviceClasses"]]
    return SPEC | {"serviceClasses": classes}


def plan(tree, spec):
    tree.topology = Topology.from_spec(spec)
    for name in tree.topology.level:
        tree.addresses.setdefault(name, "127.0.0.1:0")


async def tell(tree, *names):
    for name in names or list(tree.servers):
        await tree[name].reconfigure(tree.config(name))


async def place(tree, **users):
    for service, (poa, service_class) in users.items():
        request = pb.PlaceRequest(service=service, poa=poa, service_class=service_class)
        assert (await tree.placement().Place(request)).placement.datacenter
    await tree.settled()


async def check(tree, **users):
    """Unlike `Tree.check`, it allows for messages that were refused while neighbours disagreed."""
    present = {service: User(*user) for service, user in users.items()}
    await tree.settled()
    await eventually(lambda: hosts(tree).keys() == users.keys() and all(hosts(tree).values()))
    await tree.settled()
    assert list(check_settled(tree.topology, tree.holdings(), present)) == []
    assert not any(server.metrics.restarts["bug"] for server in tree.servers.values())


def hosts(tree):
    return {s.request.service: s.host for server in tree.servers.values() for s in server.driver.core.statuses()}


async def status(tree, name):
    return (await tree.placement(name).GetDatacenter(pb.GetDatacenterRequest())).datacenter


async def restart_on(tree, spec):
    await tree.stop(*tree.servers)
    plan(tree, spec)
    await tree.start()
    await tree.settled()


async def test_a_poa_that_is_added_from_the_top_down_breaks_no_link(tree):
    await place(tree, ann=("e1", "any"))
    sessions = {name: dict(server.links.sessions) for name, server in tree.servers.items()}
    plan(tree, adding(E3))
    await tell(tree)
    await tree.start("e3")
    await tree.settled()
    await place(tree, bob=("e3", "any"))
    await tree.check(ann=("e1", "any"), bob=("e3", "any"))
    assert all(before.items() <= tree[name].links.sessions.items() for name, before in sessions.items())


async def test_a_root_that_hears_of_a_new_poa_last_makes_up_for_what_it_refused(tree):
    plan(tree, adding(E3))
    await tree.stop("east")  # if it changed while linked, it would end the link itself, as in the next test
    await tree.start("east")
    await tree.settled(ends_down=1)
    await tree.start("e3")
    await tree.settled()
    assert tree["cloud"].metrics.invalid_messages
    refused = tree["cloud"].links.sessions["east"]
    untouched = tree["cloud"].links.sessions["west"]
    await tell(tree)
    await tree.settled()
    assert refused.reason == "the topology has changed at cloud"
    assert not untouched.reason
    await place(tree, bob=("e3", "any"))
    await check(tree, bob=("e3", "any"))


async def test_a_child_that_has_changed_ends_the_link_as_soon_as_its_root_refuses_a_message(tree):
    refused = tree["east"].links.sessions["cloud"]
    plan(tree, adding(E3))
    await tell(tree, "east")
    await tree.start("e3")
    assert await eventually(lambda: refused.reason) == "the topology has changed at east"
    await tell(tree)
    await tree.settled()
    await place(tree, bob=("e3", "any"))
    await check(tree, bob=("e3", "any"))


async def test_a_watch_of_the_tree_ends_when_it_would_miss_a_new_child(tree):
    watch = tree.placement().Watch(pb.WatchRequest())
    await anext(aiter(watch))
    plan(tree, adding(E3 | {"parent": "cloud"}))
    await tell(tree, "cloud")
    assert await failure(watch) == (grpc.StatusCode.UNAVAILABLE, "the children of cloud have changed; watch again")


async def test_a_lowered_capacity_moves_services_away_and_a_raised_one_serves_a_waiter(tree):
    await place(tree, ann=("e1", "any"), bob=("e1", "low"))
    core = tree["cloud"].driver.core
    plan(tree, changing("cloud", cpu=0))
    await tell(tree)
    await eventually(lambda: hosts(tree)["ann"] == "east")

    waiting = tree.placement("e1").Place(
        pb.PlaceRequest(service="cy", poa="e1", service_class="low", wait_for_room={"seconds": 100})
    )
    await eventually(tree["e1"].driver.core.waiter_counts)
    plan(tree, changing("e1", cpu=2))
    await tell(tree)
    assert (await waiting).placement.datacenter == "e1"
    assert tree["cloud"].driver.core is core


async def test_a_drain_by_call_outlasts_one_that_the_topology_ordered(tree):
    await tree.placement().Drain(pb.DrainRequest(datacenter="west"))
    for spec, east_drains in ((changing("east", draining=True), True), (changing("west", cpu=5), False)):
        plan(tree, spec)
        await tell(tree)
        assert [(await status(tree, name)).draining for name in ("east", "west")] == [east_drains, True]


async def test_new_classes_levels_and_parents_are_taken_in_the_same_process(tree):
    await place(tree, ann=("e1", "low"), bob=("e2", "low"))
    spec = changing("e2", parent="west")
    spec["datacenters"] = [{"name": "sky", "cpu": 1}, {"name": "cloud", "parent": "sky"}, *spec["datacenters"][1:]]
    spec["datacenters"][1]["cpu"] = 0
    spec["serviceClasses"] = [*SPEC["serviceClasses"], {"name": "far", "cpu": [1] * 4, "cost": [9, 8, 7, 1]}]
    plan(tree, spec)
    await tree.start("sky")
    await tell(tree, "e2")  # until it has left, east cannot tell this from its removal
    await eventually(lambda: "e2" not in tree["east"].links.sessions)
    await tell(tree)
    await tree.settled()
    await place(tree, cy=("e2", "far"))
    await check(tree, ann=("e1", "low"), bob=("e2", "low"), cy=("e2", "far"))
    assert hosts(tree) == {"ann": "e1", "bob": "e2", "cy": "sky"}


@pytest.mark.parametrize(
    ("spec", "name", "complaint"),
    [
        (renaming("any", "all"), "e1", "strand 1 user by taking away the class any"),
        (renaming("any", "all"), "cloud", "strand 2 users by taking away the class any"),
        (without("e1"), "east", "strand 3 users by taking away e1"),
        (without("e1"), "cloud", "strand 1 user by taking away the PoA e1"),
        (adding({"name": "room", "parent": "w1"}), "w1", "strand 2 users by taking away the PoA w1"),
        (changing("cloud", level=3), "cloud", "strand 2 users by taking away the class any on cloud"),
    ],
)
async def test_a_change_that_would_strand_users_is_refused_with_their_number(tree, spec, name, complaint):
    await place(tree, **USERS)
    running = tree[name].config
    wanted = replace(running, local=Topology.from_spec(spec).local_config(name))
    with pytest.raises(InputError, match=complaint):
        await tree[name].reconfigure(wanted)
    shown = await status(tree, name)
    assert (shown.config_digest, shown.refused_digest) == (running.digest, wanted.digest)
    assert complaint in shown.refusal
    await tree.check(**USERS)
    await tree[name].reconfigure(running)
    assert not (await status(tree, name)).refusal


async def test_what_needs_a_restart_or_makes_no_sense_is_refused(tree):
    running = tree["east"].config
    for wanted, complaint in (
        (replace(running, identity="other"), "the topology's identity cannot change while it runs"),
        (replace(running, cpu_unit="1m"), "cpuUnit cannot change while it runs"),
        (replace(running, local=replace(running.local, capacity="lots")), "is malformed"),
        (replace(running, local=replace(running.local, classes={})), "is malformed"),
    ):
        with pytest.raises(InputError, match=complaint):
            await tree["east"].reconfigure(wanted)
    await place(tree, ann=("e1", "mid"))
    await tree.check(ann=("e1", "mid"))


async def test_a_poa_is_closed_and_opened_while_it_runs(tree):
    request = pb.PlaceRequest(service="ann", poa="e1", service_class="low")
    await tree["e1"].reconfigure(replace(tree.config("e1"), closed=True))
    assert "being removed" in (await failure(tree.placement().Place(request)))[1]
    await tell(tree)
    await place(tree, ann=("e1", "low"))


async def test_the_copies_of_a_poa_that_is_removed_while_it_is_down_come_back_with_it(tree):
    await place(tree, **USERS)
    before = hosts(tree)
    await tree.stop("e1")
    await eventually(lambda: "bob" not in set(tree["cloud"].driver.core.directory))
    plan(tree, without("e1"))
    await tell(tree)
    shown = await status(tree, "cloud")
    assert (shown.kept_aside, shown.topology_lacks, shown.available_cpu) == (1, ["the PoA e1"], 1)
    plan(tree, SPEC)
    await tell(tree)
    await tree.start("e1")
    await check(tree, **USERS)
    assert hosts(tree) == before
    assert not any(server.driver.core.aside.rows for server in tree.servers.values())


@pytest.mark.parametrize(
    ("spec", "aside"),
    [
        (renaming("any", "all"), {"cloud": 2, "e1": 1, "w1": 1}),
        (without("e1"), {"cloud": 1, "east": 1}),
        (without("west", "w1"), {"cloud": 1}),
        (adding({"name": "room", "parent": "w1"}), {"cloud": 2, "w1": 2}),
    ],
)
async def test_stored_users_outlast_a_start_on_a_topology_that_cannot_explain_them(tree, spec, aside):
    await place(tree, **USERS)
    for _ in range(2):
        await restart_on(tree, spec)
        assert {name: count for name in tree.servers if (count := (await status(tree, name)).kept_aside)} == aside
    await restart_on(tree, SPEC)
    await check(tree, **USERS)
    assert not any(server.driver.core.aside.rows for server in tree.servers.values())


async def test_a_user_whose_host_alone_started_on_another_topology_is_served_again(plant):
    tree = plant(changing("east", cpu=0) | {"protocol": {"requestTimeout": "100ms"}})
    right = tree.topology
    await tree.start()
    await tree.settled()
    await place(tree, ann=("e1", "low"), bob=("e1", "any"))
    await tree.stop("cloud")
    await tree.start("cloud", local=Topology.from_spec(renaming("any", "all")).local_config("cloud"))
    await eventually(lambda: tree["e1"].driver.core.status("bob").state == "rejected")
    await tree["cloud"].reconfigure(replace(tree["cloud"].config, local=right.local_config("cloud")))
    await check(tree, ann=("e1", "low"), bob=("e1", "any"))


async def test_users_that_are_kept_aside_go_only_when_they_are_discarded_or_placed_anew(tree):
    await place(tree, **USERS)
    await restart_on(tree, renaming("low", "near"))
    await place(tree, di=("w1", "near"))
    await tree.stop("w1")
    await tree.start("w1")
    await tree.settled()
    assert (await tree.placement().Discard(pb.DiscardRequest(datacenter="e1"))).users == 1
    assert (await tree.placement().Discard(pb.DiscardRequest(datacenter="e1"))).users == 0
    await restart_on(tree, SPEC)
    assert hosts(tree).keys() == {"bob", "cy", "ed"}
    assert (await status(tree, "w1")).topology_lacks == ["the class near"]
