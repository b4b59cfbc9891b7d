"""Gateways as sidecars, and warm pods. The device is a pod, and calls each PoA's Service."""

import copy
import json
from statistics import median
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml
from tests.chart.queries import panel_queries
from tests.cluster.device import drive, start_device
from tests.cluster.harness import eventually
from tests.workloads.rig import COUNTER

HANDOVERS = 7
STOP_PROCESS_1 = "sh", "-c", "kill 1"


@pytest.fixture(scope="module")
def release(namespace, install, image, is_testcluster):
    values = yaml.safe_load((COUNTER / "gateway-values.yaml").read_text())
    spec = values["topology"]["spec"]
    warm = spec["serviceClasses"][0] | {"name": "warm", "cpu": [5], "cost": [20]}
    slow = ["sh", "-c", "sleep 1; exec python3 /app/counter.py --quiet-s=0.5"]
    warm["workload"]["template"]["spec"]["containers"][0] |= {"image": image, "command": slow}
    cold = copy.deepcopy(warm) | {"name": "cold"}
    cold["workload"]["warm"] = 0
    spec["serviceClasses"] = [warm, cold]
    spec["datacenters"] = [{"name": "cloud"}, *({"name": name, "parent": "cloud"} for name in ("home", "airport"))]
    values["monitoring"] = {"enabled": True, "scrapeInterval": "2s", "grafana": {"enabled": False}}
    if is_testcluster:
        values["gateway"] = {"image": {"repository": "localhost/haproxy", "tag": "test"}}

    namespace.kubectl("create", "configmap", "counter", f"--from-file={COUNTER}")
    start_device(namespace, image)
    release = install(values)
    release.wait_ready()
    release.kubectl("wait", "--for=condition=Ready", "pods", "--all", "--timeout=2m")
    return release


def pod_of(release, user):
    pods = release.get("pods", selector="dasdec.io/host")
    found = [pod for pod in pods if pod["metadata"]["annotations"]["dasdec.io/service"] == user]
    assert len(found) == 1
    return found[0]


def container(release, pod, name):
    return next(each for each in release.get("pod", pod)["status"]["containerStatuses"] if each["name"] == name)


def restart(release, pod, name, command=STOP_PROCESS_1, meanwhile=lambda: None):
    before = container(release, pod, name)["restartCount"]
    release.kubectl("exec", pod, "--container", name, "--", *command)

    def is_back():
        meanwhile()
        status = container(release, pod, name)
        return status["restartCount"] > before and status["ready"]

    eventually(is_back)


def test_handovers_lose_no_count_cold_or_warm_and_the_dashboard_shows_them(release, capsys):
    poas = (["home", "airport"] * HANDOVERS)[: 1 + HANDOVERS]
    cold_s, warm_s = (
        median(stop["elapsed_s"] for stop in drive(release, f"{name}-user", name, poas, pause_s=3)[1:])
        for name in ("cold", "warm")
    )
    with capsys.disabled():
        print(f"\nto the new host's answer: cold {cold_s:.3f} s, warm {warm_s:.3f} s, {warm_s / cold_s:.3f} of cold")
    assert eventually(lambda: pod_of(release, "warm-user"))["metadata"]["labels"]["dasdec.io/run"].startswith("w")

    def values(query):
        with build_opener(ProxyHandler({})).open(f"http://{address}/api/v1/query?{urlencode({'query': query})}") as got:
            return [sample["value"][1] for sample in json.load(got)["data"]["result"]]

    queries = panel_queries(namespace=release.namespace, topology="dasdec", datacenter="home", __rate_interval="2m")
    ours = [query for title, query in queries if title.startswith("gateways:")]
    with release.forward("svc/dasdec-prometheus", 9090) as address:
        eventually(lambda: len(ours) > 8 and all(map(values, ours)), 30)
        eventually(lambda: values('sum(dasdec_gateway_gap_seconds_count{kind="handover"})') == [str(2 * HANDOVERS)], 30)


def test_a_route_outlasts_a_restart_of_the_datacenter_of_haproxy_and_of_the_instance(release):
    counts = []

    def add_one():
        counts.append(drive(release, "alice", "warm", ["home"])[0]["count"])

    add_one()
    instance = eventually(lambda: pod_of(release, "alice"))["metadata"]["name"]
    failures = []

    def add_one_without_fail():
        try:
            add_one()
        except AssertionError as error:  # `eventually` would swallow it
            failures.append(error)

    restart(release, "dasdec-home-0", "datacenter", meanwhile=add_one_without_fail)
    assert failures == []
    restart(release, "dasdec-home-0", "gateway")
    add_one()
    restart(
        release,
        instance,
        "counter",
        ("sh", "-c", "kill -9 $(grep -l 'app/counte[r]' /proc/[0-9]*/cmdline | cut -d/ -f3)"),
    )
    add_one()
    assert counts == list(range(1, len(counts) + 1))
    assert pod_of(release, "alice")["metadata"]["name"] == instance


def test_haproxy_has_no_token_for_the_api_server(release):
    folder = "/var/run/secrets/kubernetes.io/serviceaccount"
    listings = [
        release.kubectl("exec", "dasdec-home-0", "-c", name, "--", "ls", folder) for name in ("datacenter", "gateway")
    ]
    assert ["token" in listing for listing in listings] == [True, False]
