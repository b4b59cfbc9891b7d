"""The commands that start a cluster: up, replay and demo."""

import json
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from tests.live.rig import PATIENCE_S, SMALL, dasdec, tree, up, write_topology

from dasdec.traces import generate_city, read_placements, write_trace

FIXED_KEYS = {
    *("requests", "rejected", "migrations", "mean_cost", "messages", "paper_bytes_per_request"),
    *("wire_bytes_per_event", "latency_p50_ms", "latency_p99_ms"),
}


@pytest.fixture
def topology_file(tmp_path):
    return write_topology(tmp_path / "topology.yaml", SMALL)


@pytest.mark.parametrize(("ending", "status"), [(signal.SIGINT, 0), (signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_however_up_ends_it_leaves_no_worker(topology_file, ending, status):
    with up(topology_file) as (process, cluster):
        worker = psutil.Process(cluster["datacenters"][0]["pid"])
        process.send_signal(ending)
        assert process.wait(PATIENCE_S) == status
        assert process.stdout.read() == ""
    deadline = time.monotonic() + PATIENCE_S
    with suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE:  # an orphan stays one where nothing reaps it
            assert time.monotonic() < deadline
            time.sleep(0.02)


def test_a_replay_through_tls_reports_rejections_and_writes_its_log(topology_file, tmp_path):
    trace, log = tmp_path / "trace.csv", tmp_path / "log.csv"
    write_trace(trace, generate_city(tree(), users=14, seconds=10))
    with up(topology_file, "--tls") as (_, cluster):
        access = ("--target", cluster["target"], "--tls-dir", cluster["tls_dir"])
        scenario = ("--topology", topology_file, "--trace", trace)
        figures = json.loads(
            dasdec("replay", *scenario, *access, "--speed", "max", "--placements", log, "--json").stdout
        )
    assert figures.keys() >= FIXED_KEYS
    assert figures["rejected"] >= 3
    assert figures["breaches"] == 0
    assert read_placements(log)


@pytest.mark.parametrize(("flag", "value"), [("--speed", "0"), ("--speed", "nan"), ("--placements", ".")])
def test_replay_refuses_a_bad_flag_before_it_starts(topology_file, flag, value):
    (line,) = dasdec("replay", "--topology", topology_file, "--trace", "-", flag, value, status=2).stderr.splitlines()
    assert value in line


def test_an_outside_checker_agrees_with_a_replay(referee, tmp_path):
    def judge(*arguments):
        return subprocess.check_output([sys.executable, referee, *arguments], text=True)

    judge("scenario", "monaco", "--leaf-cpu", "700", "--seconds", "5", "--out", tmp_path)
    scenario = ("--topology", tmp_path / "topology.yaml", "--trace", tmp_path / "trace.csv")
    ours = json.loads(
        dasdec("replay", *scenario, "--speed", "max", "--placements", tmp_path / "log.csv", "--json").stdout
    )
    theirs = json.loads(judge("audit", tmp_path, tmp_path / "log.csv"))
    assert ours["rejected"] > 0
    assert (theirs["breaches"], theirs["migrations"], theirs["mean_cost"]) == (0, ours["migrations"], ours["mean_cost"])


def test_the_demo_shows_migrations_and_a_checked_summary_without_a_terminal(tmp_path):
    shown = dasdec("demo", "--fast", cwd=tmp_path).stdout
    assert "followed its user to poa-" in shown
    assert shown.count("    ok  ") == 6
    assert "\x1b" not in shown
    assert list(tmp_path.iterdir()) == []
