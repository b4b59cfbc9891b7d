"""What users do in the tutorial's tree, for both a local cluster and Kubernetes, and the devices that watch them."""

import asyncio
import re
from contextlib import aclosing, asynccontextmanager

from tests.workloads.rig import until

from dasdec.client import State

PATIENCE_S = 120


class Devices:
    """The output of k8s/counter/follow.py."""

    def __init__(self):
        self.lines = []

    async def reach(self, placement):
        """Returns once the user's device has called that placement's instance."""

        def has_called():
            calls = [line for line in self.lines if re.match(rf"{re.escape(placement.service)}: count \d+", line)]
            return calls and calls[-1].endswith(f"from {placement.datacenter} ({placement.endpoint})")

        await until(has_called)

    async def verdict(self, service):
        """Checks a released user's summary, and returns how many instances served it."""
        pattern = re.compile(rf"{re.escape(service)}: (\d+) calls, (\d+) failed, (\d+) miscounted, (\d+) instances")
        summary = await until(lambda: next(filter(None, map(pattern.match, self.lines)), None))
        print(summary[0])
        calls, failed, miscounted, instances = map(int, summary.groups())
        assert (failed, miscounted) == (0, 0), self.lines
        assert calls >= instances
        return instances


@asynccontextmanager
async def devices_of(*command):
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    devices = Devices()

    async def read():
        async for line in process.stdout:
            devices.lines.append(line.decode().rstrip())

    reading = asyncio.create_task(read())
    try:
        yield devices
    finally:
        if process.returncode is None:
            process.terminate()
        await asyncio.gather(reading, process.wait())


async def comes_to(client, service, state=State.READY, at=None):
    placement = None
    try:
        async with asyncio.timeout(PATIENCE_S), aclosing(client.follow(service)) as placements:
            async for placement in placements:
                if placement.state is state and at in (None, placement.datacenter):
                    return placement
    except TimeoutError:
        raise AssertionError(f"{service} never came to be {state} at {at}: {placement}") from None


async def twenty_handovers(client, devices):
    """Each moves Alice's service, and the first needs the place that Bob's has."""
    await client.place("alice", poa="airport", service_class="counter")
    await client.place("bob", poa="home", service_class="counter")
    await devices.reach(await comes_to(client, "alice", at="airport"))
    await devices.reach(await comes_to(client, "bob", at="metro"))

    for poa, host in [("park", "metro"), ("airport", "airport")] * 10:
        assert (await client.move("alice", poa=poa)).datacenter == host
        await devices.reach(await comes_to(client, "alice", at=host))
    await devices.reach(await comes_to(client, "bob", at="home"))

    await client.release("alice")
    await client.release("bob")
    assert await devices.verdict("alice") == 21
    assert await devices.verdict("bob") == 2


async def dither(client, devices, pauses_s):
    """Alice turns back after each pause, and so abandons instances at every stage of their start."""
    await client.place("alice", poa="airport", service_class="counter")
    await devices.reach(await comes_to(client, "alice", at="airport"))
    for pause_s in pauses_s:
        for poa in ("park", "airport"):
            await client.move("alice", poa=poa)
            await asyncio.sleep(pause_s)
    await client.move("alice", poa="park")
    await devices.reach(await comes_to(client, "alice", at="metro"))
    await client.release("alice")
    assert await devices.verdict("alice") >= 2
