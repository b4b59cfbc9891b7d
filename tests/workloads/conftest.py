from contextlib import suppress

import psutil
import pytest
from tests.workloads.rig import processes_under


@pytest.fixture(autouse=True)
def _kill_what_a_failed_test_leaves(tmp_path):
    yield
    for process in processes_under(tmp_path):
        with suppress(psutil.Error):
            process.kill()
