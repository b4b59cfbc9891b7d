"""Promise 10, in virtual time, with a root that is slow."""

from collections import Counter
from itertools import count

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.model.topology import Topology
from dasdec.protocol.admission import Admission
from dasdec.protocol.messages import Ask, Outcome, Verb

ROOMY = {
    "datacenters": [{"name": "root"}, {"name": "a", "parent": "root"}, {"name": "b", "parent": "root"}],
    "leafCpu": 10**6,
    "linkMbps": 10_000,
    "serviceClasses": [
        {"name": "plain", "cpu": [1, 1], "cost": [2, 1]},
        {"name": "urgent", "cpu": [1, 1], "cost": [2, 1], "priority": 5},
    ],
}
CAPACITY = 1000  # new users a second: each costs the root an offer and a claim
TICK_S = 0.01


class Callers(Tree):
    def __init__(self, topology=None):
        self.made, self.taken_s = {}, {}
        self.tickets = count(1)
        super().__init__(topology or Topology.from_spec(ROOMY))
        self.network.tap = None
        self.network.limit_speed("root", 2 * CAPACITY)

    def _on_notice(self, notice):
        if hasattr(notice, "outcome"):
            assert notice.ticket not in self.answers
            self.answers[notice.ticket] = notice
            self.taken_s[notice.ticket] = self.network.now - self.made[notice.ticket][1]

    def make(self, caller="c", poa="a", *, entry="", verb=Verb.PLACE, service="", kind="plain", **fields):
        ticket = next(self.tickets)
        self.made[ticket] = (caller, poa, verb, kind), self.network.now
        self.call(entry or poa, "call", Ask(ticket, verb, service or f"u{ticket}", poa, kind, **fields), caller)
        return ticket

    def offer(self, seconds, *streams):
        """Each stream is a load, as a multiple of the capacity, and the arguments of its calls."""
        for _ in range(round(seconds / TICK_S)):
            for load, arguments in streams:
                for _ in range(round(load * CAPACITY * TICK_S)):
                    self.make(time_left_s=1, **arguments)
            self.run(TICK_S)

    def served(self):
        return Counter(self.made[t][0] for t, answer in self.answers.items() if answer.outcome is Outcome.FOUND)

    def users(self):
        return {status.request.service for poa in self.topology.poas for status in self[poa].statuses()}


@pytest.mark.parametrize(("load", "entry"), [(2, "a"), (10, "a"), (2, "root")])
def test_a_flooded_tree_goes_on_leaves_nothing_of_the_refused_and_recovers(load, entry):
    tree = Callers()
    tree.network.limit_speed("root", (2 if entry == "a" else 3) * CAPACITY)  # as the entry, it hears the answer too
    tree.offer(3, (load, {"entry": entry}))
    assert tree.served().total() > 0.9 * 3 * CAPACITY
    tree.run(0.6)
    assert len(tree.answers) == len(tree.made)
    assert tree.users() == {f"u{ticket}" for ticket, answer in tree.answers.items() if answer.status}
    assert {(a.outcome, a.retry_s > 0) for a in tree.answers.values() if not a.status} == {(Outcome.EXHAUSTED, True)}
    ticket = tree.make(entry=entry)
    tree.run(0.01)
    assert tree.answers[ticket].status.host


@pytest.mark.parametrize("time_left_s", [0, 10])
def test_a_burst_that_can_be_cleared_in_time_is_not_shed(time_left_s):
    tree = Callers()
    for _ in range(2 * CAPACITY):
        tree.make(time_left_s=time_left_s)
    tree.run(2.1)
    assert tree.served().total() == 2 * CAPACITY


@pytest.mark.parametrize("entry", ["a", "root"])
def test_a_flood_gives_way_to_a_quiet_sibling(entry):
    tree = Callers()
    tree.offer(1, (2, {"entry": entry}), (0.1, {"poa": "b"}))
    first = len(tree.made)
    tree.offer(1, (2, {"entry": entry}), (0.1, {"poa": "b"}))
    tree.run(1)
    assert max(tree.taken_s[t] for t, (what, _) in tree.made.items() if t > first and what[1] == "b") < 0.02
    assert tree.served()["c", "a", Verb.PLACE, "plain"] > CAPACITY


def test_a_child_that_sends_in_bunches_is_not_given_way_to():
    tree = Callers()
    for _ in range(20):
        for _ in range(10):
            tree.make(poa="b")
        tree.offer(0.1, (2, {}))
        assert not tree["a"].backpressure.giving_way


@pytest.mark.parametrize("quiet", [{"caller": "quiet"}, {"kind": "urgent"}, {"verb": Verb.MOVE}])
def test_a_flood_sheds_no_other_caller_no_higher_class_and_no_move(quiet):
    tree = Callers()
    tree.offer(1.5, (2, {}))
    first = len(tree.made)
    tree.offer(1, (2, {}), (0.1, quiet))
    tree.run(1)
    tickets = [ticket for ticket, (what, _) in tree.made.items() if what != tree.made[first][0]]
    assert len(tickets) == 100
    assert all(tree.answers[ticket].status for ticket in tickets)
    assert max(tree.taken_s[ticket] for ticket in tickets) < 0.25


@pytest.mark.parametrize("other", [{"poa": "b"}, {"caller": "other"}])
def test_children_and_callers_share_alike_however_hard_they_push(other):
    tree = Callers()
    tree.offer(4, (4, {}), (1, other))
    least, most = sorted(tree.served().values())
    assert least > 0.7 * most


def test_priority_comes_before_moving():
    tree = Callers()
    tree.offer(3, (1, {"verb": Verb.MOVE}), (2, {"kind": "urgent"}))
    served = tree.served()
    assert served["c", "a", Verb.PLACE, "urgent"] > 10 * served["c", "a", Verb.MOVE, "plain"]


def test_a_release_is_neither_shed_nor_late_and_keeps_its_place_behind_the_call_before_it():
    tree = Callers()
    tree.make(service="old")
    tree.offer(1, (4, {}))
    release = tree.make(verb=Verb.RELEASE, service="old", time_left_s=1e-9)
    assert tree.answers[release].outcome is Outcome.RELEASED
    calls = [tree.make("other", verb=verb, service="brief") for verb in (Verb.PLACE, Verb.RELEASE)]
    tree.run(0.2)
    assert [tree.answers[ticket].outcome for ticket in calls] == [Outcome.FOUND, Outcome.RELEASED]


@pytest.mark.parametrize("version", [0, 1, 7])
@pytest.mark.parametrize("entry", ["a", "root", "b"])
@pytest.mark.parametrize("cancels", [False, True])
def test_a_new_user_whose_caller_has_gone_is_removed_and_may_call_again(entry, cancels, version):
    tree = Callers()
    tree.network.limit_speed("root", 100)
    ticket = tree.make(entry=entry, service="u", version=version, time_left_s=0 if cancels else 0.015)
    if cancels:
        tree.call(entry, "cancel", ticket)
    tree.run()
    assert tree.answers[ticket].outcome is Outcome.EXPIRED
    assert not tree.users()
    assert not [copy for name in tree.topology.level for copy in tree[name].copies()]
    ticket = tree.make(entry=entry, service="u", version=version)
    tree.run()
    assert tree.answers[ticket].status.host


@pytest.mark.parametrize("version", [1, 7])
@pytest.mark.parametrize("relinked_ms", range(3, 10))
def test_a_call_made_again_does_not_take_the_copy_that_its_undoing_has_released(relinked_ms, version):
    """An inventory that lists the copy crosses its release on the way, and a rival takes the room."""
    tree = Callers(topology_of("root:1 mid<root:0 a<mid:0", {"plain": [1, 1, 1]}, link_delay="2ms"))
    first, again = tree.make(service="u", version=version, time_left_s=1e-4), None
    for ms in range(100):
        if ms == relinked_ms:
            tree.cut("a")
            tree.mend("a")
        if not again and tree.count("call_undone"):
            tree.make(service="rival")
            again = tree.make(service="u", version=version)
        tree.run(0.001)
        if again in tree.answers and (status := tree.answers[again].status).host:
            assert status.request in tree[status.host].ledger.placed
    assert (tree.answers[first].outcome, tree.answers[again].outcome) == (Outcome.EXPIRED, Outcome.FOUND)


def test_an_undone_call_still_bars_lower_versions():
    tree = Callers()
    tree.make(service="u", version=7, time_left_s=1e-4)
    tree.run()
    late = tree.make(poa="b", service="u", version=6)
    tree.run()
    assert tree.answers[late].outcome is Outcome.OVERTAKEN


@pytest.mark.parametrize("verb", [Verb.PLACE, Verb.MOVE])
def test_a_move_whose_caller_has_gone_does_not_cost_the_user_its_service(verb):
    tree = Callers()
    tree.make(service="u")
    tree.run()
    tree.call("b", "cancel", tree.make(poa="b", verb=verb, service="u"))
    tree.run()
    assert tree["b"].status("u").host == "root"


@pytest.mark.parametrize("entry", ["a", "root", "b"])
@pytest.mark.parametrize("cancels", [False, True])
def test_a_waiter_whose_caller_has_gone_takes_nothing(entry, cancels):
    tree = Callers(topology_of("root:0 a<root:1 b<root:0", {"plain": [1, 1]}))
    tree.make(service="first")
    tree.run()
    ticket = tree.make(entry=entry, service="waiter", wait_s=60, time_left_s=0 if cancels else 0.5)
    tree.run(0.3)
    assert tree.users() == {"first", "waiter"}
    if cancels:
        tree.call(entry, "cancel", ticket)
    tree.run(0.3)
    assert tree.answers[ticket].outcome is Outcome.EXPIRED
    tree.make(verb=Verb.RELEASE, service="first")
    tree.run(3)
    assert not tree.users()
    assert tree["a"].available_cpu == 1


def test_those_who_wait_for_room_do_not_hold_the_window():
    tree = Callers(topology_of("root:0 a<root:1 b<root:0", {"plain": [1], "large": [2]}))
    for _ in range(Admission().burst_window):
        tree.make(kind="large", wait_s=60)
    tree.run(5)
    ticket = tree.make(verb=Verb.MOVE, kind="large")
    tree.run(0.5)
    assert tree.answers[ticket].outcome is Outcome.FOUND


@pytest.mark.parametrize("link_delay", ["250ms", "600ms"])
def test_a_load_with_1000_calls_open_is_not_shed_by_a_tree_that_is_slow_for_reasons_of_its_own(link_delay):
    tree, users = Callers(Topology.from_spec(ROOMY | {"linkDelay": link_delay})), 6000
    while len(tree.answers) < users:
        while len(tree.made) < min(users, len(tree.answers) + 1000):
            tree.make(time_left_s=30)
        tree.run(0.05)
    assert tree.served().total() == users


@pytest.mark.parametrize(
    ("other", "is_spared"),
    [({}, False), ({"caller": "quiet"}, True), ({"service_class": "urgent"}, True), ({"verb": Verb.MOVE}, True)],
)
def test_of_calls_that_have_queued_in_the_driver_the_flood_is_shed_first(other, is_spared):
    admission = Callers()["a"].admission_control
    flood = {"caller": "c", "verb": Verb.PLACE, "poa": "a", "service_class": "plain"}

    def is_shed(call, waited_s):
        return admission.turn_away(0, **call, time_left_s=4 - waited_s, waited_s=waited_s) > 0

    assert not any(is_shed(flood, 0.9) for _ in range(1000))
    assert is_shed(flood | other, 1.1) != is_spared
    assert is_shed(flood | other, 2.1)
