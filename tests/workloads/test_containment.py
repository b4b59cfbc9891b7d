"""A process takes nothing from its datacenter's owner, and leaves nothing behind."""

import json
import shutil
from contextlib import suppress

import psutil
import pytest
from tests.workloads.process_rig import LISTEN, crash_a_datacenter, has_ended
from tests.workloads.rig import launch_of, processes_under, python, until

from dasdec.protocol.messages import RunState
from dasdec.workloads import processes

READY, FAILED = RunState.READY, RunState.FAILED

# It leaves its session, its environment and its parent, and notes its pid in the scratch folder.
DETACH = """
import subprocess
subprocess.run('env -i setsid sleep 600 >/dev/null 2>&1 & echo $! >"$DASDEC_SCRATCH_DIR/pid"', shell=True)
"""


def detached(folder, run):
    return psutil.Process(int((folder / "workloads" / run / "scratch/pid").read_text()))


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


async def test_an_instance_has_a_few_of_its_launchers_variables_and_its_own(start, reports, tmp_path, monkeypatch):
    for name, value in {"CLOUD_TOKEN": "hunter2", "TZ": "UTC", "LC_TIME": "C", "HOME": "/home/owner"}.items():
        monkeypatch.setenv(name, value)
    runner = await start(None, workload={"command": python(LISTEN), "env": {"MODE": "$(x) é", "HOME": "/srv"}})
    runner.launch(launch_of("1"))
    await reports.next("1", READY)
    variables = processes_under(tmp_path)[0].environ()
    expected = {"CLOUD_TOKEN": None, "TZ": "UTC", "LC_TIME": "C", "HOME": "/srv", "MODE": "$(x) é"}
    assert {name: variables.get(name) for name in expected} == expected


async def test_a_crashs_output_is_logged_and_kept_but_not_reported(start, reports, tmp_path, caplog):
    (await start(python("raise SystemExit('bad \\x1b[31mpassword hunter2')"))).launch(launch_of("1"))
    for _ in range(2):
        assert await reports.next("1", FAILED) == "the process exited with status 1"
    assert "the process exited with status 1: bad [31mpassword hunter2" in caplog.text
    assert (tmp_path / "workloads/1/output.log").read_text().count("hunter2") >= 2


async def test_an_endless_log_keeps_its_last_20_mib_even_with_the_datacenter_dead(tmp_path):
    flood = f"""
import os, threading, time
def flood():
    while not os.path.exists({str(tmp_path / "go")!r}):
        time.sleep(0.02)
    for _ in range(45):
        os.write(1, b"a" * 2**20)
    os.write(2, b"the end")
threading.Thread(target=flood).start()
"""
    await crash_a_datacenter(tmp_path, python(flood + LISTEN))
    (tmp_path / "go").touch()
    folder = tmp_path / "workloads/a"

    def has_all():
        with suppress(FileNotFoundError):
            return (folder / "output.log").read_bytes().endswith(b"the end")

    await until(has_all)
    assert 10 * 2**20 < sum(log.stat().st_size for log in folder.glob("output.log*")) <= 20 * 2**20
    await processes.end_instances(tmp_path)


@pytest.mark.parametrize("end", ["halt", "crash"])
async def test_a_detached_child_ends_with_its_instance(start, reports, tmp_path, end):
    runner = await start(python(DETACH + LISTEN))
    runner.launch(launch_of("1"))
    await reports.next("1", READY)
    child, [leader] = detached(tmp_path, "1"), processes_under(tmp_path)
    supervisor = leader.parent()
    try:
        if end == "halt":
            runner.halt("1")
            await until(lambda: not (tmp_path / "workloads/1").exists())
        else:
            leader.kill()
            await reports.next("1", READY)
        assert has_ended(child)
        assert not supervisor.is_running()
    finally:
        with suppress(psutil.Error):
            child.kill()


async def test_a_detached_child_is_found_after_its_datacenter_was_killed(tmp_path):
    await crash_a_datacenter(tmp_path, python(DETACH + LISTEN))
    children = [detached(tmp_path, run) for run in "ab"]
    await processes.end_instances(tmp_path)
    left = [child for child in children if not has_ended(child)]
    for child in left:
        child.kill()
    assert not left


async def test_an_instance_whose_supervisor_is_killed_is_started_again(start, reports, tmp_path):
    (await start(python(LISTEN))).launch(launch_of("1"))
    address = await reports.next("1", READY)
    [leader] = processes_under(tmp_path)
    assert "supervisor" in leader.parent().cmdline()[-1]
    leader.parent().kill()
    assert (await reports.next("1", READY), has_ended(leader)) == (address, True)


async def test_a_users_own_folders_are_neither_removed_nor_used(start, reports, tmp_path):
    root = tmp_path / "workloads"
    runner = await start(python(LISTEN))
    runner.launch(launch_of("1n1"))
    await reports.next("1n1", READY)
    await runner.stop()
    shutil.copytree(root / "1n1", root / "1n3")
    for name, text in {"my-app/process.json": '{"port": 80}', "2n2/notes": "mine", "README": "mine"}.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    own = {path: text for path, text in files_in(root).items() if "1n1" not in path.parts}

    runner = await start(python(LISTEN))
    await until(lambda: not (root / "1n1").exists())
    runner.launch(launch_of("2n2"))
    assert "2n2, exists and was not made by DASDEC" in await reports.next("2n2", FAILED)
    runner.halt("2n2")
    await runner.stop()
    await processes.end_instances(tmp_path)
    assert files_in(root) == own


async def test_a_stored_folder_with_a_record_and_no_mark_is_an_instances(start, reports, tmp_path):
    for run in ("1n1", "1n2", "w0123456789ab"):
        (tmp_path / "workloads" / run / "scratch").mkdir(parents=True)
        (tmp_path / "workloads" / run / "scratch/state").touch()
        (tmp_path / "workloads" / run / "process.json").write_text(json.dumps({"port": 0}))
    (await start(python(LISTEN), keep={"1n1"})).launch(launch_of("1n1"))
    await reports.next("1n1", READY)
    await until(lambda: len(list((tmp_path / "workloads").iterdir())) == 1)
    assert (tmp_path / "workloads/1n1/scratch/state").exists()
