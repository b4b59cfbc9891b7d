import asyncio
import inspect
import os
import shutil
import signal
import uuid
from pathlib import Path

import pytest
from hypothesis import settings
from pytest_asyncio import is_async_test

from dasdec.node.collector import calm_collector

ROOT = Path(__file__).parent.parent
# scripts/tools has checked these. One of the same name on the PATH may be of another version, or lack a feature.
OWN_TOOLS = ("helm", "helm3", "grpcurl", "promtool", "weed")

# Seeded, and with no deadline: speed belongs to the benchmarks.
settings.register_profile("dasdec", derandomize=True, deadline=None, database=None)
settings.load_profile("dasdec")

# A shell starts a background job with SIGINT ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Importing NumPy starts a thread for each core, and they spin for a while. No test has work for them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise each command that a test runs reads the metadata of every development tool, in search of plugins.
os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")


def pytest_collection_finish():
    """Sets the garbage collector as a datacenter does, so that it does not scan every module and test again."""
    calm_collector()


@pytest.fixture
async def grpc_finished():
    """Lets gRPC's own tasks, which are compiled, end before the loop does: they outlive a server or a channel a little.

    One that is cut short has its last event delivered to a closed loop, which logs an error in the next test.
    """
    yield
    if tasks := [task for task in asyncio.all_tasks() if not inspect.iscoroutine(task.get_coro())]:
        await asyncio.wait(tasks, timeout=5)


@pytest.fixture(autouse=True)
def _async_tests_let_grpc_finish(request):
    if is_async_test(request.node):
        request.getfixturevalue("grpc_finished")


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory):
    """Where `dasdec node` keeps its state by default. Each test has its own, and none is the real one."""
    folder = tmp_path_factory.getbasetemp() / "state-homes" / uuid.uuid4().hex
    os.environ["XDG_STATE_HOME"] = str(folder)
    return folder


def _path_from(variable, what):
    value = os.environ.get(variable)
    if not value or not Path(value).exists():
        pytest.skip(f"set {variable} to {what}")
    return Path(value)


@pytest.fixture(scope="session")
def paper_traces():
    return _path_from("DASDEC_PAPER_TRACES", "the folder with the paper's traces (see docs/guides/size.md)")


@pytest.fixture(scope="session")
def referee():
    return _path_from("DASDEC_REFEREE", "an outside checker of placement logs")


@pytest.fixture(scope="session")
def tool():
    """Finds a real program such as grpcurl. CI installs them all, so there a missing one fails."""

    def find(name):
        if name in OWN_TOOLS:
            path, advice = shutil.which(name, path=ROOT / ".tools/bin"), "`make tools` gets it, with Go or micromamba"
        else:
            path, advice = shutil.which(name), ".ci/run installs it"
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed; {advice}")
        return path

    return find


@pytest.fixture(scope="module")
def s3(tool, tmp_path_factory):
    """SeaweedFS, with its credentials in the environment."""
    from tests.seaweed import CREDENTIALS, seaweed

    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in (CREDENTIALS | {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}).items():
            patch.setenv(name, value)
        with seaweed(tool("weed"), tmp_path_factory.mktemp("seaweed")) as server:
            yield server
