import asyncio
import os
import random
import shutil
import threading
from collections import Counter
from contextlib import closing
from types import SimpleNamespace

import pytest
from tests.folders.contents import churn, described
from tests.node.calls import place
from tests.node.state.transfers import begin, core, folder, grow, move, moved_bytes, outcomes, ready, replica
from tests.node.tree import eventually

from dasdec.folders import disk
from dasdec.folders.manifest import BLOCK_BYTES, Manifest
from dasdec.folders.patch import Patch
from dasdec.node import limits
from dasdec.node.relay.hops import Hops
from dasdec.node.state import sending
from dasdec.node.state.stream import LISTING, BrokenError, Stream, opening
from dasdec.node.storage.store import StoreError
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import REGISTRY, Source
from dasdec.protocol.output import Close, Fetch
from dasdec.v1 import placement_pb2 as pb

MEGABYTE = random.Random(0).randbytes(2**20)


@pytest.fixture
def answers(monkeypatch):
    """Of every fetch, as (host, problem, unfit)."""
    given, fetched = [], Datacenter.fetched

    def note(self, now, lineage, problem, unfit):
        given.append((self.local.name, problem, unfit))
        fetched(self, now, lineage, problem, unfit)

    monkeypatch.setattr(Datacenter, "fetched", note)
    return given


async def first_problem(answers):
    return await eventually(lambda: next((answer for answer in answers if answer[1]), None))


def on_close(tree, host, act):
    tree[host].driver.on_notices.append(lambda notices: [act() for each in notices if type(each) is Close])


def fetch_by_hand(tree, host, holder, at_rest=False):
    """Has the holder offer its folder, and gives the host the notice that its core would."""
    held = replica(tree, holder)
    held.askers[host] = None
    tree[host].folders.get().on_notices([Fetch(Source(host, held.row.folder, holder, held.row.epoch, at_rest))])
    return tree[host].shelf().path_of(held.lineage)


async def test_a_folder_follows_its_user_across_the_root_and_back(plant, answers):
    tree, rng = await grow(plant), random.Random(0)
    path = await begin(tree)
    for poa in ("w1", "e2", "e1", "w1", "e1"):
        churn(path, rng, 30)
        before = described(path)
        await move(tree, poa)
        path = await ready(tree, poa)
        assert path.is_relative_to(tree.directory / poa)
        assert described(path) == before
    assert not any(problem for _, problem, _ in answers)


async def test_the_last_copy_has_the_last_write_and_needs_no_new_call(plant, monkeypatch):
    tree = await grow(plant)
    path, at_close, calls, open_call = await begin(tree), [], Counter(), Hops.open
    (path / "db").write_bytes(MEGABYTE)
    (path / "wal").write_bytes(b"stale")

    def count(self, method, to, request, caller=""):
        calls[to, caller] += 1
        return open_call(self, method, to, request, caller)

    def write_last():
        with (path / "db").open("r+b") as file:
            file.write(b"last")
        (path / "wal").unlink()
        at_close.extend((moved_bytes(tree, "w1", "fetch", "received"), calls["e1", ""]))

    monkeypatch.setattr(Hops, "open", count)
    on_close(tree, "e1", write_last)
    await move(tree, "w1")
    new = await ready(tree, "w1")
    assert (os.listdir(new), (new / "db").read_bytes()) == (["db"], b"last" + MEGABYTE[4:])
    assert BLOCK_BYTES < moved_bytes(tree, "w1", "fetch", "received") - at_close[0] < 2 * BLOCK_BYTES
    assert calls["e1", ""] == at_close[1]


async def test_the_last_copy_calls_again_if_the_call_made_ahead_has_broken(plant, answers):
    tree = await grow(plant)
    path = await begin(tree)

    def write_last():
        (path / "last").touch()
        for ahead in tree["w1"].folders.get()._fetcher._ahead.values():
            ahead.stream._on_close()

    on_close(tree, "e1", write_last)
    await move(tree, "w1")
    assert os.listdir(await ready(tree, "w1")) == ["last"]
    assert not any(problem for _, problem, _ in answers)


@pytest.mark.parametrize("service_class", ["low", "top"])
async def test_a_folder_sleeps_in_the_archive_and_wakes_elsewhere(plant, service_class):
    """The root is the first host of `top`, and so uploads to itself."""
    tree = await grow(plant)
    path = await begin(tree, service_class=service_class)
    churn(path, random.Random(1), 40)
    before = described(path)
    await tree.placement("e1").Release(pb.ReleaseRequest(service="u"))
    registry = core(tree, "cloud").custody.registry
    await eventually(lambda: all(map(registry.is_asleep, registry.rows.values())))
    await tree.placement("w1").Place(place("u", "w1", "top" if service_class == "low" else "low"))
    woken = await ready(tree, "w1")
    assert woken != path
    assert described(woken) == before


async def test_a_transfer_that_is_cut_at_any_byte_fails_once_and_can_go_on(plant, answers, monkeypatch):
    tree = await grow(plant)
    path = await begin(tree)
    (path / "d").mkdir()
    (path / "d/a").write_bytes(b"one block")
    (path / "b").write_bytes(b"another")
    before, open_call, left = described(path), Hops.open, SimpleNamespace(bytes=0)

    def cut_short(self, method, to, request, caller=""):
        call = open_call(self, method, to, request, caller)

        async def read():
            data = await call.read() if left.bytes > 0 else None
            part, left.bytes = data and data[: left.bytes], left.bytes - len(data or b"")
            return part

        return call if caller else SimpleNamespace(read=read, write=call.write, close=call.close)

    async def fetch(most_bytes):
        left.bytes = most_bytes
        answers.clear()
        copy = fetch_by_hand(tree, "e2", "e1")
        await eventually(lambda: answers)
        ((_, problem, unfit),) = answers
        assert problem.isprintable()
        assert not unfit
        return copy, problem

    monkeypatch.setattr(Hops, "open", cut_short)
    monkeypatch.setattr(limits, "TRANSFER_PART_BYTES", 100)
    for cut_at in range(1000):
        copy, problem = await fetch(cut_at)
        if problem:
            assert await fetch(10**6) == (copy, "")
        assert described(copy) == described(path) == before
        shutil.rmtree(copy)
        if not problem:
            break
    assert 150 < cut_at < 999


async def test_a_folder_over_its_size_stays_with_its_instance(plant, answers):
    tree = await grow(plant, size="1Mi")
    path = await begin(tree)
    (path / "big").write_bytes(MEGABYTE + b"!")
    run = replica(tree, "e1").row.run
    await move(tree, "w1")
    reason = "it has more than the 1,048,576 bytes that its class's state.size allows"
    assert await first_problem(answers) == ("w1", reason, False)
    assert (replica(tree, "e1").row.run, os.listdir(folder(tree, "w1"))) == (run, [])


async def test_a_source_that_has_lost_its_files_does_not_pass_for_empty(plant, answers):
    tree = await grow(plant)
    shutil.rmtree(await begin(tree))
    await move(tree, "w1")
    assert await first_problem(answers) == ("w1", "its files are gone from the disk of e1", False)
    await eventually(lambda: core(tree, "e1").counts["files_lost"])


async def test_a_full_disk_evicts_spare_copies_and_then_is_unfit(plant, answers, monkeypatch):
    tree = await grow(plant, checkpoint="100ms")
    (await begin(tree, "w1", "gone") / "db").write_bytes(MEGABYTE)
    await move(tree, "e2", "gone")
    await ready(tree, "e2", "gone")
    await eventually(core(tree, "w1").custody.saving.spare)
    statvfs, small = os.statvfs, tree["w1"].shelf().root

    def measure(path):
        """Beyond the reserve there is room for one and a half megabytes."""
        if not str(path).startswith(str(small)):
            return statvfs(path)
        free = 33.5 * 2**20 - sum(each.stat().st_size for each in small.rglob("db"))
        return SimpleNamespace(f_blocks=2**26, f_frsize=1, f_bavail=free, f_files=0)

    monkeypatch.setattr(disk.os, "statvfs", measure)
    for service in ("u", "v"):
        (await begin(tree, "e1", service) / "db").write_bytes(MEGABYTE)
    await move(tree, "w1")
    assert (await ready(tree, "w1") / "db").read_bytes() == MEGABYTE
    assert replica(tree, "w1", "gone") is None
    await move(tree, "w1", "v")
    assert await first_problem(answers) == ("w1", "the disk for folders at w1 is full", True)
    assert len(list(small.rglob("db"))) == 1


async def test_only_a_host_that_was_offered_the_folder_is_served_and_only_over_its_own_link(plant):
    tree = await grow(plant)
    await begin(tree)
    row = replica(tree, "e1").row

    async def refusal(caller, to, host, folder=row.folder, upload=False):
        stream = Stream.dial(tree[caller].hops, opening(to, host, folder, row.epoch, False, upload), Counter())
        with closing(stream), pytest.raises(BrokenError) as refused:  # noqa: PT012
            await stream.send(LISTING, Manifest().to_bytes())
            await stream.receive(LISTING, 0)
        return str(refused.value)

    replica(tree, "e1").askers["w1"] = None
    assert await refusal("e2", "e1", "e2") == "e1 has not offered that folder to 'e2'"
    assert await refusal("e2", "e1", "w1") == "east does not reach 'w1' by way of e2"
    assert await refusal("e2", "nowhere", "e2") == "cloud knows no way to 'nowhere'"
    assert await refusal("e2", REGISTRY, "e2") == "the archive does not offer that checkpoint"
    assert await refusal("e2", "e1", "e2", upload=True) == "e1 has no archive"
    other = row.folder._replace(service="other")
    assert (
        await refusal("e2", REGISTRY, "e2", other, upload=True) == "the archive has that lineage as another service's"
    )


async def test_a_slow_source_is_waited_for_and_a_silent_one_is_not(plant, answers, monkeypatch):
    tree = await grow(plant)
    (await begin(tree) / "a").touch()
    answers.clear()
    go_on, beats, send_difference, send = asyncio.Event(), [], sending.send_difference, Stream._send

    async def slowly(*arguments):
        await go_on.wait()
        await send_difference(*arguments)

    async def count(self, part):
        beats.append(part)
        await send(self, part)

    monkeypatch.setattr(sending, "send_difference", slowly)
    monkeypatch.setattr(Stream, "_send", count)
    monkeypatch.setattr(limits, "TRANSFER_SILENCE_S", 2)
    monkeypatch.setattr(limits, "TRANSFER_HEARTBEAT_S", 0.1)
    fetch_by_hand(tree, "e2", "e1")
    await eventually(lambda: len(beats) > 50)
    go_on.set()
    assert await eventually(lambda: answers) == [("e2", "", False)]
    go_on.clear()
    monkeypatch.setattr(limits, "TRANSFER_STALL_S", 0)
    fetch_by_hand(tree, "e2", "e1")
    assert (await first_problem(answers))[1] == "nothing came for 2 s"


async def test_work_from_before_a_restart_is_not_answered_and_ends_before_new_work_begins(plant, answers, monkeypatch):
    monkeypatch.setattr(limits, "STORE_RETRY_S", 0.01)
    tree = await grow(plant)
    path = await begin(tree)
    (path / "db").write_bytes(MEGABYTE)
    answers.clear()
    events, go_on, write = [], threading.Event(), Patch.write

    def stuck(self, blocks):
        events.append("begin")
        go_on.wait()
        try:
            write(self, blocks)
        finally:
            events.append("end")

    monkeypatch.setattr(Patch, "write", stuck)
    try:
        fetch_by_hand(tree, "e2", "e1")
        await eventually(lambda: events)
        tree["e2"].driver._fail(StoreError("the disk is full"))
        await tree.settled()
        copy = fetch_by_hand(tree, "e2", "e1")
        await asyncio.sleep(0.2)
        assert (events, answers) == (["begin"], [])
    finally:
        go_on.set()
    await eventually(lambda: answers)
    assert (answers, outcomes(tree, "e2", "fetch", "failed")) == ([("e2", "", False)], 0)
    assert described(copy) == described(path)


async def test_a_tree_with_no_state_makes_nothing_for_folders(tree):
    await tree.placement("e1").Place(place("u", "e1"))
    await tree.placement("w1").Move(pb.MoveRequest(service="u", poa="w1"))
    await tree.settled()
    assert not any(server.folders._folders or server.folders.readings() for server in tree.servers.values())
    assert list(tree.directory.glob("*/folders")) == []
