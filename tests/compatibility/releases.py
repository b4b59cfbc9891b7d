"""Earlier releases, installed from this clone's history, and a tree whose datacenters may be of any release."""

import asyncio
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pytest
from tests.conftest import ROOT
from tests.live.rig import DASDEC, PATIENCE_S, write_topology

from dasdec.check.promises import User
from dasdec.client import Client, UnavailableError
from dasdec.client.activity import activity_of, settle
from dasdec.local.ports import reserve
from dasdec.model.activity import UNREACHABLE
from dasdec.model.topology import Topology
from dasdec.replay.inspection import inspect

FIRST = "b6ba0e38b8d91efa6a4e32099e8bf04b20058166"
PREVIOUS = "cec96e83310aef2e67e58c636e4eb1c98fde917a"


class Release(NamedTuple):
    folder: Path

    @property
    def environment(self):
        """Under which `dasdec` is this release. Its dependencies are ours."""
        return os.environ | {"PYTHONPATH": str(self.folder / "services")}


OURS = Release(ROOT)


def install(folder, commit):
    archive = ["git", "-C", ROOT, "archive", "--output", folder / "source.tar", commit]
    if subprocess.run(archive, capture_output=True, check=False).returncode:
        pytest.skip(f"this clone lacks the released commit {commit[:7]}; `git fetch --unshallow` brings it")
    subprocess.run(["tar", "-C", folder, "-xf", folder / "source.tar"], check=True)
    release, which = Release(folder), [sys.executable, "-c", "import dasdec; print(dasdec.__file__)"]
    assert subprocess.check_output(which, env=release.environment, text=True).startswith(str(folder))
    return release


async def eventually(attempt):
    """Repeats a coroutine function until its result is true, also while a datacenter is starting."""
    async with asyncio.timeout(PATIENCE_S):
        while True:
            with suppress(UnavailableError):
                if result := await attempt():
                    return result
            await asyncio.sleep(0.05)


class ProcessTree:
    """A process for each datacenter, which keeps its flags and its data directory from one release to the next."""

    def __init__(self, folder, spec, stack):
        self.file = write_topology(folder / "topology.yaml", spec)
        self.topology = Topology.load(self.file)
        self.addresses = dict(zip(self.topology.level, reserve(len(self.topology.level), 0, stack), strict=True))
        self.flags = {name: ["--topology", self.file] for name in self.topology.level}
        self.admin_tls_dirs = {}  # by datacenter
        self.releases = {}  # of those that run
        self._folder = folder
        self._processes = {}
        stack.callback(lambda: self.stop(*self._processes))

    def neighbours(self, name):
        return list(filter(None, (self.topology.parent[name], *self.topology.children[name])))

    def start(self, release, *names):
        """By default, every datacenter. One that runs is stopped first."""
        names = names or list(self.topology.level)
        self.stop(*names)
        for name in names:
            flags = ["--name", name, "--listen", self.addresses[name], "--data-dir", self._folder / name, "--no-fsync"]
            flags += [f"--peer={other}={self.addresses[other]}" for other in self.neighbours(name)]
            command = [*DASDEC, "node", *flags, *self.flags[name]]
            with open(self._folder / f"{name}.log", "a") as log:
                self._processes[name] = subprocess.Popen(command, env=release.environment, stdout=log, stderr=log)
            self.releases[name] = release

    def stop(self, *names):
        stopping = [self._processes.pop(name) for name in names if name in self._processes]
        for process in stopping:
            process.terminate()
        for process in stopping:
            process.wait(PATIENCE_S)

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def client(self, name=None):
        name = name or self.topology.root
        return Client(self.addresses[name], tls_dir=self.admin_tls_dirs.get(name), timeout_s=PATIENCE_S)

    async def settled(self):
        async def wave():
            with suppress(UnavailableError):
                return activity_of(await root.datacenters())
            return UNREACHABLE

        async with asyncio.timeout(PATIENCE_S), self.client() as root:
            await settle(wave)

    async def check(self, placements):
        """The tree has just those users, each as it was, and keeps its promises."""
        await self.settled()
        async with self.client() as root:
            assert {each.service: each for each in (await root.placements()).items} == placements
            users = {service: User(each.poa, each.service_class) for service, each in placements.items()}
            assert await inspect(root, self.topology, users) == []
            assert not any(each.kept_aside for each in (await root.datacenters()).items)
        lines = [line for name in self.topology.level for line in self.log(name).splitlines()]
        assert [line for line in lines if "message refused" in line or "protocol failed" in line] == []
