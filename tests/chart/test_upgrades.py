"""What an upgrade that drops the earlier values keeps. Helm looks up the live objects at a stand-in API server."""

import json
import subprocess
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
import yaml
from tests.chart.test_chart import grants, options
from tests.chart.values import CHART, ON

RESOURCES = {
    "/api/v1": {"ConfigMap": "configmaps", "Service": "services"},
    "/apis/networking.k8s.io/v1": {"NetworkPolicy": "networkpolicies"},
    "/apis/dasdec.io/v1alpha1": {"EdgeTopology": "edgetopologies"},
}
TLS_OPTIONS = {"tls", "plaintext_port_forward", "generate_certificates", "certificate_days"}


@pytest.fixture
def deploy(tool, tmp_path):
    """Each call renders the chart over what the last left. Helm 4 would ask the server for its schemas too."""
    live = {}

    def served():
        for group, kinds in RESOURCES.items():
            resources = [{"name": plural, "kind": kind, "namespaced": True} for kind, plural in kinds.items()]
            yield group, {"kind": "APIResourceList", "groupVersion": group.split("/", 2)[2], "resources": resources}
            for (kind, name), item in live.items():
                if kind in kinds:
                    yield f"{group}/namespaces/edge/{kinds[kind]}/{name}", item

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            found = dict(served()).get(self.path.partition("?")[0])
            self.send_response(200 if found else 404)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(found).encode())

    def deploy(values):
        flags = ["--namespace=edge", "--dry-run=server", "--values=-", f"--kubeconfig={kubeconfig}"]
        command = [tool("helm3"), "template", "dasdec", CHART, *flags]
        result = subprocess.run(command, input=json.dumps(values), capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr
        live.clear()
        live.update({(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(result.stdout)})
        return live

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        kubeconfig = tmp_path / "kubeconfig"
        cluster = {"name": "here", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}
        context = {"name": "here", "context": {"cluster": "here"}}
        kubeconfig.write_text(json.dumps({"clusters": [cluster], "contexts": [context], "current-context": "here"}))
        Thread(target=server.serve_forever).start()
        yield deploy
        server.shutdown()


def security(objects):
    return options(objects).model_dump(include=TLS_OPTIONS), grants(objects, "dasdec-operator")


@pytest.mark.parametrize("tls", [{}, ON, {"plaintextPortForward": False}, {"generate": False}, {"days": 7}])
def test_an_install_with_tls_stays_as_it_is(deploy, tls):
    before = security(deploy({"tls": tls}))
    for _ in range(2):
        assert security(deploy({"operator": {"maxDatacenters": 50}})) == before


def test_a_value_that_is_given_wins(deploy):
    new = security(deploy({}))
    assert security(deploy({"tls": ON | {"generate": False, "days": 7}})) != new
    assert security(deploy({"tls": {"plaintextPortForward": True, "generate": True, "days": 90}})) == new
    assert not options(deploy({"tls": ON})).plaintext_port_forward
    assert not options(deploy({"tls": {"enabled": False}})).tls


def test_an_install_without_tls_becomes_like_a_new_one(deploy):
    new = security(deploy({}))
    deploy({"tls": {"enabled": False, "generate": False}, "networkPolicy": {"enabled": False}})
    assert security(upgraded := deploy({})) == new
    assert ("NetworkPolicy", "dasdec-datacenters") in upgraded


def test_options_with_tls_and_no_word_of_port_forwards_require_a_certificate(deploy):
    data = deploy({"tls": ON})["ConfigMap", "dasdec-operator"]["data"]
    stored = json.loads(data["options.json"])
    del stored["plaintextPortForward"]
    data["options.json"] = json.dumps(stored)
    assert not options(deploy({})).plaintext_port_forward


def test_other_sites_may_dial_only_from_where_they_could(deploy):
    site, peers = {"site": "core", "topology": {"create": False}}, [{"ipBlock": {"cidr": "192.0.2.0/24"}}]
    deploy(site | {"networkPolicy": {"sites": peers}})
    assert deploy(site)["NetworkPolicy", "dasdec-sites"]["spec"]["ingress"][0]["from"] == peers
