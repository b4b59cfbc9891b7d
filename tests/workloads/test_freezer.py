"""The sidecar as a pod runs it, in process and network namespaces of its own."""

import mmap
import shutil
import subprocess
import sys

import psutil
import pytest
from tests.conftest import ROOT

from dasdec.workloads import freezer

UNSHARE = ["unshare", "--pid", "--net", "--fork", "--mount-proc", "--kill-child"]

# It is process 1, which the sidecar leaves alone, and plays the kubelet and the datacenter.
POD = """
import asyncio, signal, subprocess, psutil
from tests.workloads.rig import until
from tests.workloads.test_stateful_pods import pod_of, stateful
from dasdec.model.pod_names import FREEZER_PORT
from dasdec.workloads.freezer import is_still
from dasdec.workloads.freezing import SidecarClient

async def start():
    container = pod_of(stateful())["spec"]["containers"][-1]
    sidecar = subprocess.Popen([*container["command"], *container["args"]])
    await until(psutil.Process(sidecar.pid).net_connections)
    return sidecar

async def main():
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    app = psutil.Process(subprocess.Popen(["sh", "-c", "sleep 600 & wait"]).pid)
    family = [app, *await until(app.children)]
    client, sidecar = SidecarClient("127.0.0.1", FREEZER_PORT, "the token"), await start()
    async with client.frozen(set()):
        print("frozen", all(map(is_still, family)))
    print("thawed", not any(map(is_still, family)))
    for number in (signal.SIGKILL, signal.SIGTERM):
        try:
            async with client.frozen(set()):
                sidecar.send_signal(number)
                sidecar.wait()
                if number == signal.SIGKILL:
                    sidecar = await start()
                await until(lambda: not any(map(is_still, family)))
        except OSError:
            print("thawed after", number.name)

asyncio.run(main())
"""


def test_it_freezes_the_rest_of_its_pod_and_leaves_nothing_frozen_however_it_ends():
    if not all(map(shutil.which, ("unshare", "ip"))) or subprocess.run([*UNSHARE, "true"], check=False).returncode:
        pytest.skip("it needs root on Linux, with unshare and ip")
    said = subprocess.check_output([*UNSHARE, sys.executable, "-c", POD], cwd=ROOT, text=True)
    assert said.splitlines() == ["frozen True", "thawed True", "thawed after SIGKILL", "thawed after SIGTERM"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows mappings")
@pytest.mark.parametrize(("mode", "counts"), [("r+b", True), ("rb", False)])
def test_a_mapping_that_is_read_only_counts_if_it_could_be_made_writable(tmp_path, mode, counts):
    (path := tmp_path / "db").write_bytes(b"data")
    with path.open(mode) as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ):
        assert (path.stat().st_ino in freezer.mapped_by([psutil.Process()])) == counts
