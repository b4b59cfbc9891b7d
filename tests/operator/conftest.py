from contextlib import ExitStack

import pytest
from tests.operator.stand_in import StandIn
from tests.operator.trees import OPTIONS

from dasdec.local import ports

NAMES = ["cloud", "m0", "m1", "m2", "p0", "p1", "p2", "p3", "p4"]


@pytest.fixture
async def cluster(tmp_path):
    # A datacenter keeps its port across restarts, as it would its Service's address.
    with ExitStack() as held:
        stand_in = StandIn(tmp_path, OPTIONS, dict(zip(NAMES, ports.reserve(len(NAMES), 0, held), strict=True)))
        yield stand_in
        for name in list(stand_in.servers):
            await stand_in.stop(name)
