"""`python -m dasdec.node` as a real process, beside datacenters in the test's own."""

import asyncio
import json
import resource
import signal
import socket
import subprocess
import sys

import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from tests.node.calls import execute, place
from tests.node.tree import PATIENCE_S, eventually, failure, roomy

from dasdec.node import process as node_process
from dasdec.v1 import placement_pb2 as pb

NODE = (sys.executable, "-m", "dasdec.node")
Health = health_pb2.HealthCheckResponse


@pytest.fixture
def spawn(launch):
    async def start(tree, name):
        config = tree.directory / f"{name}.json"
        tree.directory.mkdir(exist_ok=True)
        config.write_text(tree.config(name).to_json())
        flags = ("--config", config, "--data-dir", tree.directory / name, "--listen", tree.address_for(name))
        process = await launch(*flags)
        assert tree.addresses[name] == f"127.0.0.1:{(await logged(process, 'serving'))['port']}"
        return process

    return start


async def logged(process, event):
    async with asyncio.timeout(PATIENCE_S):
        while (entry := json.loads(await process.stderr.readline()))["event"] != event:
            pass
    return entry


async def health_becomes(tree, name, status, service=""):
    watch = health_pb2_grpc.HealthStub(tree.channel(name)).Watch(health_pb2.HealthCheckRequest(service=service))
    async with asyncio.timeout(PATIENCE_S):
        while (await watch.read()).status != status:
            pass
    watch.cancel()


async def test_it_reflects_its_services_and_exits_cleanly_on_sigterm(plant, spawn):
    tree = plant()
    process = await spawn(tree, "cloud")
    await health_becomes(tree, "cloud", Health.SERVING)
    reflect = reflection_pb2_grpc.ServerReflectionStub(tree.channel("cloud")).ServerReflectionInfo
    (answer,) = [a async for a in reflect(iter([reflection_pb2.ServerReflectionRequest(list_services="")]))]
    names = {service.name for service in answer.list_services_response.service}
    assert names >= {"dasdec.v1.DatacenterService", "dasdec.v1.PlacementService", "grpc.health.v1.Health"}
    process.terminate()
    assert (await logged(process, "stopped"))["datacenter"] == "cloud"
    assert await process.wait() == 0


async def test_both_neighbours_find_a_frozen_process_and_relink_when_it_thaws(plant, spawn):
    tree = plant()
    await tree.start("cloud")
    process = await spawn(tree, "west")
    await tree.start("w1")
    await asyncio.gather(tree["w1"].linked(), tree["cloud"].links.wait_until_up("west"))
    process.send_signal(signal.SIGSTOP)
    relayed, beneath = await asyncio.gather(
        failure(tree.placement().Get(pb.GetRequest(service="u"))), tree.placement("w1").Place(place("u", "w1"))
    )
    assert (relayed[0], beneath.placement.datacenter) == (StatusCode.UNAVAILABLE, "w1")
    await eventually(lambda: not tree["w1"].links.sessions and not tree["cloud"].links.sessions)
    process.send_signal(signal.SIGCONT)
    await eventually(lambda: tree["w1"].links.sessions and tree["cloud"].links.sessions)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit")
async def test_a_full_disk_acknowledges_nothing_that_is_not_stored(plant, spawn):
    tree = plant(roomy(1000))
    process = await spawn(tree, "e1")
    stub, acknowledged = tree.placement("e1"), set()

    async def listing():
        return {user.service async for page in tree.placement("e1").List(pb.ListRequest()) for user in page.placements}

    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (60_000, resource.RLIM_INFINITY))
    for wave in range(100):
        results = await execute(stub, *(place(f"u{wave}-{n}", "e1", "low") for n in range(3)))
        acknowledged |= {result.placement.service for result in results if result.placement.datacenter}
        if errors := {result.error.message for result in results if result.HasField("error")}:
            break
    assert acknowledged
    assert errors == {"e1 cannot write its store; call again"}
    await health_becomes(tree, "e1", Health.NOT_SERVING)
    await health_becomes(tree, "e1", Health.SERVING, "liveness")

    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    await health_becomes(tree, "e1", Health.SERVING)
    assert (await stub.Place(place("after", "e1", "low"))).placement.datacenter == "e1"
    process.kill()
    await process.wait()
    await tree.start("e1")
    assert await listing() >= acknowledged | {"after"}


@pytest.mark.parametrize("flag", ["--listen", "--metrics-listen", "--health-listen"])
def test_a_port_in_use_says_so(plant, tmp_path, flag):
    (config := tmp_path / "config.json").write_text(plant().config("cloud").to_json())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        flags = ("--config", config, "--listen", "127.0.0.1:0", flag, address)
        ended = subprocess.run([*NODE, *flags], capture_output=True, text=True, timeout=PATIENCE_S)
    assert (ended.returncode, ended.stderr) == (2, f"dasdec: cannot listen on {address}: address already in use\n")


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--config missing.json", "cannot read missing.json"),
        ("--config tree.yaml", "configuration is malformed"),
        ("--topology tree.yaml --name nobody", "--name must be one of the datacenters in tree.yaml, such as top"),
        ("--topology tree.yaml --name leaf", "leaf needs the address of its neighbour top: give --peer top=HOST:PORT"),
        ("--topology tree.yaml --name leaf --peer top=7700", "'7700' is not HOST:PORT"),
        ("--topology tree.yaml --name leaf --peer top", "--peer top is not NAME=HOST:PORT"),
    ],
)
def test_bad_flags_are_named(tmp_path, monkeypatch, capsys, flags, complaint):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GRPC_VERBOSITY", "ERROR")
    monkeypatch.setattr(node_process, "log_to_stderr", lambda _: None)
    spec = "{datacenters: [{name: top}, {name: leaf, parent: top}]}"
    (tmp_path / "tree.yaml").write_text(f"apiVersion: dasdec.io/v1alpha1\nkind: EdgeTopology\nspec: {spec}\n")
    with pytest.raises(SystemExit, match="2"):
        node_process.main(flags.split())
    assert complaint in capsys.readouterr().err


def test_a_datacenter_imports_no_library_that_it_does_not_need():
    script = "import sys, dasdec.node.process, dasdec.node.server, dasdec.node.exporter; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"typer", "rich", "pydantic", "networkx", "yaml", "cryptography", "dasdec.workloads"} & set(loaded) == set()
