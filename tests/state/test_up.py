"""`dasdec up` as a newcomer runs it."""

import json
import os
import re
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest
import yaml
from tests.conftest import ROOT
from tests.gateway.rig import ask, connect, named
from tests.live.rig import DASDEC, write_topology
from tests.state.rig import CITY, files, tutorial
from tests.workloads.rig import PATIENCE_S, processes_under

TUTORIAL = (ROOT / "docs/tutorials/first-service.md").read_text()


@contextmanager
def up(folder, topology, *flags, ending=signal.SIGINT):
    """Yields its datacenters by name. It is ended as a terminal would, by a signal to its whole group."""
    command = [*DASDEC, "up", topology, "--port=0", "--json", *flags]
    with (
        (folder / "stderr").open("w") as stderr,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, cwd=folder, process_group=0) as process,
    ):
        try:
            yield {each["name"]: each for each in json.loads(process.stdout.readline())["datacenters"]}
        finally:
            os.killpg(process.pid, ending)


def call(datacenter, *request):
    with connect(datacenter["gateway"]) as connection:
        return ask(connection, named("alice"), *request)


def steady(text):
    """Without what differs from run to run."""
    text = re.sub(r"  It.* checkpoint .*", "", text)
    return re.sub(r"127\.0\.0\.1:\d+|[\d.,]+ m?s\b", "_", text).split()


def test_the_tutorial_shows_the_citys_workload():
    (shown,) = re.findall(r"```yaml\n(.*?)```", TUTORIAL, re.DOTALL)
    assert yaml.safe_load(shown) == {"workload": files()["workload"]}


def test_the_tutorials_commands_print_what_it_shows(tmp_path, tool, monkeypatch):
    tool("curl")
    steps = re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", TUTORIAL, re.MULTILINE)
    assert len(steps) > 10
    with up(tmp_path, CITY, "--data-dir=data") as city:
        monkeypatch.setenv("DASDEC_TARGET", city["cloud"]["address"])
        monkeypatch.setenv("no_proxy", "*")
        gateways = [each["gateway"] for each in city.values() if "gateway" in each]
        ports = {str(7700 + len(city) + index): gateway for index, gateway in enumerate(gateways)}
        for command, shown in steps:
            command = re.sub(r"127\.0\.0\.1:(\d+)", lambda address: ports[address[1]], command)
            # A reader types more slowly than a service moves.
            deadline = time.monotonic() + (PATIENCE_S if command.startswith(("dasdec get", "dasdec list")) else 0)
            while True:
                result = subprocess.run(command, shell=True, capture_output=True, text=True, timeout=PATIENCE_S)
                if steady(result.stdout) == steady(shown) or time.monotonic() > deadline:
                    break
            assert steady(result.stdout) == steady(shown), command
            assert shown or result.returncode == 0, result.stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL], ids=lambda ending: ending.name)
def test_it_has_the_data_when_it_is_started_again_on_its_directory(tmp_path, ending):
    with up(tmp_path, CITY, "--data-dir=data", ending=ending) as city:
        assert call(city["home"], "/note", "PUT", "buy milk").status == 201
    with up(tmp_path, CITY, "--data-dir=data") as city:
        assert [call(city[poa], "/note").text for poa in ("airport", "home")] == ["buy milk"] * 2
    assert (tmp_path / "stderr").read_text() == ""
    assert processes_under(tmp_path) == []


def test_with_no_directory_folders_are_kept_in_the_users_state_folder(tmp_path):
    with up(tmp_path, CITY) as city:
        assert call(city["home"], "/note", "PUT", "buy milk").status == 201
    with up(tmp_path, CITY) as city:
        assert call(city["airport"], "/note").text == "buy milk"
    assert f"are kept in {os.environ['XDG_STATE_HOME']}" in (tmp_path / "stderr").read_text()


@pytest.mark.parametrize("has_state", [False, True], ids=["without", "with"])
def test_only_a_topology_with_state_imports_makes_and_sends_anything_for_it(tmp_path, monkeypatch, has_state):
    service_class = files(["wsgidav", "--port=$(DASDEC_PORT)", "--root=$(DASDEC_SCRATCH_DIR)", "--auth=anonymous"])
    if not has_state:
        del service_class["workload"]["state"]
    topology = write_topology(tmp_path / "city.yaml", tutorial() | {"serviceClasses": [service_class]})
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    with up(tmp_path, topology, "--data-dir=data", "--workers=1") as city:
        assert [call(city[poa]).status for poa in ("home", "airport", "home")] == [200] * 3
        with connect(city["cloud"]["metrics"]) as connection:
            metrics = ask(connection, {}, "/metrics").text
    imported = re.findall(r"\| +(dasdec\.folders\S*|blake3|obstore)$", (tmp_path / "stderr").read_text(), re.MULTILINE)
    made = [path for name in ("folders", "archive*") for path in tmp_path.glob(f"data/datacenters/*/{name}")]
    sent = re.findall(r'^dasdec_control_plane_messages_total{.*rpc="Custody"} (.*)', metrics, re.MULTILINE)
    assert [bool(imported), bool(made), any(map(float, sent))] == [has_state] * 3
