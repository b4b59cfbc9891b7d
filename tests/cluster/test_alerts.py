"""The critical alert, in the chart's own Prometheus. Each test waits out the rule's two minutes."""

import json
from urllib.request import ProxyHandler, build_opener

import pytest
from tests.chart.values import ON
from tests.cluster.harness import eventually
from tests.operator.trees import spec

SPEC = spec("cloud p0<cloud p1<cloud", {"p1": {"nodeSelector": {"no": "such"}}})


@pytest.fixture(scope="module")
def release(namespace):
    namespace.deploy("install", {"topology": {"spec": SPEC}, "monitoring": ON | {"grafana": {"enabled": False}}})
    namespace.kubectl("rollout", "status", "deployment/dasdec-prometheus", "--timeout=4m")
    return namespace


@pytest.fixture(scope="module")
def critical(release):
    def firing():
        with build_opener(ProxyHandler({})).open(f"http://{address}/api/v1/alerts") as answer:
            alerts = [alert["labels"] for alert in json.load(answer)["data"]["alerts"] if alert["state"] == "firing"]
        return {(each["alertname"], each.get("datacenter")) for each in alerts if each["severity"] == "critical"}

    with release.forward("svc/dasdec-prometheus", 9090) as address:
        yield firing


def wait_until_down(critical, *names):
    def just_those():
        assert critical() == {("DasdecDatacenterDown", name) for name in names}

    eventually(just_those, 300)


def test_it_fires_for_a_pod_that_is_pending(release, critical):
    wait_until_down(critical, "p1")
    assert release.get("pod", "dasdec-p1-0")["status"]["phase"] == "Pending"


def test_it_fires_for_each_when_all_are_gone(release, critical):
    release.kubectl("create", "quota", "none", "--hard=pods=0")
    eventually(lambda: release.get("quota", "none")["status"].get("used") is not None)
    release.kubectl("delete", "pods", "--selector", "dasdec.io/datacenter")
    wait_until_down(critical, "cloud", "p0", "p1")
    assert release.pods() == {}
