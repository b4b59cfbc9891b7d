"""Real clusters and real commands, for the tests of everything that a user touches."""

import asyncio
import json
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, closing, contextmanager
from http.client import HTTPConnection

import yaml

from dasdec.check.promises import User
from dasdec.local import LocalCluster
from dasdec.model.spec import API_VERSION
from dasdec.model.topology import Topology
from dasdec.replay.inspection import inspect

DASDEC = (sys.executable, "-m", "dasdec")
PATIENCE_S = 120  # only so that a bug fails a test and does not hang it

# cloud; l1-0 over poa-0 and poa-1; l1-1 over poa-2 and poa-3. A level holds one more service than the one beneath.
SMALL = {
    "fatTree": {"levels": 3, "fanout": 2},
    "leafCpu": 10,
    "serviceClasses": [
        {"name": "edge", "cpu": [10], "cost": [500]},
        {"name": "near", "cpu": [10, 10], "cost": [500, 250]},
        {"name": "far", "cpu": [10, 10, 10], "cost": [500, 250, 100]},
    ],
    "protocol": {"tradeHorizon": "0s"},  # a trade may begin seconds after the last call, and move what a test looks at
}
TRADING = {}  # the default protocol


def tree(**changes):
    return Topology.from_spec(SMALL | changes, "test")


def write_topology(path, spec):
    document = {"apiVersion": API_VERSION, "kind": "EdgeTopology", "metadata": {"name": "test"}, "spec": spec}
    path.write_text(yaml.safe_dump(document))
    return path


@asynccontextmanager
async def running(topology, **options):
    """A cluster, and a client of its root."""
    async with LocalCluster(topology, **options) as cluster, cluster.client(timeout_s=PATIENCE_S) as client:
        yield cluster, client
        for address in set(cluster.metrics_addresses.values()):
            assert await asyncio.to_thread(_hidden_faults, address) == []


def _hidden_faults(metrics_address):
    """A datacenter survives its own bugs and its neighbours' nonsense, so only its metrics show them."""
    with closing(HTTPConnection(metrics_address, timeout=PATIENCE_S)) as connection:
        try:
            connection.request("GET", "/metrics")
        except ConnectionRefusedError:  # the test left it dead
            return []
        lines = connection.getresponse().read().decode().splitlines()
    counters = [line for line in lines if line.startswith("dasdec_invalid_messages_total") or 'cause="bug"' in line]
    assert counters
    return [line for line in counters if float(line.split()[-1])]


async def breaches(cluster, client, placements):
    """What the checker finds once the cluster has settled, if the users are those of `placements`."""
    users = {placement.service: User(placement.poa, placement.service_class) for placement in placements}
    while True:  # a trade can begin in a settled tree, and the listings are not one snapshot
        await cluster.settled()
        before = await cluster.activity()
        found = await inspect(client, cluster.topology, users)
        if before.quiet and before == await cluster.activity():
            return found


@contextmanager
def silent_address():
    """A port of our own on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def dasdec(*arguments, status=0, **options):
    result = subprocess.run(
        [*DASDEC, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE_S, **options
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == status, result.stdout + result.stderr
    return result


@contextmanager
def background(*arguments):
    with subprocess.Popen([*DASDEC, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def up(topology_file, *flags):
    """`dasdec up`, and what it announces."""
    with background("up", topology_file, "--port", 0, "--json", *flags) as process:
        yield process, json.loads(process.stdout.readline())
