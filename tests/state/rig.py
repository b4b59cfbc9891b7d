"""The first tutorial's city, where each user has a stock file server."""

import asyncio
import re
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import yaml
from tests.conftest import ROOT
from tests.gateway.rig import City, eventually, named

from dasdec.client import UnavailableError

CITY = ROOT / "k8s/files/city.yaml"


def tutorial():
    return yaml.safe_load(CITY.read_text())["spec"]


def files(command=None, state=None, **changes):
    """The tutorial's class."""
    (service_class,) = tutorial()["serviceClasses"]
    workload = service_class["workload"]
    workload["command"] = command or workload["command"]
    workload["state"] |= state or {}
    return service_class | changes


async def ask_redis(endpoint, command):
    """The words of the answer, or none if the instance is stopping or has stopped."""
    with suppress(ConnectionError):
        reader, writer = await asyncio.open_connection(*endpoint.split(":"))
        with closing(writer):
            writer.write(f"{command}\r\nQUIT\r\n".encode())
            return (await reader.read()).decode().split()
    return []


@dataclass
class Town(City):
    data_dir: Path

    async def put(self, poa, name, body=b"x", who="alice", service_class="files"):
        answer = await self.call(poa, named(who) | {"Dasdec-Class": service_class}, f"/{name}", "PUT", body)
        assert answer.status in (201, 204), answer.text

    async def names(self, poa, who="alice"):
        answer = await self.call(poa, named(who) | {"Dasdec-Class": "files", "Depth": "1"}, "/", "PROPFIND")
        assert answer.status == 207, answer.text
        return set(re.findall(r"href>/([^<]+)<", answer.text))

    async def comes_to(self, who="alice", reason="", **facts):
        """The placement, once it has those facts, and that text in its reason."""

        async def attempt():
            now = await self.client.get(who)
            seen[:] = [now]
            return reason in now.reason and all(getattr(now, name) == fact for name, fact in facts.items()) and now

        seen = []
        try:
            return await eventually(attempt)
        except TimeoutError:
            raise AssertionError(f"it stays as {seen}") from None

    async def is_ready_on(self, host, **facts):
        return await self.comes_to(state="ready", datacenter=host, **facts)

    async def checkpointed(self):
        """Returns once the archive has all that was written before the call."""
        clock = asyncio.get_running_loop().time
        began = clock()

        async def attempt():
            asked = clock()
            with suppress(UnavailableError):
                age_s = (await self.client.checkpoint("alice")).age_s
                return age_s is not None and asked - age_s > began

        await eventually(attempt)

    def disk(self, datacenter):
        return self.data_dir / "datacenters" / datacenter
