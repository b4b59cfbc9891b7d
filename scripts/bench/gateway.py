"""The gap at a handover, cold and warm, and what a route adds to a request."""

import asyncio
import json
import multiprocessing
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property, partial
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from unittest.mock import patch

import jwt
import psutil
import yaml
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from scripts.bench.session import Figures, Session, show

from dasdec.local import LocalCluster, ports
from dasdec.local.gateways import find_haproxy
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node.gateway import GatewayPlace
from dasdec.node.rpc.transport import split_address
from dasdec.node.server import DatacenterServer
from dasdec.protocol.messages import RunState
from dasdec.protocol.output import Launch
from dasdec.workloads.listeners import Proof, find_listener
from dasdec.workloads.runner import DisabledRunner

COUNTER = Path(__file__).parents[2] / "k8s/counter"
START_S = 1
HANDOVERS = 9
ROUTES = 10_000
REQUESTS_A_TURN = 100

_PLAIN = (
    "defaults\n mode http\n timeout connect 1s\n timeout client 1m\n timeout server 1m\nlisten plain\n bind {}\n {}\n"
)


def measure(session: Session) -> None:
    try:
        find_haproxy()
    except InputError as error:
        print(f"  skipped: {error}")
        return
    cold, warm = session.medians(lambda: asyncio.run(_handovers(warm=0)), lambda: asyncio.run(_handovers(warm=1)))
    show("first request at a new PoA to any answer", warm["first_ms"], "ms")
    show(f"to an answer from the new host, which takes {START_S} s to start: cold", cold["moved_ms"], "ms")
    show("  warm", warm["moved_ms"], "ms")
    show("  warm, as a share of cold", warm["moved_ms"] / cold["moved_ms"], "x", at_most=0.1)
    for auth in ("none", "jwt"):
        figures = asyncio.run(_routed(session, auth))
        show(f"auth {auth}: a request through a bare HAProxy", figures["bare_us"], "us")
        show(f"  through a gateway with {ROUTES:,} routes", figures["routed_us"], "us")
        show("  against the bare one", figures["ratio"], "x", at_most=1.25)


async def _handovers(warm: int) -> Figures:
    spec = yaml.safe_load((COUNTER / "gateway.yaml").read_text())["spec"]
    slow = [
        "sh",
        "-c",
        f'sleep {START_S}; exec "$@"',
        "sh",
        sys.executable,
        str(COUNTER / "counter.py"),
        "--quiet-s=.2",
    ]
    spec["serviceClasses"][0]["workload"] |= {"command": slow, "warm": warm}
    async with LocalCluster(Topology.from_spec(spec)) as cluster:
        stops = [(cluster.gateways["home"], "metro"), (cluster.gateways["airport"], "airport")]
        times = []
        for serial in range(1 + HANDOVERS):
            await asyncio.sleep(START_S * warm + 0.5)  # for the pool to fill, and the last instance to go
            times.append(await asyncio.to_thread(_arrive, *stops[serial % 2]))
    first_ms, moved_ms = (median(each) * 1000 for each in zip(*times[1:], strict=True))
    return {"first_ms": first_ms, "moved_ms": moved_ms}


def _arrive(gateway: str, host: str) -> tuple[float, float]:
    began, answered = time.perf_counter(), []
    while True:
        with closing(HTTPConnection(gateway)) as connection:
            connection.request("POST", "/", headers={"Dasdec-Service": "alice"})
            answerer = json.load(connection.getresponse())["datacenter"]
        answered.append(time.perf_counter() - began)
        if answerer == host:
            return answered[0], answered[-1]
        time.sleep(0.002)


class _OneBackend(DisabledRunner):
    """No machine here could run 10,000 instances, so one server stands for them all."""

    address = ""

    def _launch(self, launch: Launch) -> None:
        self._report(launch.row.run, RunState.READY, self.address)

    def proof(self, run: str) -> Proof:
        return self._listener

    @cached_property
    def _listener(self) -> Proof:
        listener = find_listener(psutil.Process().children(), int(self.address.rpartition(":")[2]))
        assert listener
        return listener


async def _routed(session: Session, auth: str) -> Figures:
    """Real users with leases, each attached by its first request. The backend is the quickest at hand: an HAProxy."""
    gateway, headers = _credentials(auth)
    requests = [f"GET /api/state HTTP/1.1\r\nHost: edge\r\n{header}\r\n\r\n".encode() for header in headers]
    workload = {"command": ["unused"], "assignPath": "/assign"}
    topology = Topology.from_spec(
        {
            "datacenters": [{"name": "poa", "cpu": ROUTES}],
            "serviceClasses": [{"name": "app", "cpu": [1], "cost": [1], "workload": workload}],
            "gateway": gateway | {"newIdsPerSecond": ROUTES},
            "protocol": {"lease": "2m"},
        }
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        backend, bare, routed = ports.reserve(3, 0, stack)
        _OneBackend.address = backend
        stack.enter_context(patch("dasdec.node.runs.open_runner", lambda _, config, __, to: _OneBackend(config, to)))
        config = NodeConfig("bench", "bench", topology.local_config("poa"), {}, gateway=topology.gateway("poa"))
        server = DatacenterServer(config, gateway=GatewayPlace(routed, folder))
        await server.start()
        (folder / "backend.cfg").write_text(_PLAIN.format(backend, "http-request return content-type x/y string ok"))
        (folder / "bare.cfg").write_text(_PLAIN.format(bare, f"server only {backend}"))
        for name in ("backend", "bare", "haproxy"):
            stack.enter_context(_haproxy(folder / f"{name}.cfg"))
        await asyncio.sleep(1)
        device = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        try:
            await asyncio.wrap_future(device.submit(_time, routed, requests))  # this attaches them
            turn = partial(device.submit, _compare, bare, routed, requests)
            return (await asyncio.to_thread(session.medians, lambda: turn().result()))[0]
        finally:
            await server.stop()


def _credentials(auth: str) -> tuple[dict[str, object], list[str]]:
    users = [f"user-{serial}" for serial in range(ROUTES)]
    if auth == "none":
        return {"auth": auth}, [f"Dasdec-Service: {user}" for user in users]
    key = ec.generate_private_key(ec.SECP256R1())
    public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    tokens = (jwt.encode({"sub": user, "exp": int(time.time()) + 3600}, key, "ES256") for user in users)
    return {"auth": auth, "key": public}, [f"Authorization: Bearer {token}" for token in tokens]


@contextmanager
def _haproxy(configuration: Path) -> Iterator[None]:
    with subprocess.Popen([find_haproxy(), "-f", configuration]) as process:
        try:
            yield
        finally:
            process.kill()


def _compare(bare: str, routed: str, requests: list[bytes]) -> Figures:
    """Each user's request goes through both. They take short turns, each on a connection of its own."""
    times: dict[str, list[float]] = {bare: [], routed: []}
    for first in [*range(0, ROUTES, REQUESTS_A_TURN)] * 2:
        for address in times:
            times[address] += _time(address, requests[first : first + REQUESTS_A_TURN])
    bare_s, routed_s = median(times[bare]), median(times[routed])
    return {"bare_us": bare_s * 1e6, "routed_us": routed_s * 1e6, "ratio": routed_s / bare_s}


def _time(address: str, requests: list[bytes]) -> list[float]:
    times = []
    with socket.create_connection(split_address(address)) as connection:
        for request in requests:
            began = time.perf_counter()
            connection.sendall(request)
            answer = connection.recv(4096)
            times.append(time.perf_counter() - began)
            if not answer.endswith(b"\r\n\r\nok"):
                raise RuntimeError(f"the answer was {answer!r}")
    return times
