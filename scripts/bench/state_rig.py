"""For the `state` section: a tree with a process for each datacenter and fsync on, and one user who crosses it."""

import asyncio
import json
import re
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from http.client import HTTPConnection
from itertools import count, cycle
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import yaml
from scripts.bench import keeper
from scripts.bench.gateway import COUNTER
from scripts.bench.session import Figures

from dasdec.local import LocalCluster
from dasdec.model.topology import Topology

PATIENCE_S = 120
REQUEST_GAP_S = 0.002
DECISION_GAP_S = 0.01


class Rig:
    def __init__(self, cluster: LocalCluster, stop_file: Path) -> None:
        self._cluster, self._stop_file = cluster, stop_file
        self._stops = cycle([("home", "metro"), ("airport", "airport")])  # a PoA, and the host that serves it
        self._poa, self._host = next(self._stops)
        self._serials = count()

    async def post(self, path: str) -> dict[str, Any]:
        return await asyncio.to_thread(self._post, path)

    async def cross(self, path: str = "/write", gap_s: float = REQUEST_GAP_S) -> Figures:
        """Repeats a request at the other PoA until its host answers. The pause ends with that answer."""

        def repeat() -> Figures:
            answer = before = self._post(path)
            self._poa, self._host = next(self._stops)
            began = answered = time.perf_counter()
            for requests in count(1):
                answer, last, answered = self._post(path), answered, time.perf_counter()
                if answer["datacenter"] == self._host:
                    times = {"pause_ms": 1000 * (answered - last), "moved_ms": 1000 * (answered - began)}
                    return answer | times | {"changes": answer.get("events", 0) - before.get("events", 0) - requests}
                if answered > began + PATIENCE_S:
                    break
                time.sleep(gap_s)
            raise TimeoutError(f"the service has not moved to {self._host}")

        return await asyncio.to_thread(repeat)

    async def cross_with(self, change: str) -> Figures:
        """The old instance makes that change as it stops. `net_ms` is the pause less its stop and the next's start."""
        await self.post(f"/owe/{change}")
        self._stop_file.unlink(missing_ok=True)
        crossing = await self.cross()
        if crossing["changes"] != 1:
            raise RuntimeError("the new instance lacks a write, or the change")
        own_s = float(self._stop_file.read_text()) + (0 if crossing["warm"] else crossing["start_s"])
        return {**crossing, "net_ms": crossing["pause_ms"] - 1000 * own_s}

    async def decisions_ms(self, beside: Awaitable[object]) -> list[float]:
        """Each is asked at one PoA and made at the root, so it shares processes and links with a transfer."""
        work, times = asyncio.ensure_future(beside), []
        async with self._cluster.client("home") as client:
            while not (await asyncio.wait([work], timeout=DECISION_GAP_S))[0]:
                began = time.perf_counter()
                placement = await client.place(f"u{next(self._serials)}", poa="home", service_class="plain")
                times.append(1000 * (time.perf_counter() - began))
                assert placement.datacenter == "cloud", placement
        await work
        return times[1:]  # the first had to connect

    async def metric(self, name: str, *labels: str) -> float:
        """The sum over all datacenters."""

        def scrape(address: str) -> str:
            with urlopen(f"http://{address}/metrics") as page:
                return str(page.read().decode())

        pages = [await asyncio.to_thread(scrape, each) for each in set(self._cluster.metrics_addresses.values())]
        series = re.findall(rf"^dasdec_{name}{{(.*)}} (\S+)$", "".join(pages), re.M)
        assert series, name
        return sum(float(value) for has, value in series if all(f'"{label}"' in has for label in labels))

    def peak_mb(self) -> float:
        """Of the datacenter that has had the most."""
        pages = "".join(Path(f"/proc/{self._cluster.pid(name)}/status").read_text() for name in self._cluster.addresses)
        return max(map(int, re.findall(r"VmHWM:\s*(\d+)", pages))) * 1024 / 1e6

    def _post(self, path: str) -> dict[str, Any]:
        with closing(HTTPConnection(self._cluster.gateways[self._poa], timeout=PATIENCE_S)) as connection:
            connection.request("POST", path, headers={"Dasdec-Service": "alice"})
            response = connection.getresponse()
            if response.status != 200:
                raise RuntimeError(f"{path} was answered with {response.status}: {response.read()!r}")
            return dict(json.load(response))


@asynccontextmanager
async def running(folder: Path, state: dict[str, str] | None, *, warm: bool = False) -> AsyncIterator[Rig]:
    """Its user has the keeper, or with no `state` the counter."""
    with tempfile.TemporaryDirectory(dir=folder) as made:
        stop_file = Path(made, "stop_s")
        workload: dict[str, Any] = {"warm": 1, "assignPath": "/assign"} if warm else {}
        if state is None:
            workload["command"] = [sys.executable, str(COUNTER / "counter.py"), "--quiet-s=.2"]
        else:
            workload |= {"command": [sys.executable, "-IS", keeper.__file__, str(stop_file)], "state": state}
        spec = yaml.safe_load((COUNTER / "gateway.yaml").read_text())["spec"]
        spec["datacenters"] = [each for each in spec["datacenters"] if each["name"] != "park"]
        spec["datacenters"][0]["cpu"] = 10**6
        spec["serviceClasses"][0]["workload"] = workload
        spec["serviceClasses"].append({"name": "plain", "cpu": [1, 1, 1], "cost": [3, 2, 1]})
        topology = Topology.from_spec(spec)
        async with LocalCluster(topology, data_dir=Path(made), workers=len(topology.level), fsync=True) as cluster:
            yield Rig(cluster, stop_file)


async def until(condition: Callable[[], Awaitable[bool]], gap_s: float = 0.25) -> None:
    async with asyncio.timeout(PATIENCE_S):
        while not await condition():  # noqa: ASYNC110 (the state is in other processes)
            await asyncio.sleep(gap_s)
