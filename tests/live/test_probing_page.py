"""The grpcurl tutorial's walk through figure 2, run as it is written with the real grpcurl. Only the port differs."""

import json
import os
import re
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from tests.live.rig import PATIENCE_S, background, dasdec, up

from dasdec.cli.calling import DEFAULT_TARGET
from dasdec.cli.trace import fields
from dasdec.v1.probe_pb2 import Step

ROOT = Path(__file__).parents[2]
# A command goes on while it is inside quotes, or its line ends with a backslash.
STEP = re.compile(r"^\$ ((?:'[^']*'|\\\n|[^'\n])*)\n(.*?)(?=^\$ |^```)", re.DOTALL | re.MULTILINE)


@pytest.fixture
def target():
    with up(ROOT / "k8s/figure-2.yaml") as (_, cluster):
        yield cluster["target"]


@contextmanager
def terminal(command):
    with subprocess.Popen(command, shell=True, stdout=subprocess.PIPE, text=True, start_new_session=True) as shell:
        try:
            yield shell.stdout
        finally:
            os.killpg(shell.pid, signal.SIGTERM)


def settle(target):
    """A reader is slower than the messages that follow an answer."""
    request = ["grpcurl", "-plaintext", target, "dasdec.v1.PlacementService/ListDatacenters"]
    deadline = time.monotonic() + PATIENCE_S
    while True:
        listing = subprocess.check_output(request, text=True, timeout=PATIENCE_S)
        sent, received = (sum(map(int, re.findall(rf'"{key}": "(\d+)"', listing))) for key in ("sent", "received"))
        if sent == received and listing.count('"idle": true') == 7:
            return
        assert time.monotonic() < deadline


def test_grpcurl_prints_what_the_page_shows(tool, target, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(tool("grpcurl")).parent), prepend=os.pathsep)
    steps = STEP.findall((ROOT / "docs/tutorials/protocol-with-grpcurl.md").read_text().replace(DEFAULT_TARGET, target))
    called = {method for command, _ in steps for method in re.findall(r"ProbeService/(\w+)", command)}
    assert called == {"Trace", "DryRunSfs", "DryRunPushUp", "DryRunPushDown", "DryRunAck"}
    with ExitStack() as terminals:
        for command, shown in steps:
            settle(target)
            if "/Trace" in command:
                trace = terminals.enter_context(terminal(command))
                first, *later = shown.splitlines(keepends=True)
                assert trace.readline() == first
            else:
                assert subprocess.check_output(command, shell=True, text=True, timeout=PATIENCE_S) == shown
        # Messages that arrive together are all received before any is answered, so the last two may change places.
        assert sorted(trace.readline() for _ in later) == sorted(later)


def test_dasdec_trace_follows_one_service_through_several_datacenters(target):
    flags = ("--service", "r0", "--rpc", "Sfs,PushUp", "--target", target)
    with background("trace", "s0", "s1", *flags) as people, background("trace", "--json", *flags) as programs:
        assert sorted(people.stdout.readline()[14:] for _ in "01") == ["s0 is traced\n", "s1 is traced\n"]
        assert json.loads(programs.stdout.readline())["action"] == "ACTION_BEGIN"
        dasdec("place", "r1", "--poa", "s5", "--class", "any", "--target", target)
        dasdec("place", "r0", "--poa", "s3", "--class", "any", "--target", target)
        lines = [people.stdout.readline() for _ in range(6)]
        step = json.loads(programs.stdout.readline())
    assert sorted(re.fullmatch(r"[\d:.]{12}  (.*?)\(r0@s3.*\n", line)[1] for line in lines) == [
        "s0 receives from s1: Offer",
        "s0 sends to s1: PushUp",
        "s1 receives from s0: PushUp",
        "s1 receives from s3: Offer",
        "s1 sends to s0: Offer",
        "s1 sends to s3: PushUp",
    ]
    assert (step["rpc"], step["neighbour"], step["message"]["request"]["service"]) == ("Sfs", "s1", "r0")
    assert "'s9' is not in the subtree of s0" in dasdec("trace", "s1", "s9", "--target", target, status=2).stderr


def test_a_message_of_a_later_release_is_printed_by_its_text():
    step = Step(text="s0 sends to s1: Novelty()", message={"type_url": "type.googleapis.com/dasdec.v1.Novelty"})
    assert fields(step) == {"text": step.text}
