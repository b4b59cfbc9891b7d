from contextlib import suppress

import psutil
import pytest
from tests.workloads.rig import Reports, config_with, processes_under

from dasdec.workloads import open_runner


@pytest.fixture
def reports():
    return Reports()


@pytest.fixture
async def start(tmp_path, reports):
    runners = []

    async def start(command, keep=(), workload=None):
        runners.append(open_runner("process", config_with(workload or {"command": command}), tmp_path, reports))
        await runners[-1].start(set(keep))
        return runners[-1]

    yield start
    for runner in runners:
        await runner.stop()


@pytest.fixture(autouse=True)
def _kill_what_a_failed_test_leaves(tmp_path):
    yield
    for process in processes_under(tmp_path):
        with suppress(psutil.Error):
            process.kill()
