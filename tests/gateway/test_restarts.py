"""Routes outlast a restart of either process, and never their instance."""

import asyncio
import os
import socket
import subprocess
import tempfile
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

import psutil
import pytest
from tests.gateway.rig import call, named, routes_in, topology_with
from tests.live.rig import background, dasdec, up, write_topology
from tests.workloads.rig import until

from dasdec.client import Client
from dasdec.local import LocalCluster, gateways, ports
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.gateway import GatewayPlace
from dasdec.node.server import DatacenterServer
from dasdec.workloads.pool import Pool


def write(tmp_path, **changes):
    spec = topology_with(tmp_path / "journal", **changes).spec.model_dump(by_alias=True, exclude_none=True)
    return write_topology(tmp_path / "city.yaml", spec)


async def run_haproxy(program, folder, stack):
    proxy = stack.enter_context(subprocess.Popen([program, "-f", f"{folder}/haproxy.cfg"]))  # noqa: ASYNC220
    stack.callback(proxy.kill)
    await until(lambda: any(s.status == psutil.CONN_LISTEN for s in psutil.Process(proxy.pid).net_connections()))


async def test_known_routes_work_while_the_datacenter_is_dead_and_it_takes_them_over(start):
    city = await start(isolate=["home"])
    first = (await city.call("home", "alice")).json
    await city.cluster.kill("home")
    assert (await city.call("home", "alice")).json["pid"] == first["pid"]
    newcomer = await city.call("home", "bob")
    assert (newcomer.status, newcomer.headers["Retry-After"]) == (503, "1")

    restart = asyncio.create_task(city.cluster.restart("home"))
    while not restart.done():
        assert (await city.call("home", "alice")).json["pid"] == first["pid"]
        await asyncio.sleep(0.02)
    await city.cluster.settled()
    assert await city.metric("gateway_routes", "home") == 1
    await city.client.release("alice")
    assert city.routes("home") == []


async def test_a_user_who_leaves_a_dead_poa_is_served_at_the_next(start):
    city = await start(isolate=["home"])
    await city.call("home", "alice")
    await city.cluster.kill("home")
    await city.answers("airport", "alice", datacenter="airport")
    await city.cluster.restart("home")
    await until(lambda: not city.routes("home"))
    assert (await city.client.get("alice")).poa == "airport"


async def test_routes_come_back_with_haproxy_unasked(start):
    city = await start(isolate=["home"])
    first = (await city.call("home", "alice")).json
    routes, old = city.routes("home"), city.haproxy("home")
    old.kill()

    def is_back():
        try:
            return not old.is_running() and city.routes("home") == routes
        except (LookupError, OSError, psutil.Error):
            return False

    await until(is_back)
    await city.cluster.kill("home")
    assert (await city.call("home", "alice")).json["pid"] == first["pid"]


async def test_an_haproxy_that_hangs_is_given_up(start):
    """It cannot say whether a request is under way, so the instance stops only when the overlap is over."""
    city = await start(isolate=["home"], protocol={"overlap": "3s"})
    instance = psutil.Process((await city.call("home", "alice")).json["pid"])
    await city.call("home", "bob")
    await city.metric_reaches(1, "gateway_up", "home")
    haproxy = city.haproxy("home")
    haproxy.suspend()
    try:
        assert await city.client.release("alice")
        await until(lambda: not instance.is_running())
        assert await city.client.release("bob")
        assert await city.metric("gateway_up", "home") == 0
        await city.cluster.restart("home")
    finally:
        haproxy.resume()
    await city.metric_reaches(1, "gateway_up", "home")
    assert city.routes("home") == []


@pytest.mark.parametrize("end", ["released", "moved", "crashed"])
async def test_whoever_gets_an_instances_address_gets_none_of_its_requests(start, tmp_path, end):
    city = await start()
    old = psutil.Process((await city.call("home", "alice")).json["pid"])
    host, port = (await city.client.get("alice")).endpoint.split(":")
    if end == "crashed":
        (tmp_path / "journal.wait").touch()
        old.kill()
        await until(lambda: not city.routes("home"))
    else:
        await (city.client.release("alice") if end == "released" else city.call("airport", "alice"))
    await until(lambda: not old.is_running())
    assert not [route for poa in ("home", "airport") for route in city.routes(poa) if f"|{port}|" in route[1]]
    with socket.create_server((host, int(port))) as heir:
        (tmp_path / "journal.wait").unlink(missing_ok=True)
        assert (await city.call("home", "alice")).json["pid"] != old.pid
        heir.setblocking(False)
        with ExitStack() as probes, pytest.raises(BlockingIOError):  # noqa: PT012
            while True:  # a host may probe the port, but sends nothing
                assert probes.enter_context(heir.accept()[0]).recv(1) == b""


async def test_up_announces_each_gateway_and_no_haproxy_outlives_it(haproxy, tmp_path):
    with up(write(tmp_path)) as (process, cluster):
        listed = {row["name"]: row["gateway"] for row in cluster["datacenters"] if "gateway" in row}
        assert listed.keys() == {"home", "park", "airport"}
        assert (await call(listed["airport"], named("alice"))).json["datacenter"] == "airport"
        family = psutil.Process(process.pid).children(recursive=True)
        assert sum(member.name() == "haproxy" for member in family) == 3
        process.kill()

    def has_ended(member):
        try:
            return member.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await until(lambda: all(map(has_ended, family)))


async def test_a_missing_or_unfit_haproxy_is_named_and_only_a_gateway_needs_one(tmp_path, monkeypatch):
    monkeypatch.setattr(gateways, "_SYSTEM_FOLDERS", str(tmp_path))
    with monkeypatch.context() as bare:
        bare.setenv("PATH", str(tmp_path))
        LocalCluster(topology_with("", gateway=None))
        with pytest.raises(InputError, match="haproxy is not installed"):
            LocalCluster(topology_with(""))
    (tmp_path / "haproxy").write_text("#!/bin/sh\necho \"[ALERT] unknown keyword 'lua-load'\"; exit 1\n")
    (tmp_path / "haproxy").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    with pytest.raises(InputError, match=r"with Lua.*unknown keyword 'lua-load'"):
        async with LocalCluster(topology_with(""), workers=1):
            pass


async def test_a_node_by_itself_writes_the_configuration_for_an_haproxy_of_its_owners(haproxy, tmp_path):
    node = "node", "--topology", write(tmp_path, datacenters=[{"name": "solo"}]), "--name", "solo"
    assert "--gateway-dir" in dasdec(*node, status=2).stderr
    with ExitStack() as stack:
        (listen,) = ports.reserve(1, 0, stack)
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
        flags = "--listen=127.0.0.1:0", "--run-workloads=process", f"--gateway-listen={listen}"
        stack.enter_context(background(*node, *flags, "--gateway-dir", folder))
        await until(lambda: os.path.exists(f"{folder}/door.sock"))
        await run_haproxy(haproxy, folder, stack)
        assert (await call(listen, named("alice"))).json["datacenter"] == "solo"


@pytest.fixture
async def solo(haproxy, tmp_path):
    """One datacenter in the test's own process, its gateway's address, and the folder that it shares with HAProxy."""
    topology = topology_with(tmp_path / "journal", datacenters=[{"name": "solo"}])
    config = NodeConfig("t", "t", topology.local_config("solo"), {}, gateway=topology.gateway("solo"))
    async with AsyncExitStack() as stack:
        (listen,) = ports.reserve(1, 0, stack.enter_context(ExitStack()))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        server = DatacenterServer(config, run_workloads="process", gateway=GatewayPlace(listen, folder))
        await server.start()
        stack.push_async_callback(server.stop)
        await run_haproxy(haproxy, folder, stack)
        yield server, listen, folder


async def test_an_instance_is_stopped_only_when_haproxy_has_no_route_to_it(solo, monkeypatch):
    server, listen, folder = solo
    halt, routes_at_halts = Pool.halt, []

    def look_and_halt(pool, run):
        routes_at_halts.append(routes_in(folder))
        halt(pool, run)

    monkeypatch.setattr(Pool, "halt", look_and_halt)
    instance = psutil.Process((await call(listen, named("alice"))).json["pid"])
    await until(lambda: routes_in(folder))
    async with Client(f"127.0.0.1:{server.port}") as client:
        assert await client.release("alice")
    await until(lambda: not instance.is_running())
    assert routes_at_halts == [[]]


@pytest.mark.parametrize("limit", ["MAX_CALLS", "MAX_HELD", "MAX_HELD_A_USER"])
async def test_under_overload_the_answer_is_503_and_nothing_is_left_behind(solo, monkeypatch, limit):
    server, listen, _ = solo
    with monkeypatch.context() as overload:
        overload.setattr(limits, limit, 0)
        refused = await call(listen, named("alice"))
    assert (refused.status, refused.headers["Retry-After"], server.driver.core.user_count) == (503, "1", 0)
    assert (await call(listen, named("alice"))).status == 200
