"""Instances that have a folder, as real processes."""

import asyncio
import json
import sys
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
from tests.workloads.process_rig import has_ended
from tests.workloads.rig import COUNTER, config_with, processes_under, python, until
from tests.workloads.stateful_rig import Host

from dasdec.protocol.messages import RunState
from dasdec.workloads import freezer, open_runner
from dasdec.workloads.processes import end_instances

# It notes each start for a user in its folder, which its argument names. Two threads and a detached child write there
# all the time. After SIGTERM the child outlives its parent, until `hold` has gone from the folder.
APP = """
import json, mmap, os, pathlib, signal, socketserver, sys, threading, time
from http.server import BaseHTTPRequestHandler
folder = pathlib.Path(sys.argv[1])
assert folder == pathlib.Path(os.environ["DASDEC_STATE_DIR"])

def note(name, text):
    with (folder / name).open("a") as file:
        file.write(text)

def tick(name, goes_on=lambda: True):
    while goes_on():
        note(name, ".")
        time.sleep(0.005)

def serve(how, service):
    global shared
    if not (child := os.fork()):
        os.setsid()
        told = []
        signal.signal(signal.SIGTERM, lambda *_: told.append(1))
        tick("child", lambda: not told or (folder / "hold").exists())
        note("child", "end")
        os._exit(0)
    for name in ("first", "second"):
        threading.Thread(target=tick, args=[name], daemon=True).start()
    note("mapped", "x")
    shared = mmap.mmap(os.open(folder / "mapped", os.O_RDWR), 1)
    while not all((folder / name).exists() for name in ("child", "first", "second")):
        time.sleep(0.005)
    note("starts", json.dumps([how, service, os.environ["DASDEC_KEY"], os.getpid()]) + "\\n")

class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        service = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["service"]
        if not (refuses := (folder / "refuse").exists()):
            serve("warm", service)
        self.send_response(500 if refuses else 204)
        self.end_headers()

if "DASDEC_SERVICE" in os.environ:
    serve("cold", os.environ["DASDEC_SERVICE"])
else:
    note("blank", "")
socketserver.TCPServer.allow_reuse_address = True
socketserver.TCPServer((os.environ["DASDEC_IP"], int(os.environ["DASDEC_PORT"])), Handler).serve_forever()
"""
WORKLOAD = {"command": python(APP, "$(DASDEC_STATE_DIR)"), "state": {}, "warm": 1, "assignPath": "/assign"}

# It freezes an instance, says so, and waits to be killed.
DATACENTER = """
import asyncio, pathlib, sys
from tests.workloads.test_stateful import host_at

async def main():
    host = host_at(pathlib.Path(sys.argv[1]))
    await host.pool.start(set())
    host.launch("a")
    await host.open("a", 1)
    async with host.runs.frozen("a"):
        print(flush=True)
        await asyncio.Event().wait()

asyncio.run(main())
"""


def host_at(folder, workload=WORKLOAD):
    config = config_with(workload)
    return Host(config, folder, partial(open_runner, "process", config, folder))


def starts(folder):
    return [tuple(json.loads(line)) for line in (folder / "starts").read_text().splitlines()]


def sizes(folder):
    return [(folder / name).stat().st_size for name in ("first", "second", "child")]


async def all_write(folder):
    before = sizes(folder)
    await until(lambda: all(now > then for now, then in zip(sizes(folder), before, strict=True)))


@pytest.fixture
async def begin(tmp_path):
    """Starts a life of the host, and ends the last one as a crash would."""
    hosts = []

    async def begin(keep=(), workload=WORKLOAD):
        if hosts:
            await hosts.pop().stop(to_restart=True)
        hosts.append(host_at(tmp_path, workload))
        await hosts[0].pool.start(set(keep))
        return hosts[0]

    yield begin
    for hold in tmp_path.glob("folders/[0-9]/hold"):
        hold.unlink()
    await hosts[0].stop()


async def test_a_program_runs_only_while_it_is_open_and_keeps_its_key_on_another_lineage(begin, tmp_path):
    host = await begin()
    host.launch("a")
    await until(lambda: host.prepared == ["a"])
    assert (processes_under(tmp_path), host.reports.of["a"]) == ([], [])
    for lineage in (1, 1, 2):
        await host.open("a", lineage)
        await host.close("a", lineage)
        assert not processes_under(tmp_path)
    seen = [start[:3] for lineage in (1, 2) for start in starts(host.shelf.path_of(lineage))]
    assert seen == [("cold", "alice", host.pool.key_of("a"))] * 3


async def test_a_run_that_is_halted_before_it_is_opened_leaves_nothing(begin, tmp_path):
    host, before = await begin(), psutil.Process().children()
    host.launch("a")
    await until(lambda: host.prepared)
    host.halt("a")
    await until(lambda: not host.pool.runner.is_winding_down)
    assert (psutil.Process().children(), list((tmp_path / "workloads").iterdir())) == (before, [])


async def test_a_program_that_is_missing_fails_before_any_instance_is_stopped_for_it(begin, tmp_path):
    program = tmp_path / "program"
    host = await begin(workload={"command": [str(program)], "state": {}})
    host.launch("a")
    assert "there is no such program" in await host.reports.next("a", RunState.FAILED)
    assert not host.prepared
    program.touch(0o700)
    await until(lambda: host.prepared)


async def test_files_that_are_gone_do_not_pass_for_an_empty_folder(begin, tmp_path):
    host = await begin()
    host.shelf.path_of(1).rmdir()
    host.launch("a")
    host.runs.open("a", 1)
    assert (
        await host.reports.next("a", RunState.FAILED) == "its folder cannot be used: its files are gone from the disk"
    )
    await host.close("a", 1)
    assert (host.shelf.has(1), processes_under(tmp_path)) == (False, [])


@pytest.mark.parametrize("fate", ["open", "halted", "left by an earlier life", "unknown to a later life"])
async def test_a_folder_is_not_at_rest_while_a_descendant_writes(begin, fate):
    host = await begin()
    host.launch("a")
    await host.open("a", 1)
    folder = host.shelf.path_of(1)
    parent = psutil.Process(starts(folder)[0][3])
    (folder / "hold").touch()
    if fate == "halted":
        host.halt("a")
    elif fate != "open":
        host = await begin(keep="a" if fate == "left by an earlier life" else "")
    host.runs.close("a", 1)
    await until(lambda: has_ended(parent))
    size = sizes(folder)[2]
    await until(lambda: sizes(folder)[2] > size + 40)
    assert not host.stopped
    (folder / "hold").unlink()
    await until(lambda: host.stopped == ["a"])
    assert (folder / "child").read_text().endswith("end")


async def test_an_open_that_overtakes_a_close_waits_for_the_old_program_and_drops_its_answer(begin):
    host = await begin()
    host.launch("a")
    await host.open("a", 1)
    folder = host.shelf.path_of(1)
    (folder / "hold").touch()
    host.runs.close("a", 1)
    host.runs.open("a", 1)
    size = sizes(folder)[2]
    await until(lambda: sizes(folder)[2] > size + 60)
    assert len(starts(folder)) == 1
    (folder / "hold").unlink()
    await host.reports.next("a", RunState.READY)
    assert (len(starts(folder)), host.stopped) == (2, [])


@pytest.mark.parametrize("how", ["cold", "warm"])
async def test_a_restart_adopts_what_is_opened_and_stops_the_rest(begin, how):
    host, addresses = await begin(), {}
    for lineage, run in enumerate("ab"):
        if how == "warm":
            await host.warm_up()
        host.launch(run)
        addresses[run] = await host.open(run, lineage)
    host = await begin(keep="ab")
    for run in "ab":
        host.launch(run)
    host.runs.open("a", 0)
    assert host.runs.close_all_but({"a"}) == ["b"]
    assert await host.reports.next("a", RunState.READY) == addresses["a"]
    await host.pool.released(1)
    assert (host.shelf.path_of(1) / "child").read_text().endswith("end")
    assert [start[:3] for start in starts(host.shelf.path_of(0))] == [(how, "alice", host.pool.key_of("a"))]
    await all_write(host.shelf.path_of(0))


async def test_a_warm_instance_is_given_its_users_files_and_nothing_that_it_wrote_before(begin):
    host = await begin()
    spare = await host.warm_up()
    (host.shelf.path_of(1) / "notes").write_text("hers")
    host.launch("a")
    await until(lambda: host.prepared)
    slot = host.shelf.slot_path(spare)
    assert ([file.name for file in slot.iterdir()], host.pool.ready_spares("app")) == (["blank"], [])
    await host.open("a", 1)
    assert (host.shelf.path_of(1), (slot / "notes").read_text(), (slot / "blank").exists()) == (slot, "hers", False)

    await host.close("a", 1)
    await host.open("a", 1)
    key = host.pool.key_of("a")
    assert [start[:3] for start in starts(slot)] == [("warm", "alice", key), ("cold", "alice", key)]
    host = await begin(keep="a")
    host.launch("a")
    await host.open("a", 1)
    assert (len(starts(slot)), host.pool.key_of("a")) == (2, key)


@pytest.mark.parametrize("mishap", ["is killed", "stops with its datacenter"])
async def test_no_blank_program_is_started_on_a_users_files(begin, tmp_path, mishap):
    host = await begin()
    await host.warm_up()
    host.launch("a")
    await host.open("a", 1)
    folder, key = host.shelf.path_of(1), host.pool.key_of("a")
    if mishap == "is killed":
        psutil.Process(starts(folder)[0][3]).kill()
    else:
        host = await begin(keep="a")
        await end_instances(tmp_path)
        host = await begin(keep="a")
        host.launch("a")
        host.runs.open("a", 1)
    await host.reports.next("a", RunState.READY)
    assert not (folder / "blank").exists()
    assert [start[:3] for start in starts(folder)] == [("warm", "alice", key), ("cold", "alice", key)]


async def test_a_spare_that_was_reserved_goes_to_nobody_else_and_its_slot_is_removed(begin):
    host = await begin()
    first = await host.warm_up()
    host.launch("a")
    host.halt("a")
    second = await host.warm_up()
    assert second != first
    await until(lambda: host.shelf.unused_slots() == [second])
    host = await begin()
    await until(lambda: not host.shelf.unused_slots())


@pytest.mark.parametrize("mishap", ["refuses", "is lost in a restart"])
async def test_a_run_whose_spare_fails_starts_cold_on_its_files_with_the_same_key(begin, mishap):
    host = await begin()
    await host.warm_up()
    (host.shelf.path_of(1) / "refuse").touch()
    host.launch("a")
    key = host.pool.key_of("a")
    if mishap != "refuses":
        host = await begin(keep="a")
        host.launch("a")
    await host.open("a", 1)
    folder = host.shelf.path_of(1)
    assert ([start[:3] for start in starts(folder)], (folder / "refuse").exists()) == ([("cold", "alice", key)], True)


async def test_no_thread_or_descendant_writes_during_a_freeze_that_outlasts_its_lease(begin, monkeypatch):
    monkeypatch.setattr(freezer, "LEASE_S", 2.0)
    host = await begin()
    host.launch("a")
    host.runs.open("a", 1)
    async with host.runs.frozen("a"):
        folder = host.shelf.path_of(1)
        before = sizes(folder)
        await asyncio.sleep(freezer.LEASE_S * 1.2)
        assert sizes(folder) == before
    await all_write(folder)
    mapped = await host.runs.mapped("a")
    assert (folder / "mapped").stat().st_ino in mapped
    if sys.platform == "linux":
        assert len(mapped) == 1


@pytest.mark.parametrize("cause", ["close", "halt", "a signal from outside", "a datacenter that hangs"])
async def test_a_freeze_that_is_ended_early_says_so(begin, monkeypatch, cause):
    monkeypatch.setattr(freezer, "LEASE_S", 1.0)
    host = await begin()
    host.launch("a")
    await host.open("a", 1)
    folder = host.shelf.path_of(1)

    async def checkpoint():
        async with host.runs.frozen("a"):
            before = sizes(folder)
            if cause == "close":
                await host.close("a", 1)
            elif cause == "halt":
                host.halt("a")
                await host.pool.released(1)
            elif cause == "a signal from outside":
                psutil.Process(starts(folder)[0][3]).resume()
            while sizes(folder) == before:
                time.sleep(0.01)  # noqa: ASYNC251

    with pytest.raises(OSError, match="did not stay frozen"):
        await checkpoint()
    if cause in ("close", "halt"):
        assert (folder / "child").read_text().endswith("end")
        with pytest.raises(OSError, match="has been stopped"):
            await host.runs.mapped("a")


async def test_an_instance_thaws_when_its_datacenter_is_killed_and_the_next_can_freeze_it(begin, tmp_path):
    datacenter = await asyncio.create_subprocess_exec(
        sys.executable, "-c", DATACENTER, tmp_path, stdout=asyncio.subprocess.PIPE, cwd=COUNTER.parents[1]
    )
    folder = Path(tmp_path, "folders/1")
    try:
        assert await datacenter.stdout.readline()
        assert freezer.is_still(psutil.Process(starts(folder)[0][3]))
    finally:
        datacenter.kill()
        await datacenter.wait()
    await all_write(folder)
    host = await begin(keep="a")
    host.launch("a")
    await host.open("a", 1)
    async with host.runs.frozen("a"):
        assert all(map(freezer.is_still, processes_under(tmp_path)))
    assert len(starts(folder)) == 1
