from hypothesis import given
from hypothesis import strategies as st
from tests.protocol.tree import topology_of

from dasdec.protocol.admission import Admission
from dasdec.protocol.context import Context

LOCAL = topology_of("root:1", {"any": [1]}).local_config("root")


def run_until(context, end):
    timers = context.output.timers
    while timers and min(timers)[0] <= end:
        timers.remove(first := min(timers))
        context.now = first[0]
        context.sweep(lambda: None)
    context.now = end


def test_a_sweep_looks_only_at_the_waits_that_are_due():
    class Key(int):
        looks = 0

        def __hash__(self):
            Key.looks += 1
            return int(self)

    context, expired = Context(LOCAL, Admission(), 0, 0, False), []
    waits = context.waits(expired.append)
    for number in range(10_000):
        waits.start(Key(number), 1 + number)
    Key.looks = 0
    run_until(context, 100)
    assert expired == [*range(100)]
    assert Key.looks < 10 * len(expired)


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from([None, 1, 2, 50]), st.integers(0, 1)), max_size=300))
def test_each_wait_ends_once_at_its_latest_deadline_unless_it_is_cancelled(steps):
    context, expired, due, expected = Context(LOCAL, Admission(), 0, 0, False), [], {}, []
    waits = context.waits(lambda key: expired.append((context.now, key)))
    for key, delay_s, pause_s in [*steps * 4, (9, None, 60)]:
        if delay_s:
            waits.start(key, delay_s)
            due[key] = context.now + delay_s
        else:
            assert waits.cancel(key) == (due.pop(key, None) is not None)
        run_until(context, context.now + pause_s)
        expected += [(due.pop(key), key) for key in list(due) if due[key] <= context.now]
        assert len(waits._heap) < 100
    assert sorted(expired) == sorted(expected)
