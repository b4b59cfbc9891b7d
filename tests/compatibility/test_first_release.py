"""The first release's stores, client, command line and datacenters work with ours, as in a rolling upgrade."""

import asyncio
import json
import os
import random
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest
from tests.live.rig import DASDEC, PATIENCE_S, SMALL, dasdec, up, write_topology

from dasdec.check.promises import User
from dasdec.client import Client, NotFoundError, UnavailableError
from dasdec.client.activity import activity_of, settle
from dasdec.local.ports import reserve
from dasdec.model.activity import UNREACHABLE
from dasdec.model.topology import Topology
from dasdec.replay.inspection import inspect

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
        assert await client.release("carol", poa="poa-3") and not await client.release("carol")
        print(len((await client.datacenters()).items))

asyncio.run(main())
"""


class MixedTree:
    """A process for each datacenter, of either release."""

    def __init__(self, folder, topology_file, release, stack):
        self.file, self.topology = topology_file, Topology.load(topology_file)
        self.addresses = dict(zip(self.topology.level, reserve(len(self.topology.level), 0, stack), strict=True))
        self._folder, self._old = folder, os.environ | {"PYTHONPATH": str(release)}
        self._processes = {}
        stack.callback(lambda: [self.stop(name) for name in list(self._processes)])

    def start(self, name, *, old):
        self.stop(name)
        neighbours = filter(None, (self.topology.parent[name], *self.topology.children[name]))
        flags = ["--name", name, "--listen", self.addresses[name], "--data-dir", self._folder / name, "--no-fsync"]
        flags += [f"--peer={other}={self.addresses[other]}" for other in neighbours]
        with open(self._folder / "log", "a") as log:
            command = [*DASDEC, "node", "--topology", self.file, *flags]
            self._processes[name] = subprocess.Popen(command, env=self._old if old else None, stdout=log, stderr=log)

    def stop(self, name):
        if process := self._processes.pop(name, None):
            process.kill()
            process.wait()

    def client(self, name=None):
        return Client(self.addresses[name or self.topology.root], timeout_s=PATIENCE_S)

    async def settled(self):
        async def wave():
            with suppress(UnavailableError):
                async with self.client() as root:
                    return activity_of(await root.datacenters())
            return UNREACHABLE

        async with asyncio.timeout(PATIENCE_S):
            await settle(wave)

    async def check(self, **users):
        await self.settled()
        async with self.client() as root:
            assert await inspect(root, self.topology, {name: User(*user) for name, user in users.items()}) == []
        log = (self._folder / "log").read_text()
        assert [line for line in log.splitlines() if "message refused" in line or "protocol failed" in line] == []


async def replay_cleanly(tree, tmp_path):
    chance, lines, at = random.Random(1), ["time,event,service,poa,class"], {}
    for second in range(20):
        for service in chance.sample([f"u{number}" for number in range(30)], 12):
            poa = f"poa-{chance.randrange(4)}"
            if service not in at:
                at[service] = poa
                lines.append(f"{second},arrive,{service},{poa},{chance.choice(['near', 'far', 'far'])}")
            elif chance.random() < 0.15:
                del at[service]
                lines.append(f"{second},leave,{service},,")
            else:
                lines.append(f"{second},move,{service},{poa},")
    (tmp_path / "trace.csv").write_text("\n".join(lines))
    await tree.settled()
    flags = ["--topology", tree.file, "--trace", tmp_path / "trace.csv", "--speed", "max", "--release", "--json"]
    run = await asyncio.to_thread(dasdec, "replay", *flags, "--target", tree.addresses["cloud"])
    figures = json.loads(run.stdout)
    assert (figures["breaches"], figures["events"], figures["migrations"] > 20) == (0, 240, True)
    await tree.check()


@pytest.fixture
def plant(tmp_path, release):
    with ExitStack() as stack:
        yield lambda topology_file: MixedTree(tmp_path, topology_file, release, stack)


def test_its_client_and_command_line_work_with_our_datacenters(tmp_path, release):
    old = {"env": os.environ | {"PYTHONPATH": str(release)}}
    file, trace = write_topology(tmp_path / "topology.yaml", SPEC), tmp_path / "trace.csv"
    trace.write_text("time,event,service,poa,class\n0,arrive,u,poa-0,near\n1,move,u,poa-3,\n2,move,u,poa-1,\n")
    with up(file) as (_, announced):
        target = ("--target", announced["target"])
        program = [sys.executable, "-c", OLD_PROGRAM, announced["target"]]
        assert subprocess.check_output(program, text=True, timeout=PATIENCE_S, **old) == "7\n"
        dasdec("place", "alice", "--poa", "poa-0", "--class", "near", *target, **old)
        assert json.loads(dasdec("move", "alice", "--poa", "poa-2", "--json", *target, **old).stdout)["poa"] == "poa-2"
        assert "l1-1" in dasdec("status", *target, **old).stdout
        dasdec("release", "alice", *target, **old)
        for flags in ((), ("--replace",)):  # the second counts its versions from 1 again
            run = dasdec(
                "replay", "--topology", file, "--trace", trace, "--speed", "max", "--json", *flags, *target, **old
            )
            assert json.loads(run.stdout)["breaches"] == 0


def test_its_command_line_reads_a_city_that_ours_made(tmp_path, release):
    dasdec("generate", "--users", 20, "--seconds", 5, "--out", tmp_path / "city")
    files = ("--topology", tmp_path / "city/topology.yaml", "--trace", tmp_path / "city/trace.csv")
    theirs = dasdec("simulate", *files, "--json", env=os.environ | {"PYTHONPATH": str(release)})
    assert json.loads(theirs.stdout)["events"] == json.loads(dasdec("simulate", *files, "--json").stdout)["events"]


@pytest.mark.parametrize("old", ["cloud l1-0 poa-0 poa-2", "l1-0 poa-1 poa-3"], ids=["old root", "new root"])
async def test_a_trace_replays_through_a_mixed_tree_with_a_clean_audit(tmp_path, plant, old):
    tree = plant(write_topology(tmp_path / "topology.yaml", SPEC))
    for name in tree.topology.level:
        tree.start(name, old=name in old.split())
    await replay_cleanly(tree, tmp_path)


async def test_a_rolling_upgrade_opens_every_store_and_serves_throughout(tmp_path, plant):
    tree = plant(write_topology(tmp_path / "topology.yaml", SPEC | {"protocol": SMALL["protocol"]}))
    for name in tree.topology.level:
        tree.start(name, old=True)
    await tree.settled()
    poas, classes = tree.topology.poas, list(tree.topology.classes)
    still = {f"still-{poa}": (poa, classes[index % 3]) for index, poa in enumerate(poas)}
    async with tree.client() as root:
        before = [await root.place(name, poa=poa, service_class=kind) for name, (poa, kind) in still.items()]
        await root.place("car", poa="poa-0", service_class="near", pinned=True)
    car = "poa-0"
    for step, name in enumerate(["poa-0", "cloud", "l1-1", "poa-2", "poa-1", "poa-3", "l1-0"]):
        tree.start(name, old=False)
        await tree.settled()
        there, back = poas[(poas.index(car) + 2) % 4], poas[step % 4]
        async with tree.client(there) as door, tree.client() as root:
            assert (await door.move("car", poa=there, from_poa=car)).pinned
            car = (await root.move("car", poa=back)).poa
            assert [await root.get(placement.service) for placement in before] == before
            with pytest.raises(NotFoundError):
                await root.get("nobody")
        await tree.check(**still, car=(back, "near"))


async def test_a_user_who_leaves_a_released_poa_that_is_down_is_claimed_when_it_returns(tmp_path, plant):
    spec = SPEC | {"fatTree": {"levels": 2, "fanout": 2}, "protocol": {"handoverTimeout": "200ms"}}
    tree = plant(write_topology(tmp_path / "topology.yaml", spec))
    for name in tree.topology.level:
        tree.start(name, old=name == "poa-0")
    await tree.settled()
    async with tree.client("poa-0") as old, tree.client("poa-1") as new:
        await old.place("car", poa="poa-0", service_class="edge")
        tree.stop("poa-0")
        assert (await new.move("car", poa="poa-1", from_poa="poa-0", service_class="edge")).datacenter == "poa-1"
    tree.start("poa-1", old=False)
    tree.start("poa-0", old=True)
    await tree.check(car=("poa-1", "edge"))


@pytest.mark.parametrize("old", ["cloud", "poa-1"])
async def test_a_waiter_is_served_by_room_that_appears_at_a_released_datacenter_or_beyond_it(tmp_path, plant, old):
    tree = plant(write_topology(tmp_path / "topology.yaml", SMALL | {"fatTree": {"levels": 2, "fanout": 2}}))
    for name in tree.topology.level:
        tree.start(name, old=name == old)
    await tree.settled()
    others = {"a": ("poa-0", "edge"), "b": ("poa-1", "edge"), "c": ("poa-1", "near"), "d": ("poa-1", "near")}
    async with tree.client() as root:
        for name, (poa, kind) in others.items():
            await root.place(name, poa=poa, service_class=kind)
        call = asyncio.create_task(root.place("patient", poa="poa-0", service_class="near", wait_for_room_s=PATIENCE_S))
        assert not (await asyncio.wait([call], timeout=1))[0]
        await root.release("b")
        async with asyncio.timeout(PATIENCE_S / 2):  # sooner than its last try
            assert (await call).datacenter == "cloud"
    del others["b"]
    await tree.check(**others, patient=("poa-0", "near"))
