"""Which programs scripts/tools links, on a machine that has neither Go nor micromamba unless a test gives it one."""

import shutil
import subprocess

import pytest
from tests.conftest import OWN_TOOLS, ROOT

SHELL_PROGRAMS = ("bash", "cat", "cksum", "cp", "cut", "dirname", "env", "ln", "mkdir", "mktemp", "mv", "rm", "sed")


class Machine:
    def __init__(self, folder):
        self.bin, self._checkout, self._cache = folder / "bin", folder / "checkout", folder / "cache"
        self.bin.mkdir()
        for name in SHELL_PROGRAMS:
            (self.bin / name).symlink_to(shutil.which(name))
        shutil.copytree(ROOT / "scripts", self._checkout / "scripts")

    def install(self, name, script):
        (self.bin / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.bin / name).chmod(0o755)

    def links(self):
        """Runs the script, which must name each program that it could not get, and fail if there is one."""
        environment = {"PATH": f"{self._checkout}/.tools/bin:{self.bin}", "XDG_CACHE_HOME": self._cache}
        ended = subprocess.run([self._checkout / "scripts/tools"], env=environment, capture_output=True, text=True)
        links = {link.name: link.readlink() for link in (self._checkout / ".tools/bin").iterdir()}
        missing = [name for name in OWN_TOOLS if name not in links]
        assert [name for name in OWN_TOOLS if f"Could not get {name}." in ended.stderr] == missing
        assert ended.returncode == bool(missing), ended.stderr
        return links


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_real_programs_on_the_path_are_used_and_a_second_run_changes_nothing(machine, tool):
    for name in OWN_TOOLS:
        (machine.bin / name).symlink_to(tool(name))
    assert machine.links() == machine.links() == {name: machine.bin / name for name in OWN_TOOLS}


def test_a_helm_is_linked_under_the_name_of_its_own_version(machine):
    machine.install("helm", "echo v3.19.0")
    assert machine.links() == {"helm3": machine.bin / "helm"}
    machine.install("helm", "echo v4.2.4")
    assert machine.links() == {"helm": machine.bin / "helm"}


@pytest.mark.parametrize(
    "script",
    ["echo promtool, version 2.53.3", '[ "$1" = --version ] && echo promtool, version 3.5.0'],
    ids=["too old", "no Kubernetes discovery"],
)
def test_a_promtool_that_would_fail_the_tests_is_passed_over(machine, script):
    machine.install("promtool", script)
    assert machine.links() == {}


def test_a_fetch_and_a_build_that_fail_leave_nothing_behind(machine):
    machine.install("micromamba", "exit 1")
    machine.install("go", "exit 1")
    assert machine.links() == {}
