"""The previous release's Python client and command line work with our datacenters and our files."""

import json
import subprocess
import sys

from tests.live.rig import PATIENCE_S, SMALL, dasdec, up, write_topology

SPEC = SMALL | {"leafCpu": 40, "protocol": {}}

OLD_PROGRAM = """
import asyncio, sys
from dasdec.client import Client, NotFoundError

async def main():
    async with Client(sys.argv[1]) as client:
        placed = await client.place("carol", poa="poa-0", service_class="near")
        assert placed == await client.get("carol") == await client.renew("carol", poa="poa-0")
        moved = await client.move("carol", poa="poa-3", from_poa="poa-0")
        assert (moved.datacenter, moved.version > placed.version) == ("l1-1", True)
        assert (await anext(client.follow("carol"))) == moved
        assert (await client.explain("carol")).events[-1].previous_poa == "poa-0"
        assert await client.release("carol", poa="poa-3") and not await client.release("carol")
        print(len((await client.datacenters()).items))

asyncio.run(main())
"""


def test_its_client_and_command_line_work_with_our_datacenters(tmp_path, previous):
    old = {"env": previous.environment}
    file, trace = write_topology(tmp_path / "topology.yaml", SPEC), tmp_path / "trace.csv"
    trace.write_text("time,event,service,poa,class\n0,arrive,u,poa-0,near\n1,move,u,poa-3,\n2,move,u,poa-1,\n")
    with up(file) as (_, announced):
        target = ("--target", announced["target"])
        program = [sys.executable, "-c", OLD_PROGRAM, announced["target"]]
        assert subprocess.check_output(program, text=True, timeout=PATIENCE_S, **old) == "7\n"
        dasdec("place", "alice", "--poa", "poa-0", "--class", "near", *target, **old)
        assert json.loads(dasdec("move", "alice", "--poa", "poa-2", "--json", *target, **old).stdout)["poa"] == "poa-2"
        assert "l1-1" in dasdec("status", *target, **old).stdout
        assert "poa-2" in dasdec("explain", "alice", *target, **old).stdout
        dasdec("doctor", *target, **old)
        dasdec("drain", "l1-1", *target, **old)
        assert json.loads(dasdec("get", "alice", "--json", *target, **old).stdout)["datacenter"] == "poa-2"
        dasdec("drain", "l1-1", "--cancel", *target, **old)
        dasdec("release", "alice", *target, **old)
        for flags in ((), ("--replace",)):  # the second counts its versions from 1 again
            run = dasdec(
                "replay", "--topology", file, "--trace", trace, "--speed", "max", "--json", *flags, *target, **old
            )
            assert json.loads(run.stdout)["breaches"] == 0


def test_its_command_line_reads_a_city_that_ours_made(tmp_path, previous):
    dasdec("generate", "--users", 20, "--seconds", 5, "--out", tmp_path / "city")
    files = ("--topology", tmp_path / "city/topology.yaml", "--trace", tmp_path / "city/trace.csv")
    theirs = dasdec("simulate", *files, "--json", env=previous.environment)
    assert json.loads(theirs.stdout)["events"] == json.loads(dasdec("simulate", *files, "--json").stdout)["events"]
