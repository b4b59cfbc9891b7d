import json

import pytest
from tests.operator.trees import NAMES, OPTIONS, OWNER, SEVEN, service_class, tree

from dasdec.model.node_config import NodeConfig
from dasdec.operator.manifests import CONFIG_FILE, OwningTopology, render
from dasdec.operator.transition import TreeStage, next_stage

WITH_WORKLOAD = [service_class("a", 2, workload={"template": {"spec": {}}})]


def objects(topology, name, options=OPTIONS):
    return {manifest["kind"]: manifest for manifest in render(OWNER, NAMES, TreeStage(topology), name, options)}


def pod(topology, name, options=OPTIONS):
    return objects(topology, name, options)["StatefulSet"]["spec"]["template"]["spec"]


def restarted(before, after):
    def template(stage, name):
        return render(OWNER, NAMES, stage, name, OPTIONS)[-1]["spec"]["template"]

    kept = before.level.keys() & after.topology.level.keys()
    return {name for name in kept if template(TreeStage(before), name) != template(after, name)}


def test_a_datacenter_is_told_its_own_capacity_alone():
    capacities = {name: 900_001 + index for index, name in enumerate(tree().level)}
    topology = tree(entries={name: {"cpu": cpu} for name, cpu in capacities.items()})
    for name, own in capacities.items():
        text = json.dumps(objects(topology, name))
        assert {cpu for cpu in capacities.values() if str(cpu) in text} == {own}


def test_the_configuration_names_its_neighbours_services_and_the_topologys_uid():
    config = NodeConfig.from_json(objects(tree(), "m0")["ConfigMap"]["data"][CONFIG_FILE])
    assert config.addresses == {name: f"edge-{name}.test.svc:7700" for name in ("cloud", "p0", "p1")}
    assert config.identity == OWNER.uid


def test_sorting_the_configuration_keeps_its_routes():
    topology = tree("z y<z x<y w<x a<z b<a")
    config = NodeConfig.from_json(objects(topology, "z")["ConfigMap"]["data"][CONFIG_FILE])
    assert config.local.routes == topology.local_config("z").routes


@pytest.mark.parametrize(
    ("target", "touched"),
    [
        (tree(" ".join(reversed(SEVEN.split()))), set()),
        (tree(linkDelay="1ms"), set()),
        (tree(entries={"m0": {"cpu": 5}}), set()),
        (tree(entries={"p2": {"nodeSelector": {"zone": "b"}}}), {"p2"}),
        (tree(f"{SEVEN} p4<m1"), set()),
        (tree(SEVEN.replace(" p3<m1", "")), set()),
        (tree(f"{SEVEN} far<m1", {"cloud": {"site": "core"}, "far": {"site": "north"}}, site="core"), set()),
        (tree(cpuUnit="1m"), set(tree().level)),
    ],
    ids=["order", "the simulator's field", "capacity", "node selector", "growth", "closing a PoA", "a site", "unit"],
)
def test_a_change_restarts_only_a_pod_that_cannot_take_it_as_it_runs(target, touched):
    assert restarted(tree(), next_stage(tree(), target)[0]) == touched


def with_gateway(*assign_paths, **changes):
    workloads = [WITH_WORKLOAD[0]["workload"] | {"assignPath": path} for path in assign_paths]
    classes = [service_class(f"app-{index}", 2, workload=workload) for index, workload in enumerate(workloads)]
    return tree(serviceClasses=classes, gateway={"auth": "none"}, **changes)


@pytest.mark.parametrize(
    ("target", "restarts"),
    [
        (with_gateway("/assign", "/assign"), False),
        (with_gateway("/assign", migrationCost=1, protocol={"overlap": "5s", "hostGrace": "1m"}), False),
        (with_gateway("/assign", "/other"), True),
        (with_gateway("/assign", protocol={"lease": "1m"}), True),
    ],
    ids=["a class", "settings", "another path", "the lease"],
)
def test_classes_and_settings_restart_only_a_poa_whose_haproxy_holds_them(target, restarts):
    assert restarted(with_gateway("/assign"), TreeStage(target)) == (set(target.poas) if restarts else set())


def test_only_a_topology_with_workloads_gets_a_token():
    options = OPTIONS.model_copy(update={"workload_account": "host"})
    assert pod(tree(), "p0", options)["automountServiceAccountToken"] is False
    host = pod(tree(serviceClasses=WITH_WORKLOAD), "p0", options)
    assert (host["automountServiceAccountToken"], host["serviceAccountName"]) == (True, "host")


def test_a_datacenters_nodes_hold_for_its_pod_and_its_workloads():
    nodes = {"nodeSelector": {"zone": "a"}, "tolerations": [{"key": "edge", "operator": "Exists"}]}
    spec = pod(tree(entries={"p0": nodes}, serviceClasses=WITH_WORKLOAD), "p0")
    environment = {variable["name"]: variable["value"] for variable in spec["containers"][0]["env"]}
    assert spec["nodeSelector"] == json.loads(environment["DASDEC_NODE_SELECTOR"]) == nodes["nodeSelector"]
    assert spec["tolerations"] == json.loads(environment["DASDEC_TOLERATIONS"]) == nodes["tolerations"]


def test_with_tls_a_pod_mounts_its_own_key_alone():
    volumes = pod(tree(), "p0", OPTIONS.model_copy(update={"tls": True}))["volumes"]
    sources = [source for volume in volumes for source in volume.get("projected", {"sources": [volume]})["sources"]]
    assert [source["secret"] for source in sources if "secret" in source] == [{"name": "edge-p0-tls"}]


def test_a_pod_has_the_given_user_or_leaves_that_to_the_platform():
    assert {pod(tree(), "p0")["securityContext"][key] for key in ("runAsUser", "runAsGroup", "fsGroup")} == {65532}
    spec = pod(tree(serviceClasses=WITH_WORKLOAD), "p0", OPTIONS.model_copy(update={"pod_user": None}))
    assert spec["securityContext"].keys() == {"runAsNonRoot", "seccompProfile"}
    assert {"name": "DASDEC_POD_USER", "value": "null"} in spec["containers"][0]["env"]


@pytest.mark.parametrize(("tls", "protocol"), [(False, "kubernetes.io/h2c"), (True, "tls")])
def test_a_mesh_is_told_what_each_port_speaks(tls, protocol):
    ports = objects(tree(), "p0", OPTIONS.model_copy(update={"tls": tls}))["Service"]["spec"]["ports"]
    assert {port["name"]: port["appProtocol"] for port in ports} == {"grpc": protocol, "metrics": "http"}


def test_an_object_of_an_earlier_topology_of_the_same_name_is_not_ours():
    service = objects(tree(), "p0")["Service"]
    assert OWNER.owns(service)
    assert not OwningTopology(OWNER.name, "uid-2", OWNER.identity).owns(service)
    del service["metadata"]["ownerReferences"]
    assert OWNER.owns(service)
    assert not OWNER.owns({"metadata": {"name": "edge-p0"}})


def test_only_a_poa_of_a_topology_with_a_gateway_gets_haproxy_and_its_port():
    plain = tree(serviceClasses=WITH_WORKLOAD)
    topology = tree(serviceClasses=WITH_WORKLOAD, gateway={"auth": "none"})
    assert restarted(plain, TreeStage(topology)) == set(topology.poas)
    assert "gateway" not in json.dumps([objects(plain, "p0"), objects(topology, "m0")])

    options = OPTIONS.model_copy(update={"gateway_image": "mine:1", "gateway_resources": {"limits": {"cpu": "1"}}})
    datacenter, haproxy = pod(topology, "p0", options)["containers"]
    assert (haproxy["image"], haproxy["resources"]) == ("mine:1", {"limits": {"cpu": "1"}})
    assert haproxy["securityContext"] == datacenter["securityContext"]
    rendered = objects(topology, "p0")
    assert "gateway" in [port["name"] for port in rendered["Service"]["spec"]["ports"]]
    assert NodeConfig.from_json(rendered["ConfigMap"]["data"][CONFIG_FILE]).gateway == topology.gateway("p0")
