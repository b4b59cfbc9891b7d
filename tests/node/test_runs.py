import pytest
from tests.node.calls import place
from tests.node.tree import SPEC, eventually, failure

from dasdec.node import limits, runs
from dasdec.node.storage.store import Store, StoreError
from dasdec.protocol.messages import RunState
from dasdec.v1 import placement_pb2 as pb
from dasdec.workloads.runner import Runner

WITH_WORKLOAD = SPEC | {
    "serviceClasses": [entry | {"workload": {"command": ["true"]}} for entry in SPEC["serviceClasses"]]
}


@pytest.fixture
def running(monkeypatch):
    """The instances that exist. They are ready at once and, like pods, outlive their datacenter."""
    instances = set()

    class Instant(Runner):
        outlives_datacenter = True

        async def start(self, keep):
            instances.intersection_update(keep)

        def _launch(self, launch):
            instances.add(launch.row.run)
            self._report(launch.row.run, RunState.READY, "127.0.0.1:1")

        def _halt(self, run):
            instances.discard(run)

        async def _stop(self):
            pass

    monkeypatch.setattr(runs, "open_runner", lambda kind, config, data_dir, report: Instant(config, report))
    return instances


@pytest.fixture
async def poa(plant, running):
    tree = plant(WITH_WORKLOAD)
    await tree.start("e1")
    await tree.placement("e1").Place(place("u", "e1", "low"))
    await is_ready(tree)
    return tree


async def is_ready(tree):
    await eventually(lambda: tree["e1"].driver.serving and tree["e1"].driver.core.status("u").state == "ready")


async def test_an_instance_is_adopted_after_a_restart_and_halted_by_a_release(poa, running):
    (run,) = running
    await poa.stop("e1")
    await poa.start("e1")
    await is_ready(poa)
    stub = poa.placement("e1")
    assert ((await stub.Get(pb.GetRequest(service="u"))).placement.endpoint, running) == ("127.0.0.1:1", {run})
    await stub.Release(pb.ReleaseRequest(service="u"))
    assert not running


async def test_a_release_that_was_not_stored_halts_nothing_and_the_instance_is_ready_again(poa, running, monkeypatch):
    def full(*_):
        raise StoreError("the disk is full")

    monkeypatch.setattr(limits, "STORE_RETRY_S", 0.01)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "commit", full)
        _, message = await failure(poa.placement("e1").Release(pb.ReleaseRequest(service="u")))
    assert message == "e1 cannot write its store; call again"
    await is_ready(poa)
    assert len(running) == 1


async def test_an_instance_goes_when_its_class_no_longer_has_a_workload(poa, running, plant):
    await poa.stop("e1")
    poa.topology = plant().topology
    await poa.start("e1")
    assert not running


async def test_a_running_datacenter_keeps_an_instance_until_its_class_has_no_workload(poa, running, plant):
    before = set(running)
    poa.topology = plant(WITH_WORKLOAD | {"migrationCost": 1}).topology
    await poa["e1"].reconfigure(poa.config("e1"))
    await is_ready(poa)
    assert running == before
    poa.topology = plant().topology
    await poa["e1"].reconfigure(poa.config("e1"))
    assert not running


async def test_a_running_datacenter_takes_its_first_workload_and_keeps_spares_for_it(plant, running):
    tree = plant(run_workloads="process")
    await tree.start("e1")
    await tree.placement("e1").Place(place("u", "e1", "low"))
    warm = {"name": "warm", "cpu": [1], "cost": [9], "workload": {"command": ["true"], "warm": 2, "assignPath": "/a"}}
    for classes, instances in (([warm], 3), ([], 1)):
        tree.topology = plant(SPEC | {"serviceClasses": [*WITH_WORKLOAD["serviceClasses"], *classes]}).topology
        await tree["e1"].reconfigure(tree.config("e1"))
        await is_ready(tree)
        assert len(running) == instances
