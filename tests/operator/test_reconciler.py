import copy

import pytest
from tests.operator.trees import OPTIONS, OWNER, service_class, spec

from dasdec.model.node_config import NodeConfig
from dasdec.operator import crd, syncing
from dasdec.operator.api import ApiError
from dasdec.operator.reconciler import TROUBLED_S

THREE = "cloud p0<cloud p1<cloud"


def parts(cluster):
    return {key: copy.deepcopy(live) for key, live in cluster.api.objects.items() if key[0] != crd.KIND}


async def test_it_is_ready_only_once_every_pod_of_this_generation_is(cluster):
    cluster.set_spec(spec(THREE))
    await cluster.reconcile()
    assert cluster.condition("Ready")["message"] == "waiting for cloud, p0, p1"
    await cluster.until("DatacentersReady")

    cluster.set_spec(spec(THREE, {"p1": {"cpu": 1}}))
    await cluster.reconcile()
    assert cluster.condition("Ready")["message"] == "waiting for p1"
    assert (cluster.status["observedGeneration"], cluster.status["readyDatacenters"]) == (2, 2)


async def test_growing_shrinking_and_resizing_restart_no_datacenter(cluster):
    await cluster.become(spec(THREE))
    before = dict(cluster.servers)
    await cluster.become(spec(f"{THREE} m0<cloud p2<m0", {"p0": {"cpu": 99}}))
    async with cluster.client() as client:
        assert (await client.place("alice", poa="p2", service_class="rt")).datacenter == "cloud"
        assert (await client.datacenter("p0")).capacity_cpu == 99
        await client.move("alice", poa="p0")
    await cluster.become(spec(THREE))
    assert cluster.servers == before


async def test_a_pod_is_reminded_of_new_files_twice_and_more_often_while_it_lacks_them(cluster, monkeypatch):
    async def reminders(passes):
        cluster.api.writes.clear()
        for _ in range(passes):
            await cluster.reconcile()
        return [name for verb, _, name in cluster.api.writes if verb == "annotate"]

    await cluster.become(spec(THREE))
    monkeypatch.setattr(syncing, "APART_S", 3600)
    cluster.set_spec(spec(THREE, {"p1": {"cpu": 1}}))
    assert await reminders(3) == ["p1"]
    await cluster.run_pods()
    monkeypatch.setattr(syncing, "APART_S", 0)
    assert await reminders(3) == ["p1"]
    cluster.set_spec(spec(THREE, {"p1": {"cpu": 2}}))
    assert await reminders(12) == ["p1"] * 10


async def test_a_datacenter_that_refuses_its_configuration_is_quoted(cluster):
    await cluster.become(spec(THREE))
    cluster.set_spec(spec(THREE, {"p1": {"cpu": 1}}))
    await cluster.reconcile()
    written = NodeConfig.from_json(cluster.api.get("ConfigMap", "edge-p1")["data"]["config.json"])
    cluster.servers["p1"].refuse("its disk is full", written.digest)
    assert await cluster.until("ConfigRefused") == "p1 refuses its new configuration: its disk is full"


async def test_pods_that_are_up_but_not_linked_are_not_ready(cluster):
    await cluster.become(spec(THREE))
    await cluster.servers["p1"].stop()
    assert await cluster.until("LinksDown") == "cloud and p1 are not linked"
    del cluster.servers["p1"]
    await cluster.until("DatacentersReady")


async def test_it_writes_nothing_when_nothing_differs(cluster):
    await cluster.become(spec(THREE))
    api = cluster.api
    before = api.applies, len(api.writes), len(api.events)
    await cluster.reconcile()
    assert (api.applies, len(api.writes), len(api.events)) == before


async def test_it_repairs_what_was_deleted_or_edited_and_only_that(cluster):
    await cluster.become(spec(THREE))
    del cluster.api.objects["Service", "edge-p0"]
    cluster.api.objects["ConfigMap", "edge-p1"]["data"] = {}
    cluster.api.writes.clear()
    await cluster.reconcile()
    assert cluster.api.writes == [("apply", "Service", "edge-p0"), ("apply", "ConfigMap", "edge-p1")]


@pytest.mark.parametrize(
    ("bad", "reason", "cause"),
    [
        (spec("cloud p0<nowhere"), "InvalidSpec", "unknown parent 'nowhere'"),
        (spec("cloud p0<p1 p1<p0"), "InvalidSpec", "cycle"),
        ({"fatTree": {"levels": 8}}, "TooLarge", "255 datacenters"),
        ({"fatTree": {"levels": 32, "fanout": 9}}, "InvalidSpec", "the limit is 100,000"),
        (spec(THREE, serviceClasses=[service_class("a", 2, workload={"command": ["x"]})]), "InvalidSpec", "template"),
        (
            spec(THREE, serviceClasses=[service_class("a", 2, workload={"template": {}})]),
            "WorkloadsDisabled",
            "workloads.enabled",
        ),
    ],
)
async def test_a_refused_spec_names_its_cause_once_and_leaves_the_tree_under_repair(cluster, bad, reason, cause):
    await cluster.become(spec(THREE))
    before = parts(cluster)
    cluster.set_spec(bad)
    cluster.restart_operator()
    assert cause in await cluster.until(reason)
    assert cluster.condition("Drained")["status"] == "False"
    assert parts(cluster) == before

    del cluster.api.objects["Service", "edge-p0"]
    await cluster.reconcile()
    assert ("Service", "edge-p0") in cluster.api.objects
    assert [event[:2] for event in cluster.api.events if cause in event[2]] == [("Warning", reason)]


async def test_it_never_takes_an_object_that_is_anothers(cluster):
    cluster.api.store({"kind": "Service", "metadata": {"name": "edge-p1"}})
    before = parts(cluster)
    cluster.set_spec(spec(THREE))
    assert "Service edge-p1" in await cluster.until("NameConflict")
    assert parts(cluster) == before


async def test_no_pod_restarts_into_a_configuration_that_could_not_be_written(cluster):
    await cluster.become(spec(THREE))
    cluster.api.forbidden.add(("ConfigMap", "edge-p0"))
    cluster.api.writes.clear()
    cluster.set_spec(spec(THREE, cpuUnit="1m"))
    assert "exceeded quota" in await cluster.until("ApplyFailed")
    assert {name for _, kind, name in cluster.api.writes if kind == "StatefulSet"} == {"edge-cloud", "edge-p1"}


async def test_a_pod_that_cannot_start_is_named_with_its_trouble(cluster):
    cluster.unschedulable.add("p1")
    cluster.set_spec(spec(THREE))
    await cluster.reconcile()
    await cluster.run_pods()
    assert await cluster.until("DatacentersNotReady") == "waiting for p1; p1: Unschedulable: no node"


async def test_a_pod_that_was_refused_is_named_with_the_reason_until_one_is_admitted(cluster):
    cluster.set_spec(spec("cloud"))
    assert await cluster.reconcile() == TROUBLED_S
    refusal = 'pods "edge-cloud-0" is forbidden: exceeded quota: few'
    message = f"Create Pod edge-cloud-0 in StatefulSet edge-cloud failed error: {refusal}"
    events = [{"reason": "FailedCreate", "message": message, "lastTimestamp": "2030-01-01T00:00:01Z"}]
    cluster.api.set_events["edge-cloud"] = events
    await cluster.reconcile()
    assert cluster.condition("Ready")["message"] == f"waiting for cloud; cloud: FailedCreate: {refusal}"

    events.insert(0, {"reason": "SuccessfulCreate", "message": "", "lastTimestamp": "2030-01-01T00:00:02Z"})
    await cluster.reconcile()
    assert cluster.condition("Ready")["message"] == "waiting for cloud"


async def test_it_deletes_only_a_pod_that_is_both_down_and_outdated(cluster):
    cluster.unschedulable = {"p0", "p1"}
    cluster.set_spec(spec(THREE))
    await cluster.reconcile()
    await cluster.run_pods()
    for name in ("cloud", "p1"):  # the controller has seen a new template, and replaces no pod
        cluster.api.objects["StatefulSet", f"edge-{name}"]["status"]["updateRevision"] = "newer"
    await cluster.reconcile()
    assert [write for write in cluster.api.writes if write[0] == "delete"] == [("delete", "Pod", "p1")]


async def test_the_users_own_certificates_must_exist_before_any_pod_restarts(cluster):
    await cluster.become(spec(THREE))
    before = parts(cluster)
    cluster.restart_operator(OPTIONS.model_copy(update={"tls": True, "generate_certificates": False}))
    assert "Secret edge-admin needs ca.crt, tls.crt, tls.key" in await cluster.until("MissingCertificate")
    assert parts(cluster) == before


async def test_an_outdated_crd_is_reported_and_stops_nothing(cluster):
    del cluster.api.schema["properties"]["spec"]["properties"]["cpuUnit"]
    await cluster.become(spec(THREE))
    assert "lacks spec.cpuUnit" in await cluster.until("CrdOutdated", "SchemaCurrent")


async def test_killed_after_every_single_write_it_still_converges(cluster):
    await cluster.become(spec(THREE))
    cluster.set_spec(spec("cloud p0<cloud p2<cloud"))
    deaths = 0
    while any("p1" in name for _, name in cluster.api.objects) or cluster.condition("Ready")["status"] != "True":
        assert deaths < 200
        cluster.restart_operator()
        cluster.api.writes_left = 1
        try:
            await cluster.reconcile()
        except ApiError:
            deaths += 1
        await cluster.run_pods()
    assert deaths > 5
    assert cluster.servers.keys() == {"cloud", "p0", "p2"}


async def test_a_deleted_topology_is_forgotten(cluster):
    await cluster.become(spec(THREE))
    del cluster.api.objects[crd.KIND, OWNER.name]
    assert await cluster.reconcile() is None
