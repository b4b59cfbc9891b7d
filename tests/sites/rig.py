"""Three sites on a slow network: a core, and two edges that nobody can dial. Each has its own document and processes.

cloud (core)
├── north ── north-0, north-1
└── south ── south-0, south-1
"""

import asyncio
import json
from contextlib import AsyncExitStack, suppress

from tests.live.rig import DASDEC, PATIENCE_S, write_topology

from dasdec.client import CallError, Client
from dasdec.client.activity import activity_of
from dasdec.model.topology import Topology
from dasdec.node.security.folder import SiteFolder
from dasdec.replay.inspection import inspect

DELAY_MS = 10  # between the core and an edge, each way
EDGES = ("north", "south")
CLASSES = [
    {"name": "edge", "cpu": [10], "cost": [500]},
    {"name": "near", "cpu": [10, 10], "cost": [500, 250]},
    {"name": "far", "cpu": [10, 10, 10], "cost": [500, 250, 100]},
]
_ROOT_PORT, _METRICS_OFFSET = 7700, 1000


class Sites:
    """Change `shared` or `own` before `start`. Afterwards, `write` hands a site's change to its running processes."""

    def __init__(self, directory, network):
        self.directory = directory
        self.network = network
        network.add("core")
        for edge in EDGES:
            network.add(edge, delay_ms=DELAY_MS, inbound=False)
        self.shared = {"serviceClasses": CLASSES}
        self.own = {"core": [{"name": "cloud", "site": "core", "level": 2, "cpu": 120}]}
        for edge, cpu in zip(EDGES, (70, 50), strict=True):
            self.own[edge] = [
                {"name": edge, "parent": "cloud", "site": edge, "cpu": cpu},
                *({"name": f"{edge}-{index}", "parent": edge, "cpu": cpu - 10} for index in range(2)),
            ]
        self.flags = lambda name: ()  # more for that datacenter's `dasdec node`
        self.trust = {site: SiteFolder(directory / "tls" / site) for site in self.own}
        self.processes = {}
        self._ports = {"cloud": _ROOT_PORT}
        self._clients = {}
        self._open = AsyncExitStack()

    # Documents

    def document(self, site):
        if site == "core":
            others = [{"name": edge, "parent": "cloud", "site": edge} for edge in EDGES]
        else:
            address = f"{self.network.ip['core']}:{_ROOT_PORT}"
            others = [{"name": "cloud", "site": "core", "level": 2, "address": address}]
        return {**self.shared, "site": site, "datacenters": self.own[site] + others}

    def write(self, site):
        write_topology(self.directory / "draft.yaml", self.document(site)).replace(self.directory / f"{site}.yaml")

    def whole(self):
        """What no site has, and only an audit needs."""
        return {**self.shared, "datacenters": [entry for entries in self.own.values() for entry in entries]}

    def site_of(self, name):
        return Topology.from_spec(self.whole()).site_of(name)

    def tls_dir(self, site, holder="admin"):
        return self.directory / "tls" / site / holder

    # Processes

    async def start(self):
        for site, entries in self.own.items():
            self.trust[site].issue("test", [entry["name"] for entry in entries])
        for edge in EDGES:
            self.trust["core"].enrol(edge, self.trust[edge].public())
            self.trust[edge].enrol("core", self.trust["core"].public(), admin=True)  # so that the root can audit
        for site, entries in self.own.items():
            self.write(site)
            for entry in entries:
                self.run(entry["name"])
        await self.settled()

    def port(self, name):
        return self._ports.setdefault(name, _ROOT_PORT + 10 * len(self._ports))

    def run(self, name):
        site, parent = self.site_of(name), Topology.from_spec(self.whole()).parent[name]
        flags = [
            *("--topology", self.directory / f"{site}.yaml", "--name", name),
            *("--listen", f"0.0.0.0:{self.port(name)}"),
            *("--metrics-listen", f"127.0.0.1:{self.port(name) + _METRICS_OFFSET}"),
            *("--data-dir", self.directory / "data" / name, "--no-fsync"),
            *("--tls-dir", self.tls_dir(site, f"datacenters/{name}")),
            *self.flags(name),
        ]
        if parent and self.site_of(parent) == site:
            flags += ["--peer", f"{parent}=127.0.0.1:{self.port(parent)}"]
        self.processes[name] = self.network.start(site, *DASDEC, "node", *flags, log=self.directory / f"{name}.log")

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    async def close(self):
        await self._open.aclose()
        for process in self.processes.values():
            process.terminate()

    # Looking in

    async def client(self, name="cloud"):
        """Of an administrator who is at that datacenter's site."""
        if name not in self._clients:
            site = self.site_of(name)
            door = await self.network.door(site, self.port(name))
            client = Client(door, tls_dir=self.tls_dir(site), timeout_s=PATIENCE_S)
            self._clients[name] = await self._open.enter_async_context(client)
        return self._clients[name]

    async def dasdec(self, site, *arguments, status=0):
        """What the command prints when it is run at that site."""
        command = (*DASDEC, *arguments)
        return await asyncio.to_thread(self.network.run, site, *command, status=status, timeout=5 * PATIENCE_S)

    def log(self, name):
        lines = (self.directory / f"{name}.log").read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]

    async def metrics(self, name):
        host, port = (await self.network.door(self.site_of(name), self.port(name) + _METRICS_OFFSET)).split(":")
        reader, writer = await asyncio.open_connection(host, port)
        writer.write(b"GET /metrics HTTP/1.0\r\n\r\n")
        lines = (await reader.read()).decode().splitlines()
        writer.close()
        return {line.rpartition(" ")[0]: float(line.split()[-1]) for line in lines if line.startswith("dasdec_")}

    async def until(self, condition):
        """Waits for a coroutine function to return something true. A call that fails is made again."""
        async with asyncio.timeout(PATIENCE_S):
            while True:
                for name, process in self.processes.items():
                    assert process.poll() is None, (self.directory / f"{name}.log").read_text()
                with suppress(CallError):
                    if result := await condition():
                        return result
                await asyncio.sleep(0.2)

    async def _quiet_activity(self):
        activity = activity_of(await (await self.client()).datacenters())
        return activity if activity.quiet else None

    async def settled(self):
        async def is_settled():
            return (first := await self._quiet_activity()) and first == await self._quiet_activity()

        await self.until(is_settled)

    async def check(self, users):
        """Once the tree has settled, the promises hold for just these users, and no guard has fired."""

        async def audit():
            if before := await self._quiet_activity():
                breaches = await inspect(await self.client(), Topology.from_spec(self.whole()), users)
                return before == await self._quiet_activity() and [breaches]

        assert await self.until(audit) == [[]]
        for name in self.processes:
            metrics = await self.metrics(name)
            guards = {key: n for key, n in metrics.items() if "invalid_messages" in key or 'cause="bug"' in key}
            assert set(guards.values()) == {0}, guards
