import pytest

from dasdec.node.state import pacing


@pytest.mark.parametrize(
    ("silent_s", "took_s", "used_s", "rests"),
    [
        pytest.param(0, 0.01, 0.01, [0.04], id="deciding"),
        pytest.param(0, 1, 1, [0.05], id="never for long"),
        pytest.param(0, 0.001, 0.001, [], id="a short transfer"),
        pytest.param(0, 0.1, 0.01, [], id="a slow network"),
        pytest.param(1, 0.01, 0.01, [], id="nothing else to do"),
    ],
)
async def test_a_transfer_rests_only_for_processor_time_that_decisions_need(
    monkeypatch, silent_s, took_s, used_s, rests
):
    now, used, slept = 0, 0, []

    async def sleep(seconds):
        slept.append(seconds)

    monkeypatch.setattr(pacing, "monotonic", lambda: now)
    monkeypatch.setattr(pacing, "process_time", lambda: used)
    monkeypatch.setattr(pacing.asyncio, "sleep", sleep)
    pacer = pacing.Pacer()
    now = took_s - silent_s
    pacer.note_decisions({})
    now, used = took_s, used_s
    await pacer.give_way()
    await pacer.give_way()
    assert slept == pytest.approx(rests)
