"""The sample's count outlives an upgrade, in either of the orders that docs/reference/workloads.md gives."""

from itertools import count

import pytest
from tests.workloads.rig import COUNTER
from tests.workloads.test_counter import spawn as spawn

# What an instance is not told, on a host of an older release, and on ours if an older one was on its key's way.
OLD_HOST = ("DASDEC_KEY", "DASDEC_PREDECESSOR_KEY")
OLD_PATH = ("DASDEC_PREDECESSOR_KEY",)
MIXED_TREE = [OLD_HOST, OLD_PATH, (), OLD_PATH, OLD_HOST, ()]


@pytest.mark.parametrize("meanwhile", ["the released sample", "ours, trusting its network"])
def test_the_count_is_kept_while_the_datacenters_are_upgraded_and_then_the_sample(spawn, second_release, meanwhile):
    released = [second_release.parent / "k8s/counter/counter.py"]
    interim = released if meanwhile == "the released sample" else [COUNTER / "counter.py", "--trust-network"]
    counts, old = count(1), spawn(program=released, unset=OLD_HOST).ready()
    assert old.add() == next(counts)
    for options in [{"program": interim, "unset": unset} for unset in MIXED_TREE] + [{}] * 3:
        new = spawn(old, **options).ready()
        for instance in (new, old, new):  # a late call has the old one fetch the state back
            assert instance.add() == next(counts)
        old.halt()
        old = new
