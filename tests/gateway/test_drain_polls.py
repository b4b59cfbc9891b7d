"""When a drain ends, against a real HAProxy that fails in each way."""

import asyncio
import math
import os
import signal
import subprocess
from contextlib import ExitStack
from time import monotonic
from types import SimpleNamespace

import pytest
from tests.gateway.rig import topology_with
from tests.workloads.rig import PATIENCE_S

from dasdec.local.ports import reserve
from dasdec.node.gateway.drains import Drain, Drains
from dasdec.node.gateway.runtime import Runtime
from dasdec.node.gateway.setup import write_folder


@pytest.fixture
async def rig(haproxy, tmp_path_factory):
    folder, topology = tmp_path_factory.mktemp("d"), topology_with("")
    with ExitStack() as stack:
        write_folder(folder, reserve(1, 0, stack)[0], topology.local_config("home"), topology.gateway("home"))
        process = stack.enter_context(
            await asyncio.to_thread(subprocess.Popen, [haproxy, "-f", folder / "haproxy.cfg"])
        )
        stack.callback(process.kill)
        rig = SimpleNamespace(process=process, runtime=Runtime(folder), in_step=True, routed="", ended=[])
        await until((folder / "haproxy.sock").exists)
        await rig.runtime.statistics()
        rig.drains = Drains(rig.runtime, rig, lambda _: rig.routed)
        stack.callback(asyncio.create_task(rig.drains.poll()).cancel)
        yield rig


def begin(rig, *tags, deadline=math.inf):
    rig.drains.begin([Drain("alice", tag, deadline, lambda tag=tag: rig.ended.append(tag)) for tag in tags])


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


async def goes_on(rig):
    await asyncio.sleep(0.3)
    return not rig.ended


async def test_with_no_request_each_ends_at_once_and_only_once(rig):
    tags = [f"tag{serial}" for serial in range(500)] * 2
    begin(rig, *tags)
    assert rig.ended == tags
    await asyncio.sleep(0.1)
    assert rig.ended == tags


async def test_it_waits_for_a_request_that_has_its_route_and_is_not_yet_counted(rig):
    with rig.drains.uncounted("old"):
        begin(rig, "old")
        assert await goes_on(rig)
    await until(lambda: rig.ended)


async def test_it_ends_when_the_route_leads_there_again(rig):
    with rig.drains.uncounted("old"):
        begin(rig, "old")
        rig.routed = "new"
        assert await goes_on(rig)
        rig.routed = "old"
        await until(lambda: rig.ended)


async def test_it_waits_while_haproxy_may_still_have_the_route(rig):
    rig.in_step = False
    begin(rig, "old")
    assert await goes_on(rig)
    rig.in_step = True
    await until(lambda: rig.ended)


async def test_a_poll_that_hangs_ends_nothing_and_blocks_only_once(rig, monkeypatch):
    rig.process.send_signal(signal.SIGSTOP)
    await asyncio.to_thread(os.waitpid, rig.process.pid, os.WUNTRACED)  # until then, a thread could still answer
    begin(rig, "first")
    with monkeypatch.context() as patch:
        patch.setattr(rig.runtime, "busy_now", None)
        begin(rig, "second")
        assert await goes_on(rig)
    rig.process.send_signal(signal.SIGCONT)
    await until(lambda: rig.ended == ["first", "second"])


async def test_with_no_haproxy_it_ends_only_at_its_deadline(rig):
    rig.process.kill()
    rig.process.wait()
    begin(rig, "patient")
    begin(rig, "hasty", deadline=monotonic() + 0.3)
    await until(lambda: rig.ended)
    assert rig.ended == ["hasty"]
