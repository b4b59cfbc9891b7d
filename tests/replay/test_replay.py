import asyncio
import math
import os
import signal
from itertools import count

import pytest
from tests.live.rig import PATIENCE_S, running, tree

from dasdec.check.promises import Promise
from dasdec.client import UnavailableError
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.replay import local_access, remote_access, replay
from dasdec.replay.callers import Callers
from dasdec.replay.inspection import read_traffic
from dasdec.traces import generate_city


def hosts_in(log):
    return {service: host for service, host in {row.service: row.datacenter for row in log}.items() if host}


@pytest.mark.parametrize("algorithm", ["dasdec", "dasdec-paper"])
@pytest.mark.parametrize("through_the_root", [False, True])
async def test_the_log_of_an_overloaded_city_ends_as_the_cluster_does(algorithm, through_the_root):
    topology = tree(leafCpu=40, protocol={"algorithm": algorithm, "tradeHorizon": "0s"})
    events = generate_city(topology, users=45, seconds=20)
    async with running(topology) as (cluster, client), local_access(cluster) as direct:
        report = await replay(topology, events, await remote_access(client, topology) if through_the_root else direct)
        placements = (await client.placements()).items
    assert report.breaches == []
    assert report.rejected > 0
    assert report.score.migrations > 0
    assert hosts_in(report.placements) == {each.service: each.datacenter for each in placements if each.datacenter}
    assert [row.time for row in report.placements] == sorted(row.time for row in report.placements)
    assert report.wire_bytes > report.messages > 0


async def test_a_migration_that_no_event_of_its_own_caused_is_logged_in_its_second():
    topology = tree()
    # The first two take l1-0, and the third poa-0. The fourth fits only if a user of poa-1 goes down to it.
    events = [
        Event(0, "arrive", "a", "poa-1", "near"),
        Event(1, "arrive", "b", "poa-0", "near"),
        Event(2, "arrive", "c", "poa-0", "near"),
        Event(5, "arrive", "d", "poa-0", "near"),
    ]
    async with running(topology) as (cluster, _), local_access(cluster) as access:
        report = await replay(topology, events, access)
    assert sorted(row for row in report.placements if row.time == 5) == [(5, "a", "poa-1"), (5, "d", "l1-0")]
    assert report.score.migrations == 1
    assert report.score.mean_cost == (500 + 3 * 1000 + 1500 + 600) / 5


@pytest.mark.parametrize("speed", [math.inf, 20])
async def test_one_users_events_in_one_instant_keep_their_order(speed):
    topology = tree()
    events = [
        Event(100.25, "arrive", "a", "poa-0", "edge"),
        Event(100.25, "move", "a", "poa-3"),
        Event(100.25, "move", "a", "poa-0"),
        Event(101.5, "leave", "a"),
        Event(101.5, "arrive", "a", "poa-2", "edge"),
        Event(101.5, "move", "a", "poa-2", "far"),
        Event(101.75, "move", "a", "poa-1", "near"),
    ]
    async with running(topology) as (cluster, _), local_access(cluster) as access:
        report = await replay(topology, events, access, speed=speed, release=True)
    assert report.breaches == []
    assert report.placements == [(100.25, "a", "poa-0"), (101.75, "a", "l1-0")]


async def test_a_trace_can_be_played_again_while_its_releases_are_remembered():
    topology = tree()
    events = [Event(0, "arrive", "a", "poa-0", "far"), Event(1, "move", "a", "poa-3"), Event(2, "leave", "a")]
    async with running(topology) as (cluster, _), local_access(cluster) as access:
        for _ in range(3):
            assert (await replay(topology, events, access)).breaches == []


async def test_a_shared_cluster_keeps_its_other_users_and_refuses_a_clash_of_ids():
    topology, events = tree(), [Event(0, "arrive", "a", "poa-0", "far")]
    async with running(topology) as (_, client):
        access = await remote_access(client, topology)
        other = await client.place("other", poa="poa-3", service_class="edge")
        await client.place("a", poa="poa-2", service_class="edge")
        with pytest.raises(InputError, match="such as 'a'"):
            await replay(topology, events, access)
        report = await replay(topology, events, access, replace=True, release=True)
        assert (report.breaches, report.placements) == ([], [(0, "a", "cloud")])
        assert (await client.placements()).items == [other]


async def test_a_service_that_the_cluster_drops_is_a_breach():
    topology = tree()
    events = [Event(0, "arrive", "a", "poa-0", "far"), Event(1, "arrive", "b", "poa-1", "far")]
    async with running(topology) as (_, client):
        access, place = await remote_access(client, topology), client.place

        async def place_and_meddle(service, **request):
            if service == "b":
                await client.release("a")
            return await place(service, **request)

        client.place = place_and_meddle
        report = await replay(topology, events, access)
    assert {breach.promise for breach in report.breaches} == {Promise.NO_VICTIMS, Promise.AN_ANSWER}


async def test_the_first_second_is_judged_as_it_settled_and_not_after_its_traffic_has_been_read(monkeypatch):
    """Reading a large tree takes seconds, and trades go on meanwhile."""
    topology, reads = tree(), count()
    events = [Event(0, "arrive", "a", "poa-0", "far"), Event(1, "move", "a", "poa-0", "edge")]

    async def read_while_it_migrates(root):
        if next(reads) == 1:
            await client.move("a", poa="poa-0", service_class="edge", version=2)
            await cluster.settled()
        return await read_traffic(root)

    monkeypatch.setattr("dasdec.replay.run.read_traffic", read_while_it_migrates)
    async with running(topology) as (cluster, client), local_access(cluster) as access:
        report = await replay(topology, events, access)
    assert (report.breaches, report.placements) == ([], [(0, "a", "cloud"), (1, "a", "poa-0")])


async def test_a_cluster_of_another_shape_is_refused_with_the_difference():
    async with running(tree()) as (cluster, client), cluster.client("l1-0") as middle:
        with pytest.raises(InputError, match=r"has capacity \d+ there, and \d+ in the file"):
            await remote_access(client, tree(leafCpu=20))
        with pytest.raises(InputError, match="it has no datacenter l1-2"):
            await remote_access(client, tree(fatTree={"levels": 3, "fanout": [3, 2]}))
        with pytest.raises(InputError, match="must be the root"):
            await remote_access(middle, tree())


async def test_a_local_replay_sits_out_the_restart_of_a_worker():
    topology = tree(leafCpu=400)
    events = generate_city(topology, users=100, seconds=20)
    async with running(topology, workers=2) as (cluster, client), local_access(cluster) as access:
        first = cluster.pid("poa-3")

        def strike(progress):
            if progress.time == 0:
                os.kill(first, signal.SIGKILL)

        report = await replay(topology, events, access, on_second=strike)
        assert cluster.pid("poa-3") != first
        placements = (await client.placements()).items
    assert report.breaches == []
    assert hosts_in(report.placements) == {each.service: each.datacenter for each in placements}


async def test_the_callers_renew_the_lease_of_a_user_who_does_nothing():
    async with running(tree(protocol={"lease": "1h"})) as (_, client), asyncio.TaskGroup() as tasks:
        renewals, renew = asyncio.Queue(), client.renew

        async def renew_and_tell(service, poa):
            renewals.put_nowait(await renew(service, poa=poa))

        client.renew = renew_and_tell
        callers = Callers({"poa-2": client}, tasks, PATIENCE_S)
        callers.send(Event(0, "arrive", "still", "poa-2", "far"))
        keeping = tasks.create_task(callers.keep_leases(0.03))
        assert [(await renewals.get()).service for _ in range(2)] == ["still", "still"]
        keeping.cancel()


async def test_an_outage_that_outlasts_patience_is_named():
    topology = tree()
    async with running(topology, isolate=["poa-3"]) as (cluster, _), local_access(cluster) as access:
        await cluster.kill("poa-3")
        with pytest.raises(UnavailableError, match="cannot reach poa-3"):
            await replay(topology, [Event(0, "arrive", "a", "poa-0", "far")], access, patience_s=0.3)
