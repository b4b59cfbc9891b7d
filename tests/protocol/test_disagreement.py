"""While a new topology rolls out, neighbours disagree. The fault simulator mixes these with everything else."""

import pytest
from tests.protocol.tree import topology_of

from dasdec.protocol import Datacenter
from dasdec.protocol.messages import (
    Ask,
    Cause,
    Claim,
    Copy,
    Coverage,
    Dropped,
    Handover,
    Inventory,
    Listing,
    Name,
    Ping,
    Placed,
    PushUp,
    Release,
    Request,
    Sync,
    Verb,
)
from dasdec.protocol.output import HostedRow, Timer

TOPOLOGY = topology_of("root:4 left<root:4 a<left:4 b<left:4", {"any": [1, 1, 1]})


def linked(name, *neighbours):
    datacenter = Datacenter(TOPOLOGY.local_config(name), 0)
    for neighbour in neighbours:
        datacenter.link_up(0, neighbour)
    return datacenter


def test_a_branch_that_an_ancestor_does_not_know_still_reconciles_with_those_beneath_it():
    root = linked("root", "left")
    root.take_output()
    root.on_invalid_message(0, "left", Sync("new"))
    assert root.take_output().messages == {"left": [Dropped("Sync"), Inventory("new", 1, ())]}


def test_the_tree_is_not_said_to_be_whole_while_a_fork_lasts():
    root, left = linked("root", "left"), linked("left", "root", "a", "b")
    root.receive(0, "left", [Coverage()])
    for poa in "ab":
        left.receive(0, poa, [Claim(Request("car", poa, "any", 1))])
    while left.counts["fork_challenged"] < 3:
        (due,) = [when for when, timer in left.take_output().timers if timer is Timer.DEADLINE]
        left.fire(due, Timer.DEADLINE)

    def whole_s():
        left.receive(100, "a", [Ping("a", 100)])
        left.fire(100, Timer.SFS)
        root.receive(100, "left", [each for each in left.take_output().messages["root"] if type(each) is Ping])
        return root.take_output().messages["left"][-1].whole_s

    assert whole_s() == 0
    left.receive(100, "b", [Listing(gone=(Name("car"),))])
    assert whole_s() == 100


@pytest.mark.parametrize(
    "let_go",
    [
        lambda poa: poa.discard(2),
        lambda poa: poa.call(2, Ask(2, Verb.PLACE, "car", "a", "all", 2)),
    ],
    ids=["discarded", "placed anew"],
)
def test_a_host_that_still_has_the_class_frees_a_user_who_is_no_longer_kept_aside(let_go):
    before = linked("a", "left")
    before.call(0, Ask(1, Verb.PLACE, "car", "a", "any", 1))
    rows = filter(None, before.take_output().writes.values())
    poa = Datacenter(topology_of("root:4 left<root:4 a<left:4", {"all": [1, 1, 1]}).local_config("a"), 1, rows)
    poa.link_up(1, "left")
    held = Inventory("a", 2, (Copy(before.status("car").request, "root", 1),))
    poa.receive(1, "left", [held])
    assert Release(*held.copies) not in poa.take_output().messages["left"]

    let_go(poa)
    assert Sync("a") in poa.take_output().messages.get("left", [])
    poa.receive(2, "left", [held])
    assert Release(*held.copies) in poa.take_output().messages["left"]


def test_a_copy_for_a_poa_that_is_gone_beneath_does_not_hold_up_its_host():
    smaller = topology_of("root:4 left<root:4 b<left:4", {"any": [1, 1, 1]})
    request = Request("car", "a", "any", 1)
    root, left = (
        Datacenter(TOPOLOGY.local_config("root"), 0, [HostedRow(request, 1)]),
        Datacenter(smaller.local_config("left"), 0),
    )
    root.link_up(0, "left")
    left.link_up(0, "root")
    root.receive(0, "left", [Listing(present=(Name("car"),)), *left.take_output().messages["root"]])
    assert "strand 1 user" in root.objection(smaller.local_config("root"))

    *_, inventory = root.take_output().messages["left"]
    left.on_invalid_message(0, "root", inventory)
    root.receive(0, "left", left.take_output().messages["root"])
    assert not root.objection(smaller.local_config("root"))
    assert list(root.copies()) == [(request, False)]

    root.receive(0, "left", [Sync("a")])  # the PoA is back
    assert "strand 1 user" in root.objection(smaller.local_config("root"))


CAR = Request("car", "a", "any", 2)


@pytest.mark.parametrize(
    "word",
    [
        Inventory("left", 2, (Copy(CAR, "root", 1),)),
        Placed(Copy(CAR, "root", 1), Cause.REQUEST),
        PushUp(CAR, 1, "a", "root"),
        Handover(CAR._replace(poa="b", version=1), CAR, "root", found=True, kept_by="root"),
    ],
    ids=lambda word: type(word).__name__,
)
def test_a_copy_of_a_class_that_is_gone_beneath_does_not_hold_up_its_host(word):
    renamed = topology_of("root:4 left<root:4 a<left:4 b<left:4", {"all": [1, 1, 1]})
    root, left = (
        Datacenter(TOPOLOGY.local_config("root"), 0, [HostedRow(CAR, 1)]),
        Datacenter(renamed.local_config("left"), 0),
    )
    root.link_up(0, "left")
    left.link_up(0, "root")
    root.receive(0, "left", [Listing(present=(Name("car"),)), *left.take_output().messages["root"]])
    assert "strand 1 user" in root.objection(renamed.local_config("root"))

    left.on_invalid_message(0, "root", word)
    root.receive(0, "left", left.take_output().messages["root"])
    assert not root.objection(renamed.local_config("root"))
    assert list(root.copies()) == [(CAR, False)]


def test_a_poa_releases_a_replaced_copy_on_a_host_that_its_topology_lacks():
    """Or the datacenters between would believe it still there, and refuse for ever to lose that host."""
    poa = linked("a", "left")
    poa.call(0, Ask(1, Verb.PLACE, "car", "a", "any", 1))
    old = Copy(poa.status("car").request, "elsewhere", 1)
    poa.receive(0, "left", [Placed(old), Placed(Copy(old.request, "left", 2))])
    assert Release(old) in poa.take_output().messages["left"]


def test_a_host_that_refuses_a_change_lists_its_copies_for_a_poa_that_has_moved_to_another_branch():
    before = topology_of("root:4 mid<root:4 a<mid:4 b<mid:4", {"any": [1, 1, 1]})
    root = Datacenter(before.local_config("root"), 0, [HostedRow(request := Request("car", "a", "any", 1), 1)])
    root.link_up(0, "mid")
    root.refuse_change(0)
    root.take_output()
    root.receive(1, "mid", [Sync("b")])  # beneath which `a` now is
    assert root.take_output().messages["mid"] == [Inventory("mid", 2, (Copy(request, "root", 1),))]
