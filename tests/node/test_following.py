"""`dasdec node` follows its file, however that is changed."""

import asyncio
import signal
from dataclasses import replace

import pytest
from tests.live.rig import write_topology
from tests.node.test_process import logged
from tests.node.tree import PATIENCE_S, SPEC, eventually

from dasdec.client import Client
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node import following

ALONE = SPEC | {"datacenters": [{"name": "solo", "cpu": 1}]}


def config(cpu, classes=("low", "mid")):
    local = Topology.from_spec(ALONE).local_config("solo")
    local = replace(local, capacity=cpu, classes={name: local.classes[name] for name in classes})
    return NodeConfig("default", "test", local, {})


@pytest.fixture
def node(launch):
    async def start(*flags):
        process = await launch(*flags, "--listen", "127.0.0.1:0")
        return process, Client(f"127.0.0.1:{(await logged(process, 'serving'))['port']}", timeout_s=PATIENCE_S)

    return start


async def shows(client, condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition(status := await client.datacenter()):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return status


def mount(folder, version, text):
    """As the kubelet updates a ConfigMap: the file is a link, through a link that is swapped."""
    (folder / version).mkdir()
    (folder / version / "config.json").write_text(text)
    (folder / "..new").symlink_to(version)
    (folder / "..new").rename(folder / "..data")


async def test_it_follows_a_configmap_and_stays_on_the_last_good_one(tmp_path, node):
    mount(tmp_path, "1", config(1).to_json())
    (tmp_path / "config.json").symlink_to("..data/config.json")
    process, client = await node("--config", tmp_path / "config.json")
    async with client:
        assert (await client.datacenter()).config_digest == config(1).digest
        await client.place("ann", poa="solo", service_class="mid")

        mount(tmp_path, "2", config(2).to_json())
        assert (await shows(client, lambda status: status.capacity_cpu == 2)).config_digest == config(2).digest

        mount(tmp_path, "3", config(3).to_json()[:100])
        status = await shows(client, lambda status: "malformed" in status.refusal)
        assert (status.config_digest, status.refused_digest, status.users) == (config(2).digest, "", 1)

        stranding = config(4, classes=["low"])
        mount(tmp_path, "4", stranding.to_json())
        status = await shows(client, lambda status: status.refused_digest == stranding.digest)
        assert "strand 1 user by taking away the class mid" in status.refusal
        await client.release("ann")
        assert (await shows(client, lambda status: status.config_digest == stranding.digest)).refusal == ""
    assert process.returncode is None


async def test_it_follows_a_topology_as_editors_save_it_and_outlives_a_sighup(tmp_path, node):
    def spec(cpu, *children):
        return SPEC | {"datacenters": [{"name": "top", "cpu": cpu}, *({"name": c, "parent": "top"} for c in children)]}

    path = write_topology(tmp_path / "topology.yaml", spec(1, "a", "b"))
    process, client = await node("--topology", path, "--name", "top", "--peer", "b=127.0.0.1:1")
    async with client:
        write_topology(path, spec(2, "a", "c"))
        status = await shows(client, lambda status: status.capacity_cpu == 2)
        assert [link.neighbour for link in status.links] == ["a", "c"]

        path.unlink()
        await shows(client, lambda status: "cannot read" in status.refusal)
        write_topology(tmp_path / "draft", spec(3, "a")).rename(path)
        process.send_signal(signal.SIGHUP)
        assert (await shows(client, lambda status: status.capacity_cpu == 3)).refusal == ""

        write_topology(path, ALONE)
        await shows(client, lambda status: "no longer has top" in status.refusal)
    process.terminate()
    assert await process.wait() == 0


async def test_a_nudge_reads_a_file_that_has_not_changed(tmp_path):
    (path := tmp_path / "file").write_text("same")
    follower, taken = following.FileFollower(path, path.read_text), []

    async def take(text):
        taken.append(text)

    async with follower.following(take, taken.append):
        await asyncio.sleep(2 * following.POLL_S)
        assert taken == []
        follower.nudge()
        assert await eventually(lambda: taken) == ["same"]


async def test_it_runs_with_the_topologys_cpu_unit_and_refuses_another(tmp_path, node):
    path = write_topology(tmp_path / "topology.yaml", ALONE | {"cpuUnit": "250m"})
    _, client = await node("--topology", path, "--name", "solo")
    async with client:
        write_topology(path, ALONE)
        await shows(client, lambda status: "cpuUnit cannot change" in status.refusal)
