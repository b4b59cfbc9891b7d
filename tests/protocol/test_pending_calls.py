"""Every call has a deadline, and leaves the table with its one answer."""

import pytest
from tests.protocol.tree import Tree, topology_of

from dasdec.protocol import Datacenter
from dasdec.protocol.admission import Admission
from dasdec.protocol.messages import Answer, Ask, Outcome, Verb
from dasdec.protocol.output import Timer

CLASSES = {"any": [1, 1]}


def test_repeats_of_a_call_that_waits_for_room_end_with_their_callers():
    tree = Tree(topology_of("root:0 a<root:0", CLASSES))
    tree["a"].context.admission = tree["root"].context.admission = Admission(max_relayed=4)
    first = tree.ask("root", Verb.PLACE, "car", "a", "any", wait_s=600)
    for _ in range(10):
        ticket = tree.ask("root", Verb.PLACE, "car", "a", "any", wait_s=600, time_left_s=0.5)
        tree.run(1)
        assert tree.answers[ticket].outcome is Outcome.EXPIRED
    assert (tree.answers[first], len(tree["root"].pending), len(tree["a"].pending)) == (None, 1, 1)
    tree.run(600)
    assert tree.answers[first].outcome is Outcome.FOUND


def test_those_whose_callers_stay_are_held_to_the_limit_for_one_service():
    tree = Tree(topology_of("root:0 a<root:0", CLASSES))
    tree["a"].context.admission = Admission(max_calls_a_service=3)
    answers = [tree.answer("a", Verb.PLACE, "car", "a", "any", wait_s=600) for _ in range(5)]
    assert [answer and answer.outcome for answer in answers] == [None] * 3 + [Outcome.EXHAUSTED] * 2
    assert tree.answer("a", Verb.GET, "bus").outcome is Outcome.NOT_FOUND


def root_with_two_calls():
    """The first has gone down to the PoA, and the second waits for its turn."""
    root = Datacenter(topology_of("root:0 a<root:0", CLASSES).local_config("root"), 0)
    root.link_up(0, "a")
    for ticket in (1, 2):
        root.call(ticket, Ask(ticket, Verb.PLACE, "car", "a", "any"))
    output = root.take_output()
    (ask,) = [message for message in output.messages["a"] if isinstance(message, Ask)]
    return root, ask, output.timers


def assert_first_failed_and_second_went_on(root):
    output = root.take_output()
    assert [(answer.ticket, answer.outcome) for answer in output.notices] == [(1, Outcome.UNREACHABLE)]
    assert [message.verb for message in output.messages["a"] if isinstance(message, Ask)] == [Verb.PLACE]


def test_an_answer_that_is_dropped_for_being_malformed_fails_its_call_at_once():
    root, ask, _ = root_with_two_calls()
    root.on_invalid_message(3, "a", Answer(ask.ticket, Outcome.FOUND))
    assert_first_failed_and_second_went_on(root)


@pytest.mark.parametrize("outcome", [Outcome.RECALLED, Outcome.RELEASED, Outcome.NOT_RELEASED])
def test_so_does_one_that_cannot_answer_such_a_call(outcome):
    root, ask, _ = root_with_two_calls()
    root.receive(3, "a", [Answer(ask.ticket, outcome)])
    assert_first_failed_and_second_went_on(root)


def test_a_call_whose_answer_never_comes_fails_at_its_deadline():
    root, _, timers = root_with_two_calls()
    assert (67, Timer.DEADLINE) in timers
    root.fire(67, Timer.DEADLINE)
    assert_first_failed_and_second_went_on(root)


def test_a_malformed_call_from_a_neighbour_is_answered():
    root, _, _ = root_with_two_calls()
    root.on_invalid_message(3, "a", Ask(9, Verb.GET, ""))
    assert Answer(9, Outcome.INVALID) in root.take_output().messages["a"]
