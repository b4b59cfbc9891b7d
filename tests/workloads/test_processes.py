import asyncio
import json
import socket

import psutil
import pytest
from tests.workloads.process_rig import LISTEN, crash_a_datacenter, has_ended, record
from tests.workloads.rig import config_with, launch_of, processes_under, python, until

from dasdec.model.errors import InputError
from dasdec.protocol.messages import RunState
from dasdec.workloads import folders, open_runner, processes
from dasdec.workloads.runner import back_off_s, millicpu

STARTING, READY, FAILED = RunState.STARTING, RunState.READY, RunState.FAILED


async def test_an_instance_runs_from_launch_to_halt(start, reports, tmp_path):
    runner = await start(python(LISTEN))
    runner.launch(launch_of("1"))
    runner.launch(launch_of("1"))
    assert not reports.of, "a report from inside launch would re-enter the core"
    address = await reports.next("1", READY)
    _, writer = await asyncio.open_connection(*address.split(":"))
    writer.close()
    assert len(processes_under(tmp_path)) == 1

    runner.halt("1")
    runner.halt("1")
    await until(lambda: not (tmp_path / "workloads/1").exists())
    assert not processes_under(tmp_path)
    assert reports.of["1"] == [(STARTING, ""), (READY, address)]


async def test_a_service_id_arrives_verbatim_and_only_in_the_environment(start, reports, tmp_path):
    service = "$(DASDEC_PORT) `id` ; 'é' $$"
    runner = await start(python(LISTEN, "$(DASDEC_IP):$(DASDEC_PORT)", "$(DASDEC_SERVICE)"))
    runner.launch(launch_of("1", service, predecessor="127.0.0.1:9"))
    address = await reports.next("1", READY)
    [process] = processes_under(tmp_path)
    assert process.cmdline()[-2:] == [address, "$(DASDEC_SERVICE)"]
    expected = {
        "DASDEC_SERVICE": service,
        "DASDEC_PREDECESSOR": "127.0.0.1:9",
        "DASDEC_DATACENTER": "edge",
        "DASDEC_MILLICPU": "170",
    }
    assert expected.items() <= process.environ().items()


async def test_an_instance_that_dies_is_restarted_at_its_address(start, reports, tmp_path):
    runner = await start(python(LISTEN))
    runner.launch(launch_of("1"))
    address = await reports.next("1", READY)
    processes_under(tmp_path)[0].kill()
    assert await reports.next("1", FAILED) == "the process was ended by signal 9"
    assert await reports.next("1", READY) == address


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (["no-such-program"], "cannot run no-such-program: No such file or directory"),
        (["true", "a\0b"], "cannot run true: embedded null byte"),
        (["false"], "the process exited with status 1"),
    ],
)
async def test_a_bad_command_fails_with_its_reason(start, reports, command, reason):
    (await start(command)).launch(launch_of("1"))
    assert await reports.next("1", FAILED) == reason


async def test_a_crash_loop_is_reported_crash_by_crash_and_ends_when_mended(start, reports, tmp_path):
    tries = tmp_path / "tries"
    crash_twice = "import sys\nwith open(sys.argv[1], 'a') as f:\n f.write('x')\n if f.tell() < 3: sys.exit(3)"
    (await start(python(crash_twice + LISTEN, str(tries)))).launch(launch_of("1"))
    await reports.next("1", READY)
    assert [state for state, _ in reports.of["1"]] == [STARTING, FAILED, FAILED, READY]
    assert tries.read_text() == "xxx"


async def test_a_process_that_never_listens_fails_and_another_listener_is_not_taken_for_it(
    start, reports, tmp_path, monkeypatch
):
    monkeypatch.setattr(processes, "SLOW_START_S", 0.5)
    (await start(["sleep", "600"])).launch(launch_of("1"))
    [process] = await until(lambda: processes_under(tmp_path))
    with socket.create_server(("127.0.0.1", int(process.environ()["DASDEC_PORT"]))):
        assert "has not listened on $DASDEC_PORT" in await reports.next("1", FAILED)
    assert READY not in dict(reports.of["1"])


async def test_a_template_fails_in_a_local_cluster(start, reports):
    (await start(None, workload={"template": {}})).launch(launch_of("1"))
    assert "a template needs Kubernetes" in await reports.next("1", FAILED)


async def test_a_halted_instance_may_drain_even_behind_a_shell(start, reports, tmp_path):
    drain = "import signal, sys, time\ndef drain(*_):\n time.sleep(0.5); open(sys.argv[1], 'w'); sys.exit()\n"
    program = python(drain + "signal.signal(signal.SIGTERM, drain)" + LISTEN, str(tmp_path / "drained"))
    runner = await start(["sh", "-c", '"$@"; true', "sh", *program])
    runner.launch(launch_of("1"))
    await reports.next("1", READY)
    runner.halt("1")
    await until(lambda: not (tmp_path / "workloads/1").exists())
    assert (tmp_path / "drained").exists()


async def test_an_instance_that_ignores_sigterm_is_killed(start, reports, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "GRACE_S", 0.2)
    runner = await start(python("import signal; signal.signal(signal.SIGTERM, signal.SIG_IGN)" + LISTEN))
    runner.launch(launch_of("1"))
    await reports.next("1", READY)
    runner.halt("1")
    await until(lambda: not processes_under(tmp_path))


async def test_the_children_of_a_dead_instance_do_not_pile_up(start, reports, tmp_path):
    runner = await start(python("import subprocess; subprocess.Popen(['sleep', '600'])" + LISTEN))
    runner.launch(launch_of("1"))
    await reports.next("1", READY)
    leader, child = sorted(processes_under(tmp_path), key=lambda process: process.name() == "sleep")
    leader.kill()
    await reports.next("1", READY)
    assert has_ended(child)


async def test_a_halt_at_any_moment_of_a_start_leaves_nothing(start, tmp_path):
    runner = await start(python(LISTEN))
    for turns in range(12):
        runner.launch(launch_of(str(turns)))
        for _ in range(turns):
            await asyncio.sleep(0.001)
        runner.halt(str(turns))
    await runner.stop()
    assert not processes_under(tmp_path)
    assert not list((tmp_path / "workloads").iterdir())


@pytest.mark.parametrize("evidence", ["both", "environment", "record"])
async def test_after_kill_9_instances_are_adopted_and_orphans_removed(start, reports, tmp_path, evidence):
    command = python(LISTEN)
    if evidence == "record":
        command = ["env", "-u", "DASDEC_SCRATCH_DIR", *command]
    addresses, left = await crash_a_datacenter(tmp_path, command)
    if evidence == "environment":  # as if killed between the spawn and the record
        for run, address in addresses.items():
            record(tmp_path, run).write_text(json.dumps({"port": int(address.split(":")[1])}))

    runner = await start(command, keep={"a"})
    runner.launch(launch_of("a"))
    await reports.next("a", READY)
    await until(lambda: has_ended(left["b"]))
    assert reports.of["a"] == [(READY, addresses["a"])]
    assert not has_ended(left["a"])

    left["a"].kill()
    await reports.next("a", FAILED)
    assert await reports.next("a", READY) == addresses["a"]


async def test_an_orphan_is_not_mistaken_for_a_new_run_with_its_id(start, reports, tmp_path):
    _, left = await crash_a_datacenter(tmp_path, python(LISTEN))
    (await start(python(LISTEN))).launch(launch_of("a", "bob"))
    await reports.next("a", READY)
    assert has_ended(left["a"])
    assert [process.environ()["DASDEC_SERVICE"] for process in processes_under(tmp_path / "workloads/a")] == ["bob"]


@pytest.mark.parametrize("keep", [{"a"}, set()])
async def test_a_stranger_with_a_recorded_pid_is_neither_adopted_nor_killed(start, reports, tmp_path, keep):
    stranger = await asyncio.create_subprocess_exec("sleep", "600", start_new_session=True)
    try:
        folders.make(record(tmp_path, "a").parent)
        started = psutil.Process(stranger.pid).create_time() - 5
        record(tmp_path, "a").write_text(json.dumps({"port": 0, "pid": stranger.pid, "started": started}))
        runner = await start(python(LISTEN), keep)
        runner.launch(launch_of("a"))
        await reports.next("a", READY)
        await runner.stop()
        assert not has_ended(psutil.Process(stranger.pid))
    finally:
        stranger.kill()
        await stranger.wait()


async def test_what_a_killed_datacenter_left_can_be_ended_without_it(tmp_path):
    _, left = await crash_a_datacenter(tmp_path, python(LISTEN))
    record(tmp_path, "b").write_text("{torn")
    await processes.end_instances(tmp_path)
    assert all(map(has_ended, left.values()))


async def test_a_stopped_datacenter_resumes_with_the_same_address_and_scratch_folder(start, reports, tmp_path):
    runner = await start(python(LISTEN))
    runner.launch(launch_of("1"))
    address = await reports.next("1", READY)
    (tmp_path / "workloads/1/scratch/state").touch()
    await runner.stop()
    assert not processes_under(tmp_path)

    (await start(python(LISTEN), keep={"1"})).launch(launch_of("1"))
    assert await reports.next("1", READY) == address
    assert (tmp_path / "workloads/1/scratch/state").exists()


async def test_a_datacenter_that_may_not_run_workloads_says_so(reports):
    runner = open_runner(None, config_with({"command": ["true"]}), None, reports)
    runner.launch(launch_of("1"))
    assert "without --run-workloads" in await reports.next("1", FAILED)


@pytest.mark.parametrize(("kind", "message"), [("docker", "not as 'docker'"), ("kubernetes", "no KUBERNETES_SERVICE")])
def test_a_runner_that_cannot_work_here_is_refused(kind, message, reports, monkeypatch):
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    with pytest.raises(InputError, match=message):
        open_runner(kind, config_with({"command": ["true"]}), None, reports)


def test_back_off_doubles_up_to_a_bound():
    assert [back_off_s(failures) for failures in (0, 1, 2, 3, 8, 10**6)] == [0, 0.25, 0.5, 1, 30, 30]


@pytest.mark.parametrize(("unit", "expected"), [("10m", 170), ("1", 17000), ("0.1", 1700), ("0.5m", 9), ("0", 0)])
def test_a_cpu_request_is_exact_and_rounds_up(unit, expected):
    assert millicpu(17, unit) == expected
