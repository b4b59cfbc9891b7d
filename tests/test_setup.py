"""What `make demo` installs, and the lowest versions that `make test-lowest` runs everything with."""

import subprocess
import sys
import tomllib
from importlib.metadata import requires

from packaging.requirements import Requirement
from tests.conftest import ROOT


def output(*command):
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout


def test_the_demo_installs_no_extra_and_can_do_without_the_pins():
    installs = [line for line in output("make", "--dry-run", "--always-make", "demo").splitlines() if "pip " in line]
    assert [line.partition("--editable ")[2].split()[0] for line in installs] == [".", "."]
    assert ["--constraint" in line for line in installs] == [True, False]


def test_every_dependency_is_held_at_the_lowest_version_that_is_declared():
    held = output(sys.executable, "scripts/lowest.py").splitlines()
    declared = [entry for entry in map(Requirement, requires("dasdec")) if "dev" not in str(entry.marker)]
    floors = {
        f"{entry.name}=={bound.version}" for entry in declared for bound in entry.specifier if bound.operator == ">="
    }
    assert len(floors) == len({entry.name for entry in declared}) > 0
    assert floors <= {line.partition(";")[0] for line in held}


def test_help_has_no_stray_escapes_as_under_an_older_typer():
    assert "  [default: " in output(sys.executable, "-m", "dasdec", "operator", "traffic", "--help").replace("\n", " ")


def test_the_chart_has_the_version_of_the_package():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    chart = (ROOT / "helm/dasdec/Chart.yaml").read_text().splitlines()
    assert {f"version: {version}", f"appVersion: {version}"} <= set(chart)
