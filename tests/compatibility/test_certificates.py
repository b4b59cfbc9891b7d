"""Released datacenters link with ours under TLS, from the folders that `dasdec trust` writes."""

import os
import subprocess
import time
from contextlib import ExitStack

import pytest
from tests.live.rig import DASDEC, PATIENCE_S, dasdec, write_topology

from dasdec.local.ports import reserve
from dasdec.node.security.authority import Authority
from dasdec.node.security.folder import SiteFolder

SPEC = {"datacenters": [{"name": "cloud"}, {"name": "poa", "parent": "cloud"}]}


@pytest.mark.parametrize("old", ["cloud", "poa"])
def test_a_call_is_relayed_between_releases_at_a_site_that_has_enrolled_another(tmp_path, release, old):
    topology, tls = write_topology(tmp_path / "tree.yaml", SPEC), tmp_path / "tls"
    dasdec("trust", "issue", "--topology", topology, "--dir", tls)
    SiteFolder(tls).enrol("elsewhere", Authority.create().certificate_pem)
    with ExitStack() as stack:
        addresses = dict(zip(("cloud", "poa"), reserve(2, 0, stack), strict=True))
        for name, other in (("cloud", "poa"), ("poa", "cloud")):
            flags = [f"--name={name}", f"--listen={addresses[name]}", f"--peer={other}={addresses[other]}"]
            command = [*DASDEC, "node", "--topology", topology, "--tls-dir", tls / "datacenters" / name, *flags]
            environment = os.environ | {"PYTHONPATH": str(release)} if name == old else None
            stack.callback(stack.enter_context(subprocess.Popen(command, env=environment)).kill)

        status = [*DASDEC, "status", "--target", addresses["cloud"], "--tls-dir", tls / "admin"]
        deadline = time.monotonic() + PATIENCE_S
        while (result := subprocess.run(status, capture_output=True, text=True, check=False)).returncode:
            assert time.monotonic() < deadline, result.stderr
        assert "datacenters 2" in result.stdout
