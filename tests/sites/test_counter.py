"""A device and its counter cross between sites that cannot reach each other's workloads."""

import asyncio
import errno
import sys

from tests.gateway.conftest import haproxy  # noqa: F401
from tests.gateway.rig import call, named
from tests.sites.rig import EDGES
from tests.workloads.rig import COUNTER, PATIENCE_S

GATEWAY_PORT = 8080


def counter_class(name, levels, **workload):
    """Each level is cheaper than the one beneath, so a service goes as high as its class may.

    It never falls back on a copy, so a state that is stranded at another site hangs the test.
    """
    command = [sys.executable, "-S", str(COUNTER / "counter.py"), "--quiet-s=0.5", "--patience-s=600"]
    costs = [9000, 5000, 100][:levels]
    return {"name": name, "cpu": [10] * levels, "cost": costs, "workload": {"command": command, **workload}}


class Device:
    """It never pauses, and never retries."""

    def __init__(self, gateways, service):
        self._gateways, self._service = gateways, service
        self.count = 0

    async def add_one(self, poa, service_class):
        headers = named(self._service) | {"Dasdec-Class": service_class}
        answer = (await call(self._gateways[poa], headers, "/", "POST")).json
        self.count += 1
        assert (answer["service"], answer["count"]) == (self._service, self.count)
        return answer["datacenter"]

    async def stay(self, poa, service_class, host):
        async with asyncio.timeout(PATIENCE_S):
            while await self.add_one(poa, service_class) != host:
                pass
        assert await self.add_one(poa, service_class) == host


async def test_a_counter_keeps_its_count_as_its_device_crosses_from_one_site_to_another(three_sites, haproxy):  # noqa: F811
    sites, network = three_sites, three_sites.network
    poas = [f"{edge}-0" for edge in EDGES]
    for edge in EDGES:
        del sites.own[edge][2:]
    sites.shared = {
        "gateway": {"auth": "none"},
        "serviceClasses": [
            counter_class("near", 2, warm=1, assignPath="/assign"),
            counter_class("far", 3),
            counter_class("cold-near", 2),
        ],
    }
    sites.flags = lambda name: (
        *("--run-workloads", "process"),
        *(("--gateway-dir", sites.directory / name) if name in poas else ()),
    )
    await sites.start()
    gateways = {}
    for poa in poas:
        site, folder = sites.site_of(poa), sites.directory / poa
        network.start(site, haproxy, "-f", folder / "haproxy.cfg", log=folder / "log")
        gateways[poa] = await network.door(site, GATEWAY_PORT)

    async def gateways_are_up():
        values = [value for poa in poas for key, value in (await sites.metrics(poa)).items() if "gateway_up" in key]
        return values == [1, 1]

    await sites.until(gateways_are_up)
    for service, near, far in (("alice", "near", "far"), ("bob", "cold-near", "far")):
        device = Device(gateways, service)
        await device.stay("north-0", near, "north")
        await device.stay("south-0", near, "south")  # from one edge to the other
        await device.stay("south-0", far, "cloud")  # from beneath
        await device.stay("north-0", far, "cloud")
        port = int((await (await sites.client()).get(service)).endpoint.rpartition(":")[2])
        for ip in ("127.0.0.1", network.ip["core"]):
            with network.socket("north") as probe:
                assert probe.connect_ex((ip, port)) == errno.ECONNREFUSED
        await device.stay("north-0", near, "north")  # from above

    # It turns back at once, and leaves behind a new instance that may have taken the state.
    device = Device(gateways, "carol")
    await device.stay("north-0", "near", "north")
    for lap in range(8):
        await device.add_one(poas[(lap + 1) % 2], "near")
        await asyncio.sleep(lap * 0.02)
    assert [network.inbound_attempts(edge) for edge in EDGES] == [0, 0]
