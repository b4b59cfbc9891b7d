"""The examples in the manual, run as they are written. Only the ports differ."""

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
from tests.live.rig import PATIENCE_S, dasdec, up

from dasdec.cli.calling import DEFAULT_TARGET
from dasdec.model.topology import Topology
from dasdec.traces import read_trace

ROOT = Path(__file__).parents[2]
TOPOLOGY = ROOT / "k8s/fat-tree.yaml"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.DOTALL | re.MULTILINE)


def objects(text):
    return [json.loads(each) for each in re.findall(r"^\{$.*?^\}$", text, re.DOTALL | re.MULTILINE)]


@pytest.fixture
def target():
    with up(TOPOLOGY) as (_, cluster):
        yield cluster["target"]


def test_grpcurl_lists_places_reads_a_status_and_calls_sfs(tool, target):
    environment = os.environ | {"PATH": f"{Path(tool('grpcurl')).parent}{os.pathsep}{os.environ['PATH']}"}
    basics, stream, sfs = (
        subprocess.check_output(
            ["sh", "-ec", block.replace(DEFAULT_TARGET, target)], text=True, env=environment, timeout=PATIENCE_S
        )
        for block in blocks("reference/api.md", "sh")
    )
    assert {"dasdec.v1.DatacenterService", "dasdec.v1.PlacementService", "grpc.health.v1.Health"} <= {*basics.split()}
    placed, status = objects(basics)
    assert (placed["placement"]["state"], placed["placement"]["datacenter"]) == ("PLACEMENT_STATE_PLACED", "cloud")
    assert (status["datacenter"]["name"], status["datacenter"]["capacity_cpu"]) == ("l1-0", "68")
    results = {result["tag"]: result for response in objects(stream) for result in response["results"]}
    assert (results["1"]["released"], results["2"]["error"]["code"]) == (True, 5)
    assert objects(sfs) == [{"accepted": 1}]


def test_the_python_examples_print_what_they_promise(target):
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", block.replace(DEFAULT_TARGET, target)], text=True, cwd=ROOT, timeout=PATIENCE_S
        )
        for block in blocks("reference/api.md", "python")
    ]
    assert printed == ["placed cloud\n", "l1-0\n"]


def test_the_command_line_prints_what_its_page_shows(target):
    (transcript,) = blocks("reference/commands.md", "console")
    for step in transcript.split("$ dasdec ")[1:]:
        command, expected = step.split("\n", 1)
        assert dasdec(*shlex.split(command), "--target", target).stdout == expected


def test_the_example_trace_is_valid(tmp_path):
    (tmp_path / "trace.csv").write_text(blocks("reference/formats.md", "csv")[0])
    assert len(read_trace(tmp_path / "trace.csv", Topology.load(TOPOLOGY))) == 5


def test_the_guides_own_application_follows_its_user(tmp_path, monkeypatch):
    page = "guides/run-your-application.md"
    monkeypatch.chdir(tmp_path)
    Path("hello.py").write_text(blocks(page, "python")[0])
    Path("hello.yaml").write_text(blocks(page, "yaml")[0])
    steps = re.findall(r"\$ dasdec (.*)\n(.*) \S+\n\$ curl .*\n(.*\n)", blocks(page, "console")[0])
    assert len(steps) == 2
    with up("hello.yaml") as (_, cluster):
        for command, shown, greeting in steps:
            printed, endpoint = dasdec(*shlex.split(command), "--target", cluster["target"]).stdout.rsplit(maxsplit=1)
            assert printed == shown
            with closing(HTTPConnection(endpoint, timeout=PATIENCE_S)) as instance:
                instance.request("GET", "/")
                assert instance.getresponse().read().decode() == greeting
