import asyncio

import pytest
from grpc import StatusCode
from tests.operator.trees import OPTIONS, OWNER, SEVEN, service_class, spec

from dasdec.client import CallError

FIVE = "cloud m0<cloud m1<cloud p0<m0 p1<m1"
LOW = [service_class("low", 2)]  # it may go no higher than the middle, which it prefers


async def hosts(cluster):
    """Each service's host, once its PoA and that host agree on it."""
    async with cluster.client() as client:
        said = {user.service: user.datacenter for user in (await client.placements()).items}
        held = {copy.service: copy.datacenter for copy in (await client.allocations()).items}
    assert said == held
    return said


async def place(cluster, service, poa, class_name="rt"):
    async with cluster.client() as client:
        return (await client.place(service, poa=poa, service_class=class_name)).datacenter


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
async def test_a_poa_takes_no_newcomer_and_goes_when_its_last_user_has(cluster, tls):
    cluster.restart_operator(OPTIONS.model_copy(update={"tls": tls}))
    await cluster.become(spec(FIVE))
    await place(cluster, "alice", "p1")
    cluster.set_spec(spec("cloud m0<cloud p0<m0"))
    assert "p1 has 1 user ('alice') attached" in await cluster.until("RemovalBlocked")

    await cluster.linked()
    with pytest.raises(CallError, match="p1 is being removed") as refusal:
        await place(cluster, "bob", "p1")
    assert refusal.value.code is StatusCode.FAILED_PRECONDITION
    async with cluster.client() as client:
        await client.move("alice", poa="p0", from_poa="p1")

    await cluster.settle()
    assert await hosts(cluster) == {"alice": "cloud"}
    assert not [name for _, name in cluster.api.objects if "p1" in name or "m1" in name]
    assert "ConfigRefused" not in [reason for _, reason, _ in cluster.api.events]


async def test_a_pod_that_has_a_user_holds_a_removal_up_and_a_warm_one_does_not(cluster):
    cluster.restart_operator(OPTIONS.model_copy(update={"workload_account": "hosts"}))
    await cluster.become(spec(FIVE))
    for name, service in (("used", "alice"), ("spare", "")):
        labels = {"dasdec.io/topology": OWNER.name, "dasdec.io/host": "p1"}
        metadata = {"name": name, "labels": labels, "annotations": {"dasdec.io/service": service}}
        cluster.api.store({"kind": "Pod", "metadata": metadata | {"ownerReferences": [OWNER.reference]}})
    cluster.set_spec(spec("cloud m0<cloud p0<m0"))
    async with asyncio.timeout(60):
        await cluster.reconcile()
        while "p1 still runs workload pods" not in cluster.condition("Ready")["message"]:
            await cluster.run_pods()
            await cluster.reconcile()
    del cluster.api.objects["Pod", "used"]
    await cluster.settle()
    assert ("Pod", "spare") not in cluster.api.objects


async def test_a_middle_hands_on_its_services_before_its_children_get_another_parent(cluster):
    await cluster.become(spec(FIVE, serviceClasses=LOW))
    assert await place(cluster, "alice", "p0", "low") == "m0"
    await cluster.become(spec("cloud m1<cloud p0<m1 p1<m1", serviceClasses=LOW))
    assert "m0" not in cluster.servers
    assert (await hosts(cluster))["alice"] in ("p0", "m1")


async def test_a_middle_stays_while_its_service_has_nowhere_to_go(cluster):
    await cluster.become(spec(FIVE, {"p0": {"cpu": 0}}, serviceClasses=LOW))
    await place(cluster, "alice", "p0", "low")
    smaller = "cloud m1<cloud p0<m1 p1<m1"
    cluster.set_spec(spec(smaller, {"p0": {"cpu": 0}}, serviceClasses=LOW))
    assert "m0 hosts 1 service ('alice') with no room elsewhere" in await cluster.until("RemovalBlocked")

    await cluster.become(spec(smaller, serviceClasses=LOW))
    assert (await hosts(cluster))["alice"] in ("p0", "m1")


async def test_a_class_goes_when_its_last_user_has_another(cluster):
    await cluster.become(spec(FIVE, serviceClasses=[*LOW, service_class("old", 3)]))
    await place(cluster, "alice", "p0", "old")
    cluster.set_spec(spec(FIVE, serviceClasses=LOW))
    assert "of class old" in await cluster.until("RemovalBlocked")
    await cluster.linked()
    async with cluster.client() as client:
        await client.move("alice", poa="p0", from_poa="p0", service_class="low")
    await cluster.settle()
    assert await hosts(cluster) == {"alice": "m0"}


async def test_putting_the_old_spec_back_ends_a_blocked_removal(cluster):
    await cluster.become(spec(SEVEN))
    await place(cluster, "alice", "p3")
    cluster.set_spec(spec(SEVEN.replace(" p3<m1", "")))
    await cluster.until("RemovalBlocked")
    await cluster.become(spec(SEVEN))
    assert await place(cluster, "bob", "p3")


async def test_only_an_annotation_for_this_generation_forces_a_removal(cluster):
    await cluster.become(spec(FIVE))
    await place(cluster, "alice", "p1")
    cluster.set_spec(spec("cloud m0<cloud p0<m0"), **{"dasdec.io/skip-drain": "1"})
    await cluster.until("RemovalBlocked")
    cluster.set_spec(spec("cloud m0<cloud p0<m0"), **{"dasdec.io/skip-drain": "2"})
    await cluster.settle()
    assert await hosts(cluster) == {}


async def test_the_users_of_a_class_removed_by_force_come_back_with_it(cluster):
    both = spec(FIVE, serviceClasses=[*LOW, service_class("old", 1)])
    await cluster.become(both)
    await place(cluster, "alice", "p0", "old")
    cluster.set_spec(spec(FIVE, serviceClasses=LOW), **{"dasdec.io/skip-drain": "2"})
    await cluster.settle()
    assert await hosts(cluster) == {}
    await cluster.become(both)
    assert await hosts(cluster) == {"alice": "p0"}


async def test_a_datacenter_that_never_ran_is_not_waited_for(cluster):
    await cluster.become(spec(FIVE))
    cluster.unschedulable.add("p2")
    cluster.set_spec(spec(f"{FIVE} p2<m1"))
    await cluster.reconcile()
    await cluster.run_pods()
    await cluster.become(spec(FIVE))
    assert ("StatefulSet", "edge-p2") not in cluster.api.objects


async def test_a_datacenter_that_has_run_and_cannot_be_asked_blocks_its_removal(cluster):
    await cluster.become(spec(FIVE))
    cluster.unschedulable.add("p1")
    await cluster.stop("p1")
    cluster.set_spec(spec("cloud m0<cloud p0<m0"))
    assert "p1 cannot start: Unschedulable" in await cluster.until("RemovalBlocked")


async def test_a_drain_from_the_topology_reports_what_is_left(cluster):
    await cluster.become(spec(FIVE, {"p0": {"cpu": 0}}, serviceClasses=LOW))
    await place(cluster, "alice", "p0", "low")
    await cluster.become(spec(FIVE, {"p0": {"cpu": 0}, "m0": {"draining": True}}, serviceClasses=LOW))
    assert "'alice'" in await cluster.until("DrainBlocked", "Drained")

    await cluster.become(spec(FIVE, {"m0": {"draining": True}}, serviceClasses=LOW))
    await cluster.until("Drained", "Drained")
    assert await hosts(cluster) == {"alice": "p0"}
