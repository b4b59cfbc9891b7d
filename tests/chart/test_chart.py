import json
import re
import shutil
from importlib.metadata import version

import pytest
import yaml
from tests.chart.values import CHART, EVERYTHING, ON
from tests.conftest import ROOT

from dasdec.model.document import validate
from dasdec.model.topology import Topology
from dasdec.operator import naming
from dasdec.operator.options import Options, Storage

LISTED = {"datacenters": [{"name": "mast", "parent": "core"}, {"name": "core"}]}


def options(objects, release="dasdec"):
    return Options.model_validate_json(objects["ConfigMap", f"{release}-operator"]["data"]["options.json"])


def pods(objects):
    templates = [item["spec"]["template"] for (kind, _), item in objects.items() if kind == "Deployment"]
    return [pod["spec"] for pod in (*templates, *(item for (kind, _), item in objects.items() if kind == "Pod"))]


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
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == version("dasdec"), "run `make manifests`"


def test_the_default_is_seven_datacenters_with_the_operators_own_defaults(render):
    objects = render()
    assert len(topology(objects).level) == 7
    own = options(objects).model_dump(include={"resources", "gateway_resources", "reserved_names"})
    assert options(objects) == Options(
        namespace="edge", image="dasdec:dev", tls=True, plaintext_port_forward=True, **own
    )


def test_a_listed_tree_takes_the_place_of_the_default_one(render):
    assert topology(render({"topology": {"spec": LISTED}})).root == "core"


def test_values_reach_the_operator(render):
    values = {"tls": ON | {"days": 7}, "workloads": ON, "image": {"tag": 20270101}, "datacenter": {"resources": None}}
    given = options(render(values))
    assert (given.issues_certificates, given.certificate_days, given.image) == (True, 7, "dasdec:20270101")
    assert (given.workload_account, given.resources) == ("dasdec-workload-host", {})


@pytest.mark.parametrize(
    ("release", "root"), [("dasdec", "core"), ("r" * 53, "core"), ("dasdec", "operator"), ("5g", "grafana")]
)
def test_the_chart_and_the_operator_agree_on_names(render, release, root):
    objects = render(EVERYTHING | {"topology": {"spec": {"datacenters": [{"name": root}]}}}, release)
    reserved = options(objects, release).reserved_names
    assert {name for kind, name in objects if kind in ("Service", "ConfigMap")} <= set(reserved)
    assert all(name[0].isalpha() for kind, name in objects if kind == "Service")
    names = naming.Names("edge", release, held={}, claim=lambda name: name not in reserved)
    pod = objects["Pod", f"{release}-test"]["spec"]
    assert f"--target={names.address(root)}" in pod["containers"][0]["args"]
    assert pod["volumes"][0]["secret"]["secretName"] == naming.admin_secret(release)


def test_rights_are_granted_only_for_what_is_switched_on(render):
    plain, everything = render({"tls": {"enabled": False}}), render(EVERYTHING)
    assert not [kind for kind, _ in everything if kind.startswith("Cluster")]
    assert [name for kind, name in plain if kind == "Role"] == ["dasdec-operator"]
    assert ("pods", "create") not in grants(everything, "dasdec-operator")
    assert "secrets" not in dict(grants(plain, "dasdec-operator"))
    own_certificates = grants(render({"tls": ON | {"generate": False}}), "dasdec-operator")
    assert {verb for resource, verb in own_certificates if resource == "secrets"} == {"get"}
    assert dict(grants(everything, "dasdec-workload-host")).keys() == {"pods"}


def test_every_pod_has_requests_and_mounts_only_what_exists(render):
    objects = render({"monitoring": ON, "traffic": ON})
    assert len(pods(objects)) == 5
    for pod in pods(objects):
        volumes = {volume["name"] for volume in pod.get("volumes", [])}
        assert {mount["name"] for mount in pod["containers"][0].get("volumeMounts", [])} == volumes
        assert pod["containers"][0]["resources"]["requests"].keys() == {"cpu", "memory"}
        for source in filter(None, (volume.get("configMap") for volume in pod.get("volumes", []))):
            keys = objects["ConfigMap", source["name"]]["data"].keys()
            assert {item["key"] for item in source.get("items", [])} <= keys


def test_nothing_holds_up_a_nodes_drain_unless_a_budget_is_asked_for(render):
    everything = render(EVERYTHING)
    assert not [volume for pod in pods(everything) for volume in pod.get("volumes", []) if "emptyDir" in volume]
    assert "PodDisruptionBudget" not in dict(render().keys())
    assert everything["PodDisruptionBudget", "dasdec-datacenters"]["spec"]["maxUnavailable"] == 1


@pytest.mark.parametrize(
    ("scratch", "size"),
    [({}, "1Gi"), ({"size": "5Mi", "className": "", "emptyDir": False}, "5Mi"), ({"emptyDir": True}, "")],
)
def test_a_scratch_folder_has_the_limit_that_its_values_gave_it(render, scratch, size):
    assert options(render({"workloads": ON | {"scratch": scratch}})).scratch_size == size


def test_a_class_for_scratch_folders_is_refused_with_what_to_do_instead(render):
    with pytest.raises(AssertionError, match=r"remove workloads.scratch.className.*DASDEC_SCRATCH_DIR"):
        render({"workloads": ON | {"scratch": {"className": "local"}}})


def test_the_owner_chooses_the_claims_for_folders_and_the_archive(render):
    defaults, folders = Options(namespace="", image=""), {"className": "nfs", "accessMode": "ReadWriteMany"}
    chosen = options(render({"workloads": ON, "state": {"folders": folders}}))
    assert (chosen.folders, chosen.archive) == (Storage(size=defaults.folders.size, **folders), defaults.archive)


@pytest.mark.parametrize(
    ("given", "is_openshift", "user"),
    [("auto", False, 65532), ("auto", True, None), ("platform", False, None), (1000650000, True, 1000650000)],
)
def test_every_pod_has_the_chosen_user_and_none_on_openshift(render, given, is_openshift, user):
    objects = render(EVERYTHING | {"podUser": given}, flags=["--api-versions=security.openshift.io/v1"] * is_openshift)
    ids = {pod["securityContext"].get(key) for pod in pods(objects) for key in ("runAsUser", "runAsGroup", "fsGroup")}
    assert ids == {options(objects).pod_user} == {user}


def test_a_parent_chart_can_switch_it_on_and_off(render, tmp_path):
    shutil.copytree(CHART, tmp_path / "charts/dasdec")
    dependency = {"name": "dasdec", "version": "*", "condition": "dasdec.enabled"}
    parent = {"apiVersion": "v2", "name": "parent", "version": "1.0.0", "dependencies": [dependency]}
    (tmp_path / "Chart.yaml").write_text(yaml.safe_dump(parent))
    assert render({"dasdec": ON, "global": {"region": "north"}}, chart=tmp_path).keys() == render().keys()
    assert render({"dasdec": {"enabled": False}}, chart=tmp_path) == {}


def test_no_upgrade_that_we_print_or_run_drops_the_earlier_values():
    files = [
        ROOT / "README.md",
        *ROOT.glob("docs/**/*.md"),
        CHART / "templates/NOTES.txt",
        ROOT / "scripts/cluster/install",
    ]
    text = "\n".join(file.read_text() for file in files).replace("\\\n", " ")
    upgrades = re.findall(r"^ *helm .*\bupgrade\b.*", text, re.MULTILINE)
    assert upgrades
    assert [command for command in upgrades if "--reset-then-reuse-values" not in command] == []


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
    uids = {json.loads(text)["uid"] for text in dashboards["data"].values()}
    assert uids == {"dasdec-overview", "dasdec-datacenter", "dasdec-gateways"}


def test_the_notes_say_when_tls_is_off_and_name_a_real_poa(notes):
    assert "TLS is off" in notes({"tls": {"enabled": False}})
    assert "NetworkPolicies are off" in notes({"networkPolicy": {"enabled": False}})
    plain = notes({"topology": {"spec": LISTED}})
    assert " off" not in plain
    assert "grpcurl -plaintext" in plain
    assert "Secret dasdec-client" in plain
    assert "svc/dasdec-core 7700" in plain
    assert "--poa mast --class rt\n" in plain
    secured = notes({"tls": ON})
    assert "TLS is off" not in secured
    assert "--tls-dir tls" in secured
    assert "site" not in plain + secured


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"monitoring": {"enable": True}}, "enable"),
        ({"tls": {"enabled": "yes"}}, "enabled"),
        ({"datacenter": {"storage": {"size": "lots"}}}, "size"),
        ({"podUser": 0}, "podUser"),
        ({"site": "North Pole"}, "site"),
        ({"expose": {"type": "Ingress"}}, "type"),
        ({"site": "core", "tls": {"enabled": False}, "topology": {"create": False}}, "networkPolicy.sites"),
        ({"traffic": ON, "topology": {"create": False}}, "needs topology.create"),
    ],
)
def test_bad_values_are_refused_by_name(helm, values, cause):
    result = helm("template", "dasdec", values=values)
    assert result.returncode != 0
    assert cause in result.stderr


def test_what_workloads_are_allowed_reaches_the_operator(render):
    allow = {"secrets": ["db"], "claims": ["c"], "serviceAccounts": ["s"], "configMaps": ["m"], "fields": ["spec.os"]}
    assert options(render({"workloads": ON | {"allow": allow}})).workloads_allow.model_dump(by_alias=True) == allow
    assert not any(options(render({"workloads": ON})).workloads_allow.model_dump().values())


def test_the_notes_say_how_to_remove_what_an_uninstall_keeps(notes):
    assert "\n  kubectl -n edge delete pvc,secret -l dasdec.io/topology=dasdec\n" in notes({})
