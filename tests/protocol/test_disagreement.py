"""While a new topology rolls out, neighbours disagree. The fault simulator mixes these with everything else."""

from tests.protocol.tree import topology_of

from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Claim, Coverage, Echo, Inventory, Listing, Name, Request, Sync
from dasdec.protocol.output import Timer

TOPOLOGY = topology_of("root:4 left<root:4 a<left:4 b<left:4", {"any": [1, 1, 1]})


def linked(name, *neighbours):
    datacenter = Datacenter(TOPOLOGY.seat(name), 0)
    for neighbour in neighbours:
        datacenter.link_up(0, neighbour)
    return datacenter


def test_a_branch_that_an_ancestor_does_not_know_still_reconciles_with_those_beneath_it():
    root = linked("root", "left")
    root.take_output()
    root.mishear(0, "left", Sync("new"))
    assert root.take_output().messages == {"left": [Inventory("new", 1, ())]}


def test_the_tree_is_not_said_to_be_whole_while_a_fork_lasts():
    root, left = linked("root", "left"), linked("left", "root", "a", "b")
    root.receive(0, "left", [Coverage()])
    for poa in "ab":
        left.receive(0, poa, [Claim(Request("car", poa, "any", 1))])
    while left.counts["fork_challenged"] < 3:
        (due,) = [when for when, timer in left.take_output().timers if timer is Timer.DEADLINE]
        left.fire(due, Timer.DEADLINE)

    def whole_s():
        left.receive(100, "a", [Echo("a", 100)])
        left.fire(100, Timer.SFS)
        root.receive(100, "left", [each for each in left.take_output().messages["root"] if type(each) is Echo])
        return root.take_output().messages["left"][-1].whole_s

    assert whole_s() == 0
    left.receive(100, "b", [Listing(gone=(Name("car"),))])
    assert whole_s() == 100
