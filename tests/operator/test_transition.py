from itertools import product

import pytest
from hypothesis import given, reject
from hypothesis import strategies as st
from tests.operator.trees import SEVEN, service_class, tree

from dasdec.model import sites
from dasdec.model.errors import InputError
from dasdec.model.losses import Losses
from dasdec.operator.transition import TreeStage, next_stage
from dasdec.protocol.messages import Request
from dasdec.protocol.state.aside import missing_for_copy


def draining(stage):
    return {name for name, entry in stage.topology.entries.items() if entry.draining}


@pytest.mark.parametrize(
    "target",
    [
        tree(f"{SEVEN} p4<m1"),
        tree(f"{SEVEN} m2<cloud p4<m2"),
        tree(f"top {SEVEN.replace('cloud', 'cloud<top', 1)}"),
        tree(leafCpu=1),
        tree(entries={"m0": {"draining": True}}),
    ],
    ids=["a PoA", "a branch", "a new root", "less capacity", "a drain"],
)
def test_a_change_that_takes_nothing_away_runs_at_once(target):
    assert next_stage(tree(), target) == (TreeStage(target), Losses())


def test_a_removed_poa_is_closed_and_nothing_is_drained():
    stage, losses = next_stage(tree(), tree(SEVEN.replace(" p3<m1", "")))
    assert (stage.closed_poas, draining(stage)) == ({"p3"}, set())
    assert losses.reach.keys() == {"p3", "m1", "cloud"}


def test_a_poa_that_gains_children_is_closed_first():
    stage, losses = next_stage(tree("cloud p0<cloud"), tree("cloud p0<cloud p1<p0"))
    assert (stage.closed_poas, losses.datacenters) == ({"p0"}, set())
    assert "p1" not in stage.topology.level


def test_a_removed_middle_drains_before_its_children_get_another_parent():
    stage, losses = next_stage(tree(), tree("cloud m1<cloud p0<m1 p1<m1 p2<m1 p3<m1"))
    assert (draining(stage), stage.closed_poas, losses.datacenters) == ({"m0"}, set(), {"m0"})
    assert stage.topology.parent["p0"] == "m0"


def test_moving_a_poa_waits_only_for_its_own_services():
    stage, losses = next_stage(tree(), tree(SEVEN.replace("p1<m0", "p1<m1")))
    assert draining(stage) == {"m0"}
    assert losses.reach == {"m0": {("p1", "rt"): "the host m0", ("p1", "non-rt"): "the host m0"}}


def test_a_root_that_rises_out_of_a_class_range_is_drained_of_that_class():
    stage, losses = next_stage(tree(), tree(entries={"cloud": {"level": 3}}))
    assert stage.topology.level["cloud"] == 2
    assert {name for _, name in losses.reach["cloud"]} == {"rt"}


def test_a_removed_class_is_closed_and_kept():
    classes = [service_class("a", 3), service_class("b", 3)]
    stage, _ = next_stage(tree(serviceClasses=classes), tree(serviceClasses=classes[:1]))
    assert (stage.closed_classes, draining(stage)) == ({"b"}, set())
    assert stage.topology.classes.keys() == {"a", "b"}


@pytest.mark.parametrize("order", [1, -1])
def test_a_class_that_gains_or_loses_state_is_closed_and_kept_as_it_was(order):
    workloads = [{"command": ["app"]}, {"command": ["app"], "state": {}}][::order]
    running, target = (tree(serviceClasses=[service_class("a", 3) | {"workload": each}]) for each in workloads)
    stage, losses = next_stage(running, target)
    assert (stage.closed_classes, draining(stage), stage.topology.classes) == ({"a"}, set(), running.classes)
    assert "`state`" in losses.of_user("p0", "a", "cloud")


def test_a_shortened_class_keeps_its_height_until_the_top_is_drained():
    stage, _ = next_stage(tree(serviceClasses=[service_class("a", 3)]), tree(serviceClasses=[service_class("a", 2)]))
    assert (draining(stage), len(stage.topology.classes["a"].cpu)) == ({"cloud"}, 3)


def test_the_displaced_may_use_the_room_and_the_poas_that_the_change_adds():
    target = tree("cloud m0<cloud p0<m0 p1<m0 m2<cloud p4<m2", {"cloud": {"cpu": 500}, "m0": {"cpu": 1}})
    topology = next_stage(tree(), target)[0].topology
    assert topology.paths["p4"] == ("p4", "m2", "cloud")
    assert (topology.capacity["cloud"], topology.capacity["m0"]) == (500, 68)


@st.composite
def topologies(draw):
    names = draw(st.lists(st.sampled_from("abcdefgh"), min_size=1, unique=True))
    words = [names[0]] + [f"{name}<{draw(st.sampled_from(names[:i]))}" for i, name in enumerate(names) if i]
    heights = draw(st.dictionaries(st.sampled_from("xyz"), st.integers(1, 4), min_size=1))
    return tree(" ".join(words), serviceClasses=[service_class(*item) for item in heights.items()])


@given(topologies(), topologies())
def test_the_plan_strands_just_those_for_whom_a_datacenter_would_refuse_the_change(running, target):
    losses = Losses.between(running, target)
    for poa, name in product(running.poas, running.classes):
        for host in running.reach(poa, name):
            refusal = f"the PoA {poa}"
            if poa in target.poas:
                refusal = missing_for_copy(target.local_config(poa), Request("ann", poa, name, 1), host)
            assert losses.of_user(poa, name, host) == refusal


@given(topologies(), topologies())
def test_no_stage_takes_anything_from_the_running_tree(running, target):
    assert not Losses.between(running, next_stage(running, target)[0].topology)


@given(topologies(), topologies())
def test_a_restarted_operator_arrives_at_the_same_stage(running, target):
    stage, losses = next_stage(running, target)
    again, losses_again = next_stage(TreeStage.from_record("edge", stage.to_record()).topology, target)
    assert (again.to_record(), losses_again) == (stage.to_record(), losses)


@given(topologies(), topologies())
def test_nothing_new_can_arrive_where_it_would_be_lost(running, target):
    stage, _ = next_stage(running, target)
    for poa in set(stage.topology.poas) - stage.closed_poas:
        for name in stage.topology.classes.keys() - stage.closed_classes:
            assert set(stage.topology.reach(poa, name)) - draining(stage) <= set(target.reach(poa, name))


def test_a_datacenter_keeps_its_resources_until_the_class_that_needs_them_has_gone():
    plain, vision = service_class("plain", 3), service_class("vision", 3, resources={"nvidia.com/gpu": 1})
    running = tree(entries={"m0": {"resources": {"nvidia.com/gpu": 2}}}, serviceClasses=[plain, vision])
    stage, _ = next_stage(running, tree(leafResources={"memory": "1Ki"}, serviceClasses=[plain]))
    assert stage.topology.resources["m0"] == {"memory": 2048, "nvidia.com/gpu": 2}


def test_a_new_class_may_wait_for_the_stage_that_brings_its_only_host():
    classes = [service_class("vision", 3, resources={"nvidia.com/gpu": 1})]
    target = tree("cloud rack<cloud p0<rack", {"rack": {"resources": {"nvidia.com/gpu": 1}}}, serviceClasses=classes)
    stage, losses = next_stage(tree(), target)
    assert losses
    assert "rack" not in stage.topology.level


def at(site, shape, **where):
    """A site's document, in which each keyword puts a datacenter at a site."""
    return tree(shape, {name: {"site": its} for name, its in where.items()}, site=site)


def test_what_another_site_does_beneath_its_branch_is_no_loss_here():
    where = {"cloud": "core", "m0": "north"}
    target = at("core", "cloud m0<cloud p2<m0", **where)
    assert next_stage(at("core", "cloud m0<cloud p0<m0 p1<m0", **where), target) == (TreeStage(target), Losses())


def test_a_tree_becomes_a_site_or_renames_its_site_at_once():
    core, renamed = at("core", SEVEN, cloud="core"), at("hub", SEVEN, cloud="hub")
    for running, target in [(tree(), core), (core, renamed), (renamed, tree())]:
        assert next_stage(running, target) == (TreeStage(target), Losses())


def test_a_subtree_that_is_handed_to_another_site_is_emptied_first():
    stage, losses = next_stage(tree(), at("core", SEVEN, cloud="core", m1="north"))
    assert (stage.own, stage.closed_poas) == (list(tree().level), {"p2", "p3"})
    assert losses.datacenters == {"m1", "p2", "p3"}


def test_a_site_that_is_removed_stays_exposed_meanwhile_and_drains_nothing():
    entries = {"cloud": {"site": "core", "address": "cloud.example.net:443"}, "p1": {"site": "north"}}
    stage, losses = next_stage(tree("cloud p0<cloud p1<cloud", entries, site="core"), tree("cloud p0<cloud"))
    assert (losses.branches, stage.closed_poas, draining(stage)) == ({"p1"}, set(), set())
    assert stage.topology.entries["cloud"].address == "cloud.example.net:443"


@st.composite
def documents(draw):
    """One site's, in a tree where some datacenters begin a site of their own name."""
    whole = draw(topologies())
    heads = {whole.root, *draw(st.sets(st.sampled_from(sorted(whole.level))))}
    spec = whole.spec.model_dump(by_alias=True, exclude_none=True)
    for entry in spec["datacenters"]:
        entry["site"] = entry["name"] if entry["name"] in heads else None
    return whole.from_spec(spec | {"site": draw(st.sampled_from(sorted(heads)))}, whole.name)


@given(documents(), documents())
def test_a_sites_stage_keeps_what_runs_and_touches_only_its_own(running, target):
    try:
        stage, losses = next_stage(running, target)
    except InputError:  # the operator asks for two steps
        reject()
    assert not Losses.between(running, stage.topology)
    assert draining(stage) | stage.closed_poas <= set(stage.own)
    assert set(stage.own) - set(sites.own(target)) <= losses.datacenters
    again, losses_again = next_stage(TreeStage.from_record("edge", stage.to_record()).topology, target)
    assert (again.to_record(), losses_again) == (stage.to_record(), losses)
