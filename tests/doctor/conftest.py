import asyncio
import json
import os
import subprocess
import sys
from contextlib import suppress

import pytest
from tests.doctor.rig import SPEC
from tests.node.conftest import plant as plant
from tests.node.tree import PATIENCE_S

from dasdec.node import limits
from dasdec.node.certificates import issue_all

SKEWED = "import time, time_machine; time_machine.travel(time.time() + {}).start(); "
NODE = "import runpy; runpy.run_module('dasdec.node', run_name='__main__')"


@pytest.fixture
async def tree(plant):
    tree = plant(SPEC, allow_plaintext=True)  # so that a parent's address can be any name
    await tree.start()
    await tree.settled()
    return tree


@pytest.fixture
def authority(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TLS_POLL_S", 0.02)
    return issue_all(tmp_path, "default", [entry["name"] for entry in SPEC["datacenters"]])


@pytest.fixture
async def secure(plant, authority, tmp_path):
    """A tree under TLS."""
    tree = plant(SPEC, tls_dir=tmp_path)
    await tree.start()
    await tree.settled()
    return tree


@pytest.fixture
async def spawn():
    """Runs one of a tree's datacenters as a process, which may have its own clock or be of an older release."""
    processes = []

    async def start(tree, name, *, skew_s=0, release=None):
        config = tree.directory / f"{name}.json"
        config.write_text(tree.config(name).to_json())
        program = (SKEWED.format(skew_s) if skew_s else "") + NODE
        flags = ("--config", config, "--data-dir", tree.directory / name, "--listen", tree.address_for(name))
        environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
        command = (sys.executable, "-c", program, *flags)
        processes.append(await asyncio.create_subprocess_exec(*command, stderr=subprocess.PIPE, env=environment))
        async with asyncio.timeout(PATIENCE_S):
            while json.loads(await processes[-1].stderr.readline())["event"] != "serving":
                pass
        return processes[-1]

    yield start
    for process in processes:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
