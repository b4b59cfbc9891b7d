import time

import psutil
import pytest
from tests.node.tree import eventually

from dasdec.node import alarm


@pytest.mark.parametrize("waker", [alarm._Waker, alarm._LoopTimer])
async def test_timers_fire_once_in_order_and_never_early(monkeypatch, waker):
    monkeypatch.setattr(alarm, "_Waker", waker)
    fired = []

    def fire(when):
        fired.append((when, time.monotonic()))
        if len(fired) == 3:
            clock.set(now + 0.03, now + 0.03)

    clock, now = alarm.Alarm(fire), time.monotonic()
    clock.set(now, "cleared")
    clock.clear()
    for delay_s in (3600, 0.02, 0.0001, -1):
        clock.set(now + delay_s, now + delay_s)
    await eventually(lambda: len(fired) == 4)
    clock.close()
    assert [when for when, _ in fired] == [now + delay_s for delay_s in (-1, 0.0001, 0.02, 0.03)]
    assert all(when <= at for when, at in fired)


async def test_alarms_that_share_a_loop_are_cleared_and_closed_apart():
    fired, files = [], psutil.Process().num_fds()
    cleared, closed, kept = (alarm.Alarm(fired.append) for _ in range(3))
    now = time.monotonic()
    cleared.set(now + 0.001, "cleared")
    closed.set(now + 0.002, "closed")
    kept.set(now + 0.003, "kept")
    cleared.clear()
    closed.close()
    cleared.set(now + 0.004, "set again")
    await eventually(lambda: len(fired) >= 2)
    cleared.close()
    kept.close()
    assert fired == ["kept", "set again"]
    assert psutil.Process().num_fds() <= files
