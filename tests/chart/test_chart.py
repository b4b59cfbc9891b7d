import json
from importlib.metadata import version

import pytest
import yaml
from tests.chart.values import CHART, EVERYTHING, ON

from dasdec.model.document import validate
from dasdec.model.topology import Topology
from dasdec.operator import naming
from dasdec.operator.options import Options

LISTED = {"datacenters": [{"name": "mast", "parent": "core"}, {"name": "core"}]}


def options(objects):
    return Options.model_validate_json(objects["ConfigMap", "dasdec-operator"]["data"]["options.json"])


def topology(objects):
    return Topology(validate(objects["EdgeTopology", "dasdec"]))


def grants(objects, role):
    rules = objects["Role", role]["rules"]
    return {(resource, verb) for rule in rules for resource in rule["resources"] for verb in rule["verbs"]}


@pytest.mark.parametrize("values", [{}, EVERYTHING, {"topology": {"create": False}}], ids=["plain", "all", "bare"])
def test_lint_passes(helm, values):
    result = helm("lint", "--strict", values=values)
    assert result.returncode == 0, result.stdout


def test_the_chart_has_the_packages_version():
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version("dasdec")


def test_the_default_is_seven_datacenters_with_the_operators_own_defaults(render):
    objects = render()
    assert len(topology(objects).level) == 7
    assert options(objects) == Options(namespace="edge", image="dasdec:dev", resources=options(objects).resources)


def test_a_listed_tree_takes_the_place_of_the_default_one(render):
    assert topology(render({"topology": {"spec": LISTED}})).root == "core"


def test_values_reach_the_operator(render):
    values = {"tls": ON | {"days": 7}, "workloads": ON, "image": {"tag": 20270101}, "datacenter": {"resources": None}}
    given = options(render(values))
    assert (given.issues_certificates, given.certificate_days, given.image) == (True, 7, "dasdec:20270101")
    assert (given.workload_account, given.resources) == ("dasdec-workload-host", {})


@pytest.mark.parametrize("release", ["dasdec", "r" * 53])
def test_the_chart_and_the_operator_agree_on_names(render, release):
    objects = render({"topology": {"spec": LISTED}, "tls": ON}, release)
    pod = objects["Pod", f"{release}-test"]["spec"]
    assert f"--target={naming.address(release, 'core')}" in pod["containers"][0]["args"]
    assert pod["volumes"][0]["secret"]["secretName"] == naming.admin_secret(release)


def test_rights_are_granted_only_for_what_is_switched_on(render):
    plain, everything = render(), render(EVERYTHING)
    assert not [kind for kind, _ in everything if kind.startswith("Cluster")]
    assert [name for kind, name in plain if kind == "Role"] == ["dasdec-operator"]
    assert {verb for resource, verb in grants(plain, "dasdec-operator") if resource == "pods"} == {"list", "watch"}
    assert "secrets" not in dict(grants(plain, "dasdec-operator"))
    own_certificates = grants(render({"tls": ON | {"generate": False}}), "dasdec-operator")
    assert {verb for resource, verb in own_certificates if resource == "secrets"} == {"get"}
    assert dict(grants(everything, "dasdec-workload-host")).keys() == {"pods"}


def test_every_pod_has_requests_and_mounts_only_what_exists(render):
    objects = render({"monitoring": ON, "traffic": ON})
    pods = [item["spec"]["template"]["spec"] for (kind, _), item in objects.items() if kind == "Deployment"]
    assert len(pods) == 4
    for pod in pods:
        assert pod["containers"][0]["resources"]["requests"].keys() == {"cpu", "memory"}
        for source in filter(None, (volume.get("configMap") for volume in pod.get("volumes", []))):
            keys = objects["ConfigMap", source["name"]]["data"].keys()
            assert {item["key"] for item in source.get("items", [])} <= keys


def test_grafana_is_wired_to_prometheus_and_can_be_switched_off_alone(render):
    objects = render({"monitoring": ON})
    source = yaml.safe_load(objects["ConfigMap", "dasdec-grafana"]["data"]["datasources.yaml"])["datasources"][0]
    assert (
        source["url"]
        == f"http://dasdec-prometheus:{objects['Service', 'dasdec-prometheus']['spec']['ports'][0]['port']}"
    )
    names = {name for _, name in render({"monitoring": ON | {"grafana": {"enabled": False}}})}
    assert "dasdec-prometheus" in names
    assert not {"dasdec-grafana", "dasdec-dashboards"} & names


def test_the_parts_for_ones_own_monitoring_carry_ones_labels(render):
    objects = render(EVERYTHING)
    dashboards = objects["ConfigMap", "dasdec-dashboards"]
    for part in (dashboards, objects["PodMonitor", "dasdec-datacenters"], objects["PrometheusRule", "dasdec-alerts"]):
        assert part["metadata"]["labels"]["release"] == "stack"
    assert dashboards["metadata"]["labels"]["grafana_dashboard"] == "1"
    assert {json.loads(text)["uid"] for text in dashboards["data"].values()} == {"dasdec-overview", "dasdec-datacenter"}


def test_the_notes_say_when_tls_is_off_and_name_a_real_poa(helm):
    def notes(values):
        return helm("install", "dasdec", "--dry-run=client", values=values).stdout.partition("NOTES:")[2]

    plain = notes({"topology": {"spec": LISTED}})
    assert "TLS is off" in plain
    assert "svc/dasdec-core 7700" in plain
    assert "--poa mast --class rt\n" in plain
    secured = notes({"tls": ON})
    assert "TLS is off" not in secured
    assert "--tls-dir tls" in secured


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"monitoring": {"enable": True}}, "enable"),
        ({"tls": {"enabled": "yes"}}, "enabled"),
        ({"datacenter": {"storage": {"size": "lots"}}}, "size"),
        ({"traffic": ON, "topology": {"create": False}}, "needs topology.create"),
    ],
)
def test_bad_values_are_refused_by_name(helm, values, cause):
    result = helm("template", "dasdec", values=values)
    assert result.returncode != 0
    assert cause in result.stderr
