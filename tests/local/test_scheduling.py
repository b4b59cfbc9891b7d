import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dasdec.local.scheduling import cores_for, keep_to

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a thread choose its core")


def in_new_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_workers_get_a_core_each_only_if_there_are_just_as_many(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {6, 2})
    assert [cores_for(workers) for workers in (1, 2, 3)] == [[None], [2, 6], [None] * 3]


def test_threads_started_later_keep_to_the_core_and_keep_their_niceness():
    core = max(os.sched_getaffinity(0))

    def worker():
        niceness = os.nice(1)
        keep_to(core)
        return in_new_thread(lambda: (os.sched_getaffinity(0), os.sched_getscheduler(0), os.nice(0) - niceness))

    assert in_new_thread(worker) == ({core}, os.SCHED_BATCH, 0)


def test_a_core_that_is_refused_changes_nothing():
    def worker():
        keep_to(10**5)
        return os.sched_getaffinity(0)

    assert in_new_thread(worker) == os.sched_getaffinity(0)
