"""Each stage moves the services that free what is lacking, and no others."""

from dataclasses import replace

import pytest
from tests.protocol.tree import Tree

from dasdec.model.amounts import Amounts
from dasdec.model.topology import Topology
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Cause, Obstacle, PushDown, Request, Seek
from dasdec.protocol.output import HostedRow, Timer

GPU = "nvidia.com/gpu"
NEEDS = {"web": {}, "cache": {"memory": "1Gi"}, "vision": {"memory": "1Gi", GPU: 1}}


def tree_of(datacenters, heights=None, **protocol):
    """`datacenters` maps "name<parent" to its CPU, its GiB of memory and its GPUs. Every class needs one CPU."""
    entries = []
    for names, (cpu, memory, gpus) in datacenters.items():
        name, _, parent = names.partition("<")
        resources = {"memory": f"{memory}Gi", GPU: gpus}
        entries.append({"name": name, "parent": parent or None, "cpu": cpu, "resources": resources})
    classes = []
    for name, resources in NEEDS.items():
        height = (heights or {}).get(name, 3)
        classes.append({"name": name, "cpu": [1] * height, "cost": [544, 278, 148][:height], "resources": resources})
    spec = {"datacenters": entries, "serviceClasses": classes, "protocol": {"tradeHorizon": "0s"} | protocol}
    return Tree(Topology.from_spec(spec))


def settle(tree, seconds=1):
    tree.run(seconds)
    assert tree.breaches() == []


def test_a_service_goes_no_higher_than_the_last_gpu():
    tree = tree_of({"cloud": (9, 9, 0), "metro<cloud": (9, 9, 1), "poa<metro": (9, 9, 1)})
    for service, service_class in (("a", "vision"), ("b", "vision"), ("c", "cache")):
        tree.place(service, "poa", service_class)
        settle(tree)
    assert tree.hosts() == {"a": "metro", "b": "poa", "c": "cloud"}


def test_a_rejection_names_what_each_datacenter_is_short_of():
    tree = tree_of({"cloud": (9, 9, 0), "metro<cloud": (9, 0, 1), "poa<metro": (1, 9, 9)})
    for service in "ab":
        tree.place(service, "poa", "vision")
        settle(tree)
    status = tree.status("b")
    assert [(why.obstacle, why.resource) for why in status.why] == [(Obstacle.FULL, r) for r in ("cpu", "memory", GPU)]
    assert status.reason.endswith(f"for lack of cpu or memory or {GPU}")


def test_a_push_down_moves_only_the_holder_of_what_is_lacking():
    tree = tree_of({"metro": (9, 9, 1), "bare<metro": (9, 9, 0), "rich<metro": (9, 9, 1)})
    for service, service_class in (("w", "web"), ("c", "cache"), ("v", "vision")):
        tree.given(service, "rich", "metro", service_class)
    tree.place("new", "bare", "vision")
    settle(tree)
    assert tree.hosts() == {"w": "metro", "c": "metro", "v": "rich", "new": "metro"}
    assert {(m.deficit_cpu, m.deficits) for m in tree.sent if isinstance(m, PushDown)} == {(0, ((GPU, 1),))}


def test_what_is_lacking_changes_on_the_way_down():
    tree = tree_of({"cloud": (9, 9, 0), "metro<cloud": (9, 1, 1), "poa<metro": (9, 9, 0)})
    tree.given("w", "poa", "metro", "web")
    tree.given("c", "poa", "metro", "cache")
    tree.place("new", "poa", "vision")
    settle(tree)
    assert tree.hosts() == {"w": "metro", "c": "poa", "new": "metro"}


def test_a_service_is_lifted_to_a_datacenter_that_lacks_only_what_it_does_not_need():
    tree = tree_of({"cloud": (9, 9, 0), "poa<cloud": (9, 1, 1)})
    tree.given("w", "poa", "poa", "web")
    tree.given("c", "poa", "poa", "cache")
    tree.place("new", "poa", "vision")
    settle(tree)
    assert tree.hosts() == {"w": "poa", "c": "cloud", "new": "poa"}
    assert tree.migrations() == [("c", "cloud", Cause.LIFT)]


def test_a_lift_above_the_search_takes_the_holder_of_what_is_lacking():
    tree = tree_of({"cloud": (9, 9, 0), "poa<cloud": (9, 1, 1)}, heights={"vision": 1})
    tree.given("w", "poa", "poa", "web")
    tree.given("c", "poa", "poa", "cache")
    tree.place("new", "poa", "vision")
    settle(tree)
    assert tree.hosts() == {"w": "poa", "c": "cloud", "new": "poa"}


@pytest.mark.parametrize(("gpus", "host"), [(0, "poa"), (1, "cloud")])
def test_a_trade_buys_only_what_there_is_room_for(gpus, host):
    tree = tree_of({"cloud": (9, 9, gpus), "poa<cloud": (9, 9, 1)}, tradeHorizon="4s")
    tree.given("v", "poa", "poa", "vision")
    settle(tree, 30)
    assert tree.host("v") == host


def test_a_datacenter_that_has_lost_its_gpu_evicts_only_its_user():
    local = tree_of({"cloud": (9, 9, 1), "poa<cloud": (9, 9, 1)}).topology.local_config("poa")
    rows = [HostedRow(Request(name, "poa", name, 1), 1) for name in NEEDS]
    poa = Datacenter(replace(local, resources=Amounts(memory=2**33)), 0, rows)
    poa.link_up(0, "cloud")
    poa.take_output()
    poa.fire(1, Timer.SFS)
    assert [m.request.service for m in poa.take_output().messages["cloud"] if isinstance(m, Seek)] == ["vision"]


def test_a_host_keeps_a_service_whose_class_changes_only_if_it_has_what_the_new_class_needs():
    tree = tree_of({"cloud": (9, 9, 0), "poa<cloud": (9, 9, 1)})
    tree.given("a", "poa", "cloud", "cache")
    tree.move("a", "poa", "vision")
    settle(tree)
    assert (tree.host("a"), tree.count("eviction")) == ("poa", 0)


def with_a_waiter_whom_the_wrong_move_keeps_out(webs):
    """There is room for it if the cache moves down to `a`. But a web service fits there too, and is asked first."""
    tree = tree_of({"cloud": (1 + webs, 1, 1), "metro<cloud": (1, 1, 0), "a<metro": (1, 1, 0), "b<metro": (0, 0, 0)})
    tree.given("fixed", "b", "cloud", "cache")
    tree.given("cache", "a", "metro", "cache")
    for number in range(webs):
        tree.given(f"web-{number}", "a", "cloud", "web")
    return tree


@pytest.mark.parametrize("wait_s", [0, 60])
@pytest.mark.parametrize("webs", [1, 2, 5])
def test_room_that_a_lift_into_a_vacancy_makes_is_not_given_to_another_of_the_lifted_class(webs, wait_s):
    tree = with_a_waiter_whom_the_wrong_move_keeps_out(webs)
    tree.place("new", "b", "cache", wait_s=wait_s)
    settle(tree, 5)
    assert (tree.host("new"), tree.host("cache")) == ("metro", "a")
    assert len(tree.migrations()) <= 3


@pytest.mark.parametrize(
    ("metro", "a", "b", "arrivals"),
    [
        ((2, 1, 0), (0, 1, 0), (1, 0, 0), "a:vision a:cache a:vision b:cache a:web"),
        ((3, 2, 1), (1, 0, 0), (3, 2, 1), "a:vision b:vision b:vision a:vision b:web a:cache b:web"),
        ((1, 2, 1), (3, 2, 0), (0, 2, 0), "b:vision a:web a:cache a:cache a:vision a:vision a:cache"),
    ],
)
def test_searches_for_a_waiter_who_cannot_be_served_do_not_move_others_down_and_up_for_ever(metro, a, b, arrivals):
    tree = tree_of({"cloud": (3, 2, 1), "metro<cloud": metro, "a<metro": a, "b<metro": b})
    tree.crowd(arrivals, wait_s=600)
    tree.run(2)
    assert not all(tree.hosts().values())
    tree.sent.clear()
    tree.run(5)
    assert tree.sent == []
