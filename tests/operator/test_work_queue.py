import asyncio
import threading

from dasdec.operator.api import ApiError
from dasdec.operator.work_queue import WorkQueue


async def emptied(queue):
    async with asyncio.timeout(30):
        while len(queue):  # noqa: ASYNC110
            await asyncio.sleep(0.001)


async def test_a_burst_is_one_pass_and_an_event_during_a_pass_is_another():
    passes, entered, go_on = [], threading.Event(), threading.Event()

    def reconcile(name):
        passes.append(name)
        entered.set()
        go_on.wait(30)

    queue = WorkQueue(reconcile, gather_s=0.001)
    for _ in range(10):
        queue.add("a")
    await asyncio.to_thread(entered.wait, 30)
    for _ in range(10):
        queue.add("a")
    go_on.set()
    await emptied(queue)
    assert passes == ["a", "a"]


async def test_a_pass_comes_again_after_an_error_or_when_it_asks_to():
    outcomes = [ApiError(409, "conflict"), RuntimeError("a bug"), 0.001, None]

    def reconcile(_):
        if isinstance(outcome := outcomes.pop(0), Exception):
            raise outcome
        return outcome

    queue = WorkQueue(reconcile, gather_s=0.001)
    queue.add("a")
    await emptied(queue)
    assert outcomes == []


async def test_a_slow_topology_holds_up_no_other():
    released = threading.Event()
    outcomes = []
    queue = WorkQueue(lambda name: outcomes.append(released.wait(30)) if name == "slow" else released.set(), 0.001)
    queue.add("slow")
    queue.add("quick")
    await emptied(queue)
    assert outcomes == [True]
