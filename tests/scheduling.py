"""A pytest plugin that says how many workers `-n auto` starts, and in which order they take the files."""

import os

import pytest

MOST_WORKERS = 12  # with more, the longest file alone decides when the run ends

# Files and folders, longest first, so that no worker begins a long file when the others have nearly finished.
# `pytest --durations=40` shows what belongs here.
LONGEST_FIRST = (
    "tests/sites/test_three_sites.py",
    "tests/sim/test_faults.py",
    "tests/workloads/test_local_cluster.py",
    "tests/node/test_vetting.py",
    "tests/gateway/test_counter.py",
    "tests/cli/test_clusters.py",
    "tests/evaluation/test_paper.py",
    "tests/state/",
    "tests/live/",
    "tests/compatibility/",
    "tests/protocol/",
    "tests/gateway/",
    "tests/sites/",
    "tests/node/",
    "tests/replay/",
    "tests/operator/",
    "tests/doctor/",
    "tests/workloads/",
    "tests/cli/",
    "tests/evaluation/",
    "tests/local/",
    "tests/client/",
)


@pytest.hookimpl(tryfirst=True)
def pytest_xdist_auto_num_workers():
    """A test spends about half of its time waiting for a timer, and one waits for a whole minute."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(2 * cores + 1, MOST_WORKERS)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    def rank(item):
        ranks = (index for index, start in enumerate(LONGEST_FIRST) if item.nodeid.startswith(start))
        return next(ranks, len(LONGEST_FIRST))

    if hasattr(config, "workerinput"):
        items.sort(key=rank)
