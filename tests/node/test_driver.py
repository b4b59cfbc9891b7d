"""A datacenter comes back from a bug in its core, and says so while it cannot."""

import pytest
from grpc_health.v1.health_pb2 import HealthCheckResponse as Health
from tests.node.test_process import health_becomes

from dasdec.node import limits
from dasdec.protocol.datacenter import Datacenter
from dasdec.v1 import placement_pb2 as pb


def bug(*_, **__):
    raise RuntimeError("a planted bug")


@pytest.fixture
async def serving(tree, monkeypatch):
    monkeypatch.setattr(limits, "STORE_RETRY_S", 0.01)
    await tree.placement("e1").Place(pb.PlaceRequest(service="u", poa="e1", service_class="mid"))
    return tree


async def test_a_core_that_fails_to_be_made_once_is_made_again(serving, monkeypatch):
    make, attempts = Datacenter.__init__, []

    def fail_once(*args, **kwargs):
        attempts.append(args)
        (bug if len(attempts) == 1 else make)(*args, **kwargs)

    monkeypatch.setattr(Datacenter, "__init__", fail_once)
    serving["e1"].driver.apply(bug)
    await serving.settled()
    assert len(attempts) == 2
    assert (await serving.placement().Get(pb.GetRequest(service="u"))).placement.datacenter == "east"


async def test_liveness_fails_for_as_long_as_the_core_cannot_be_made(serving, monkeypatch):
    with monkeypatch.context() as broken:
        broken.setattr(Datacenter, "__init__", bug)
        serving["e1"].driver.apply(bug)
        await health_becomes(serving, "e1", Health.NOT_SERVING, "liveness")
        await health_becomes(serving, "e1", Health.NOT_SERVING)
    await health_becomes(serving, "e1", Health.SERVING, "liveness")
    await health_becomes(serving, "e1", Health.SERVING)
