"""These tests run only under `make test-cluster`, which names the cluster. Each module has a namespace of its own."""

import os
import secrets
import subprocess

import pytest
from tests.cluster.harness import Release, run
from tests.conftest import ROOT

KUBECONFIG = os.environ.get("DASDEC_TEST_KUBECONFIG")
TESTCLUSTER = ROOT / "scripts/cluster/testcluster"

collect_ignore_glob = [] if KUBECONFIG else ["test_*.py"]


@pytest.fixture(scope="session")
def context(tool):
    return run(tool("kubectl"), "--kubeconfig", KUBECONFIG, "config", "current-context").strip()


@pytest.fixture(scope="session")
def is_testcluster():
    return run(TESTCLUSTER, "env").strip().endswith(f"KUBECONFIG={KUBECONFIG}")


@pytest.fixture(scope="session")
def build_image(context, is_testcluster):
    """Builds a folder's Dockerfile, and puts the image where the cluster's nodes find it."""

    def build(tag, directory, *arguments):
        if is_testcluster:
            run(TESTCLUSTER, "image", tag, directory, *arguments)
            return tag
        run("docker", "build", "--tag", tag, *arguments, directory)
        if context.startswith("kind-"):
            run("kind", "load", "docker-image", "--name", context.removeprefix("kind-"), tag)
        else:
            run("minikube", "--profile", context, "image", "load", tag)
        return tag

    return build


@pytest.fixture(scope="session")
def image(build_image):
    """By default the chart's own, so that it installs with no values."""
    return os.environ.get("DASDEC_TEST_IMAGE") or build_image("dasdec:dev", ROOT)


@pytest.fixture(scope="module")
def namespaces(request, tool, image, is_testcluster):
    """Makes a `Release`, yet to be installed, in a namespace that enforces the `restricted` Pod Security level."""
    flags = []
    if image != "dasdec:dev":
        repository, tag = image.rsplit(":", 1)
        flags += ["--set-string", f"image.repository={repository},image.tag={tag}"]
    prometheus = "monitoring.prometheus.image"
    stand_ins = ["--set", f"{prometheus}.repository=localhost/prometheus,{prometheus}.tag=test"]
    levels = [f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn")]
    releases = request.module.releases_to_report = []

    def make():
        release = Release(KUBECONFIG, f"dasdec-test-{secrets.token_hex(3)}", tool, flags, stand_ins * is_testcluster)
        release.kubectl("create", "namespace", release.namespace)
        releases.append(release)
        release.kubectl("label", "namespace", release.namespace, *levels)
        return release

    yield make
    for release in releases:
        release.close_forwards()
        release.kubectl("delete", "namespace", release.namespace, "--wait=false")
    for release in releases:
        release.kubectl("wait", "--for=delete", "pods", "--all", "--timeout=5m")


@pytest.fixture(scope="module")
def namespace(namespaces):
    return namespaces()


@pytest.fixture(scope="module")
def install(namespace):
    def install(values):
        namespace.deploy("install", values, "--wait", "--timeout=5m")
        return namespace

    return install


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A failure comes with what the cluster had to say, since the namespace is about to go."""
    report = yield
    for release in getattr(item.module, "releases_to_report", []) if report.failed else []:
        for question in (
            "get edgetopologies,pods --output wide",
            "get edgetopologies --output jsonpath={..conditions}",
            "get events --field-selector type=Warning",
            "logs --selector app.kubernetes.io/name=dasdec --prefix --tail 25 --ignore-errors",
        ):
            try:
                report.sections.append((f"kubectl {question}", release.kubectl(*question.split())))
            except (AssertionError, subprocess.TimeoutExpired) as error:
                report.sections.append((f"kubectl {question}", str(error)))
    return report
