"""While its folder moves, a device sees a slower answer and no error, and its owner is told what happened."""

import asyncio
import json
import subprocess
import sys
from contextlib import ExitStack

import pytest
from tests.gateway.rig import app_class, ask, connect, eventually, named
from tests.gateway.test_draining import WEBSOCKET, signal, slow_post

from dasdec.cli.printing import fields, headline


@pytest.fixture
async def city(start, tmp_path):
    """No deadline can stand in for a drain."""
    notes = app_class(tmp_path / "journal")
    notes["workload"]["state"] = {}
    return await start(serviceClasses=[notes], protocol={"overlap": "1h", "requestTimeout": "1h"})


async def test_each_write_is_kept_once_as_two_keep_alive_connections_take_turns(city):
    tallies = []
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(city.cluster.gateways[poa])) for poa in ("home", "airport")]
        for turn, stay_s in enumerate([0, 1, 0, 0, 0.02, 0.05, 0.1, 1, 0.05, 0.02, 0.2, 0.5, 1]):
            stay = asyncio.create_task(asyncio.sleep(stay_s))
            while True:
                answer = (await asyncio.to_thread(ask, connections[turn % 2], named("alice"), "/", "POST", b"x")).json
                tallies.append(answer["tally"])
                if stay.done():
                    break
    assert tallies == list(range(1, len(tallies) + 1))
    await city.answers("airport", "alice", datacenter="airport")


async def test_requests_that_overlap_at_two_poas_are_all_answered(city):
    async def write(poa, gap_s):
        tallies = []
        for _ in range(15):
            tallies.append((await city.call(poa, "alice", "/", "POST", b"x")).json["tally"])
            await asyncio.sleep(gap_s)
        return tallies

    home, airport = await asyncio.gather(write("home", 0.07), write("airport", 0.11))
    assert sorted(home + airport) == list(range(1, 31))


async def test_a_move_waits_for_a_slow_write_but_not_for_a_stream_and_is_then_told(city):
    with connect(city.cluster.gateways["home"]) as stream:
        stream.request("GET", "/", headers=named("alice") | WEBSOCKET)
        assert (await asyncio.to_thread(stream.getresponse)).status == 101
        first = await city.client.get("alice")
        assert (first.data, first.pause_s) == ("new", 0)
        post = await slow_post(city, "home", "alice")
        await city.client.move("alice", poa="airport")

        async def is_paused():
            return not (await city.client.get("alice")).endpoint

        await eventually(is_paused)
        held = asyncio.create_task(city.call("airport", "alice"))
        assert not (await asyncio.wait([held, post], timeout=0.5))[0]
        signal(city, "slow")
        answers = [(await each).json for each in (post, held)]
    assert [(answer["datacenter"], answer["tally"]) for answer in answers] == [("metro", 1), ("airport", 2)]

    moved = await city.client.get("alice")
    assert json.loads(json.dumps(fields(moved)))["data"] == "current"
    assert "with current data after a pause of " in headline(moved)
    command = sys.executable, "-m", "dasdec", "list", "--target", city.client.target
    header, row = (await asyncio.to_thread(subprocess.check_output, command, text=True)).splitlines()
    assert (header.split()[-2:], row.split()[7]) == (["DATA", "PAUSE"], "current")
    story = " ".join(event.summary for event in (await city.client.explain("alice")).events)
    assert (story.count("empty folder"), story.count("Requests were held for"), story.count("memory")) == (1, 1, 0)
    assert await city.metric("folder_starts_total", "home", data="new") == 1
    assert await city.metric("folder_starts_total", "airport", data="current") == 1
    assert await city.metric("pause_seconds_sum", "airport") == moved.pause_s > 0
    assert await city.metric("pause_seconds_count", "home") == 0
