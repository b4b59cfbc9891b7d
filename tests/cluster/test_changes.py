"""The operator, against changes to the topology and damage to what it made. Each test starts where the last ended."""

import json

import pytest
from tests.chart.values import CHART
from tests.cluster.harness import eventually
from tests.cluster.witness import Witness
from tests.operator.trees import service_class, spec

from dasdec.model.topology import Topology

SMALL = "cloud m0<cloud p0<m0 p1<m0"
GROWN = f"{SMALL} m1<cloud p2<m1 p3<m1"
PARTS = "statefulsets,services,configmaps,persistentvolumeclaims"
OPERATOR = "app.kubernetes.io/component=operator"


def tree(shape, entries=None):
    return spec(shape, entries, leafCpu=170, serviceClasses=[service_class("low", 2), service_class("high", 3)])


@pytest.fixture(scope="module")
def release(install):
    return install({"topology": {"spec": tree(SMALL)}})


def versions(release):
    parts = release.get(PARTS, selector="dasdec.io/topology=dasdec")
    return {(part["kind"], part["metadata"]["name"]): part["metadata"]["resourceVersion"] for part in parts}


def restarted(release, before):
    return {name for name, uid in release.pods().items() if before.get(name, uid) != uid}


def apply_topology(release, name, fields, *flags):
    document = {"apiVersion": "dasdec.io/v1alpha1", "kind": "EdgeTopology", "metadata": {"name": name}, "spec": fields}
    return release.kubectl("create", "--filename=-", *flags, stdin=json.dumps(document))


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("a", {}, "exactly one of fatTree and datacenters"),
        ("a", spec("cloud other"), "a tree has one root"),
        ("a", spec("cloud p0<cloud p0<cloud"), "Duplicate value"),
        ("a", spec("cloud p0<p0"), "cannot be its own parent"),
        ("a", spec("cloud", leafCpu=-1), "spec.leafCpu"),
        ("a", spec("cloud", leafCPU=1), 'unknown field "spec.leafCPU"'),
        ("a", spec("cloud", serviceClasses=[{"name": "c", "cpu": [1, 1], "cost": [1]}]), "the same length"),
        ("a.b", spec("cloud"), "the name must be"),
    ],
)
def test_the_api_server_refuses_what_the_schema_can_see(release, name, fields, cause):
    with pytest.raises(AssertionError, match=cause):
        apply_topology(release, name, fields, "--dry-run=server")


@pytest.mark.parametrize(
    ("fields", "reason", "cause"),
    [
        (tree(f"{SMALL} p2<nowhere"), "InvalidSpec", "unknown parent 'nowhere'"),
        ({"fatTree": {"levels": 4, "fanout": [2, 2]}}, "InvalidSpec", "4 levels need 3"),
        (tree(SMALL, {"p0": {"tolerations": [{"operator": "Maybe"}]}}), "InvalidSpec", "Maybe"),
        (tree(SMALL, {"p0": {"tolerations": [{"kee": "edge"}]}}), "InvalidSpec", "kee"),
        ({"fatTree": {"levels": 9}}, "TooLarge", "511 datacenters"),
    ],
)
def test_the_operator_refuses_the_rest_and_leaves_the_tree_alone(release, fields, reason, cause):
    before = versions(release)
    release.set_spec(fields)
    assert cause in release.wait_for(reason)
    eventually(lambda: any(cause in event["message"] for event in release.get("events") if event["reason"] == reason))
    release.set_spec(tree(SMALL))
    release.wait_ready()
    assert versions(release) == before


def test_a_restarted_operator_changes_nothing_that_is_right(release):
    before = versions(release)
    release.kubectl("delete", "pods", "--selector", OPERATOR)
    release.set_spec(tree(SMALL) | {"linkDelay": "1ms"})  # no pod reads this; it shows when the new one has looked
    release.wait_ready()
    assert versions(release) == before


def test_what_is_deleted_comes_back_with_its_state(release):
    witness, before = Witness(release), release.pods()
    assert witness.place("alice", "p0", "low") == "m0"
    release.kubectl("delete", "service/dasdec-p1", "configmap/dasdec-p1", "statefulset/dasdec-m0", "pod/dasdec-p0-0")
    eventually(lambda: restarted(release, before) == {"m0", "p0"})
    release.wait_ready()
    witness.place("bob", "p1", "low")
    assert witness.hosts() == {"alice": "m0", "bob": "m0"}
    witness.check(Topology.from_spec(tree(SMALL)))


def test_what_is_edited_is_put_back(release):
    def state():
        names = ("service/dasdec-p0", "configmap/dasdec-p0", "statefulset/dasdec-p1")
        parts = json.loads(release.kubectl("get", *names, "--output=json"))["items"]
        return [(part.get("spec"), part.get("data"), part["metadata"]["labels"]) for part in parts]

    before = state()
    port = [{"op": "replace", "path": "/spec/ports/0/port", "value": 1234}]
    pod = {"spec": {"template": {"spec": {"nodeSelector": {"no": "such"}}}}}
    release.kubectl("patch", "service/dasdec-p0", "--type=json", "--patch", json.dumps(port))
    release.kubectl("patch", "configmap/dasdec-p0", "--patch", json.dumps({"data": {"config.json": "", "x": ""}}))
    release.kubectl("label", "configmap/dasdec-p0", "dasdec.io/topology-")
    release.kubectl("patch", "statefulset/dasdec-p1", "--patch", json.dumps(pod))
    eventually(lambda: state() == before)
    release.kubectl("rollout", "status", "statefulset/dasdec-p1", "--timeout=4m")
    release.wait_ready()


def test_a_pod_with_no_node_is_explained_and_recovers_though_kubernetes_does_not_replace_it(release):
    def set_strategy(**strategy):
        patch = json.dumps({"spec": {"updateStrategy": strategy}})
        # The one manager whose edits the operator leaves.
        release.kubectl("patch", "statefulset/dasdec-p1", "--field-manager=kubectl-rollout", "--patch", patch)

    release.set_spec(tree(SMALL, {"p1": {"nodeSelector": {"no": "such"}}}))
    eventually(lambda: "p1: Unschedulable" in release.wait_for("DatacentersNotReady"))
    set_strategy(type="OnDelete", rollingUpdate=None)  # so that any version leaves the pod stuck, as 1.35.0 does
    release.set_spec(tree(SMALL))
    release.wait_ready()
    assert release.get("statefulset", "dasdec-p1")["spec"]["updateStrategy"] == {"type": "OnDelete"}
    set_strategy(type="RollingUpdate")


def test_a_second_topology_shares_the_namespace_but_no_name(release):
    before = release.pods()
    apply_topology(release, "other", spec("x-y"))
    apply_topology(release, "other-x", spec("y"))
    release.wait_ready("other")
    release.wait_ready("other-x")
    usual, spare = sorted([release.names("other")["x-y"], release.names("other-x")["y"]])
    assert (usual, spare.startswith("other-x-y-")) == ("other-x-y", True)
    for topology, root in [("other", "x-y"), ("other-x", "y")]:  # a chart of that name would call the right one
        values = json.dumps({"topology": {"spec": spec(root)}})
        flags = ["--values=-", "--dry-run=server", "--take-ownership"]
        rendered = release.helm("template", topology, CHART, *flags, stdin=values)
        assert f"--target={release.names(topology)[root]}.{release.namespace}.svc:7700" in rendered
    release.kubectl("delete", "edgetopologies", "other", "other-x")
    eventually(lambda: release.pods("other") == release.pods("other-x") == {})
    assert release.pods() == before


def test_the_tree_grows_though_the_operator_is_killed_in_the_middle(release):
    before = release.pods()
    release.set_spec(tree(GROWN))
    release.kubectl("wait", "--for=create", "statefulset/dasdec-m1", "--timeout=2m")
    release.kubectl("delete", "pods", "--selector", OPERATOR, "--grace-period=0", "--force")
    release.kubectl("delete", "service/dasdec-m1", "--ignore-not-found")
    release.wait_ready()
    assert restarted(release, before) == set()
    witness = Witness(release)
    assert witness.place("alice", "p3", "high") == "cloud"
    witness.check(Topology.from_spec(tree(GROWN)))


def test_draining_lowering_and_shrinking_under_traffic_drop_nobody_and_restart_nothing(release):
    witness = Witness(release)
    for index in range(8):
        witness.place(f"resident-{index}", f"p{index % 3}", ("low", "low", "low", "high")[index % 4])
    witness.place("last", "p3", "low")
    for index in range(3):
        witness.place(f"roamer-{index}", "p0", ("low", "high")[index % 2], resident=False)
    assert {"cloud", "m0", "m1"} <= set(witness.hosts().values())

    smaller = tree("cloud m0<cloud p0<m0 p1<m0 p2<m0")
    with witness.traffic(["p0", "p1", "p2"]):
        before = release.lives()
        release.set_spec(tree(GROWN, {"m0": {"draining": True}, "cloud": {"cpu": 17}}))
        release.wait_for("Drained", "Drained")
        release.wait_ready()
        eventually(lambda: list(witness.hosts().values()).count("cloud") <= 1)
        assert "m0" not in witness.hosts().values()

        release.set_spec(smaller)
        eventually(lambda: "p3 has 1 user ('last') attached" in release.wait_for("RemovalBlocked"))
        witness.move("last", "p0")
        release.wait_ready()
    print(f"{witness.handovers} handovers")
    witness.check(Topology.from_spec(smaller))
    eventually(lambda: {name for _, name in versions(release)} == {f"dasdec-{dc}" for dc in release.pods()})
    assert release.pods().keys() == {"cloud", "m0", "p0", "p1", "p2"}
    assert release.lives().items() <= before.items()
