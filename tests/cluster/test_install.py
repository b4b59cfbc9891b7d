"""One release's life, in order: install, use, upgrade and uninstall."""

import json
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
from tests.chart.queries import panel_queries, variable_queries
from tests.chart.values import EVERYTHING, ON
from tests.cluster import closed
from tests.cluster.harness import dasdec, eventually, run
from tests.cluster.manual import DEFAULT_TREE, check_sfs_and_dry_runs
from tests.conftest import ROOT

from dasdec.model.topology import Topology
from dasdec.operator import naming
from dasdec.traces import generate_city, write_trace

KINDS = "all,edgetopologies,configmaps,secrets,persistentvolumeclaims,serviceaccounts,roles,rolebindings"


@pytest.fixture(scope="module")
def release(install):
    return install({})


def test_with_no_values_it_is_ready_with_seven_datacenters(release):
    status = release.get("edgetopology", "dasdec")["status"]
    assert (status["readyDatacenters"], status["rootService"]) == (7, "dasdec-cloud")
    assert {entry["status"] for entry in status["conditions"]} == {"True"}
    assert release.pods().keys() == Topology.load(DEFAULT_TREE).level.keys()
    assert release.kubectl("get", "etop", "--no-headers").split()[:4] == ["dasdec", "True", "DatacentersReady", "7"]


def test_helm_test_passes(release):
    assert "Succeeded" in release.helm("test", "dasdec")


def test_grpcurl_works_as_documented(release, tool):
    def call(method, **request):
        service = f"dasdec.v1.PlacementService/{method}"
        return json.loads(run(tool("grpcurl"), "-plaintext", "-d", json.dumps(request), target, service))

    target = release.address("cloud")
    assert "dasdec.v1.PlacementService" in run(tool("grpcurl"), "-plaintext", target, "list")
    assert call("Place", service="alice", poa="poa-0", service_class="rt")["placement"]["datacenter"] == "cloud"
    assert call("Move", service="alice", poa="poa-3")["placement"]["poa"] == "poa-3"
    assert call("Release", service="alice") == {"released": True}
    check_sfs_and_dry_runs(tool("grpcurl"), target)


def test_a_port_forward_takes_a_certificate_and_needs_none(release, tmp_path):
    admin = release.save_secret("dasdec-admin", tmp_path / "tls")
    for flags in ([], ["--tls-dir", admin]):
        assert "poa-3" in dasdec("status", "--target", release.address("cloud"), *flags)


def test_a_pod_with_no_certificate_can_make_no_call_but_health(release, image, is_testcluster):
    assert closed.calls_served_to_a_stranger(release, image) == set()
    if is_testcluster:  # where NetworkPolicies are enforced, this port is the kubelet's alone
        served = closed.calls_served_to_a_stranger(release, image, naming.HEALTH_PORT)
        assert {method.split("/")[1] for method in served} == {"grpc.health.v1.Health"}


def test_a_container_of_the_datacenters_own_pod_is_not_taken_for_a_port_forward(release):
    assert closed.calls_served(release, "dasdec-cloud-0", f"127.0.0.1:{naming.GRPC_PORT}") == set()
    assert "it is not a port-forward" in release.kubectl("logs", "dasdec-cloud-0")


def test_a_replay_through_a_port_forward_keeps_every_promise(release, tmp_path):
    write_trace(tmp_path / "trace.csv", generate_city(Topology.load(DEFAULT_TREE), users=16, seconds=120))
    files = ["--topology", DEFAULT_TREE, "--trace", tmp_path / "trace.csv"]
    target = release.address("cloud")
    figures = json.loads(dasdec("replay", *files, "--target", target, "--speed", "max", "--release", "--json"))
    print(figures)
    assert figures["requests"] > 16


def test_datacenters_may_neither_create_pods_nor_read_secrets(release):
    for account, verb, resource in [("default", "create", "pods"), ("default", "get", "secrets")]:
        with pytest.raises(AssertionError, match="\nno\n"):
            release.kubectl(
                "auth", "can-i", verb, resource, f"--as=system:serviceaccount:{release.namespace}:{account}"
            )


@pytest.fixture
def prometheus_operator_kinds(release):
    """Where the Prometheus operator is absent, CRDs that take anything stand in for its own."""
    present, made = release.kubectl("get", "crds", "--output", "name"), []
    for kind in ("PodMonitor", "PrometheusRule"):
        plural, group = f"{kind.lower()}s", "monitoring.coreos.com"
        if f"{plural}.{group}" not in present:
            schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
            version = {"name": "v1", "served": True, "storage": True, "schema": schema}
            spec = {"group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural}}
            crd = {"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition"}
            crd |= {"metadata": {"name": f"{plural}.{group}"}, "spec": spec | {"versions": [version]}}
            made.append(release.kubectl("create", "--filename=-", "--output=name", stdin=json.dumps(crd)).strip())
            release.kubectl("wait", "--for=condition=Established", made[-1])
    yield
    for name in made:
        release.kubectl("delete", name)


@pytest.mark.usefixtures("prometheus_operator_kinds")
def test_the_api_server_accepts_every_optional_part_as_restricted(release):
    flags = ["--server-side", "--force-conflicts", "--dry-run=server", "--warnings-as-errors"]
    applied = release.kubectl("apply", *flags, "--filename=-", stdin=release.deploy("template", EVERYTHING))
    for part in ("grafana", "prometheus", "traffic", "workload-host", "networkpolicy", "podmonitor", "prometheusrule"):
        assert part in applied
    assert "poddisruptionbudget" in applied
    assert "city" in release.kubectl("apply", *flags, "--filename", ROOT / "k8s/city.yaml")


def test_an_upgrade_takes_effect_and_restarts_no_datacenter_in_vain(release, is_testcluster):
    before = release.pods()
    values = {
        "monitoring": ON | {"scrapeInterval": "2s", "grafana": {"enabled": not is_testcluster}},
        "traffic": ON | {"users": 24, "staySeconds": 2},
        "operator": {"maxDatacenters": 50},
    }
    release.deploy("upgrade", values, "--wait", "--timeout=5m")
    release.wait_ready()
    assert release.pods() == before
    assert closed.security(release) == closed.DEFAULT


def test_prometheus_has_data_for_every_query_of_every_panel(release):
    variables = {"namespace": release.namespace, "topology": "dasdec", "datacenter": "poa-0", "__rate_interval": "1m"}

    def ask(path, **parameters):
        with build_opener(ProxyHandler({})).open(f"http://{address}/api/v1/{path}?{urlencode(parameters)}") as answer:
            return json.load(answer)["data"]

    def values(query):
        return [sample["value"][1] for sample in ask("query", query=query)["result"] if sample["value"][1] != "NaN"]

    def every_panel_has_data():
        assert values('sum(up{job="dasdec"})') == values("sum(dasdec_datacenter_expected)") == ["7"]
        assert values("sum(dasdec_users) > 0")
        empty = [title for title, query in panel_queries(**variables) if not values(query)]
        # This tree has no gateways and no class with state, and counts only CPU.
        unused = ("gateways:", "overview: Folder ")
        assert [title for title in empty if not title.startswith(unused) and "Other resources" not in title] == []

    with release.forward("svc/dasdec-prometheus", 9090) as address:
        eventually(every_panel_has_data, 90)
        assert float(*values("sum(rate(dasdec_control_plane_bytes_total[1m]))")) > 0
        for selector, label in variable_queries(**variables):
            assert variables[label] in ask(f"label/{label}/values", **{"match[]": selector})
        assert {rule["health"] for group in ask("rules")["groups"] for rule in group["rules"]} <= {"ok", "unknown"}


def test_uninstalling_leaves_only_the_crd_and_what_one_command_removes(release):
    def only_kubernetes_own():
        left = set(release.kubectl("get", f"{KINDS},networkpolicies", "--output", "name").split())
        assert left == {"configmap/kube-root-ca.crt", "serviceaccount/default"}

    release.close_forwards()
    release.helm("uninstall", "dasdec", "--wait", "--timeout=2m")
    release.kubectl("delete", "pvc,secret", "-l", "dasdec.io/topology=dasdec")
    eventually(only_kubernetes_own)
    assert release.get("crd", "edgetopologies.dasdec.io")
