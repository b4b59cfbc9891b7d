"""Programs that know nothing of DASDEC keep every acknowledged write, as their user is handed over again and again.

DASDEC_TEST_HANDOVERS says how many times, and `pytest -s` prints the counts.
"""

import asyncio
import io
import json
import os
import random
import sqlite3
import tarfile
import time
from collections import Counter
from contextlib import closing
from itertools import count, cycle

from tests.state.rig import ask_redis, files

HANDOVERS = int(os.environ.get("DASDEC_TEST_HANDOVERS", "12"))
HOST_FOR = {"home": "metro", "airport": "airport"}
OFTEN = {"checkpoint": "500ms"}  # so that freezes and uploads meet the moves
WRITERS = 2


class Journey:
    """A device that goes to and fro, always writing. `write(poa, number)` says whether that was acknowledged."""

    def __init__(self, town, write, arrive=None):
        self.town, self._write, self._arrive = town, write, arrive
        self.poa, self.is_over = "home", False
        self.numbers, self.acknowledged, self.counts = count(), set(), Counter()

    async def write(self, poa):
        if await self._write(poa, number := next(self.numbers)):
            self.acknowledged.add(number)
        else:
            self.counts["unacknowledged"] += 1

    async def keep_writing(self):
        while not self.is_over:
            await self.write(self.poa)
            await asyncio.sleep(0.01)

    def turn(self, tasks):
        """The new PoA hears of the device at once, even if its writers are being held at the old one."""
        self.poa = "airport" if self.poa == "home" else "home"
        self.counts["handovers"] += 1
        return tasks.create_task((self._arrive or self.write)(self.poa))

    async def restorations(self):
        return [await self.town.metric("folder_starts_total", poa, data="restored") for poa in HOST_FOR]

    async def run(self):
        rng, host, restorations = random.Random(0), "metro", await self.restorations()
        # Of six handovers, one is reversed at once, and one at any point of its move.
        stays = cycle([None, 0.04, None, 0.5, None, None])
        async with asyncio.TaskGroup() as tasks:
            for _ in range(WRITERS):
                tasks.create_task(self.keep_writing())
            while self.counts["handovers"] < HANDOVERS:
                began, arrival = time.monotonic(), self.turn(tasks)
                if longest_s := next(stays):
                    await asyncio.sleep(rng.uniform(0, longest_s))
                    self.counts["reversals"] += 1
                    self.counts["reversals within 50 ms"] += time.monotonic() - began < 0.05
                    arrival = asyncio.gather(arrival, self.turn(tasks))
                await arrival
                now = await self.town.is_ready_on(HOST_FOR[self.poa], poa=self.poa)
                self.counts["changes of host"] += now.datacenter != host
                host, before = now.datacenter, len(self.acknowledged)
                while len(self.acknowledged) < before + 5:
                    await self.write(self.poa)
            self.is_over = True
        print(dict(self.counts), f"acknowledged: {len(self.acknowledged)}")
        assert self.counts["changes of host"] >= HANDOVERS // 3
        assert await self.restorations() == restorations
        return self


async def test_wsgidav(start):
    town = await start(serviceClasses=[files(state=OFTEN)])

    async def write(poa, number):
        await town.put(poa, number, str(number).encode() * 100)
        return True

    await town.names("home")
    journey = await Journey(town, write).run()
    assert await town.names(journey.poa) == set(map(str, journey.acknowledged))
    for number in journey.acknowledged:
        assert (await town.call(journey.poa, "alice", f"/{number}")).text == str(number) * 100


async def test_datasette_on_sqlite_in_wal_mode(start, tool, tmp_path):
    queries = {"add": {"sql": "insert into notes values (:number, randomblob(2000))", "write": True}}
    (metadata := tmp_path / "metadata.json").write_text(json.dumps({"databases": {"db": {"queries": queries}}}))
    command = [tool("datasette"), "$(DASDEC_STATE_DIR)/db.sqlite", f"--metadata={metadata}"]
    town = await start(serviceClasses=[files([*command, "--host=$(DASDEC_IP)", "--port=$(DASDEC_PORT)"], OFTEN)])
    headers = {"Dasdec-Service": "alice", "Content-Type": "application/json", "Accept": "application/json"}

    async def write(poa, number):
        answer = (await town.call(poa, headers, "/db/add.json", "POST", json.dumps({"number": number}))).json
        assert answer["ok"], answer
        return True

    with closing(sqlite3.connect(empty := tmp_path / "empty.sqlite")) as database:
        database.executescript("pragma journal_mode = wal; create table notes (number integer primary key, body)")
    with tarfile.open(fileobj=(imported := io.BytesIO()), mode="w") as tar:
        tar.add(empty, "db.sqlite")
    await town.client.import_folder("alice", io.BytesIO(imported.getvalue()))
    assert (await town.call("home", "alice", "/db.json")).json["tables"]
    journey = await Journey(town, write).run()
    query = "/db.json?sql=select+json_group_array(number)+from+notes"
    ((numbers,),) = (await town.call(journey.poa, "alice", query)).json["rows"]
    assert set(json.loads(numbers)) == journey.acknowledged

    # A checkpoint of the open database is whole too.
    await town.client.export_folder("alice", exported := io.BytesIO())
    with tarfile.open(fileobj=io.BytesIO(exported.getvalue())) as tar:
        for name in ("db.sqlite", "db.sqlite-wal"):
            (tmp_path / name).write_bytes(tar.extractfile(name).read())
    with closing(sqlite3.connect(tmp_path / "db.sqlite")) as copy:
        checks = "pragma journal_mode", "pragma integrity_check", "select count(*) from notes"
        assert [copy.execute(check).fetchone()[0] for check in checks] == ["wal", "ok", len(journey.acknowledged)]


async def test_redis_with_its_log_on_disk(start, tool):
    """It is called at its endpoint, where nothing holds a request. It rewrites its log often, in a child process."""
    command = [tool("redis-server"), "--bind", "$(DASDEC_IP)", "--port", "$(DASDEC_PORT)"]
    command += ["--dir", "$(DASDEC_STATE_DIR)", "--appendonly", "yes", "--appendfsync", "always"]
    command += ["--auto-aof-rewrite-min-size", "1kb", "--auto-aof-rewrite-percentage", "10"]
    town = await start(serviceClasses=[files(command, OFTEN)])
    in_order = asyncio.Lock()

    async def arrive(poa):
        async with in_order:
            await town.client.move("alice", poa=poa)

    async def write(_, number):
        while not (endpoint := (await town.client.get("alice")).endpoint):  # noqa: ASYNC110
            await asyncio.sleep(0.005)
        return (await ask_redis(endpoint, f"SADD notes {number}"))[:1] == [":1"]

    await town.client.place("alice", poa="home", service_class="files")
    await town.is_ready_on("metro")
    journey = await Journey(town, write, arrive).run()
    members = await ask_redis((await town.client.get("alice")).endpoint, "SMEMBERS notes")
    assert {int(word) for word in members if word.isdigit()} >= journey.acknowledged
