"""A local cluster follows a changed topology, and its stored users outlast one that cannot explain them."""

import asyncio
import json
import shutil
import subprocess
import sys
from http.client import HTTPConnection
from pathlib import Path

import psutil
import pytest
from tests.live.rig import DASDEC, PATIENCE_S, SMALL, breaches, dasdec, up, write_topology

from dasdec.local import LocalCluster
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology

CITY = {"cloud": None, "metro": "cloud", "a": "metro", "b": "metro"}
USERS = {"ann": ("a", "edge"), "bob": ("a", "far"), "cy": ("b", "edge"), "di": ("b", "near"), "ed": ("b", "far")}
COUNTER = Path(__file__).parents[2] / "k8s/counter/counter.py"


def spec(parents=CITY, far="far", **changes):
    edge, near, last = SMALL["serviceClasses"]
    return {
        "datacenters": [{"name": name} | ({"parent": parent} if parent else {}) for name, parent in parents.items()],
        "leafCpu": 10,
        "serviceClasses": [edge, near, last | {"name": far}],
        "protocol": SMALL["protocol"],
    } | changes


def topology(*args, **changes):
    return Topology.from_spec(spec(*args, **changes), "test")


def without(name):
    return {each: parent for each, parent in CITY.items() if each != name}


async def place_all(client):
    return [await client.place(service, poa=poa, service_class=name) for service, (poa, name) in USERS.items()]


def where(placements):
    return {each.service: (each.poa, each.service_class, each.datacenter) for each in placements}


async def test_a_tree_grows_and_shrinks_under_tls_and_no_other_process_restarts():
    async with (
        LocalCluster(topology(), workers=1, isolate=["cloud", "b"], tls=True) as cluster,
        cluster.client(timeout_s=PATIENCE_S) as client,
    ):
        placed = await place_all(client)
        pids = {name: cluster.pid(name) for name in CITY}
        grown = CITY | {"c": "metro", "town": "cloud", "d": "town"}
        await cluster.reshape(topology(grown, leafCpu=20))
        await cluster.settled()
        placed += [await client.place(f"at-{poa}", poa=poa, service_class="far") for poa in "cd"]
        assert await breaches(cluster, client, placed) == []

        del grown["b"]
        with pytest.raises(InputError, match="it would strand 3 users by taking away the PoA b;"):
            await cluster.reshape(topology(grown, leafCpu=20))
        placed[2:5] = [await client.move(each.service, poa="c") for each in placed[2:5]]
        await cluster.reshape(topology(grown, leafCpu=20))
        assert await breaches(cluster, client, placed) == []
        assert {each.name for each in (await client.datacenters()).items} == set(grown) == set(cluster.addresses)
        assert all(cluster.pid(name) == pids[name] and psutil.pid_exists(pids[name]) for name in without("b"))

        await cluster.restart("c")  # a process that dies starts on the tree as it is now
        assert await breaches(cluster, client, placed) == []


@pytest.mark.parametrize(
    ("wrong", "lacks"), [(topology(far="renamed"), "the class far"), (topology(without("b")), "the PoA b")]
)
async def test_stored_users_are_all_there_when_the_old_topology_is_put_back(tmp_path, wrong, lacks):
    async with LocalCluster(topology(), data_dir=tmp_path) as cluster, cluster.client(timeout_s=PATIENCE_S) as client:
        placed = await place_all(client)
        assert all(each.datacenter for each in placed)
    async with LocalCluster(wrong, data_dir=tmp_path) as cluster, cluster.client(timeout_s=PATIENCE_S) as client:
        await cluster.settled()
        assert len((await client.placements()).items) < len(USERS)
        assert (await client.datacenter()).topology_lacks == (lacks,)
    async with LocalCluster(topology(), data_dir=tmp_path) as cluster, cluster.client(timeout_s=PATIENCE_S) as client:
        assert await breaches(cluster, client, placed) == []
        assert where((await client.placements()).items) == where(placed)


@pytest.mark.skipif(not shutil.which("haproxy", path="/usr/sbin:/usr/local/sbin:/usr/bin"), reason="needs HAProxy")
async def test_a_new_poa_gets_a_gateway_and_a_counter_keeps_its_count_through_the_changes():
    def with_counter(parents, **changes):
        counter = SMALL["serviceClasses"][2] | {"workload": {"command": [sys.executable, str(COUNTER)]}}
        return topology(parents, serviceClasses=[counter], gateway={"auth": "none"}, **changes)

    def count(poa):
        connection = HTTPConnection(cluster.gateways[poa], timeout=PATIENCE_S)
        connection.request("POST", "/", headers={"Dasdec-Service": "car"})
        return json.load(connection.getresponse())["count"]

    async with LocalCluster(with_counter(CITY)) as cluster:
        assert await asyncio.to_thread(count, "a") == 1
        await cluster.reshape(with_counter(without("b") | {"c": "metro"}, migrationCost=1))
        await cluster.settled()
        assert set(cluster.gateways) == {"a", "c"}
        assert [await asyncio.to_thread(count, poa) for poa in "ac"] == [2, 3]


def test_up_follows_its_file_and_says_why_it_does_not(tmp_path):
    path = write_topology(tmp_path / "topology.yaml", spec())
    command = [*DASDEC, "up", path, "--port", "0", "--workers", "2", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            first = json.loads(process.stdout.readline())
            target = ("--target", first["target"])
            write_topology(path, spec(CITY | {"c": "metro"}))
            second = json.loads(process.stdout.readline())
            assert [each for each in second["datacenters"] if each["name"] != "c"] == first["datacenters"]
            dasdec("place", "ann", "--poa", "c", "--class", "far", *target)

            path.write_text("spec: [")
            assert "the change is not taken" in process.stderr.readline()
            write_topology(path, spec())
            assert "it would strand 1 user by taking away the PoA c" in process.stderr.readline()
            dasdec("release", "ann", *target)
            assert json.loads(process.stdout.readline()) == first
        finally:
            process.terminate()
    assert process.returncode == 0


def test_users_that_are_kept_aside_are_reported_and_go_only_on_a_clear_word(tmp_path):
    path, data = write_topology(tmp_path / "topology.yaml", spec()), tmp_path / "data"
    with up(path, "--data-dir", data) as (_, cluster):
        dasdec("place", "ann", "--poa", "b", "--class", "far", "--target", cluster["target"])
    write_topology(path, spec(without("b")))
    command = [*DASDEC, "up", path, "--port", "0", "--data-dir", data, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            target = ("--target", json.loads(process.stdout.readline())["target"])
            assert "the topology lacks b, whose store holds 1" in process.stderr.readline()
            assert "kept aside, for the topology lacks the PoA b" in process.stderr.readline()
            assert "cloud keeps 1 aside, for the topology lacks the PoA b" in dasdec("status", *target).stdout
            assert "Nothing is deleted yet" in dasdec("discard", *target, status=1).stdout
            assert json.loads(dasdec("discard", "--yes", "--json", *target).stdout)["users"] == {"cloud": 1}
            assert dasdec("discard", *target).stdout == "Nobody is kept aside.\n"
        finally:
            process.terminate()
