"""What `dasdec node` does when it is given no flag for it."""

import json
from dataclasses import replace

import pytest
from tests.node.test_process import logged
from tests.node.tree import PATIENCE_S, SPEC

from dasdec.client import Client
from dasdec.model.errors import InputError
from dasdec.node.links.plaintext import require_loopback

ELSEWHERE = "192.0.2.1:7700"  # an address for documentation, which no test dials


@pytest.fixture
def node(launch, tmp_path):
    async def start(name, *flags, topology="city"):
        document = {"apiVersion": "dasdec.io/v1alpha1", "kind": "EdgeTopology", "metadata": {"name": topology}}
        spec = SPEC | {"datacenters": [{"name": name, "cpu": 5}], "serviceClasses": SPEC["serviceClasses"][:1]}
        (path := tmp_path / f"{topology}-{name}.json").write_text(json.dumps(document | {"spec": spec}))
        return await launch("--topology", path, "--name", name, "--listen", "127.0.0.1:0", *flags)

    return start


async def client_of(process):
    return Client(f"127.0.0.1:{(await logged(process, 'serving'))['port']}", timeout_s=PATIENCE_S)


async def users_of(process):
    async with await client_of(process) as client:
        return [user.service for user in (await client.placements()).items]


async def place_and_kill(process):
    async with await client_of(process) as client:
        await client.place("alice", poa="solo", service_class="low")
    process.kill()
    await process.wait()


async def test_users_outlive_a_restart_in_a_folder_that_no_other_datacenter_shares(node, state_home):
    await place_and_kill(await node("solo"))
    assert await users_of(await node("solo")) == ["alice"]
    assert (state_home / "dasdec/city/solo/state.db").exists()
    assert await users_of(await node("other")) == await users_of(await node("solo", topology="town")) == []


async def test_in_memory_nothing_is_stored(node, state_home):
    await place_and_kill(await node("solo", "--in-memory"))
    assert not state_home.exists()


async def test_in_memory_does_not_go_with_a_folder(node, tmp_path):
    process = await node("solo", "--in-memory", "--data-dir", tmp_path)
    assert (await process.wait(), b"not allowed with" in await process.stderr.read()) == (2, True)


async def test_plain_grpc_on_every_address_is_refused_before_anything_is_made(node, state_home):
    process = await node("solo", "--listen", "0.0.0.0:0")
    complaint = (await process.stderr.readline()).decode()
    assert complaint.startswith("dasdec: 0.0.0.0:0 is not a loopback address")
    assert "--tls-dir, or --allow-plaintext" in complaint
    assert (await process.wait(), state_home.exists()) == (2, False)


async def test_the_flag_lifts_that_refusal(node, tmp_path):
    """The next step of its start fails, so that the test opens nothing to the network."""
    (tmp_path / "file").touch()
    process = await node("solo", "--listen", "0.0.0.0:0", "--allow-plaintext", "--data-dir", tmp_path / "file/state")
    assert b"for the datacenter's state: Not a directory" in await process.stderr.read()


@pytest.mark.parametrize("listen", ["0.0.0.0:1", "[::]:1", ELSEWHERE, "localhost.example.net:1"])
async def test_only_loopback_is_listened_on_without_tls(plant, listen):
    config = plant().config("cloud")
    for loopback in ("127.0.0.1:1", "127.8.8.8:1", "[::1]:1", "localhost:1"):
        require_loopback(loopback, config)
    with pytest.raises(InputError, match="is not a loopback address"):
        require_loopback(listen, config)


async def test_a_parent_beyond_loopback_is_not_dialled_without_tls(plant):
    config = replace(plant().config("east"), addresses={"cloud": ELSEWHERE})
    with pytest.raises(InputError, match=f"east would dial cloud at {ELSEWHERE}.*--allow-plaintext"):
        require_loopback("127.0.0.1:1", config)
