from contextlib import ExitStack

import pytest
from tests.operator.stand_in import StandIn
from tests.operator.trees import OPTIONS

from dasdec.local import ports

NAMES = ["cloud", "m0", "m1", "m2", "p0", "p1", "p2", "p3", "p4"]


@pytest.fixture
async def clusters(tmp_path):
    """Makes a cluster whose operator has those options."""
    made = []

    def make(**options):
        made.append(StandIn(tmp_path / str(len(made)), OPTIONS.model_copy(update=options), addresses))
        return made[-1]

    # A datacenter keeps its port across restarts, as it would its Service's address.
    with ExitStack() as held:
        addresses = dict(zip(NAMES, ports.reserve(len(NAMES), 0, held), strict=True))
        yield make
        for stand_in in made:
            for name in list(stand_in.servers):
                await stand_in.stop(name)


@pytest.fixture
async def cluster(clusters):
    return clusters()
