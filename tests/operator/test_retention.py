import pytest
from tests.operator.test_removal import FIVE, LOW, hosts, place
from tests.operator.trees import OWNER, service_class, spec

from dasdec.model.node_config import NodeConfig
from dasdec.operator import crd
from dasdec.protocol.output import Launch, RunRow
from dasdec.workloads.pod_manifest import Nodes, build_pod

CLAIM = "PersistentVolumeClaim"
THREE = "cloud m0<cloud p0<m0"
FORCED = "dasdec.io/skip-drain"


def claims(cluster):
    return {name.removeprefix("edge-") for kind, name in cluster.api.objects if kind == CLAIM}


def config(cluster, name="p0"):
    return NodeConfig.from_json(cluster.api.get("ConfigMap", f"edge-{name}")["data"]["config.json"])


async def test_a_reinstall_has_the_users_and_the_authority_of_the_install_before(clusters):
    cluster = clusters(tls=True)
    await cluster.become(spec(THREE))
    await place(cluster, "alice", "p0")
    authority = cluster.api.get("Secret", "edge-ca")["data"]
    for _ in range(2):
        await cluster.uninstall()
        kept = {("Secret", "edge-ca"), *((CLAIM, f"edge-{name}") for name in ("cloud", "m0", "p0"))}
        assert cluster.api.objects.keys() == kept
        await cluster.become(spec(THREE))
        assert await hosts(cluster) == {"alice": "cloud"}
        assert cluster.api.get("Secret", "edge-ca")["data"] == authority
        assert cluster.api.get("Secret", "edge-admin")["data"]["ca.crt"] == authority["ca.crt"]


async def test_a_reinstall_waits_for_the_old_objects_to_be_collected(cluster):
    await cluster.become(spec(THREE))
    await place(cluster, "alice", "p0")
    await cluster.uninstall(collect=False)
    cluster.set_spec(spec(THREE))
    await cluster.until("NameConflict")
    await cluster.collect_garbage()
    await cluster.settle()
    assert await hosts(cluster) == {"alice": "cloud"}


async def test_a_reinstall_with_the_wrong_tree_loses_nobody(cluster):
    await cluster.become(spec(FIVE, serviceClasses=LOW))
    await place(cluster, "alice", "p0", "low")
    await place(cluster, "bob", "p1", "low")
    await cluster.uninstall()
    await cluster.become(spec("cloud p0<cloud p2<cloud", serviceClasses=[service_class("other", 2)]))
    assert await hosts(cluster) == {}
    await cluster.become(spec("cloud p3<cloud", serviceClasses=[service_class("other", 2)]))
    assert claims(cluster) == {"cloud", "m0", "m1", "p0", "p1", "p3"}  # p0 keeps alice aside, and p2 held nobody
    await cluster.become(spec(FIVE, serviceClasses=LOW))
    assert await hosts(cluster) == {"alice": "m0", "bob": "m1"}


async def test_workload_pods_belong_to_the_new_topology(clusters):
    cluster = clusters(workload_account="hosts")
    template = {"spec": {"containers": [{"name": "app", "image": "app"}]}}
    for _ in range(2):
        cluster.set_spec(spec(THREE, serviceClasses=[service_class("a", 2, workload={"template": template})]))
        await cluster.reconcile()
        pod = build_pod(config(cluster), Nodes(), Launch(RunRow("run", "alice", "a", None), cpu=1))
        assert [owner["uid"] for owner in pod["metadata"]["ownerReferences"]] == [cluster.uid]
        assert config(cluster).identity == OWNER.uid
        await cluster.uninstall()


@pytest.mark.parametrize("is_refused", [False, True], ids=["accepted", "refused"])
async def test_claims_and_an_authority_that_the_topology_owns_are_disowned(clusters, is_refused):
    cluster = clusters(tls=True)
    await cluster.become(spec(THREE))
    await place(cluster, "alice", "p0")
    authority = cluster.api.get("Secret", "edge-ca")["data"]
    del cluster.api.objects[crd.KIND, OWNER.name]["status"]["running"]["identity"]
    for (kind, _), live in cluster.api.objects.items():
        if kind in (CLAIM, "Secret"):
            live["metadata"] |= {"ownerReferences": [OWNER.reference], "annotations": {}}
    if is_refused:
        cluster.set_spec(spec("cloud p0<nowhere"))
    cluster.restart_operator()
    await cluster.reconcile()
    await cluster.uninstall()
    await cluster.become(spec(THREE))
    assert await hosts(cluster) == {"alice": "cloud"}
    assert cluster.api.get("Secret", "edge-ca")["data"] == authority


async def test_claims_that_are_being_deleted_are_not_adopted(cluster):
    await cluster.become(spec(THREE))
    await place(cluster, "alice", "p0")
    await cluster.uninstall()
    for live in cluster.api.objects.values():
        live["metadata"]["deletionTimestamp"] = "2030-01-01T00:00:00Z"
    cluster.set_spec(spec(THREE))
    assert "edge-p0 is being deleted" in await cluster.until("ApplyFailed")
    assert not [key for key in cluster.api.objects if key[0] == "StatefulSet"]
    for name in claims(cluster):
        del cluster.api.objects[CLAIM, f"edge-{name}"]
    await cluster.settle()
    assert (await hosts(cluster), config(cluster).identity) == ({}, cluster.uid)


async def test_a_datacenter_removed_by_force_keeps_its_users_but_does_not_revive_them(cluster):
    await cluster.become(spec(FIVE))
    await place(cluster, "alice", "p1")
    cluster.set_spec(spec(THREE), **{FORCED: "2"})
    await cluster.settle()
    assert claims(cluster) == {"cloud", "m0", "p0", "p1"}
    await cluster.become(spec(FIVE))
    assert await hosts(cluster) == {}

    await cluster.become(spec(THREE))
    del cluster.api.objects[CLAIM, "edge-p1"]["metadata"]["annotations"]["dasdec.io/folder"]
    await cluster.become(spec(FIVE))
    assert (await hosts(cluster)).keys() == {"alice"}
