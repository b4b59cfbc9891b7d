"""The commands that call a cluster, run as a user runs them."""

import json
import os
import sys

import pytest
from tests.live.rig import SMALL, background, dasdec, silent_address, up, write_topology

MARKUP = "[bold]é[/] $HOME :smile:"


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    broken = {"name": "broken", "cpu": [1], "cost": [1], "workload": {"command": [sys.executable, "-c", "exit(7)"]}}
    spec = SMALL | {"serviceClasses": [*SMALL["serviceClasses"], broken]}
    with up(write_topology(tmp_path_factory.mktemp("up") / "topology.yaml", spec)) as (_, cluster):
        yield cluster["target"]


@pytest.fixture
def ask(target):
    return lambda *arguments, status=0: dasdec(*arguments, status=status, env=os.environ | {"DASDEC_TARGET": target})


def test_a_service_is_placed_watched_moved_and_released_and_its_id_stays_text(ask, target):
    assert ask("place", MARKUP, "--poa", "poa-0", "--class", "near").stdout == (
        f"{MARKUP} (near, at poa-0) is placed on l1-0\n"
    )
    assert "already attached at poa-0" in ask("place", MARKUP, "--poa", "poa-3", "--class", "near", status=2).stderr
    with background("watch", "--target", target, "--json") as watcher:
        assert json.loads(watcher.stdout.readline())["datacenter"] == "l1-0"
        moved = json.loads(ask("move", MARKUP, "--poa", "poa-3", "--wait", "--json").stdout)
        assert (moved["service"], moved["class"], moved["datacenter"]) == (MARKUP, "near", "l1-1")
        assert any(json.loads(line)["datacenter"] == "l1-1" for line in watcher.stdout)
    assert ask("list").stdout.splitlines()[1].startswith(f"{MARKUP}  near   poa-3  placed  l1-1")
    assert json.loads(ask("release", MARKUP, "--json").stdout) == {"service": MARKUP, "released": True}
    assert json.loads(ask("get", MARKUP, "--json", status=1).stdout) == {"service": MARKUP, "datacenter": None}


def test_a_drain_reports_who_cannot_go_and_a_rejection_says_why(ask):
    ask("place", "rooted", "--poa", "poa-1", "--class", "edge")
    assert [each["service"] for each in json.loads(ask("drain", "poa-1", "--json", status=1).stdout)["stuck"]] == [
        "rooted"
    ]
    assert "poa-1  ■■■■■■■■■■■■■■■■■■■■  10/10  1 edge, 1 stuck, draining" in ask("status", "l1-0").stdout
    assert ask("place", "late", "--poa", "poa-1", "--class", "edge", status=1).stdout.splitlines()[1:] == [
        "  level 0  poa-1  draining",
        "  level 1  l1-0   out of latency range",
        "  level 2  cloud  out of latency range",
    ]
    ask("release", "rooted")
    ask("drain", "poa-1", "--cancel")
    ask("place", "late", "--poa", "poa-1", "--class", "edge")
    ask("release", "late")


def test_waiting_for_a_workload_that_fails_gives_its_reason(ask):
    placement = json.loads(
        ask("place", "x", "--poa", "poa-2", "--class", "broken", "--wait", "--json", status=1).stdout
    )
    ask("release", "x")
    assert placement["state"] == "failed"
    assert "7" in placement["reason"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("place", "a", "--poa", "poa-9", "--class", "far"), "poa-9"),
        (("place", "a", "--poa", "\udcff", "--class", "far"), "not valid UTF-8"),
        (("get", "a", "--target", "nonsense"), "not HOST:PORT"),
    ],
)
def test_bad_input_gets_one_line(ask, arguments, cause):
    (line,) = ask(*arguments, status=2).stderr.splitlines()
    assert cause in line


def test_an_unreachable_target_gets_one_line():
    with silent_address() as target:
        result = dasdec("place", "a", "--poa", "poa-0", "--class", "far", "--target", target, status=3)
    assert result.stderr == f"dasdec: cannot reach {target}: nothing is listening there\n"
