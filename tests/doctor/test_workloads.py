"""The path to workloads, with real processes and a real HAProxy."""

import asyncio
import socket
from contextlib import ExitStack

from tests.doctor.rig import SPEC, finds
from tests.gateway.conftest import haproxy as haproxy
from tests.node.calls import place
from tests.node.tree import eventually
from tests.workloads.rig import python

from dasdec.local.ports import reserve
from dasdec.node.gateway import GatewayPlace

# It runs on, and closes its port when it is told to. To its host's runner it is then still ready.
APP = """
import os, socket, time
with socket.create_server(("127.0.0.1", int(os.environ["DASDEC_PORT"]))) as listener:
    while listener.accept()[0].recv(1) != b"x":
        pass
time.sleep(600)
"""
CLASSES = [{"name": "app", "cpu": [1, 1], "cost": [9, 5], "workload": {"command": python(APP)}}]
WITH_WORKLOAD = SPEC | {"serviceClasses": CLASSES}


async def serve(tree, service):
    await tree.placement("home").Place(place(service, "home", "app"))
    return await eventually(lambda: tree["home"].driver.core.status(service).endpoint)


def deafen(endpoint):
    host, port = endpoint.split(":")
    with socket.create_connection((host, int(port))) as connection:
        connection.sendall(b"x")


async def test_a_tree_that_is_joined_and_has_no_path_to_its_workloads(plant):
    tree = plant(WITH_WORKLOAD, run_workloads="process")
    await tree.start()
    await tree.settled()
    endpoints = [await serve(tree, service) for service in ("alice", "bob")]
    deafen(endpoints[0])
    await finds(tree.addresses["cloud"])  # one instance's trouble is not the path's
    deafen(endpoints[1])
    for found in await finds(tree.addresses["cloud"], "WorkloadUnreachable@home", "WorkloadUnreachable@metro"):
        assert f"the instances of app on metro, such as {endpoints[0]}: connection refused" in found.message
        assert f"Let {found.datacenter} connect to the workloads of metro" in found.advice
        assert "alice" not in found.message


async def test_a_host_that_does_not_run_workloads(plant):
    tree = plant(WITH_WORKLOAD)
    await tree.start()
    await tree.settled()
    hosts = [f"WorkloadsNotRun@{name}" for name in ("metro", "home", "park")]  # the class may not go on cloud
    found, *_ = await finds(tree.addresses["cloud"], *hosts)
    assert found.message == "metro may host app, and does not run workloads"
    assert found.advice == "Restart metro with --run-workloads."


async def test_a_gateway_whose_haproxy_is_not_running(plant, haproxy, tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("gateway")
    held = ExitStack()
    request.addfinalizer(held.close)
    gateway = GatewayPlace(*reserve(1, 0, held), folder)
    spec = {"datacenters": [{"name": "home"}], "serviceClasses": CLASSES, "gateway": {"auth": "none"}}
    tree = plant(spec, run_workloads="process", gateway=gateway)
    await tree.start("home", gateway=tree.topology.gateway("home"))
    (found,) = await finds(tree.addresses["home"], "GatewayDown@home")
    assert "Start HAProxy with the haproxy.cfg in the --gateway-dir of home" in found.advice
    process = await asyncio.create_subprocess_exec(haproxy, "-db", "-f", folder / "haproxy.cfg")
    try:
        await finds(tree.addresses["home"])
    finally:
        process.kill()
        await process.wait()
