import os
import sys
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
from tests.gateway.conftest import haproxy  # noqa: F401 (a fixture)
from tests.state.rig import Town, tutorial

from dasdec.local import LocalCluster
from dasdec.model.topology import Topology


@pytest.fixture(autouse=True)
def _programs(monkeypatch, tool, haproxy):  # noqa: F811
    """As in an activated virtual environment."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    tool("wsgidav")


@pytest.fixture
async def start(tmp_path):
    """Starts the first tutorial's city, with real HAProxies."""
    async with AsyncExitStack() as stack:

        async def start(isolate=(), **changes):
            topology = Topology.from_spec(tutorial() | changes)
            cluster = LocalCluster(topology, data_dir=tmp_path, workers=1, isolate=isolate)
            await stack.enter_async_context(cluster)
            return Town(cluster, await stack.enter_async_context(cluster.client()), tmp_path / "journal", tmp_path)

        yield start
