"""Gateways and workloads at three sites, with real HAProxies. All are on loopback, so a test looks at the tunnels."""

import asyncio
import hashlib
import json
import os
import random
import socket
import subprocess
import sys
from contextlib import AsyncExitStack, ExitStack, closing
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from grpc import StatusCode
from tests.gateway.rig import app_class, ask, call, connect, heir_gets_nothing, named, routes_in
from tests.node.tree import PATIENCE_S, Tree, eventually, failure
from tests.workloads.rig import processes_under

from dasdec.client import Client
from dasdec.local.ports import reserve
from dasdec.model import local_config
from dasdec.node import limits
from dasdec.node.errors import CallError
from dasdec.node.gateway import GatewayPlace
from dasdec.node.tunnel.streams import NoTunnelError, next_response
from dasdec.v1 import probe_pb2, tunnel_pb2
from dasdec.v1.probe_pb2_grpc import ProbeServiceStub
from dasdec.v1.tunnel_pb2_grpc import TunnelServiceStub
from dasdec.workloads import processes
from dasdec.workloads.listeners import machine
from dasdec.workloads.pool import Pool
from dasdec.workloads.runner import Runner

DATACENTERS = [
    {"name": "cloud", "site": "core", "cpu": 9},
    {"name": "north", "parent": "cloud", "site": "north", "cpu": 9},
    {"name": "n1", "parent": "north", "cpu": 9},
    {"name": "n2", "parent": "north", "cpu": 9},
    {"name": "s1", "parent": "cloud", "site": "south", "cpu": 9},
]

# It fetches its predecessor's whole answer when told to, and listens when told to.
FETCHER = """
import os, runpy, socket, sys, time
def wait_for(name):
    while not os.path.exists(sys.argv[1] + name):
        time.sleep(0.02)
if predecessor := os.environ["DASDEC_PREDECESSOR"]:
    wait_for(".fetch")
    ip, port = predecessor.split(":")
    with socket.create_connection((ip, int(port))) as connection:
        connection.sendall(b"GET /state HTTP/1.1\\r\\n\\r\\n")
        connection.shutdown(socket.SHUT_WR)
        state = connection.makefile().read()
    with open(sys.argv[1] + ".draft", "w") as file:
        file.write(state)
    os.rename(sys.argv[1] + ".draft", sys.argv[1] + ".state")
    wait_for(".listen")
runpy.run_path(sys.argv[2])
"""


class Sites(Tree):
    def __init__(self, directory):
        self.journal = directory / "journal"
        far = app_class(self.journal, "far") | {"cpu": [1, 1, 1], "cost": [9000, 5000, 1]}
        command = [sys.executable, "-S", "-c", FETCHER, str(self.journal), far["workload"]["command"][2]]
        far["workload"]["command"] = command
        edge = {"name": "edge", "cpu": [1], "cost": [1], "workload": {"command": command}}
        shared = {"gateway": {"auth": "none"}, "allowPlaintextBetweenSites": True}
        spec = {"datacenters": DATACENTERS, "serviceClasses": [far, edge], **shared}
        super().__init__(directory, spec, run_workloads="process")
        self.gateways = {}

    def config(self, name):
        return self.topology.with_sites(replace(super().config(name), gateway=self.topology.gateway(name)))

    async def start(self, *names):
        for name in names or self.topology.level:
            self._options["gateway"] = GatewayPlace(self.gateways.get(name, ""), self.directory / name / "gateway")
            await super().start(name)

    def signal(self, name):
        Path(f"{self.journal}.{name}").touch()

    async def call(self, poa, who, service_class, *request):
        return await call(self.gateways[poa], named(who) | {"Dasdec-Class": service_class}, *request)

    def serving(self, poa, who):
        return self[poa].driver.core.records.attached[who].serving

    async def told_predecessor(self, host):
        (process,) = await eventually(lambda: processes_under(self.directory / host))
        return await eventually(lambda: process.environ().get("DASDEC_PREDECESSOR"))


@pytest.fixture
async def sites(haproxy, tmp_path_factory, caplog):
    sites = Sites(tmp_path_factory.mktemp("t"))
    async with AsyncExitStack() as stack:
        poas = sites.topology.poas
        sites.gateways = dict(zip(poas, reserve(len(poas), 0, stack.enter_context(ExitStack())), strict=True))
        stack.push_async_callback(sites.close)
        await sites.start()
        for poa in poas:
            command = [haproxy, "-f", sites.directory / poa / "gateway/haproxy.cfg"]
            process = await asyncio.to_thread(subprocess.Popen, command)
            stack.callback(process.wait)
            stack.callback(process.kill)
            await eventually(lambda poa=poa: is_up(sites[poa]))
        await sites.settled()
        yield sites
    assert [record.getMessage() for record in caplog.get_records("call") if record.levelname == "ERROR"] == []


def is_up(server):
    return ("gateway_up", {}, True) in [reading for read in server.metrics.readers for reading in read()]


def tunnels(sites):
    return {name: server.tunnels.count for name, server in sites.servers.items() if server.tunnels.count}


async def test_two_users_who_share_a_connection_each_reach_their_own_instance_at_another_site(sites):
    body = random.Random(1).randbytes(3_000_000)
    with connect(sites.gateways["n1"]) as connection:
        for who in ("alice", "bob") * 3:
            headers = named(who) | {"Dasdec-Class": "far"}
            answer = (await asyncio.to_thread(ask, connection, headers, "/", "POST", body)).json
            assert (answer["service"], answer["datacenter"]) == (who, "cloud")
            assert answer["sha256"] == hashlib.sha256(body).hexdigest()
        assert tunnels(sites) == {"n1": 2, "north": 2, "cloud": 2}
        # The same connection goes straight to an instance at its own site.
        direct = await asyncio.to_thread(ask, connection, named("carol") | {"Dasdec-Class": "edge"})
        assert (direct.json["service"], tunnels(sites)["n1"]) == ("carol", 2)
    await eventually(lambda: not tunnels(sites))


async def test_a_cut_link_ends_a_stream_and_refuses_requests_until_it_heals(sites):
    with connect(sites.gateways["n1"]) as connection:
        connection.request("GET", "/stream", headers=named("alice") | {"Dasdec-Class": "far"})
        stream = await asyncio.to_thread(connection.getresponse)
        assert await asyncio.to_thread(stream.readline) == b"first\n"
        await sites.stop("north")
        with pytest.raises(Exception, match=r"IncompleteRead|reset"):
            await asyncio.to_thread(stream.read)
    await eventually(lambda: not sites["n1"].links.sessions)
    refused = await sites.call("n1", "alice", "far")
    assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
    assert "the link between n1 and north is down" in refused.text
    with pytest.raises(CallError, match="the link between cloud and north is down"):
        await sites["s1"].tunnels.check("n1")

    await sites.start("north")
    await sites.settled()
    await sites["s1"].tunnels.check("n1")
    assert (await sites.call("n1", "alice", "far")).json["datacenter"] == "cloud"
    await sites.stop("n1")
    await sites.start("n1")
    await sites.settled()
    assert (await sites.call("n1", "alice", "far")).json["datacenter"] == "cloud"


@pytest.mark.parametrize(("end", "neighbour"), [("cloud", "north"), ("north", "cloud")])
async def test_a_tunnel_ends_with_its_links_session_as_at_a_revocation(sites, end, neighbour):
    with connect(sites.gateways["n1"]) as connection:
        await asyncio.to_thread(ask, connection, named("alice") | {"Dasdec-Class": "far"})
        assert set(tunnels(sites)) == {"n1", "north", "cloud"}
        sites[end].links.sessions[neighbour].end("it is revoked")
        await eventually(lambda: not tunnels(sites))


async def test_requests_are_held_from_the_fetch_until_the_successor_is_ready(sites, monkeypatch):
    monkeypatch.setattr(limits, "PAUSE_S", PATIENCE_S)
    old = (await sites.call("n1", "alice", "edge")).json
    assert (await sites.call("s1", "alice", "edge")).json["pid"] == old["pid"]  # up to the root, and down again
    sites.signal("fetch")
    state = sites.journal.with_suffix(".state")
    await eventually(state.exists)
    assert json.loads(state.read_text().rpartition("\n")[2])["pid"] == old["pid"]

    held = asyncio.create_task(sites.call("s1", "alice", "edge"))
    assert await asyncio.wait([held], timeout=0.5) == (set(), {held})
    sites.signal("listen")
    assert (await held).json["datacenter"] == "s1"


async def test_a_successor_that_is_slow_after_its_fetch_holds_requests_only_for_a_while(sites, monkeypatch):
    monkeypatch.setattr(limits, "PAUSE_S", 0.5)
    await sites.call("n1", "alice", "edge")
    sites.signal("fetch")
    await sites.call("s1", "alice", "edge")
    await eventually(Path(f"{sites.journal}.state").exists)
    assert (await sites.call("s1", "alice", "edge")).json["datacenter"] == "n1"


async def test_within_a_site_traffic_and_state_go_straight(sites):
    await sites.call("n1", "alice", "edge")
    old = sites.serving("n1", "alice")
    with connect(sites.gateways["n2"]) as connection:
        answer = await asyncio.to_thread(ask, connection, named("alice") | {"Dasdec-Class": "edge"})
        assert (answer.json["datacenter"], tunnels(sites)) == ("n1", {})
    assert await sites.told_predecessor("n2") == old.address


def alter_proofs(monkeypatch, alter):
    """Changes what hosts tell others, and not what they see for themselves."""
    real = Pool.proof_of
    monkeypatch.setattr(Pool, "proof_of", lambda *run: real(*run)._replace(text=alter(real(*run).text)))


@pytest.mark.parametrize("alter", [lambda text: text.replace(machine(), "another"), lambda _: ""])
async def test_traffic_and_state_take_a_tunnel_to_an_instance_that_cannot_be_seen(sites, monkeypatch, alter):
    alter_proofs(monkeypatch, alter)
    body = random.Random(1).randbytes(1_000_000)
    for poa, path in (("n1", {"n1"}), ("n2", {"n1", "north", "n2"})):
        with connect(sites.gateways[poa]) as connection:
            headers = named("alice") | {"Dasdec-Class": "edge"}
            old = (await asyncio.to_thread(ask, connection, headers, "/", "POST", body)).json
            assert (old["datacenter"], old["sha256"]) == ("n1", hashlib.sha256(body).hexdigest())
            assert set(tunnels(sites)) == path
    assert await sites.told_predecessor("n2") != sites.serving("n2", "alice").address
    sites.signal("fetch")
    state = sites.journal.with_suffix(".state")
    await eventually(state.exists)
    assert json.loads(state.read_text().rpartition("\n")[2])["pid"] == old["pid"]


@pytest.mark.parametrize("proof", ["pod 1", f"process {machine()} {os.getpid()} 3 4"], ids=["pod", "own process"])
async def test_no_proof_leads_a_route_to_the_gateways_own_loopback(sites, monkeypatch, proof):
    alter_proofs(monkeypatch, lambda _: proof)
    sites["n1"].tunnels.proves = lambda _: True
    await sites.call("n1", "alice", "edge")
    assert sites.serving("n1", "alice").address.startswith("127.0.0.1:")
    [(_, route)] = routes_in(sites.directory / "n1/gateway")
    assert route.endswith("|tunnel")


async def test_a_tunnel_leads_nowhere_once_its_instance_has_given_up_its_port(sites, monkeypatch):
    instance = psutil.Process((await sites.call("n1", "alice", "far")).json["pid"])
    monkeypatch.setattr(Runner, "_deliver", lambda *_: None)  # so the host has not noticed yet
    monkeypatch.setattr(processes, "back_off_s", lambda _: PATIENCE_S)
    instance.kill()
    await eventually(lambda: not instance.is_running())
    with heir_gets_nothing(sites.serving("n1", "alice").address):
        refused = await sites.call("n1", "alice", "far")
    assert (refused.status, "the instance at cloud has stopped listening" in refused.text) == (503, True)


async def test_a_predecessors_address_leads_nowhere_for_anyone_but_its_successor(sites):
    await sites.call("n1", "alice", "edge")
    await sites.call("s1", "alice", "edge")
    ip, port = (await sites.told_predecessor("s1")).split(":")
    assert port != sites.serving("s1", "alice").address.split(":")[1]

    def fetch():
        with socket.create_connection((ip, int(port)), PATIENCE_S) as connection:
            connection.sendall(b"GET /state HTTP/1.1\r\n\r\n")
            return connection.recv(1000)

    with pytest.raises(ConnectionError):
        await asyncio.to_thread(fetch)
    assert "/state" not in sites.journal.read_text()


async def test_another_site_needs_a_session_and_the_instances_key_which_no_trace_shows(sites):
    trace = ProbeServiceStub(sites.channel("cloud")).Trace(probe_pb2.TraceRequest(rpcs=["Workload"]))
    await trace.read()
    await sites.call("n1", "alice", "far")
    await sites.call("s1", "mallory", "far")
    alice, mallory = sites.serving("n1", "alice"), sites.serving("s1", "mallory")
    seen = b""
    while alice.address.encode() not in seen:
        seen += (await trace.read()).SerializeToString()
    assert alice.key.encode() not in seen
    async with Client(sites.addresses["cloud"]) as client:
        assert alice.key not in repr(await client.explain("alice"))

    def request(key):
        return tunnel_pb2.OpenRequest(host="cloud", run=alice.run, key=key, data=b"GET /state HTTP/1.1\r\n\r\n")

    for key in ("", mallory.key):
        with closing(sites["s1"].tunnels._open(request(key))) as tunnel, pytest.raises(NoTunnelError, match="key"):
            await next_response(tunnel)
    stub = TunnelServiceStub(sites.channel("cloud"))
    assert (await failure(stub.Open()))[0] is StatusCode.FAILED_PRECONDITION
    assert (await failure(stub.Pause(tunnel_pb2.PauseRequest(poa="n1"))))[0] is StatusCode.PERMISSION_DENIED
    assert "/state" not in sites.journal.read_text()
    with closing(sites["s1"].tunnels._open(request(alice.key))) as tunnel:
        assert (await next_response(tunnel)).data.startswith(b"HTTP/1.1 200")


async def test_an_instance_that_does_not_read_slows_its_sender_and_nobody_else(sites, monkeypatch):
    pid = (await sites.call("n1", "alice", "far")).json["pid"]
    ip, port = sites.gateways["n1"].split(":")
    psutil.Process(pid).suspend()
    try:
        with socket.create_connection((ip, int(port)), 2) as upload:
            head = (
                "POST / HTTP/1.1\r\nHost: x\r\nDasdec-Service: alice\r\nDasdec-Class: far\r\nContent-Length: 99999999"
            )
            with pytest.raises(TimeoutError):
                await asyncio.to_thread(upload.sendall, f"{head}\r\n\r\n".encode() + bytes(99_999_999))
            assert (await sites.call("n1", "bob", "far")).json["datacenter"] == "cloud"
            monkeypatch.setattr(limits, "MAX_TUNNELS_A_USER", 1)
            assert "this user has 1 connections" in (await sites.call("n1", "alice", "far")).text
    finally:
        psutil.Process(pid).resume()
    assert not any(server.metrics.link_failures for server in sites.servers.values())


@pytest.fixture
def short_default_lease(monkeypatch):
    monkeypatch.setattr(local_config, "DEFAULT_GATEWAY_LEASE_S", 2.0)


async def test_with_no_lease_set_a_silent_device_is_released_and_a_placed_user_is_not(short_default_lease, sites):
    async with Client(sites.addresses["n1"]) as client:
        await client.place("placed", poa="n1", service_class="edge")
    await sites.call("n1", "device", "edge")
    await eventually(lambda: list(sites["n1"].driver.core.records.attached) == ["placed"])
