"""Datacenters that listen as a pod's do. 127.0.0.2 stands for the pod's own address."""

import asyncio
import json
import os
import socket
import sys

import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from tests.cluster.harness import dasdec, run
from tests.cluster.manual import DEFAULT_TREE, check_sfs_and_dry_runs
from tests.conftest import ROOT
from tests.node.calls import hello, seek
from tests.node.tree import failure

from dasdec.client import CallError, Client, UnavailableError
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.node.certificates import issue_all
from dasdec.node.server import DatacenterServer
from dasdec.v1 import datacenter_pb2 as wire

pytestmark = pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="a port-forward is Linux's root")


@pytest.fixture
async def tree(plant, tmp_path):
    topology = Topology.load(DEFAULT_TREE)
    tree = plant(topology.spec.model_dump(by_alias=True, exclude_none=True), tls_dir=tmp_path)
    issue_all(tmp_path, tree.topology.name, topology.level)
    tree.servers["cloud"] = cloud = DatacenterServer(
        tree.config("cloud"), listen="[::]:0", tls_dir=tmp_path / "datacenters/cloud", plaintext_port_forward=True
    )
    await cloud.start()
    tree.addresses["cloud"] = f"127.0.0.2:{cloud.port}"
    await tree.start(*(name for name in topology.level if name != "cloud"))
    await tree.settled()
    tree.addresses["forward"] = f"127.0.0.1:{cloud.port}"
    return tree


@pytest.fixture
async def sidecar(tree):
    """The address of a proxy that is not root, and that forwards to loopback as some service meshes do."""

    async def copy(reader, writer):
        while data := await reader.read(2**16):
            writer.write(data)
        writer.close()

    async def forward(reader, writer):
        onward = socket.create_connection(("127.0.0.1", tree["cloud"].port))
        os.fchown(onward.fileno(), 1337, 1337)
        answers, server = await asyncio.open_connection(sock=onward)
        await asyncio.gather(copy(reader, server), copy(answers, writer), return_exceptions=True)

    async with await asyncio.start_server(forward, "127.0.0.1", 0) as proxy:
        yield f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"


async def test_a_port_forward_serves_the_manuals_grpcurl_examples(tree, tool):
    await asyncio.to_thread(check_sfs_and_dry_runs, tool("grpcurl"), tree.addresses["forward"])
    await tree.check()


@pytest.mark.parametrize("holder", [None, "admin"])
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_a_port_forward_administers_with_a_certificate_or_without(tree, tmp_path, host, holder):
    async with Client(f"{host}:{tree['cloud'].port}", tls_dir=holder and tmp_path / holder) as client:
        assert (await client.place("alice", poa="poa-0", service_class="rt")).datacenter == "cloud"
        assert len((await client.datacenters()).items) == 7
        assert not (await client.drain("poa-1")).stuck


async def test_the_doctor_finds_nothing_through_a_port_forward(tree):
    await asyncio.to_thread(dasdec, "doctor", "--target", tree.addresses["forward"])  # it fails on any finding


async def test_a_certificate_through_a_port_forward_has_only_its_own_rights(tree, tmp_path):
    async with Client(tree.addresses["forward"], tls_dir=tmp_path / "client") as client:
        with pytest.raises(CallError, match=r"needs a certificate for NAME\.admin"):
            await client.drain("poa-1")


async def test_a_port_forward_is_never_a_neighbour(tree):
    child = tree.topology.children["cloud"][0]
    for rpc, request in (("Link", hello(child)), ("Sfs", wire.SfsRequest(seeks=[seek("u")]))):
        metadata = [("dasdec-session", "any")]
        assert await tree.refusal("forward", rpc, request, metadata=metadata) is StatusCode.PERMISSION_DENIED
    for method in (
        "TunnelService/Open",
        "TransferService/Transfer",
        "TunnelService/Pause",
        "BranchService/Listen",
        "BranchService/Serve",
    ):
        code, _ = await failure(tree.channel("forward").unary_stream(f"/dasdec.v1.{method}")(b""))
        assert code is StatusCode.PERMISSION_DENIED, method
    assert not tree["cloud"].metrics.link_failures


async def test_at_the_pods_address_no_call_is_served_without_a_certificate(tree, tmp_path):
    script, authority = ROOT / "tests/cluster/stranger.py", (tmp_path / "admin/ca.crt").read_text()
    addresses = tree.addresses["cloud"], tree.addresses["forward"]
    found = json.loads(await asyncio.to_thread(run, sys.executable, script, authority, *addresses))
    outside, forwarded = (found[address] for address in addresses)
    assert {status for statuses in outside.values() for status in statuses} == {"UNAVAILABLE"}
    assert forwarded["/dasdec.v1.PlacementService/GetDatacenter"] == ["OK", "UNAVAILABLE"]
    assert forwarded["/grpc.health.v1.Health/List"] == ["OK", "UNAVAILABLE"]


async def test_a_sidecar_carries_tls_and_nothing_plain(sidecar, tmp_path, caplog):
    async with Client(sidecar, tls_dir=tmp_path / "admin") as client:
        assert (await client.datacenter()).name == "cloud"
    async with Client(sidecar, timeout_s=5) as client:
        with pytest.raises(UnavailableError):
            await client.datacenter()
    assert "it is not a port-forward" in caplog.text


async def test_it_stops_with_a_port_forward_open_and_frees_its_port(tree):
    port = tree["cloud"].port
    await health_pb2_grpc.HealthStub(tree.channel("forward")).Check(health_pb2.HealthCheckRequest())
    reader, silent = await asyncio.open_connection("127.0.0.1", port)
    with pytest.raises(InputError, match="already in use"):
        await DatacenterServer(
            tree.config("cloud"),
            listen=f"[::]:{port}",
            tls_dir=tree["cloud"].tls.directory,
            plaintext_port_forward=True,
        ).start()
    await tree.stop("cloud")
    assert await reader.read() == b""
    silent.close()
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection("127.0.0.1", port)


async def test_it_needs_tls_and_a_wildcard(tree):
    with pytest.raises(InputError, match="goes with --tls-dir"):
        await DatacenterServer(tree.config("cloud"), plaintext_port_forward=True).start()
