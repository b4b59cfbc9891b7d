import asyncio
import os
import signal
import socket
import sys

import psutil
import pytest
from tests.live.rig import PATIENCE_S, running, tree

from dasdec.local import LocalCluster, ports
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology


async def test_each_datacenter_has_its_own_port_on_loopback_and_nothing_is_left_behind():
    async with running(tree(), workers=2) as (cluster, _):
        workers = [psutil.Process(pid) for pid in set(map(cluster.pid, cluster.addresses))]
        listening = {
            f"{connection.laddr.ip.removeprefix('::ffff:')}:{connection.laddr.port}"
            for worker in workers
            for connection in worker.net_connections()
            if connection.status == psutil.CONN_LISTEN
        }
        assert listening == {*cluster.addresses.values(), *cluster.metrics_addresses.values()}
        assert len(listening) == 7 + 2
        for name in cluster.addresses:
            async with cluster.client(name) as client:
                assert (await client.datacenter()).name == name
    assert not any(worker.is_running() for worker in workers)


@pytest.mark.skipif(sys.platform != "linux", reason="needs abstract Unix sockets")
@pytest.mark.parametrize("tls", [False, True])
async def test_neighbours_talk_over_unix_sockets(tls):
    async with running(tree(), workers=2, tls=tls) as (cluster, client):
        assert (await client.place("alice", poa="poa-1", service_class="far")).datacenter
        workers = [psutil.Process(pid) for pid in set(map(cluster.pid, cluster.addresses))]
        in_use = {
            f"127.0.0.1:{connection.laddr.port}"
            for worker in workers
            for connection in worker.net_connections("tcp")
            if connection.status == psutil.CONN_ESTABLISHED
        }
        assert in_use == {cluster.target}


@pytest.mark.skipif(sys.platform != "linux", reason="needs abstract Unix sockets")
async def test_a_unix_socket_in_use_is_named(monkeypatch):
    name = f"dasdec-test-{os.getpid()}"
    monkeypatch.setattr(ports, "unix_twin", lambda _: f"unix-abstract:{name}")
    with socket.socket(socket.AF_UNIX) as taken:
        taken.bind(f"\0{name}")
        with pytest.raises(InputError, match=f"{name}: address already in use"):
            async with LocalCluster(tree()):
                pass


@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) not in range(2, 8), reason="needs 2-7 cores"
)
@pytest.mark.parametrize("workload", [None, {"command": ["true"]}])
async def test_workers_that_fill_the_machine_get_a_core_each_unless_a_workload_would_inherit_it(workload):
    cores = os.sched_getaffinity(0)
    classes = [{"name": "any", "cpu": [1], "cost": [1], "workload": workload}]
    topology = Topology.from_spec({"fatTree": {"levels": 3, "fanout": 2}, "serviceClasses": classes})
    async with LocalCluster(topology, workers=len(cores)) as cluster:
        allowed = sorted(sorted(os.sched_getaffinity(pid)) for pid in set(map(cluster.pid, cluster.addresses)))
    assert allowed == [sorted(cores) if workload else [core] for core in sorted(cores)]


async def test_a_data_directory_carries_placements_to_the_next_run(tmp_path):
    async with running(tree(), data_dir=tmp_path) as (_, client):
        placed = await client.place("alice", poa="poa-1", service_class="far")
    async with running(tree(), data_dir=tmp_path) as (_, client):
        assert await client.get("alice") == placed


async def test_a_worker_that_dies_unasked_is_started_again():
    async with running(tree(), isolate=["poa-0"]) as (cluster, client), asyncio.timeout(PATIENCE_S):
        placed = await client.place("alice", poa="poa-0", service_class="edge")
        first = cluster.pid("poa-0")
        os.kill(first, signal.SIGKILL)
        await cluster.settled()
        assert cluster.pid("poa-0") != first
        async with cluster.client("poa-0") as direct:
            assert await direct.get("alice") == placed


async def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"port {port} is in use"):
            async with LocalCluster(tree(), port=port):
                pass


async def test_a_store_that_is_refused_stops_the_other_workers_too(tmp_path):
    (tmp_path / "datacenters").mkdir()
    (tmp_path / "datacenters/poa-3").write_text("not a directory")
    before = psutil.Process().children()
    with pytest.raises(InputError, match="poa-3"):
        async with LocalCluster(tree(), data_dir=tmp_path, workers=2):
            pass
    assert psutil.Process().children() == before
