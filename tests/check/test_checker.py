import pytest

from dasdec.check.audit import Audit
from dasdec.check.promises import Attached, Held, Holdings, Promise, User, check_settled
from dasdec.model.events import Event
from dasdec.model.topology import Topology

TOPOLOGY = Topology.from_spec({"fatTree": {"levels": 2}, "leafCpu": 17})
USER = User("poa-0", "rt")


def promises_broken(held, attached, users, available=None):
    everyone = [
        Holdings(
            name,
            capacity - 17 * len(held.get(name, [])) if available is None else available,
            held.get(name, []),
            attached if name == "poa-0" else [],
        )
        for name, capacity in TOPOLOGY.capacity.items()
    ]
    return {breach.promise for breach in check_settled(TOPOLOGY, everyone, users)}


X, Y = Held("x", USER, False), Held("y", USER, False)
ON_CLOUD = [Attached("x", "cloud", False)]


@pytest.mark.parametrize(
    ("held", "attached", "services", "broken"),
    [
        ({"cloud": [X]}, ON_CLOUD, "x", None),
        ({}, [Attached("x", "", True)], "x", None),
        ({"poa-0": [X, Y]}, [Attached(s, "poa-0", False) for s in "xy"], "xy", Promise.CAPACITY),
        ({"poa-1": [X]}, [Attached("x", "poa-1", False)], "x", Promise.LATENCY),
        ({"cloud": [X], "poa-0": [X]}, ON_CLOUD, "x", Promise.ONE_INSTANCE),
        ({}, ON_CLOUD, "x", Promise.NO_VICTIMS),
        ({}, [Attached("x", "", False)], "x", Promise.AN_ANSWER),
        ({"cloud": [X]}, [], "", Promise.NO_LEAKS),
        ({}, ON_CLOUD, "", Promise.NO_LEAKS),
        ({"cloud": [X], "poa-0": [Held("x", USER, True)]}, ON_CLOUD, "x", Promise.NO_LEAKS),
    ],
)
def test_each_promise_can_be_seen_to_break(held, attached, services, broken):
    found = promises_broken(held, attached, dict.fromkeys(services, USER))
    assert broken in found if broken else found == set()


def test_cpu_that_is_neither_held_nor_available_is_a_leak():
    assert promises_broken({}, [], {}, available=1) == {Promise.NO_LEAKS}


def play(*steps):
    audit = Audit(TOPOLOGY)
    for event, *hosts in steps:
        audit.advance(event.time)
        audit.apply(event)
        for host in hosts:
            audit.set_host(event.time, event.service, host)
    return audit.finish()


def test_cost_is_sampled_each_second_without_the_first_and_a_migration_counts_once():
    score = play(
        (Event(0, "arrive", "x", "poa-0", "rt"), "poa-0"),
        (Event(3, "move", "x", "poa-1"), "poa-1", "cloud"),
        (Event(4, "move", "x", "poa-0"),),
    )
    assert (score.requests, score.migrations, score.breaches) == (2, 1, [])
    assert score.mean_cost == (544 + 544 + 278 + 600 + 278) / 4


def test_the_audit_sees_an_overfull_host_one_out_of_reach_and_one_that_was_not_freed():
    score = play(
        (Event(0, "arrive", "x", "poa-0", "rt"), "poa-0"),
        (Event(0, "arrive", "y", "poa-0", "rt"), "poa-0"),
        (Event(1, "move", "x", "poa-1"),),
        (Event(2, "leave", "y"),),
    )
    assert [breach.promise for breach in score.breaches] == [Promise.CAPACITY, Promise.LATENCY, Promise.NO_LEAKS]
