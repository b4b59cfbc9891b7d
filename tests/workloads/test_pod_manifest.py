"""What a pod is made of. tests/cluster checks that Kubernetes accepts it and reads it as intended."""

import copy
import json
import re

import pytest
from tests.workloads.rig import config_with, launch_of

from dasdec.model.errors import InputError
from dasdec.model.names import NAME_PATTERN
from dasdec.workloads.pod_manifest import Nodes, build_pod, pod_name

CONTAINER = {"name": "app", "image": "app:1", "ports": [{"containerPort": 8080}]}


def pod_from(container=None, service="alice", nodes=None, metadata=None, **spec):
    template = {"metadata": metadata, "spec": {"containers": [CONTAINER | (container or {})], **spec}}
    return build_pod(config_with({"template": template}), nodes or Nodes(), launch_of("7", service, "pod-0:8080"))


def test_the_first_container_requests_the_allocation():
    resources = {"requests": {"cpu": "4", "memory": "20Mi"}}
    [container] = pod_from({"resources": resources})["spec"]["containers"]
    assert container["resources"] == {"requests": {"cpu": "170m", "memory": "20Mi"}}


def test_a_template_cannot_leave_the_datacenters_nodes_or_pose_as_a_datacenter():
    pod = pod_from(
        nodes=Nodes({"site": "edge"}, [{"key": "edge", "operator": "Exists"}]),
        metadata={"name": "mine", "labels": {"app": "a", "dasdec.io/datacenter": "edge", "dasdec.io/host": "cloud"}},
        nodeSelector={"site": "cloud", "gpu": "yes"},
        tolerations=[{"key": "gpu"}],
    )
    assert pod["spec"]["nodeSelector"] == {"site": "edge", "gpu": "yes"}
    assert [toleration["key"] for toleration in pod["spec"]["tolerations"]] == ["gpu", "edge"]
    assert pod["metadata"]["name"].startswith("city-edge-7-")
    assert pod["metadata"]["labels"] == {
        "app": "a",
        "dasdec.io/topology": "city",
        "dasdec.io/host": "edge",
        "dasdec.io/class": "app",
        "dasdec.io/run": "7",
    }


def test_a_service_id_is_only_in_an_annotation_and_an_escaped_last_variable():
    pod = pod_from({"env": [{"name": "SECRET", "value": "s"}]}, service="mallory $(SECRET) $$")
    assert pod["metadata"]["annotations"].pop("dasdec.io/service") == "mallory $(SECRET) $$"
    assert pod["spec"]["containers"][0]["env"].pop() == {"name": "DASDEC_SERVICE", "value": "mallory $$(SECRET) $$$$"}
    assert "mallory" not in json.dumps(pod)


def test_a_pod_name_is_a_dns_label_that_tells_services_and_datacenters_apart():
    configs = [config_with({"template": {}}, "d" * 62 + end, "t" * 35) for end in "ab"]
    names = {pod_name(config, launch_of("z" * 30, service).row) for config in configs for service in ("a", "É/ $")}
    assert len(names) == 4
    assert all(re.match(NAME_PATTERN, name) for name in names)


def test_a_pod_is_ready_only_once_it_listens_unless_it_has_its_own_probe():
    assert pod_from()["spec"]["containers"][0]["readinessProbe"]["tcpSocket"] == {"port": 8080}
    own = {"httpGet": {"port": 8080}}
    assert pod_from({"readinessProbe": own})["spec"]["containers"][0]["readinessProbe"] == own
    assert "readinessProbe" not in pod_from({"ports": []})["spec"]["containers"][0]


def test_a_pod_is_restricted_and_has_no_token_by_default():
    spec = pod_from(initContainers=[{"name": "init", "image": "init:1"}])["spec"]
    assert spec["automountServiceAccountToken"] is False
    assert spec["securityContext"]["runAsNonRoot"] is True
    for container in (*spec["initContainers"], *spec["containers"]):
        assert container["securityContext"] == {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}


def test_a_pod_has_no_user_where_the_platform_assigns_one():
    assert pod_from()["spec"]["securityContext"]["runAsUser"] == 65532
    assert pod_from(nodes=Nodes(user=None))["spec"]["securityContext"].keys() == {"runAsNonRoot", "seccompProfile"}


def test_a_scratch_folder_is_an_empty_dir_that_every_container_has_or_else_the_templates_own():
    spec = pod_from(nodes=Nodes(scratch_size="1Gi"), initContainers=[{"name": "init", "image": "init:1"}])["spec"]
    assert spec["volumes"] == [{"name": "dasdec-scratch", "emptyDir": {"sizeLimit": "1Gi"}}]
    for container in (*spec["initContainers"], *spec["containers"]):
        assert container["volumeMounts"] == [{"name": "dasdec-scratch", "mountPath": "/var/run/dasdec"}]
    own = {"name": "DASDEC_SCRATCH_DIR", "value": "/dev/shm"}
    spec = pod_from({"env": [own]})["spec"]
    assert "volumes" not in spec
    assert [variable for variable in spec["containers"][0]["env"] if variable["name"] == own["name"]] == [own]


def test_defaults_never_contradict_a_template_that_asks_for_more():
    spec = pod_from({"securityContext": {"privileged": True, "runAsUser": 0}})["spec"]
    assert "runAsNonRoot" not in spec["securityContext"]
    assert spec["containers"][0]["securityContext"] == {"privileged": True, "runAsUser": 0}


def test_building_a_pod_leaves_the_template_as_it_was():
    config = config_with({"template": {"spec": {"containers": [CONTAINER]}}})
    before = copy.deepcopy(config.local.classes["app"].workload)
    build_pod(config, Nodes(), launch_of("1"))
    assert config.local.classes["app"].workload == before


@pytest.mark.parametrize(
    ("workload", "message"),
    [
        ({"command": ["true"]}, "a command runs only in a local cluster"),
        ({"template": {}}, "not a pod template"),
        ({"template": {"spec": {"containers": []}}}, "not a pod template"),
        ({"template": {"spec": {"containers": "app"}}}, "not a pod template"),
        ({"template": {"spec": {"containers": [{"args": ["echo $(DASDEC_SERVICE)"]}]}}}, "a client's text"),
    ],
)
def test_a_bad_template_is_refused_with_its_cause(workload, message):
    with pytest.raises(InputError, match=message):
        build_pod(config_with(workload), Nodes(), launch_of("1"))


def test_the_first_container_requests_its_classes_resources_and_limits_those_that_kubernetes_wants_limited():
    def pod_needing(needs):
        template = {"spec": {"containers": [CONTAINER | {"resources": {"limits": {"example.com/fpga": 3}}}]}}
        classes = [{"name": "app", "cpu": [17], "cost": [1], "resources": needs, "workload": {"template": template}}]
        return build_pod(config_with(None, serviceClasses=classes, leafResources=needs), Nodes(), launch_of("7"))

    pod = pod_needing({"memory": "0.5Gi", "example.com/fpga": 1})
    assert pod["spec"]["containers"][0]["resources"] == {
        "requests": {"cpu": "170m", "memory": "512Mi", "example.com/fpga": "1"},
        "limits": {"example.com/fpga": "1"},
    }
    assert pod_needing({"memory": "1Gi"})["metadata"]["annotations"] != pod["metadata"]["annotations"]
