"""Who can reach what after an install, by the rendered objects."""

import pytest
from tests.chart.test_chart import options
from tests.chart.values import ON

from dasdec.model.pod_names import FREEZER_PORT
from dasdec.model.topology import Topology
from dasdec.operator import manifests, naming
from dasdec.operator.transition import TreeStage

OWNER = manifests.OwningTopology("dasdec", "uid", "uid")


def ours(component):
    return {"app.kubernetes.io/name": "dasdec", "app.kubernetes.io/instance": "dasdec"} | {
        "app.kubernetes.io/component": component
    }


def workload(topology):
    return {naming.TOPOLOGY_LABEL: topology, naming.HOST_LABEL: "cloud"}


PODS = {
    **{component: ours(component) for component in ("operator", "traffic", "test", "prometheus", "grafana")},
    "datacenter": OWNER.labels("cloud"),
    "workload": workload("dasdec"),
    "other datacenter": manifests.OwningTopology("other", "uid", "uid").labels("cloud"),
    "other workload": workload("other") | ours("operator"),  # its template poses as the operator
    "client": {"dasdec.io/client": "true"},
    "listed client": {"app": "shop"},
    "scraper": {"app": "stack"},
    "stranger": {},
}


def selects(selector, labels):
    def holds(key, operator, values=()):
        found = key in labels if operator.endswith(("Exists", "Exist")) else labels.get(key) in values
        return found == (operator in ("Exists", "In"))

    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        holds(**expression) for expression in selector.get("matchExpressions", [])
    )


def callers(objects, pod, port):
    """Which of PODS may connect. A pod that no policy selects is open, and so is a rule with no peers or no ports."""
    policies = [item["spec"] for (kind, _), item in objects.items() if kind == "NetworkPolicy"]
    policies = [policy for policy in policies if selects(policy["podSelector"], PODS[pod])]
    rules = [rule for policy in policies for rule in policy.get("ingress", [])] if policies else [{}]
    return {
        name
        for rule in rules
        if not rule.get("ports") or port in [each["port"] for each in rule["ports"]]
        for name, labels in PODS.items()
        if not rule.get("from") or any(selects(peer["podSelector"], labels) for peer in rule["from"])
    }


def test_by_default_each_port_is_open_only_to_those_who_need_it(render):
    peers = {
        key: [{"podSelector": {"matchLabels": PODS[pod]}}]
        for key, pod in (("clients", "listed client"), ("scrapers", "scraper"))
    }
    objects = render({"monitoring": ON, "workloads": ON, "networkPolicy": peers})
    clients, datacenters = {"client", "listed client"}, {"datacenter", "other datacenter"}
    wanted = {
        ("datacenter", "grpc"): {"operator", "traffic", "test", *datacenters, *clients},
        ("datacenter", "metrics"): {"prometheus", "scraper"},
        ("datacenter", "handoff"): {"workload", "other workload"},
        ("datacenter", "gateway"): set(PODS),
        ("workload", "any"): {"datacenter", "workload", *clients},
        ("other workload", "any"): {"other datacenter", "other workload", *clients},
        ("operator", "metrics"): {"prometheus", "scraper"},
        ("operator", "health"): set(),
        ("prometheus", "http"): {"grafana", "scraper"},
        ("grafana", "http"): {"scraper"},
    }
    assert {target: callers(objects, *target) for target in wanted} == wanted


def test_with_no_peers_listed_a_stranger_reaches_only_a_gateway(render):
    objects = render({"monitoring": ON})
    pods, ports = (
        ("datacenter", "workload", "operator", "prometheus", "grafana"),
        ("grpc", "metrics", "http", "handoff"),
    )
    assert [(pod, port) for pod in pods for port in ports if "stranger" in callers(objects, pod, port)] == []


@pytest.mark.parametrize(
    ("tls", "flags"),
    [
        ({}, {"--tls-dir", "--plaintext-port-forward"}),
        (ON, {"--tls-dir"}),
        ({"plaintextPortForward": False}, {"--tls-dir"}),
        (ON | {"plaintextPortForward": True}, {"--tls-dir", "--plaintext-port-forward"}),
        ({"enabled": False}, {"--allow-plaintext"}),
    ],
)
def test_tls_is_on_unless_it_is_turned_off(render, tls, flags):
    objects = render({"tls": tls})
    stage = TreeStage(Topology.from_spec(objects["EdgeTopology", "dasdec"]["spec"], "dasdec"))
    names = naming.Names("edge", "dasdec", {}, lambda _: True)
    pod = manifests.render(OWNER, names, stage, "cloud", options(objects))[-1]["spec"]["template"]["spec"]
    given = [argument.partition("=")[0] for argument in pod["containers"][0]["args"]]
    assert sorted(flag for flag in given if "tls" in flag or "plaintext" in flag) == sorted(flags)
    assert ("volumes" in objects["Pod", "dasdec-test"]["spec"]) == ("--tls-dir" in flags)


def test_a_datacenter_reaches_the_freezer_of_its_pods_and_a_stranger_does_not(render):
    allowed = callers(render({"workloads": ON}), "workload", FREEZER_PORT)
    assert {"datacenter", "other datacenter", "other workload", "stranger"} & set(allowed) == {"datacenter"}
