"""The releases, installed from this clone's history."""

import subprocess
import sys

import pytest
from tests.conftest import ROOT

RELEASED = "b6ba0e38b8d91efa6a4e32099e8bf04b20058166"
SECOND = "21a465c77af03129e404a15f939e9c2686144974"
THIRD = "2628ee0a799683e30d467f5c79489e265c4c555d"
FOURTH = "061d26f59690a9043b37e10ec471c63997a71fd9"


def install(folder, commit):
    """A folder to put on PYTHONPATH. Its dependencies are ours."""
    archive = ["git", "-C", ROOT, "archive", "--output", folder / "source.tar", commit, "services", "k8s/counter"]
    if subprocess.run(archive, capture_output=True, check=False).returncode:
        pytest.skip(f"this clone lacks the released commit {commit[:7]}; `git fetch --unshallow` brings it")
    subprocess.run(["tar", "-C", folder, "-xf", folder / "source.tar"], check=True)
    which = [sys.executable, "-c", "import dasdec; print(dasdec.__file__)"]
    assert subprocess.check_output(which, env={"PYTHONPATH": folder / "services"}, text=True).startswith(str(folder))
    return folder / "services"


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return install(tmp_path_factory.mktemp("release"), RELEASED)


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return install(tmp_path_factory.mktemp("release"), SECOND)


@pytest.fixture(scope="session")
def third_release(tmp_path_factory):
    return install(tmp_path_factory.mktemp("release"), THIRD)


@pytest.fixture(scope="session")
def fourth_release(tmp_path_factory):
    return install(tmp_path_factory.mktemp("release"), FOURTH)
