"""Folders that follow their users, as pods. The programs are stock: WsgiDAV, and busybox's httpd."""

import asyncio
import json
import secrets
import time
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median

import pytest
from tests.cluster.conftest import KUBECONFIG
from tests.cluster.device import start_device
from tests.cluster.harness import PATIENCE_S, eventually
from tests.cluster.test_workloads import linked
from tests.workloads.journeys import comes_to

from dasdec.client import Client
from dasdec.model.pod_names import FREEZER_CONTAINER, HOST_LABEL, SERVICE_ANNOTATION, STATEFUL_LABEL
from dasdec.workloads.pod_manifest import RUN_LABEL

HANDOVERS = 20
STARTS = 5
POAS = "home", "airport"

DOCKERFILE = """
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}
RUN python -m pip install --no-cache-dir wsgidav==4.4.1 cheroot==11.1.2
"""
WSGIDAV = ["wsgidav", "--host=0.0.0.0", "--port=8080", "--root=$(DASDEC_STATE_DIR)", "--auth=anonymous", "--quiet"]

# Each POST to /cgi-bin/add adds a line to the folder, and answers with their number.
HTTPD = r"""
cd "$DASDEC_SCRATCH_DIR" && mkdir -p cgi-bin
printf '#!/bin/sh\ncat >/dev/null\nprintf "Content-Length: 0\\r\\n\\r\\n"\n' >cgi-bin/assign
printf '#!/bin/sh\necho >>/data/lines\nprintf "Content-Type: text/plain\\r\\n\\r\\n"\nwc -l </data/lines\n' >cgi-bin/add
chmod +x cgi-bin/*
[ -n "$DASDEC_SERVICE" ] || touch /data/blank
exec httpd -f -p 8080
"""
ADD = """
import sys, urllib.request
headers = {"Dasdec-Service": "alice", "Dasdec-Class": "lines"}
request = urllib.request.Request(f"http://dasdec-{sys.argv[1]}:8080/cgi-bin/add", b"", headers)
print(int(urllib.request.urlopen(request, timeout=120).read()))
"""
# It changes the folder, and ends when it is thawed.
AWAIT_THAW = """
import pathlib, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCONT])
pathlib.Path("/data/marker").write_text(sys.argv[1])
assert signal.sigtimedwait([signal.SIGCONT], 120), "it was never frozen"
"""


def service_class(name, image, command, **workload):
    container = {"name": "app", "image": image, "command": command, "ports": [{"containerPort": 8080}]}
    # As process 1, these programs would ignore SIGTERM.
    template = {"spec": {"shareProcessNamespace": True, "containers": [container]}}
    return {"name": name, "application": name, "cpu": [5], "cost": [1], "workload": {"template": template, **workload}}


@pytest.fixture(scope="module")
def release(namespace, install, image, build_image, is_testcluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wsgidav")
    (folder / "Dockerfile").write_text(DOCKERFILE)
    busybox, state = "localhost/busybox:test" if is_testcluster else "busybox:1.37", {"checkpoint": "3s"}
    spec = {
        "gateway": {"auth": "none", "holdTimeout": "60s"},
        "datacenters": [{"name": "cloud"}, *({"name": name, "parent": "cloud"} for name in POAS)],
        "serviceClasses": [
            service_class("files", build_image("wsgidav:test", folder), WSGIDAV, state=state),
            service_class("lines", busybox, ["sh", "-c", HTTPD], state=state, warm=1, assignPath="/cgi-bin/assign"),
            service_class("stateless", busybox, ["httpd", "-f", "-p", "8080"]),
        ],
    }
    values = {"workloads": {"enabled": True}, "topology": {"spec": spec}}
    if is_testcluster:
        values["gateway"] = {"image": {"repository": "localhost/haproxy", "tag": "test"}}
    start_device(namespace, image)
    release = install(values)
    release.wait_ready()
    release.kubectl("wait", "--for=condition=Ready", "pods", "--all", "--timeout=2m")
    return release


@pytest.fixture
async def client(release):
    """Afterwards all users leave, and their pods must go."""
    async with Client(release.address("cloud"), timeout_s=PATIENCE_S) as client:
        await linked(client)
        yield client
        await linked(client)
        for placement in (await client.placements()).items:
            await client.release(placement.service)
    eventually(lambda: all(owner(pod) == "" for pod in release.get("pods", selector=HOST_LABEL)))


@pytest.fixture
def kubectl(release, tool):
    """Starts one that is talked to as it runs."""

    @asynccontextmanager
    async def start(*arguments):
        command = tool("kubectl"), "--kubeconfig", KUBECONFIG, "--namespace", release.namespace, *arguments
        pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
        process = await asyncio.create_subprocess_exec(*command, **pipes)
        try:
            yield process
        finally:
            process.stdin.close()
            try:
                await asyncio.wait_for(process.wait(), 5)  # the end of its input ends what it runs in a pod
            except TimeoutError:
                process.terminate()
                await process.wait()

    return start


@pytest.fixture
async def user(client):
    """One of its own for each test, since a folder outlasts a release."""
    return f"user-{secrets.token_hex(3)}"


@pytest.fixture
async def device(kubectl, user):
    """Gives the user's device an order, for that PoA's gateway."""
    source = Path(__file__).with_name("writer.py").read_text()
    async with kubectl("exec", "-i", "device", "--", "python3", "-c", source, user, "files") as process:

        async def order(what, poa):
            process.stdin.write(f"{what} dasdec-{poa}:8080\n".encode())
            return json.loads(await asyncio.wait_for(process.stdout.readline(), PATIENCE_S))

        yield order


def owner(pod):
    return pod["metadata"]["annotations"][SERVICE_ANNOTATION]


def pods_of(release, service):
    return [pod for pod in release.get("pods", selector=STATEFUL_LABEL) if owner(pod) == service]


def only_pod_of(release, service):
    return eventually(lambda: len(pods := pods_of(release, service)) == 1 and pods[0])


async def test_wsgidav_keeps_every_acknowledged_write_through_twenty_handovers(client, device, user, capsys):
    pauses_s = []
    for turn in range(1 + HANDOVERS):
        await device("write", poa := POAS[turn % 2])
        placement = await comes_to(client, f"files/{user}", at=poa)
        assert placement.data != "restored"
        pauses_s.append(placement.pause_s)
        await device("write", poa)
    report = await device("check", poa)
    with capsys.disabled():
        print(f"\n{report['acknowledged']} writes; a cold pod's pause: {median(pauses_s[1:]):.2f} s", end="")
        print(f"; the longest wait of a write, the first included: {report['longest_s']:.2f} s")
    assert (report["lost"], report["failures"]) == ([], [])
    assert report["acknowledged"] >= 2 * HANDOVERS


@pytest.mark.parametrize("flags", [[], ["--force", "--grace-period=0"]], ids=["gracefully", "by force"])
async def test_a_deleted_pod_is_made_again_on_the_same_folder(release, client, device, user, flags):
    await device("write", "home")
    first = only_pod_of(release, f"files/{user}")["metadata"]
    release.kubectl("delete", "pod", first["name"], "--wait=false", *flags)
    eventually(lambda: any(pod["metadata"]["uid"] != first["uid"] for pod in pods_of(release, f"files/{user}")))
    await device("write", "home")
    assert (await device("check", "home"))["lost"] == []


async def test_a_checkpoint_freezes_the_pod_and_reaches_the_archive(release, device, user):
    await device("write", "home")
    pod, marker = only_pod_of(release, f"files/{user}"), secrets.token_hex(16)
    name = pod["metadata"]["name"]
    release.kubectl("exec", name, "--container=app", "--", "python3", "-c", AWAIT_THAW, marker)
    search = "grep", "-rlF", marker, "/var/lib/dasdec-archive"
    eventually(lambda: release.kubectl("exec", "dasdec-cloud-0", "--container=datacenter", "--", *search))
    await device("write", "home")
    report = await device("check", "home")
    assert (report["lost"], report["failures"]) == ([], [])
    restarts = {each["name"]: each["restartCount"] for each in release.get("pod", name)["status"]["containerStatuses"]}
    assert restarts == {"app": 0, FREEZER_CONTAINER: 0}


async def test_a_released_user_has_no_pod_and_wakes_at_another_poa_with_its_files(release, client, device, user):
    await device("write", "home")
    await device("check", "home")
    await client.release(f"files/{user}")
    eventually(lambda: not pods_of(release, f"files/{user}"))
    async with asyncio.timeout(PATIENCE_S):
        while (await client.datacenter("home")).keeps_folders:  # noqa: ASYNC110
            await asyncio.sleep(0.5)
    report = await device("check", "airport")
    assert (report["lost"], report["acknowledged"] > 0) == ([], True)
    assert (await comes_to(client, f"files/{user}", at="airport")).data != "restored"


async def test_a_host_that_restarts_adopts_its_pod_and_then_hands_the_folder_over(release, client, device, user):
    await device("write", "home")
    await device("check", "home")
    pod, before = only_pod_of(release, f"files/{user}"), release.pods()["home"]
    release.kubectl("delete", "pod", "dasdec-home-0")
    eventually(lambda: release.pods().get("home", before) != before)
    await linked(client)
    await device("write", "home")
    assert only_pod_of(release, f"files/{user}")["metadata"]["uid"] == pod["metadata"]["uid"]
    await device("write", "airport")
    await comes_to(client, f"files/{user}", at="airport")
    assert (await device("check", "airport"))["lost"] == []


async def test_a_warm_pod_is_given_its_users_folder_and_sees_no_other(release, client, capsys):
    def has_spare(poa):
        pods = release.get("pods", selector=f"{STATEFUL_LABEL},{HOST_LABEL}={poa},dasdec.io/class=lines")
        spares = [pod for pod in pods if not owner(pod) and "deletionTimestamp" not in pod["metadata"]]
        conditions = [each for pod in spares for each in pod["status"].get("conditions", ())]
        return any((each["type"], each["status"]) == ("Ready", "True") for each in conditions)

    def add(poa):
        return int(release.kubectl("exec", "device", "--", "python3", "-c", ADD, poa))

    counts, pauses_s = [], []
    for poa in POAS * 2:
        eventually(lambda: has_spare(poa))  # noqa: B023
        counts.append(add(poa))
        pauses_s.append((await comes_to(client, "lines/alice", at=poa)).pause_s)
        counts.append(add(poa))
        pod = only_pod_of(release, "lines/alice")["metadata"]
        assert (pod["labels"][HOST_LABEL], pod["labels"][RUN_LABEL][0]) == (poa, "w")
        assert release.kubectl("exec", pod["name"], "--container=app", "--", "ls", "-A", "/data") == "lines\n"
    assert counts == list(range(1, len(counts) + 1))
    with capsys.disabled():
        print(f"\na warm pod's pause: {median(pauses_s[1:]):.2f} s")


async def test_benchmark_a_cold_move_against_the_start_of_a_bare_pod(release, client, kubectl, capsys):
    """A bare pod has the same container and probe. Its time runs from the API's word that it exists.

    The kubelet looks only every 300 ms whether a pod's volumes are there, and Kubernetes gives a pod one for its token.
    So a bare pod is timed both as Kubernetes makes it, and with no volume at all.
    """

    async def bare_start_s(spec):
        output = '--output=jsonpath={.status.conditions[?(@.type=="Ready")].status}{"\\n"}'
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "bare"}, "spec": spec}
        async with kubectl("get", "pods", "--field-selector=metadata.name=bare", "--watch", output) as watch:
            await asyncio.sleep(2)  # for the watch to begin
            create = asyncio.to_thread(release.kubectl, "create", "--filename=-", stdin=json.dumps(pod))
            creating = asyncio.create_task(create)
            async with asyncio.timeout(PATIENCE_S):
                assert await watch.stdout.readline() == b"\n", "the watch began too late"
                began = time.monotonic()
                while await watch.stdout.readuntil() != b"True\n":
                    pass
            elapsed_s = time.monotonic() - began
            await creating
            watch.terminate()
        release.kubectl("delete", "pod", "bare")
        return elapsed_s

    def settled():
        return eventually(lambda: len(pods := release.get("pods", selector="dasdec.io/class=stateless")) == 1 and pods)

    await client.place("stateless/bob", poa=POAS[0], service_class="stateless")
    await comes_to(client, "stateless/bob")
    ours = settled()[0]["spec"]
    fields = "name", "image", "command", "ports", "readinessProbe", "securityContext"
    spec = {key: ours[key] for key in ("securityContext", "shareProcessNamespace")}
    spec["containers"] = [{key: ours["containers"][0][key] for key in fields}]

    moves_s, bare_s, no_volume_s = [], [], []
    for turn in range(1, 1 + STARTS):
        began = time.monotonic()
        await client.move("stateless/bob", poa=(poa := POAS[turn % 2]))
        await comes_to(client, "stateless/bob", at=poa)
        moves_s.append(time.monotonic() - began)
        assert settled()[0]["metadata"]["labels"][HOST_LABEL] == poa
        bare_s.append(await bare_start_s(spec))
        no_volume_s.append(await bare_start_s(spec | {"automountServiceAccountToken": False}))
    move, bare, least = median(moves_s), median(bare_s), median(no_volume_s)
    with capsys.disabled():
        print(f"\na cold move: {move:.2f} s, a bare pod's start: {bare:.2f} s, a ratio of {move / bare:.2f}")
        print(f"a pod with no volume: {least:.2f} s, a ratio of {move / least:.2f}")
