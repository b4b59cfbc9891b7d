"""Saving an edit of the topology disturbs no device that is moving at the time."""

import asyncio
import json
from itertools import accumulate

from tests.gateway.rig import call, named
from tests.gateway.test_counter import tutorial
from tests.live.rig import PATIENCE_S, up, write_topology

from dasdec.client import Client

DEVICES = 8
# Neither PoA is in reach of the other's hosts, so each handover moves the counter.
HOST_OF = {"home": "metro", "airport": "airport"}


def versions():
    """The first spec, and then what each of six edits makes of it."""
    first = tutorial()
    first["datacenters"] = [entry | {"cpu": 10 * entry["cpu"] * DEVICES} for entry in first["datacenters"]]
    (counter,) = first["serviceClasses"]
    counter["workload"]["warm"] = 0
    counter["workload"]["command"].append("--patience-s=600")  # so that a slow instance is never taken for a dead one
    edits = [
        {"migrationCost": 700},
        {"serviceClasses": [counter, {"name": "batch", "cpu": [1, 1, 1], "cost": [3, 2, 1]}]},
        {"datacenters": [entry for entry in first["datacenters"] if entry["name"] != "park"]},
        {"protocol": {"tradeHorizon": "8s"}},
        {"serviceClasses": [counter | {"cost": [30, 10]}]},
        {"migrationCost": 500},
    ]
    return list(accumulate(edits, dict.__or__, initial=first))


class Device:
    """It never retries, and checks each answer."""

    def __init__(self, service, gateways):
        self.service, self._gateways = service, gateways
        self.count = 0

    async def go_to(self, poa):
        """Counts there until its counter has followed."""
        host = None
        while host != HOST_OF[poa]:
            answer = (await call(self._gateways[poa], named(self.service), "/", "POST")).json
            self.count += 1
            assert (answer["service"], answer["count"]) == (self.service, self.count)
            host = answer["datacenter"]
            await asyncio.sleep(0.1)


async def first_to_take_a_change(client, digest):
    """Asks without a pause, so that devices can move at the very moment."""
    while (await client.datacenter()).config_digest == digest:
        pass


async def test_48_handovers_during_six_edits_keep_every_count(haproxy, tmp_path):
    first, *edited = versions()
    file = write_topology(tmp_path / "city.yaml", first)
    with up(file, "--workers", 1) as (process, cluster):
        gateways = {row["name"]: row.get("gateway") for row in cluster["datacenters"]}
        devices = [Device(f"device-{number}", gateways) for number in range(DEVICES)]
        poas = list(HOST_OF)

        async def move(number, step):
            await asyncio.sleep(number * 0.005)
            await devices[number].go_to(poas[(number + step) % 2])

        async with Client(cluster["target"]) as client, asyncio.timeout(PATIENCE_S):
            await asyncio.gather(*(move(number, 0) for number in range(DEVICES)))
            for step, spec in enumerate(edited, 1):
                digest = (await client.datacenter()).config_digest
                write_topology(file, spec)
                await first_to_take_a_change(client, digest)
                await asyncio.gather(*(move(number, step) for number in range(DEVICES)))
                announced = json.loads(await asyncio.to_thread(process.stdout.readline))
                assert len(announced["datacenters"]) == len(spec["datacenters"])
            for device in devices:
                moves = [event for event in (await client.explain(device.service)).events if event.previous_poa]
                assert len(moves) == len(edited)


async def test_edits_that_restart_datacenters_lose_no_count_and_no_worker(haproxy, tmp_path):
    spec = versions()[0]
    spec["datacenters"] = [entry for entry in spec["datacenters"] if entry["name"] != "park"]
    file = write_topology(tmp_path / "city.yaml", spec)
    with up(file, "--workers", 4) as (process, cluster):
        gateways = {row["name"]: row.get("gateway") for row in cluster["datacenters"]}
        devices = {poa: Device(f"at-{poa}", gateways) for poa in HOST_OF}
        for edit in ({"protocol": {"lease": "7m"}}, {"cpuUnit": "3m"}, None):
            async with asyncio.timeout(PATIENCE_S):
                for poa, device in devices.items():
                    await device.go_to(poa)
                if edit:
                    write_topology(file, spec := spec | edit)
                    assert json.loads(await asyncio.to_thread(process.stdout.readline)) == cluster
