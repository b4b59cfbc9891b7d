import asyncio
import os
import signal
import subprocess
import sys
from contextlib import suppress

import grpc
import pytest
from tests.live.rig import running, silent_address, tree

from dasdec.client import CallError, Client, UnavailableError
from dasdec.model.errors import InputError
from dasdec.node.certificates import Authority
from dasdec.node.identity import admin_identity

ONE = tree(fatTree={"levels": 1})


@pytest.mark.parametrize("target", ["", "7700", "localhost", "localhost:0", "localhost:70000", "http://localhost:1"])
async def test_a_target_must_be_a_host_and_a_port(target):
    with pytest.raises(InputError, match="HOST:PORT"):
        Client(target)


async def test_every_kind_of_call_says_that_nothing_listens():
    with silent_address() as target:
        async with Client(target) as client:
            for call in (client.get("a"), client.placements(), client.datacenter(), anext(client.follow("a"))):
                with pytest.raises(UnavailableError, match=f"cannot reach {target}: nothing is listening"):
                    await call


async def test_another_grpc_server_is_told_from_a_datacenter():
    server = grpc.aio.server()
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    try:
        async with Client(f"127.0.0.1:{port}") as client:
            with pytest.raises(CallError, match="is not a datacenter"):
                await client.datacenter()
    finally:
        await server.stop(None)


async def test_a_frozen_target_times_out_and_the_client_outlives_its_restart():
    async with running(ONE) as (cluster, client):
        placed = await client.place("alice", poa="cloud", service_class="edge")
        os.kill(cluster.pid("cloud"), signal.SIGSTOP)
        async with cluster.client(timeout_s=0.1) as hasty:
            with pytest.raises(UnavailableError, match=r"did not answer within 0\.1 s"):
                await hasty.get("alice")

        await cluster.restart("cloud")
        found = None
        while found is None:
            with suppress(UnavailableError):
                found = await client.get("alice")
        assert found == placed


async def test_tls_admits_the_clusters_own_certificate_and_explains_any_other(tmp_path):
    Authority.create().issue(admin_identity("stranger")).write(tmp_path)
    async with running(tree(), tls=True) as (cluster, client):
        assert (await client.place("alice", poa="poa-0", service_class="far")).datacenter == "cloud"
        for tls_dir, hint in ((None, "if TLS is on there"), (tmp_path, "not from the CA in ca.crt")):
            async with Client(cluster.target, tls_dir=tls_dir) as stranger:
                with pytest.raises(UnavailableError, match=hint):
                    await stranger.datacenter()


@pytest.mark.parametrize("name", ["ca.crt", "tls.crt", "tls.key"])
async def test_a_missing_or_damaged_tls_file_is_named(tmp_path, name):
    Authority.create().issue(admin_identity("me")).write(tmp_path)
    with silent_address() as target:
        for spoil in (lambda path: path.write_text("not PEM"), lambda path: path.unlink()):
            spoil(tmp_path / name)
            with pytest.raises(InputError, match=name):
                Client(target, tls_dir=tmp_path)


ONE_LOOP_A_CALL = """
import asyncio, sys
from dasdec.client import Client

clients = []  # they keep gRPC's queue alive from one loop to the next

async def call():
    async with Client(sys.argv[1]) as client:
        clients.append(client)
        await client.release("nobody")

for _ in range(60):
    asyncio.run(call())
"""


async def test_a_closed_client_seldom_leaves_grpc_an_event_for_a_closed_loop():
    """Most did, when closing did not wait. gRPC has no way to wait for the very last event of a cancelled call."""
    async with running(ONE) as (_, client):
        command = [sys.executable, "-c", ONE_LOOP_A_CALL, client.target]
        run = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True, check=True)
    assert run.stderr.count("RuntimeError: Event loop is closed") < 15
