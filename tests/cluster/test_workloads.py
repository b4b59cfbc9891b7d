"""Workloads as pods, in the tutorial's tree. Devices run inside the cluster, where the pods can be reached."""

import asyncio
import copy
import json
import re
from contextlib import asynccontextmanager, suppress

import pytest
import yaml
from tests.cluster.conftest import KUBECONFIG
from tests.cluster.harness import eventually
from tests.workloads.journeys import PATIENCE_S, comes_to, devices_of, dither, twenty_handovers
from tests.workloads.rig import COUNTER

from dasdec.client import Client, State, UnavailableError

TOLERATION = {"key": "dasdec.io/test", "operator": "Exists"}
NODES = {"kubernetes.io/os": "linux"}
DONGLE = "example.com/dongle"
FAULTS = {
    "bad-image": ({"image": "localhost/no-such-image:1", "imagePullPolicy": "Never"}, "ErrImageNeverPull: .*no-such"),
    "bad-name": ({"image": "Not An Image"}, "InvalidImageName"),
    "bad-command": ({"command": ["no-such-program"]}, "no-such-program"),
    "crash": ({"command": ["python3", "-c", "raise SystemExit('no licence')"]}, "exited with status 1"),
    "typo": ({"resources": {"limit": {}}}, 'cannot create the pod: .*unknown field ".*resources.limit"'),
    "too-big": ({"resources": {"requests": {"memory": "1Ei"}}}, "Unschedulable"),
}


def variant(service_class, name, **container):
    changed = copy.deepcopy(service_class) | {"name": name}
    changed["workload"]["template"]["spec"]["containers"][0] |= container
    return changed


@pytest.fixture(scope="module")
def spec(image):
    spec = yaml.safe_load((COUNTER / "values.yaml").read_text())["topology"]["spec"]
    counter = variant(spec["serviceClasses"][0], "counter", image=image)
    gated = ["sh", "-c", 'trap exit TERM; until [ -e "$DASDEC_SCRATCH_DIR/go" ]; do sleep 0.1; done; exec "$@"', "sh"]
    spec["serviceClasses"] = [
        counter,
        variant(counter, "plain", env=[]),
        variant(counter, "gated", env=[], command=[*gated, "python3", "/app/counter.py"]),
        variant(counter, "dongled") | {"cpu": [1, 1], "resources": {"memory": "32Mi", DONGLE: 1}},
        *(variant(counter, name, **container) for name, (container, _) in FAULTS.items()),
    ]
    spec["leafResources"] = {"memory": "1Gi", DONGLE: 2}
    spec["datacenters"][-1] |= {"nodeSelector": NODES, "tolerations": [TOLERATION]}
    # Longer than any test waits, so that a pod which goes was retired and did not merely time out.
    return spec | {"protocol": {"overlap": "1h"}}


@pytest.fixture(scope="module")
def release(namespace, install, spec, is_testcluster):
    namespace.kubectl("create", "configmap", "counter", f"--from-file={COUNTER}")
    monitoring = {"enabled": True, "grafana": {"enabled": not is_testcluster}}  # for the drain to take
    return install({"workloads": {"enabled": True}, "monitoring": monitoring, "topology": {"spec": spec}})


@pytest.fixture
async def client(release):
    """Afterwards all users leave, and every workload's pod must go."""
    async with Client(release.address("cloud"), timeout_s=PATIENCE_S) as client:
        await linked(client)
        yield client
        await linked(client)
        for placement in (await client.placements()).items:
            await client.release(placement.service)
    eventually(lambda: not pods(release))


@pytest.fixture
def follow(release, image, tool):
    @asynccontextmanager
    async def follow(*services):
        pod = yaml.safe_load((COUNTER / "device.yaml").read_text())
        pod["spec"]["containers"][0] |= {"image": image, "args": services}
        release.kubectl("create", "--filename=-", stdin=json.dumps(pod))
        try:
            release.kubectl("wait", "--for=condition=Ready", "pod/device", "--timeout=2m")
            kubectl = tool("kubectl"), "--kubeconfig", KUBECONFIG, "--namespace", release.namespace
            async with devices_of(*kubectl, "logs", "--follow", "device") as devices:
                yield devices
        finally:
            release.kubectl("delete", "pod/device", "--now")

    return follow


@pytest.fixture
def two_dongles(release):
    """Makes up an extended resource on each node, as Kubernetes lets an administrator do."""
    nodes = [node["metadata"]["name"] for node in release.get("nodes")]

    def advertise(count):
        patch = json.dumps({"status": {"capacity": {DONGLE: count}, "allocatable": {DONGLE: count}}})
        for node in nodes:
            release.kubectl("patch", "node", node, "--subresource=status", "--type=merge", "--patch", patch)

    advertise("2")
    yield
    advertise(None)


def pods(release, host=None):
    return release.get("pods", selector=f"dasdec.io/host={host}" if host else "dasdec.io/host")


def open_gate(release, host):
    [pod] = eventually(lambda: pods(release, host))
    eventually(lambda: release.kubectl("exec", pod["metadata"]["name"], "--", "touch", "/var/run/dasdec/go") == "")
    return pod


async def linked(client):
    async with asyncio.timeout(120):
        while True:
            with suppress(UnavailableError):
                listing = await client.datacenters()
                if not listing.unreachable and all(link.up for each in listing.items for link in each.links):
                    return
            await asyncio.sleep(0.2)


async def test_twenty_handovers_and_a_push_down_fail_no_call_and_lose_no_count(client, follow):
    async with follow("alice", "bob") as devices:
        await twenty_handovers(client, devices)


async def test_a_user_who_keeps_turning_back_loses_nothing(client, follow):
    async with follow("alice") as devices:
        await dither(client, devices, pauses_s=[0, 0.2, 0.8, 1.2, 1.6, 2])


async def test_a_pod_has_its_allocation_its_datacenters_nodes_and_the_id_verbatim(release, client):
    service = "Zoë $(DASDEC_DATACENTER) $$ `id`; a/b"
    await client.place(service, poa="airport", service_class="counter")
    ready = await comes_to(client, service)
    [pod] = pods(release, "airport")
    assert ready.endpoint == f"{pod['status']['podIP']}:8080"
    assert pod["spec"]["containers"][0]["resources"]["requests"]["cpu"] == "50m"
    assert pod["spec"]["nodeSelector"] == NODES
    assert TOLERATION in pod["spec"]["tolerations"]
    assert release.kubectl("exec", pod["metadata"]["name"], "--", "printenv", "DASDEC_SERVICE") == service + "\n"


@pytest.mark.usefixtures("two_dongles")
async def test_pods_get_an_extended_resource_and_one_more_than_fits_is_rejected_for_it(release, client):
    for service in ("alice", "bob"):
        await client.place(service, poa="airport", service_class="dongled")
        await comes_to(client, service, at="airport")
    requests = [pod["spec"]["containers"][0]["resources"]["requests"] for pod in pods(release, "airport")]
    assert requests == [{"cpu": "10m", "memory": "32Mi", DONGLE: "1"}] * 2

    extra = await client.place("carol", poa="airport", service_class="dongled")
    assert extra.state is State.REJECTED
    assert (extra.refusals[0].datacenter, extra.refusals[0].resource) == ("airport", DONGLE)
    assert DONGLE in extra.reason


async def test_a_deleted_pod_is_made_again(release, client):
    await client.place("alice", poa="airport", service_class="counter")
    await comes_to(client, "alice")
    [first] = pods(release)
    release.kubectl("delete", "pod", first["metadata"]["name"])
    ready = await comes_to(client, "alice")
    [second] = pods(release)
    assert second["metadata"]["uid"] != first["metadata"]["uid"]
    assert ready.endpoint == f"{second['status']['podIP']}:8080"


async def test_a_scratch_folder_outlives_a_crash_and_claims_no_volume(release, client):
    await client.place("alice", poa="airport", service_class="plain")
    await comes_to(client, "alice")
    [pod] = release.get("pods", selector="dasdec.io/class=plain")
    name = pod["metadata"]["name"]
    crash = "kill -9 $(grep -l 'app/counte[r]' /proc/[0-9]*/cmdline | cut -d/ -f3)"
    release.kubectl("exec", name, "--", "sh", "-c", "echo kept > /var/run/dasdec/note")
    with suppress(AssertionError):  # the shell may go down with its container
        release.kubectl("exec", name, "--", "sh", "-c", crash)
    eventually(lambda: release.get("pod", name)["status"]["containerStatuses"][0]["restartCount"])
    eventually(lambda: release.kubectl("exec", name, "--", "cat", "/var/run/dasdec/note") == "kept\n")
    assert "scratch" not in release.kubectl("get", "persistentvolumeclaims")


async def test_kubectl_drain_needs_only_its_flag_for_scratch_and_everything_comes_back(release, client):
    await client.place("alice", poa="airport", service_class="plain")
    await comes_to(client, "alice")
    ours = f"test/namespace={release.namespace}"
    release.kubectl("label", "pods", "--all", ours)
    nodes = sorted({pod["spec"]["nodeName"] for pod in release.get("pods")})
    try:
        release.kubectl("drain", *nodes, "--pod-selector", ours, "--delete-emptydir-data", "--timeout=4m")
    finally:
        release.kubectl("uncordon", *nodes)
    assert release.get("pods", selector=ours) == []
    await linked(client)
    eventually(lambda: pods(release, "airport"))
    await comes_to(client, "alice", at="airport")


async def test_both_hosts_killed_in_a_migration_adopt_their_pods_and_remove_an_orphan(release, client, follow):
    async with follow("alice") as devices:
        await client.place("alice", poa="airport", service_class="gated")
        old = open_gate(release, "airport")
        await devices.reach(await comes_to(client, "alice"))
        await client.move("alice", poa="park")
        [new] = eventually(lambda: pods(release, "metro"))

        release.kubectl("delete", "pods", "dasdec-airport-0", "dasdec-metro-0", "--grace-period=0", "--force")
        labels = old["metadata"]["labels"] | {"dasdec.io/run": "forgotten"}
        orphan = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "orphan", "labels": labels}}
        release.kubectl("create", "--filename=-", stdin=json.dumps(orphan | {"spec": old["spec"]}))
        open_gate(release, "metro")

        await linked(client)
        await devices.reach(await comes_to(client, "alice", at="metro"))
        eventually(lambda: [pod["metadata"]["uid"] for pod in pods(release)] == [new["metadata"]["uid"]])
        await client.release("alice")
        assert await devices.verdict("alice") == 2


@pytest.mark.parametrize("fault", FAULTS)
async def test_a_bad_template_shows_as_failed_with_its_reason(client, fault):
    await client.place("alice", poa="airport", service_class=fault)
    failed = await comes_to(client, "alice", State.FAILED)
    print(failed.reason)
    assert re.search(FAULTS[fault][1], failed.reason)
    assert (failed.datacenter, failed.endpoint) == ("airport", None)


async def test_a_pod_over_quota_fails_and_starts_once_the_quota_allows(release, client):
    release.kubectl("create", "quota", "none", "--hard=pods=0")
    try:
        eventually(lambda: release.get("quota", "none")["status"].get("used") is not None)
        await client.place("alice", poa="airport", service_class="counter")
        assert "exceeded quota" in (await comes_to(client, "alice", State.FAILED)).reason
    finally:
        release.kubectl("delete", "quota", "none")
    await comes_to(client, "alice")


async def test_mending_a_template_mends_its_failed_pods_and_leaves_the_rest(release, client, spec):
    await client.place("alice", poa="airport", service_class="bad-image")
    await client.place("bob", poa="home", service_class="counter")
    await comes_to(client, "alice", State.FAILED)
    await comes_to(client, "bob")
    [bobs] = pods(release, "metro")
    counter = spec["serviceClasses"][0]
    spec["serviceClasses"] = [variant(counter, "counter", args=["--quiet-s=3"]), variant(counter, "bad-image")]
    spec["serviceClasses"] += [
        variant(counter, name) for name in sorted({"plain", "gated", "dongled", *FAULTS} - {"bad-image"})
    ]
    release.set_spec(spec)
    release.wait_ready()
    await linked(client)
    await comes_to(client, "alice")
    await comes_to(client, "bob")
    assert [pod["metadata"]["uid"] for pod in pods(release, "metro")] == [bobs["metadata"]["uid"]]


async def test_draining_and_then_removing_the_middle_datacenter_under_traffic_fail_no_call(
    release, client, follow, spec
):
    async with follow("alice") as devices:
        await client.place("alice", poa="home", service_class="counter")
        await devices.reach(await comes_to(client, "alice", at="metro"))
        assert not (await client.drain("metro")).stuck
        assert not pods(release, "metro")
        await devices.reach(await comes_to(client, "alice", at="home"))
        await client.drain("metro", cancel=True)
        await client.move("alice", poa="park")
        await client.move("alice", poa="home")
        await devices.reach(await comes_to(client, "alice", at="metro"))

        leaves = [{"name": name, "parent": "cloud", "cpu": 5} for name in ("home", "park", "airport")]
        release.set_spec(spec | {"datacenters": [{"name": "cloud", "level": 2}, *leaves]})
        release.wait_ready()
        eventually(lambda: "metro" not in release.pods())
        await linked(client)
        await devices.reach(await comes_to(client, "alice", at="home"))
        await client.release("alice")
        assert await devices.verdict("alice") >= 4
