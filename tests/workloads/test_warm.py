"""The pool, with real processes. tests/cluster has it with real pods."""

import asyncio
import json
from functools import partial

import psutil
import pytest
from tests.workloads.rig import Reports, config_with, launch_of, processes_under, python, until

from dasdec.local import LocalCluster
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.node.lazy_shelf import LazyShelf
from dasdec.protocol.messages import RunState
from dasdec.workloads import open_runner
from dasdec.workloads.pool import Pool

# Notes each start for a user in the file of its argument. Beside that file, `refuse` and `stall` steer its answers.
APP = """
import json, os, pathlib, socketserver, sys, time
from http.server import BaseHTTPRequestHandler
journal = pathlib.Path(sys.argv[1])

def note(how, service, predecessor):
    with journal.open("a") as file:
        file.write(json.dumps([os.getpid(), how, service, predecessor]) + "\\n")

class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        note(self.path, **json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        while journal.with_name("stall").exists():
            time.sleep(0.02)
        self.send_response(500 if journal.with_name("refuse").exists() else 204)
        self.end_headers()

if "DASDEC_SERVICE" in os.environ:
    note("cold", os.environ["DASDEC_SERVICE"], os.environ["DASDEC_PREDECESSOR"])
socketserver.TCPServer.allow_reuse_address = True
socketserver.TCPServer((os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"])), Handler).serve_forever()
"""


def workload(folder):
    return {"command": python(APP, str(folder / "journal")), "warm": 1, "assignPath": "/assign"}


def journal(folder):
    file = folder / "journal"
    return [tuple(json.loads(line)) for line in file.read_text().splitlines()] if file.exists() else []


def pids(folder):
    return {process.pid for process in processes_under(folder)}


@pytest.fixture
def reports():
    return Reports()


@pytest.fixture
async def pool(tmp_path, reports):
    config = config_with(workload(tmp_path))
    pool = Pool(config, tmp_path, LazyShelf(None), partial(open_runner, "process", config, tmp_path), reports)
    await pool.start(set())
    pool.set_open(True)
    await until(lambda: pool.ready_spares("app"))
    yield pool
    await pool.stop()


async def test_a_spare_goes_to_one_user_an_empty_pool_starts_cold_and_it_refills(pool, reports, tmp_path):
    (spare,) = pids(tmp_path)
    pool.launch(launch_of("1", 'Zoë "$(id)"', predecessor="127.0.0.1:1"))
    pool.launch(launch_of("1", 'Zoë "$(id)"', predecessor="127.0.0.1:1"))
    pool.launch(launch_of("2", "bob"))
    for run in "12":
        await reports.next(run, RunState.READY)
    assert (spare, "/assign", 'Zoë "$(id)"', "127.0.0.1:1") in journal(tmp_path)
    assert pool.starts == {("app", "warm"): 1, ("app", "cold"): 1}

    pool.halt("1")
    await until(lambda: pool.ready_spares("app") and spare not in pids(tmp_path))
    pool.launch(launch_of("3", "carol"))
    await reports.next("3", RunState.READY)
    assert [entry[1:3] for entry in journal(tmp_path) if entry[0] != spare] == [("cold", "bob"), ("/assign", "carol")]
    assert len({entry[0] for entry in journal(tmp_path)}) == 3


async def test_a_spare_that_was_halted_while_being_told_is_not_given_out_again(pool, reports, tmp_path):
    (spare,) = pids(tmp_path)
    (tmp_path / "stall").touch()
    pool.launch(launch_of("1"))
    await until(lambda: journal(tmp_path))
    pool.halt("1")
    await until(lambda: spare not in pids(tmp_path) and pool.ready_spares("app"))
    assert reports.of["1"] == []


@pytest.mark.parametrize("fault", ["refuse", "stall"], ids=["refuses", "dies"])
async def test_a_spare_that_fails_its_user_is_replaced_by_a_cold_start(pool, reports, tmp_path, fault):
    (spare,) = pids(tmp_path)
    (tmp_path / fault).touch()
    pool.launch(launch_of("1"))
    await until(lambda: journal(tmp_path))
    if fault == "stall":
        psutil.Process(spare).kill()
    await reports.next("1", RunState.READY)
    assert [entry[1] for entry in journal(tmp_path)] == ["/assign", "cold"]
    assert RunState.FAILED not in [state for state, _ in reports.of["1"]]
    await until(lambda: spare not in pids(tmp_path))


async def test_an_instance_that_crashes_is_told_its_user_again_before_it_is_ready(pool, reports, tmp_path):
    pool.launch(launch_of("1"))
    await reports.next("1", RunState.READY)
    (tmp_path / "refuse").touch()
    psutil.Process(journal(tmp_path)[0][0]).kill()
    await until(lambda: (RunState.FAILED, "the instance answered POST /assign with 500") in reports.of["1"])
    assert [state for state, _ in reports.of["1"]].count(RunState.READY) == 1
    (tmp_path / "refuse").unlink()
    await reports.next("1", RunState.READY)
    assert {entry[1:3] for entry in journal(tmp_path)} == {("/assign", "alice")}


async def test_only_possible_hosts_keep_spares_and_a_restart_keeps_only_those_with_users(tmp_path):
    datacenters = [
        {"name": "cloud"},  # too high
        {"name": "metro", "parent": "cloud"},
        {"name": "park", "parent": "metro", "cpu": 0},
    ]
    classes = [{"name": "app", "cpu": [1, 1], "cost": [2, 1], "workload": workload(tmp_path)}]
    topology = Topology.from_spec({"datacenters": datacenters, "serviceClasses": classes})

    async def ready(service):
        async with asyncio.timeout(60):
            while (placement := await client.get(service)).state != "ready":  # noqa: ASYNC110
                await asyncio.sleep(0.02)
        return placement

    async with LocalCluster(topology, data_dir=tmp_path, isolate=["metro"]) as cluster, cluster.client() as client:
        (spare,) = await until(lambda: pids(tmp_path))
        assert pids(tmp_path / "datacenters/metro") == {spare}
        while not journal(tmp_path) or journal(tmp_path)[-1][1] == "cold":  # until its host has seen it ready
            await client.release("alice")
            await client.place("alice", poa="park", service_class="app")
            before = await ready("alice")
        told = journal(tmp_path)
        await until(lambda: len(pids(tmp_path)) == 2)
        (second,) = pids(tmp_path) - {spare}

        await cluster.restart("metro")
        await until(lambda: len(pids(tmp_path)) == 2 and second not in pids(tmp_path))
        await cluster.settled()
        assert ((await ready("alice")).endpoint, journal(tmp_path)) == (before.endpoint, told)

        await client.drain("metro")
        await until(lambda: pids(tmp_path) == {spare})
        await client.release("alice")
        await until(lambda: not pids(tmp_path) and not list(tmp_path.glob("datacenters/*/assignments/*")))
        await client.drain("metro", cancel=True)
        await until(lambda: pids(tmp_path))


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"warm": 1}, "warm needs assignPath"),
        *(({"assignPath": path}, "not a path such as /assign") for path in ("assign", "/", "/a b", "/../a", "/a\n")),
    ],
)
def test_a_pool_that_could_not_work_is_refused(fields, complaint):
    with pytest.raises(InputError, match=complaint):
        config_with({"command": ["app"]} | fields)
