"""The sample counter behind gateways, called by a device that never retries."""

import asyncio
import re
import shlex
import subprocess
import sys
from itertools import cycle, islice

import yaml
from tests.gateway.rig import call, named
from tests.workloads.rig import COUNTER, PATIENCE_S, processes_under

HANDOVERS = 200


def tutorial():
    spec = yaml.safe_load((COUNTER / "gateway.yaml").read_text())["spec"]
    spec["serviceClasses"][0]["workload"]["command"] = [
        sys.executable,
        "-S",
        str(COUNTER / "counter.py"),
        "--quiet-s=1",
    ]
    return spec


async def test_a_steady_client_fails_no_request_and_loses_no_count_in_200_handovers(start):
    city = await start(**tutorial())
    count = 0

    async def add_one(poa):
        nonlocal count
        count += 1
        answer = (await city.call(poa, "alice", "/", "POST")).json
        assert (answer["service"], answer["count"]) == ("alice", count)
        await asyncio.sleep(0.005)
        return answer["datacenter"]

    # It leaves each PoA of the first lap only once its service has come, and each of the second at once.
    laps = [("airport", "airport"), ("park", "metro"), ("home", "metro")], [("airport", None), ("park", None)]
    await add_one("home")
    for poa, host in islice(cycle(laps[0] + laps[1]), HANDOVERS):
        async with asyncio.timeout(PATIENCE_S):
            while host not in (await add_one(poa), None):
                pass
    gateways = city.cluster.gateways
    assert sum([await city.metric("gateway_gap_seconds_count", poa) for poa in gateways]) == 1 + HANDOVERS
    assert sum([await city.metric("gateway_errors_total", poa) for poa in gateways]) == 0
    assert await city.metric("instance_starts_total", "airport", start="warm") > 0


async def test_the_counter_takes_no_orders_from_a_device_and_no_second_user(start):
    city = await start(**tutorial())
    assert (await city.call("home", "alice", "/handoff", "POST", "{}")).status == 404
    endpoint = (await city.client.get("alice")).endpoint
    assert (await call(endpoint, {}, "/assign", "POST", '{"service": "bob", "predecessor": ""}')).status == 421
    assert (await call(endpoint, named("bob"), "/", "POST")).status == 421
    assert (await city.call("home", "alice")).json["count"] == 0


async def test_a_warm_counter_is_assigned_by_its_datacenter_alone(start):
    city = await start(**tutorial())
    await city.metric_reaches(1, "warm_instances", "airport")
    spares = [process.environ() for process in processes_under(city.journal.parent)]
    (port,) = (spare["DASDEC_PORT"] for spare in spares if spare["DASDEC_DATACENTER"] == "airport")
    assignment = "/assign", "POST", '{"service": "mallory", "predecessor": ""}'
    assert (await call(f"127.0.0.1:{port}", {"Dasdec-Key": "0" * 32}, *assignment)).status == 421
    assert (await city.call("airport", "alice")).json["service"] == "alice"
    assert (await city.client.get("alice")).endpoint == f"127.0.0.1:{port}"


async def test_the_tutorials_curl_commands_count_as_it_shows(start, tool):
    city = await start(**tutorial())
    first_port = 7700 + len(city.cluster.addresses)
    ports = {f"127.0.0.1:{first_port + index}": each for index, each in enumerate(city.cluster.gateways.values())}
    steps = re.findall(
        r"^\$ curl (.*)\n(.*)", (COUNTER.parents[1] / "docs/tutorials/kind.md").read_text(), re.MULTILINE
    )
    assert len(steps) > 5
    for arguments, shown in steps:
        *flags, address = shlex.split(arguments)
        command = [tool("curl"), "--silent", "--noproxy", "*", *flags, ports[address]]
        printed = await asyncio.to_thread(subprocess.check_output, command, text=True)
        # Which instance answers in the middle of a move is a matter of milliseconds.
        assert re.sub(r'"datacenter": "\w+"', "", printed.strip()) == re.sub(r'"datacenter": "\w+"', "", shown)
