"""Promise 9, case by case: which call wins, wherever and whenever it comes in. The fault simulator mixes them."""

import tracemalloc
from itertools import permutations

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.protocol import Datacenter
from dasdec.protocol.admission import Admission
from dasdec.protocol.messages import (
    Answer,
    Ask,
    Challenge,
    Claim,
    ClaimFailed,
    ClaimProblem,
    ClockProbe,
    Copy,
    Handover,
    Inventory,
    Listing,
    Motive,
    Name,
    Offer,
    Outcome,
    Placed,
    Release,
    Request,
    Seek,
    State,
    Verb,
)
from dasdec.protocol.output import Decided
from dasdec.protocol.state.hints import MAX_GENERATION

CITY = "root:4 left<root:4 right<root:4 a<left:4 b<left:4 c<right:4 d<right:4"
CLASSES = {"any": [1, 1, 1], "near": [1, 1]}
ENTRIES = ("root", "left", "right", "a", "b", "c")


@pytest.fixture(params=["dasdec", "dasdec-paper"])
def tree(request):
    return Tree(topology_of(CITY, CLASSES, request.param))


def skewed(tree, **seconds):
    for name, offset_s in {**dict.fromkeys(tree.topology.level, 0), **seconds}.items():
        tree[name].context.epoch_s = 1e9 + offset_s
    return tree


def where(tree, service="car"):
    """Its one PoA or None, once nothing else is left of it."""
    tree.run(10)
    statuses = [status for name in tree.topology.poas if (status := tree[name].status(service))]
    tree.requests = {status.request.service: status.request for status in statuses}
    assert tree.breaches() == []
    return statuses[0].request.poa if statuses else None


@pytest.mark.parametrize("entry", ENTRIES)
def test_any_call_works_at_any_datacenter_with_only_the_id(tree, entry):
    assert tree.answer(entry, Verb.PLACE, "car", "a", "near").status.host == "left"
    assert tree.answer(entry, Verb.MOVE, "car", "d").status.host == "right"
    assert tree.answer(entry, Verb.GET, "car").status.request[1:3] == ("d", "near")
    assert tree.answer(entry, Verb.RENEW, "car").status.request.poa == "d"
    assert tree.answer(entry, Verb.RELEASE, "car").outcome is Outcome.RELEASED
    assert tree.answer(entry, Verb.GET, "car").outcome is Outcome.NOT_FOUND
    assert where(tree) is None


def test_a_get_goes_down_one_branch_and_no_higher_than_it_must(tree):
    tree.answer("a", Verb.PLACE, "car", "a", "any")
    tree.lines.clear()
    tree.answer("b", Verb.GET, "car")
    assert [line.split("  ")[1] for line in tree.lines] == ["b -> left", "left -> a", "a -> left", "left -> b"]


@pytest.mark.parametrize("pause_s", [0, 0.0003, 0.1])
def test_the_highest_version_wins_in_whatever_order_the_calls_come(pause_s):
    calls = [(Verb.PLACE, "a", 1), (Verb.MOVE, "c", 2), (Verb.RELEASE, "b", 2), (Verb.MOVE, "b", 3)]
    for last, expected in ((3, None), (4, "b")):
        for order in permutations(calls[:last]):
            tree = Tree(topology_of(CITY, CLASSES))
            for verb, poa, version in order:
                tree.ask(poa, verb, "car", poa, "any", version)
                tree.run(pause_s)
            assert where(tree) == expected, order


def test_a_lower_version_changes_nothing_though_the_ancestors_never_heard_of_the_higher(tree):
    tree.answer("a", Verb.PLACE, "car", "a", "any", 1)
    present = tree.answer("b", Verb.MOVE, "car", "b", "any", 3).status
    assert tree.answer("c", Verb.MOVE, "car", "c", "any", 2).outcome is Outcome.OVERTAKEN
    assert (where(tree), tree["b"].status("car")) == ("b", present)


def test_a_release_bars_lower_versions_for_a_minute_and_is_then_forgotten_everywhere(tree):
    tree.answer("a", Verb.PLACE, "car", "a", "any", 5)
    tree.answer("root", Verb.RELEASE, "car", version=5)
    tree.run(59)
    for poa in "ac":
        assert tree.answer(poa, Verb.MOVE, "car", poa, "any", 5).outcome is Outcome.OVERTAKEN
    tree.run(62)
    assert [name for name in tree.topology.level if len(tree[name].directory) or tree[name].records.released] == []


@pytest.mark.parametrize("poa", "ac")
def test_after_a_release_with_no_version_a_caller_may_count_from_one_again(tree, poa):
    tree.answer("a", Verb.PLACE, "car", "a", "any", 5)
    tree.answer("a", Verb.RELEASE, "car")
    assert tree.answer(poa, Verb.MOVE, "car", poa, "any", 4).outcome is Outcome.OVERTAKEN
    assert tree.answer(poa, Verb.PLACE, "car", poa, "any", 1).status.host


def test_with_no_versions_the_last_call_wins_and_versions_rise_whatever_the_clocks_say(tree):
    skewed(tree, a=3600, c=0.25, d=-3600)
    versions = [tree.answer(poa, Verb.MOVE, "car", poa, "any").status.request.version for poa in "acbda"]
    assert (where(tree), versions) == ("a", sorted(set(versions)))


def test_a_place_elsewhere_is_a_move_and_may_be_repeated(tree):
    tree.answer("a", Verb.PLACE, "car", "a", "any", pinned=True)
    first, again = (tree.answer("c", Verb.PLACE, "car", "c", "any").status for _ in range(2))
    assert (where(tree), first) == ("c", again)


def test_a_pin_follows_a_user_who_leaves_its_host_behind(tree):
    tree.answer("a", Verb.PLACE, "car", "a", "near", pinned=True)
    status = tree.answer("c", Verb.MOVE, "car", "c", "near").status
    assert (status.host, status.request.pinned, where(tree)) == ("right", True, "c")


def test_calls_within_a_subtree_work_while_the_root_is_down(tree):
    tree.cut("left")
    tree.cut("right")
    assert tree.answer("b", Verb.PLACE, "car", "a", "any").status.host == "left"
    assert tree.answer("a", Verb.MOVE, "car", "b").status.host == "left"
    assert tree.answer("a", Verb.GET, "car").status.request.poa == "b"
    assert tree.answer("a", Verb.GET, "bus")[1:4] == (Outcome.UNREACHABLE, None, "root cannot be reached")
    assert tree.answer("a", Verb.RELEASE, "car").outcome is Outcome.RELEASED


@pytest.mark.parametrize("ahead", "ac")
@pytest.mark.parametrize("route", ["ac", "ca", "aca", "cac", "acb", "cad"])
def test_after_a_cut_the_later_call_wins_whichever_clock_is_ahead(tree, route, ahead):
    skewed(tree, **{ahead: 3600})
    tree.answer(route[0], Verb.PLACE, "car", route[0], "any")
    tree.cut("left")
    for poa in route[1:]:
        assert tree.answer(poa, Verb.MOVE, "car", poa, "any").status.host
    tree.mend("left")
    assert where(tree) == route[-1]


def test_a_call_that_comes_while_an_older_claim_is_being_refused_still_wins():
    tree = skewed(Tree(topology_of(CITY, CLASSES, link_delay="10ms")), c=3600)
    tree.cut("left")
    tree.answer("a", Verb.MOVE, "car", "a", "any")
    tree.run(1)
    tree.answer("c", Verb.MOVE, "car", "c", "any")
    tree.run(1)
    tree.mend("left")
    tree.run(0.05)
    assert any(isinstance(message, Claim) and message.settled for message in tree.sent)
    assert tree.answer("a", Verb.MOVE, "car", "a", "any").outcome is Outcome.FOUND
    assert where(tree) == "a"


def test_a_release_outlasts_a_cut_that_hides_an_earlier_attachment(tree):
    tree.answer("a", Verb.PLACE, "car", "a", "any")
    tree.cut("left")
    tree.answer("c", Verb.MOVE, "car", "c", "any")
    tree.answer("c", Verb.RELEASE, "car")
    tree.run(3600)
    tree.mend("left")
    assert where(tree) is None


def give_up(tree, poa, service_class, version=0, verb=Verb.MOVE):
    """A call whose caller goes, at once or when the user has begun to wait for room."""
    ticket = tree.ask(poa, verb, "car", poa, service_class, version, wait_s=60)
    if service_class == "huge":
        tree.run(0.5)
    tree.call(poa, "cancel", ticket)
    tree.run(0.5)
    assert (tree.answers[ticket].outcome, tree[poa].status("car")) == (Outcome.EXPIRED, None)


def with_an_attachment_behind_a_cut():
    """Its class `huge` fits nowhere. The clock behind the cut is an hour ahead."""
    tree = skewed(Tree(topology_of(CITY, CLASSES | {"huge": [9, 9, 9]})), a=3600)
    tree.answer("a", Verb.PLACE, "car", "a", "any")
    tree.cut("left")
    return tree


@pytest.mark.parametrize("service_class", ["any", "huge"])
@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize("poa", "cd")
@pytest.mark.parametrize("calls_again_behind_the_cut", [False, True])
def test_a_call_that_is_undone_leaves_the_release_before_it_as_it_was(
    calls_again_behind_the_cut, poa, version, service_class
):
    tree = with_an_attachment_behind_a_cut()
    tree.answer("c", Verb.MOVE, "car", "c", "any")
    tree.answer("c", Verb.RELEASE, "car")
    if calls_again_behind_the_cut:
        tree.answer("a", Verb.MOVE, "car", "a", "any")
    give_up(tree, poa, service_class, version)
    tree.mend("left")
    assert where(tree) == ("a" if calls_again_behind_the_cut else None)


def test_nor_is_the_release_erased_if_word_that_the_call_took_its_place_is_lost():
    tree = with_an_attachment_behind_a_cut()
    tree.answer("c", Verb.MOVE, "car", "c", "any")
    tree.answer("c", Verb.RELEASE, "car")
    tree["d"]._on_event[ClaimFailed] = lambda _: None
    ticket = tree.ask("d", Verb.MOVE, "car", "d", "huge", wait_s=60)
    tree.run(3)
    tree["d"]._on_event[ClaimFailed] = tree["d"].arrivals.on_claim_failed
    tree.call("d", "cancel", ticket)
    tree.mend("left")
    assert where(tree) is None


@pytest.mark.parametrize("poa", "cd")
def test_a_user_who_moved_and_stopped_waiting_for_room_is_not_brought_back_by_an_earlier_attachment(poa):
    tree = with_an_attachment_behind_a_cut()
    tree.answer("c", Verb.MOVE, "car", "c", "any")
    give_up(tree, poa, "huge")
    tree.mend("left")
    assert where(tree) is None


@pytest.mark.parametrize("service_class", ["any", "huge"])
def test_a_call_that_is_undone_does_not_end_an_attachment_that_it_never_met(service_class):
    tree = with_an_attachment_behind_a_cut()
    give_up(tree, "c", service_class, verb=Verb.PLACE)
    tree.mend("left")
    assert where(tree) == "a"


@pytest.mark.parametrize("entry", ["root", "c"])
def test_a_lease_outlasts_a_cut_that_stops_its_renewals_and_ends_when_they_could_have_come(entry):
    tree = Tree(topology_of(CITY, CLASSES, lease="10s"))
    tree.answer(entry, Verb.PLACE, "car", "a", "near")
    cut = "left" if entry == "root" else "right"
    tree.cut(cut)
    tree.run(95)
    tree.mend(cut)
    tree.run(9)
    assert tree["a"].status("car").state is State.PLACED
    tree.run(3)
    assert tree["a"].status("car") is None


def test_a_user_who_renews_at_its_poa_loses_its_lease_though_the_poa_is_cut_off():
    tree = Tree(topology_of(CITY, CLASSES, lease="10s"))
    tree.answer("a", Verb.PLACE, "car", "a", "near")
    tree.answer("a", Verb.RENEW, "car")
    tree.cut("left")
    tree.run(12)
    assert tree["a"].status("car") is None


def test_a_critical_user_has_a_host_after_one_climb_and_one_who_is_not_starts_no_search():
    tree = Tree(topology_of(CITY, CLASSES, link_delay="10ms"))
    tree.answer("a", Verb.PLACE, "car", "a", "near")
    tree.sent.clear()
    assert tree.answer("b", Verb.MOVE, "car", "b", "near").status.cause is Motive.ARRIVAL
    assert not any(isinstance(message, Offer) for message in tree.sent)
    assert tree.answer("c", Verb.MOVE, "car", "c", "near").status.cause is Motive.HANDOVER
    decided = [notice for notice in tree.notices if isinstance(notice, Decided)][-1]
    assert 0.02 < decided.elapsed_s < 0.025  # to `right` and back, though the old PoA is four links away


def test_a_host_that_keeps_a_service_for_which_it_has_also_reserved_room_frees_it_when_it_is_released():
    tree = Tree(topology_of("root:0 mid<root:2 a<mid:0 b<mid:0", CLASSES, "dasdec-paper", link_delay="10ms"))
    tree.given("car", "a", "mid")
    tree.run()
    tree.move("car", "b")
    tree.run(0.025)
    tree.call("mid", "receive", "b", [Seek(tree.requests["car"], 2)])  # as after a timeout
    tree.run()
    tree.leave("car")
    tree.run()
    assert tree["mid"].available_cpu == 2


def test_a_full_root_is_not_offered_services_until_it_has_room():
    tree = Tree(topology_of("root:1 high<root:0 mid<high:0 a<mid:9", {"any": [1, 1, 1, 1]}, tradeHorizon="0s"))
    for index in range(6):
        tree.place(f"u{index}", "a")
        tree.run()
    assert sum(line.startswith("  high -> root  Offer") for line in tree.lines) == 3
    tree.leave("u0")
    tree.run()
    tree.place("new", "a")
    tree.run()
    assert tree.host("new") == "root"


def test_a_user_beneath_that_is_hosted_above_costs_a_datacenter_at_most_300_bytes():
    count = 100_000
    middle = Datacenter(topology_of(CITY, CLASSES).local_config("left"), 0)
    for neighbour in ("root", "a", "b"):
        middle.link_up(0, neighbour)
    tracemalloc.start()
    for start in range(0, count, 1000):
        numbers = range(start, start + 1000)
        # As from the wire, each message has its own copy of the id, which is as long as a UUID.
        middle.receive(0, "a", [Listing(tuple(Name(f"{number:036}") for number in numbers))])
        requests = (Request(f"{number:036}", "a", "any", 1_800_000_000_000_000 + number) for number in numbers)
        middle.receive(0, "root", [Placed(Copy(request, "root", 1)) for request in requests])
        middle.context.send_held()
        middle.take_output()
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(middle.directory) == len(middle.hints) == count
    assert used / count <= 300


def sent_in(datacenter, seconds, timers):
    """Runs a datacenter whose neighbours never answer."""
    end, sent = datacenter.context.now + seconds, []
    while True:
        output = datacenter.take_output()
        timers += output.timers
        sent += [message for batch in output.messages.values() for message in batch]
        timers.sort(key=lambda timer: timer[0])
        if not timers or timers[0][0] > end:
            datacenter.context.now = end
            return sent
        datacenter.fire(*timers.pop(0))


def answers(poa):
    return [notice for notice in poa.take_output().notices if isinstance(notice, Answer)]


def claims_in(poa, seconds, timers):
    return [message for message in sent_in(poa, seconds, timers) if isinstance(message, Claim)]


@pytest.mark.parametrize("problem", [ClaimProblem.UNKNOWN, ClaimProblem.UNREACHABLE])
def test_an_attachment_that_a_repeated_call_makes_anew_is_not_settled_by_an_answer_for_the_one_that_left(problem):
    poa, timers, move = linked_poa(), [], Ask(1, Verb.MOVE, "car", "a", "any", 12)
    poa.call(0, move)
    (earlier,) = claims_in(poa, 0, timers)
    poa.receive(0, "left", [Handover(Request("car", "d", "any", 11), earlier.request, "root", True, "root")])
    poa.receive(0, "left", [Claim(Request("car", "c", "any", 14))])
    assert [answer.outcome for answer in answers(poa)] == [Outcome.FOUND]

    poa.call(0, move._replace(ticket=2))
    poa.receive(0, "left", [Claim(Request("car", "b", "any", 13)), ClaimFailed(earlier, problem)])
    claim, deferral = poa.take_output().messages["left"]  # a handover would let 13 in after 14
    assert (type(claim), deferral.problem) == (Claim, ClaimProblem.DEFERRED)
    poa.receive(0, "left", [ClaimFailed(claim, ClaimProblem.SUPERSEDED)])
    assert [answer.outcome for answer in answers(poa)] == [Outcome.OVERTAKEN]


def linked_poa():
    poa = Datacenter(topology_of(CITY, CLASSES).local_config("a"), 0)
    poa.link_up(0, "left")
    return poa


class ComesAgain:
    """A PoA whose attachment has left it, and is made anew by a repeat of its call."""

    def __init__(self):
        self.poa, self.timers = linked_poa(), []
        self.call(Verb.PLACE)
        self.hear(ClaimFailed(self.claim, ClaimProblem.UNKNOWN))
        self.hear(Placed(Copy(self.claim.request, "root", 1)))

    def call(self, verb):
        self.poa.call(self.poa.context.now, Ask(len(self.timers) + 1, verb, "car", "a", "any", 1))
        (self.claim,) = claims_in(self.poa, 0.1, self.timers)

    def hear(self, *messages, seconds=0.1):
        self.poa.receive(self.poa.context.now, "left", list(messages))
        return sent_in(self.poa, seconds, self.timers)

    def leave(self):
        self.hear(Claim(Request("car", "b", "", 1), released=True))
        return self.claim.request

    def assert_takes_only_its_own_copy(self, earlier, generation):
        stale, own = Copy(earlier, "root", generation), self.claim.request
        assert earlier._replace(incarnation=0) == own._replace(incarnation=0)
        for _ in range(2):  # a second word of it may cross the release
            assert Release(stale) in self.hear(Placed(stale))
            assert not self.poa.status("car").host
        self.hear(Placed(Copy(own, "root", 2)))
        assert self.poa.status("car").host == "root"
        assert own != earlier  # so no release that is still on its way can free the new copy


@pytest.mark.parametrize("generation", [1, 2, 30])
@pytest.mark.parametrize("verb", [Verb.PLACE, Verb.MOVE])
@pytest.mark.parametrize("silence_s", [0, 2.5])
def test_an_attachment_that_comes_again_takes_no_copy_of_those_that_left(generation, verb, silence_s):
    """A slow link may bring word of one at any time, though it was freed before this PoA ever heard of it."""
    again = ComesAgain()
    for _ in range(2):
        earlier = again.leave()
        again.call(verb)
        again.hear(seconds=silence_s)
        again.assert_takes_only_its_own_copy(earlier, generation)
        again.hear(seconds=2.5)


def test_nor_does_it_however_many_others_have_left_meanwhile():
    again = ComesAgain()
    earlier = again.leave()
    for number in range(1000):
        again.poa.call(again.poa.context.now, Ask(1000 + number, Verb.PLACE, f"u{number}", "a", "any", 1))
    again.hear(seconds=2.5)
    again.hear(*(Claim(Request(f"u{number}", "b", "", 1), released=True) for number in range(1000)))
    assert not again.poa.user_count
    again.call(Verb.PLACE)
    again.assert_takes_only_its_own_copy(earlier, 2)


def test_nor_does_it_if_the_one_that_left_came_from_the_store():
    again = ComesAgain()
    again.leave()
    again.call(Verb.PLACE)
    earlier = again.claim.request
    again.poa, again.timers = Datacenter(again.poa.local, 0, [again.poa.records.attached["car"].row()]), []
    again.poa.link_up(0, "left")
    again.leave()
    again.call(Verb.PLACE)
    again.assert_takes_only_its_own_copy(earlier, 2)


def test_nor_does_it_if_a_poa_that_has_lost_its_disk_has_released_a_copy_of_the_one_before():
    again = ComesAgain()
    earlier = again.claim.request
    again.poa, again.timers = Datacenter(again.poa.local, 0), []
    again.poa.link_up(0, "left")
    again.hear(Placed(Copy(earlier, "left", 2)))
    again.call(Verb.PLACE)
    again.assert_takes_only_its_own_copy(earlier, 1)


def test_a_later_call_is_invited_to_try_higher_by_a_record_that_is_itself_claiming():
    """Its own call may be long past, as when its version has just been raised."""
    poa = linked_poa()
    poa.receive(0, "left", [ClockProbe(0, 0, answer=True)])
    poa.call(1, Ask(1, Verb.MOVE, "car", "a", "any"))
    later = Claim(Request("car", "b", "any", 7), chosen=True, called_at=1.5, doubt_s=0.001)
    poa.receive(1.6, "left", [later])
    answer = poa.take_output().messages["left"][-1]
    assert (answer.problem, answer.raise_to) == (ClaimProblem.SUPERSEDED, poa.status("car").request.version + 1)


def test_a_freed_copy_that_a_poa_takes_just_after_losing_its_disk_is_found_missing_by_the_inventory():
    again = ComesAgain()
    stale = Copy(again.claim.request, "root", 2)
    again.poa, again.timers = Datacenter(again.poa.local, 0), []
    again.poa.link_up(0, "left")
    again.call(Verb.PLACE)
    again.hear(Placed(stale), Inventory("a", 2, ()), seconds=2.5)
    assert again.poa.status("car").host != "root"


@pytest.mark.parametrize("released_at", "ac")
def test_a_user_who_counts_from_one_again_and_again_may_still_be_traded(tree, released_at):
    for _ in range(2 * MAX_GENERATION):
        tree.answer("a", Verb.PLACE, "car", "a", "any", 1)
        assert [*tree["root"].ledger.placed.values()] == [1]
        tree.answer(released_at, Verb.MOVE, "car", released_at, "any", 2)
        tree.answer(released_at, Verb.RELEASE, "car")


def test_an_attachment_whose_claim_keeps_missing_its_user_is_not_taken_to_be_cut_off():
    """Were it to go on alone after two seconds, its call would be granted though a higher version had been."""
    poa, timers = linked_poa(), []
    poa.call(0, Ask(1, Verb.MOVE, "car", "a", "any", 30))
    request = poa.status("car").request
    for _ in range(3):
        (claim,) = [message for message in sent_in(poa, 1.5, timers) if isinstance(message, Claim)]
        poa.receive(poa.context.now, "left", [ClaimFailed(claim, ClaimProblem.MISSED)])
    assert not poa.counts["handover_timed_out"]
    poa.receive(poa.context.now, "left", [ClaimFailed(Claim(request), ClaimProblem.SUPERSEDED)])
    assert [answer.outcome for answer in answers(poa)] == [Outcome.OVERTAKEN]


@pytest.mark.parametrize("problem", [ClaimProblem.MISSED, ClaimProblem.DEFERRED])
@pytest.mark.parametrize(("misses", "goes_on_at_s"), [(0, 2), (1, 3), (100, 6)])
def test_it_goes_on_alone_after_a_silence_or_after_three_timeouts_in_all(misses, goes_on_at_s, problem):
    poa, timers = linked_poa(), []
    poa.call(0, Ask(1, Verb.MOVE, "car", "a", "any", 30))
    request = poa.status("car").request
    for second in range(1, goes_on_at_s):
        sent_in(poa, 1, timers)
        if second <= misses:
            poa.receive(second, "left", [ClaimFailed(Claim(request), problem)])
    sent_in(poa, 0.9, timers)
    assert not poa.counts["handover_timed_out"]
    sent_in(poa, 0.2, timers)
    assert poa.counts["handover_timed_out"] == 1


def test_a_call_is_answered_in_time_though_its_version_is_raised_late_in_its_search():
    poa, timers = linked_poa(), []
    poa.drain(0, on=True)
    poa.call(0, Ask(1, Verb.MOVE, "car", "a", "any"))
    (claim,) = claims_in(poa, 25, timers)
    poa.receive(25, "left", [ClaimFailed(claim, ClaimProblem.SUPERSEDED, raise_to=99)])
    sent_in(poa, 10.9, timers)
    assert poa.status("car").state is State.PENDING
    sent_in(poa, 0.2, timers)
    assert (poa.status("car").request.version, poa.status("car").state, len(poa.pending)) == (99, State.REJECTED, 0)


def challenges_in(fork, seconds, timers):
    return sum(isinstance(message, Challenge) for message in sent_in(fork, seconds, timers))


def test_a_renewal_goes_down_every_way_of_a_fork_and_is_answered_once():
    """The fork may outlast the lease, and its first way may lead to the record that is to lose."""
    fork = Datacenter(topology_of("root:4 a<root:4 b<root:4 c<root:4", CLASSES).local_config("root"), 0)
    for poa in "abc":
        fork.link_up(0, poa)
    for poa in "ab":
        fork.receive(0, poa, [Claim(Request("car", poa, "any", 1))])
    fork.take_output()
    fork.call(0, Ask(7, Verb.RENEW, "car"))
    sent = fork.take_output().messages
    asked = {poa: message for poa in sent for message in sent[poa] if isinstance(message, Ask)}
    assert {poa: ask.verb for poa, ask in asked.items()} == {"a": Verb.RENEW, "b": Verb.RENEW}
    fork.receive(0, "b", [Answer(asked["b"].ticket, Outcome.MISSED)])
    fork.receive(0, "a", [Answer(asked["a"].ticket, Outcome.NOT_FOUND)])
    assert [(answer.ticket, answer.outcome) for answer in answers(fork)] == [(7, Outcome.NOT_FOUND)]


def test_an_id_that_is_listed_twice_is_not_challenged_twice():
    """A claim that is dropped counts as a listing, and each challenge would bring another."""
    fork, timers = Datacenter(topology_of("root:4 a<root:4 b<root:4", CLASSES).local_config("root"), 0), []
    for poa in "ab":
        fork.link_up(0, poa)
    for poa in "abbb":
        fork.receive(0, poa, [Listing((Name("car"),))])
    assert challenges_in(fork, 1, timers) == 1


def test_a_fork_that_lasts_is_challenged_ever_more_slowly_until_its_ways_change():
    """Each challenge makes a claim, so a steady pace would keep a tree that has fallen behind from catching up."""
    fork, timers = Datacenter(topology_of("root:4 a<root:4 b<root:4 c<root:4", CLASSES).local_config("root"), 0), []
    for poa in "abc":
        fork.link_up(0, poa)
        fork.receive(0, poa, [Claim(Request("car", poa, "any", 1))])
    pauses = (1, 2, 2, 2, 6, 2, 14, 2, 30, 2, 30, 2)
    assert [challenges_in(fork, seconds, timers) for seconds in pauses] == [0, 1] * 6
    fork.receive(fork.context.now, "c", [Listing(gone=(Name("car"),))])
    assert [challenges_in(fork, seconds, timers) for seconds in (0.1, 3, 2)] == [1, 0, 1]
    fork.receive(fork.context.now, "b", [Listing(gone=(Name("car"),))])
    assert challenges_in(fork, 100, timers) == 0
    assert fork.idle


@pytest.mark.parametrize("entry", ["a", "d"])
def test_a_release_goes_on_barring_after_a_move_with_no_class_has_found_nobody(tree, entry):
    tree.answer("a", Verb.PLACE, "car", "a", "any", 3)
    tree.answer("a", Verb.RELEASE, "car", version=4)
    assert tree.answer("a", Verb.MOVE, "car", "a").outcome is Outcome.NOT_FOUND
    assert tree.answer(entry, Verb.PLACE, "car", entry, "any", 3).outcome is Outcome.OVERTAKEN
    assert where(tree) is None
    tree.run(200)
    assert not any(len(datacenter.directory) for datacenter in tree.network.datacenters.values())


def test_a_closed_class_lets_its_users_move_and_takes_no_other_by_a_move(tree):
    for service, poa, service_class in (("own", "a", "near"), ("far", "a", "near"), ("other", "a", "any")):
        tree.answer(poa, Verb.PLACE, service, poa, service_class)
    tree.answer("d", Verb.PLACE, "gone", "d", "near")
    tree.answer("d", Verb.RELEASE, "gone")
    tree["d"].context.admission = Admission(closed_classes=frozenset({"near"}))
    outcomes = {name: tree.answer("d", Verb.MOVE, name, "d", "near").outcome for name in ("new", "other", "gone")}
    assert outcomes == dict.fromkeys(outcomes, Outcome.CLOSED)
    assert tree.answer("d", Verb.MOVE, "own", "d", "near").status.host
    tree.cut("left")
    assert tree.answer("d", Verb.MOVE, "far", "d", "near").status.host
