import time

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
