"""A stateful instance through its datacenter's restarts, drain and removal."""

import asyncio
import sys

import pytest
from tests.node.state.transfers import LISTEN, archived, begin, core, grow, move, ready, replica
from tests.node.tree import eventually, roomy
from tests.workloads.journeys import comes_to
from tests.workloads.rig import processes_under

from dasdec.local import LocalCluster
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.node import limits
from dasdec.node.storage.store import StoreError
from dasdec.v1 import placement_pb2 as pb
from dasdec.workloads.pool import Pool

# After SIGTERM it waits for `hold` to go from its folder, and then writes its last.
PROGRAM = """
import pathlib, signal
folder = pathlib.Path(os.environ["DASDEC_STATE_DIR"])
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
(folder / "started").touch()
signal.sigwait([signal.SIGTERM])
(folder / "stopping").touch()
while (folder / "hold").exists():
    time.sleep(0.01)
(folder / "last").write_text("words")
"""

ANSWER = """
while True:
    with server.accept()[0] as connection:
        if connection.recv(65536):
            connection.sendall(b"HTTP/1.1 204 No Content\\r\\n\\r\\n")
"""


async def restart(tree, name, what):
    if what == "core":
        tree[name].driver._fail(StoreError("the disk is full"))
        await eventually(lambda: tree[name].driver.serving)
    else:
        await tree.servers.pop(name).stop(to_restart=True)
        await tree.start(name)


@pytest.fixture(autouse=True)
def _retry_soon(monkeypatch):
    monkeypatch.setattr(limits, "STORE_RETRY_S", 0.01)


@pytest.mark.parametrize("what", ["core", "datacenter"])
async def test_an_open_instance_is_adopted_with_its_key(plant, what):
    tree = await grow(plant)
    await begin(tree)
    before = processes_under(tree.directory), [run.key for run in core(tree, "e1").workloads.runs.values()]
    await restart(tree, "e1", what)
    await eventually(lambda: any(run.key for run in core(tree, "e1").workloads.runs.values()))
    await ready(tree, "e1")
    assert (processes_under(tree.directory), [run.key for run in core(tree, "e1").workloads.runs.values()]) == before


async def test_a_directory_for_folders_is_shared_with_no_other_datacenter_and_no_archive(plant, tmp_path):
    tree = plant(roomy(4), folders_dir=tmp_path / "shared")
    await tree.start("e1")
    with pytest.raises(InputError, match="shared: another datacenter is using it"):
        await tree.start("w1")
    await tree.stop("e1")
    await tree.start("w1")
    with pytest.raises(InputError, match="--folders-dir and --archive-dir must differ"):
        await plant(roomy(4), folders_dir=tmp_path / "both", archive_dir=tmp_path / "both").start("cloud")


async def test_a_checkpoint_that_is_due_at_an_opening_finds_the_files_in_the_warm_instances_slot(plant, monkeypatch):
    async def slowly(*arguments):
        await asyncio.sleep(0.3)
        await open_run(*arguments)

    open_run = Pool.open
    monkeypatch.setattr(Pool, "open", slowly)
    tree = await grow(plant, ANSWER, workload={"warm": 1, "assignPath": "/assign"})
    await eventually(lambda: tree["e1"]._runs._runs._pool.ready_spares("low"))
    await tree.placement("e1").Place(pb.PlaceRequest(service="u", poa="e1", service_class="low"))
    assert (await ready(tree, "e1")).parent.name == "slots"
    await eventually(lambda: replica(tree, "e1").archived or replica(tree, "e1").problem)
    assert replica(tree, "e1").problem == ""


async def test_a_move_has_the_last_write_of_an_instance_whose_core_restarts_as_it_stops(plant):
    tree = await grow(plant, PROGRAM)
    old = await begin(tree)
    await eventually((old / "started").exists)
    (old / "hold").touch()
    await move(tree, "w1")
    await eventually((old / "stopping").exists)
    await restart(tree, "e1", "core")
    (old / "hold").unlink()
    await eventually(lambda: (there := replica(tree, "w1")) and there.row.run)
    assert (await ready(tree, "w1") / "last").read_text() == "words"
    assert not processes_under(tree.directory / "e1")


async def test_a_drain_ends_only_when_the_archive_has_what_a_released_user_wrote(plant):
    tree = await grow(plant, PROGRAM)
    await eventually((await begin(tree) / "started").exists)
    lineage, stub = replica(tree, "e1").lineage, tree.placement("e1")
    await stub.Release(pb.ReleaseRequest(service="u"))
    assert (await stub.GetDatacenter(pb.GetDatacenterRequest())).datacenter.keeps_folders
    assert not (await stub.Drain(pb.DrainRequest(datacenter="e1"))).datacenter.keeps_folders
    assert archived(tree, lineage)["last"] == b"words"


async def test_a_drain_reports_a_stateful_service_that_is_stuck(plant):
    tree = await grow(plant)
    await begin(tree)
    drained = await asyncio.wait_for(tree.placement("e1").Drain(pb.DrainRequest(datacenter="e1")), 60)
    assert [each.service for each in drained.stuck] == ["u"]


async def test_a_local_cluster_keeps_a_removed_datacenter_until_its_folders_are_safe(tmp_path, monkeypatch):
    def topology(*poas):
        workload = {"command": [sys.executable, "-S", "-c", LISTEN + PROGRAM], "state": {"checkpoint": "1h"}}
        return Topology.from_spec(
            {
                "datacenters": [{"name": "cloud"}, *({"name": name, "parent": "cloud"} for name in poas)],
                "serviceClasses": [{"name": "notes", "cpu": [1], "cost": [1], "workload": workload}],
                "protocol": {"handoverTimeout": "300ms"},
            }
        )

    async with LocalCluster(topology("a", "b"), data_dir=tmp_path) as cluster, cluster.client() as client:
        await client.place("u", poa="a", service_class="notes")
        await comes_to(client, "u")
        [started] = await eventually(lambda: list(tmp_path.rglob("started")))
        started.with_name("hold").touch()
        await client.release("u")
        with monkeypatch.context() as patch:
            patch.setattr("dasdec.local.cluster._FOLDERS_PATIENCE_S", 0)
            with pytest.raises(InputError, match="a keeps folders that the archive has yet to take"):
                await cluster.reshape(topology("b"))
        started.with_name("hold").unlink()
        await cluster.reshape(topology("b"))
        await client.place("u", poa="b", service_class="notes")
        assert (await comes_to(client, "u")).data == "current"
        assert len(list(tmp_path.rglob("last"))) == 2
