"""A city with gateways, as a device and an owner see it."""

import asyncio
import json
import socket
import sys
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage, HTTPResponse
from pathlib import Path
from urllib.parse import quote

import psutil
from prometheus_client.parser import text_string_to_metric_families
from tests.workloads.rig import PATIENCE_S

from dasdec.client import Client
from dasdec.local import LocalCluster
from dasdec.model.topology import Topology

DATACENTERS = [
    {"name": "cloud", "cpu": 0},
    {"name": "metro", "parent": "cloud", "cpu": 20},
    {"name": "home", "parent": "metro", "cpu": 0},
    {"name": "park", "parent": "metro", "cpu": 0},
    {"name": "airport", "parent": "cloud", "cpu": 1},
]


def app_class(journal, name="app"):
    command = [sys.executable, "-S", str(Path(__file__).with_name("app.py")), str(journal)]
    return {"name": name, "cpu": [1, 1], "cost": [20, 10], "workload": {"command": command, "assignPath": "/assign"}}


def topology_with(journal, **changes):
    spec = {"datacenters": DATACENTERS, "serviceClasses": [app_class(journal)], "gateway": {"auth": "none"}}
    return Topology.from_spec(spec | changes)


def named(service):
    return {"Dasdec-Service": quote(service)}


@dataclass
class Answer:
    status: int
    headers: HTTPMessage
    text: str

    @property
    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.text)


def ask(connection, headers, path="/", method="GET", body=None):
    connection.request(method, path, body, headers)
    response = connection.getresponse()
    return Answer(response.status, response.headers, response.read().decode())


def connect(address):
    return closing(HTTPConnection(address, timeout=PATIENCE_S))


async def call(address, *request, **options):
    with connect(address) as connection:
        return await asyncio.to_thread(ask, connection, *request, **options)


async def eventually(attempt):
    async with asyncio.timeout(PATIENCE_S):
        while not (result := await attempt()):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    return result


@dataclass
class City:
    cluster: LocalCluster
    client: Client
    journal: Path

    async def call(self, poa, who, *request, **options):
        return await call(self.cluster.gateways[poa], named(who) if isinstance(who, str) else who, *request, **options)

    async def status_of_raw(self, poa, request):
        """For what a well-behaved client would not send."""

        def send():
            host, port = self.cluster.gateways[poa].split(":")
            with socket.create_connection((host, int(port)), PATIENCE_S) as connection:
                connection.sendall(request)
                with HTTPResponse(connection) as response:
                    response.begin()
                    return response.status

        return await asyncio.to_thread(send)

    async def answers(self, poa, who, status=200, **facts):
        """Calls until the answer has that status, and those facts in its JSON."""

        async def attempt():
            try:
                answer = await self.call(poa, who)
            except ConnectionError:
                return None
            return answer.status == status and (not facts or facts.items() <= answer.json.items()) and answer

        return await eventually(attempt)

    async def metric(self, name, datacenter, **labels):
        scrape = await call(self.cluster.metrics_addresses[datacenter], {}, "/metrics")
        samples = [sample for family in text_string_to_metric_families(scrape.text) for sample in family.samples]
        wanted = (labels | {"datacenter": datacenter}).items()
        return sum(s.value for s in samples if s.name == f"dasdec_{name}" and wanted <= s.labels.items())

    async def metric_reaches(self, value, *metric, **labels):
        async def attempt():
            return await self.metric(*metric, **labels) == value

        await eventually(attempt)

    async def users(self):
        return sorted(placement.service for placement in (await self.client.placements()).items)

    def requests_seen(self):
        return [tuple(json.loads(line)) for line in self.journal.read_text().splitlines()]

    def haproxy(self, poa):
        port = int(self.cluster.gateways[poa].rpartition(":")[2])
        for process in psutil.Process().children():
            if process.name() == "haproxy" and any(s.laddr.port == port for s in process.net_connections("tcp")):
                return process
        raise LookupError(poa)

    def folder(self, poa):
        return Path(self.haproxy(poa).cmdline()[-1]).parent

    def routes(self, poa):
        return routes_in(self.folder(poa))


def tell_haproxy(folder, command):
    with socket.socket(socket.AF_UNIX) as runtime:
        runtime.connect(str(folder / "haproxy.sock"))
        runtime.sendall(f"{command}\n".encode())
        with runtime.makefile() as answer:
            return answer.read().splitlines()


def routes_in(folder):
    """HAProxy's own listing of its map."""
    lines = tell_haproxy(folder, f"show map {folder}/routes.map")
    return [line.split(" ", 2)[1:] for line in lines if line and " vouched " not in line]


@contextmanager
def heir_gets_nothing(endpoint):
    """Listens where an instance did."""
    host, port = endpoint.split(":")
    with socket.create_server((host, int(port))) as heir, ExitStack() as probes:
        try:
            yield
        finally:
            heir.setblocking(False)
            with suppress(BlockingIOError):
                while True:  # a host may probe the port, but sends nothing
                    with suppress(ConnectionResetError):
                        assert probes.enter_context(heir.accept()[0]).recv(100) == b""
