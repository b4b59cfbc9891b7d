"""Programs for the process runner to run, and a datacenter that is killed while it runs them."""

import asyncio
import json
import sys

import psutil
from tests.workloads.rig import COUNTER

LISTEN = """
import os, signal, socket, sys, time
server = socket.create_server((os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"])))
while True:
    server.accept()[0].close()
"""

# Runs two instances as a datacenter would, prints the address of each, and waits to be killed.
DATACENTER = """
import asyncio, json, pathlib, sys
from dasdec.protocol.messages import RunState
from dasdec.workloads import open_runner
from tests.workloads.rig import Reports, config_with, launch_of

async def main():
    reports = Reports()
    runner = open_runner("process", config_with({"command": sys.argv[2:]}), pathlib.Path(sys.argv[1]), reports)
    await runner.start(set())
    for run in "ab":
        runner.launch(launch_of(run))
    print(json.dumps({run: await reports.next(run, RunState.READY) for run in "ab"}), flush=True)
    await asyncio.Event().wait()

asyncio.run(main())
"""


async def crash_a_datacenter(folder, command):
    """Leaves the instances `a` and `b` behind, and returns the address and the process of each."""
    datacenter = await asyncio.create_subprocess_exec(
        sys.executable, "-c", DATACENTER, folder, *command, stdout=asyncio.subprocess.PIPE, cwd=COUNTER.parents[1]
    )
    try:
        addresses = json.loads(await datacenter.stdout.readline())
    finally:
        datacenter.kill()
        await datacenter.wait()
    return addresses, {run: psutil.Process(json.loads(record(folder, run).read_text())["pid"]) for run in "ab"}


def record(folder, run):
    return folder / "workloads" / run / "process.json"


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
