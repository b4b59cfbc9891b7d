import asyncio

import pytest
from tests.operator.trees import spec

from dasdec.client import UnavailableError
from dasdec.operator import traffic


async def test_the_helm_test_crosses_the_tree_and_leaves_nothing(cluster):
    await cluster.become(spec())
    said = []
    async with cluster.client() as client:
        assert await traffic.try_one(client, "t", said.append)
        assert (await client.placements()).items == []
    assert said == ["place t at p0: on cloud", "move t at p3: on cloud", "release t"]


async def test_the_helm_test_waits_for_the_whole_tree_and_names_what_is_missing(cluster):
    await cluster.become(spec("cloud p0<cloud p1<cloud"))
    await cluster.stop("p1")
    async with cluster.client() as client:
        with pytest.raises(UnavailableError, match="cannot reach p1"):
            await traffic.wait_until_whole(client, 0.1)
        await cluster.stop("cloud")
        await asyncio.gather(traffic.wait_until_whole(client, 60), cluster.run_pods())
        assert len((await client.datacenters()).items) == 3


async def test_the_helm_test_fails_on_a_rejection(cluster):
    await cluster.become(spec("cloud p0<cloud", leafCpu=1))
    async with cluster.client() as client:
        assert not await traffic.try_one(client, "t", print)
        assert (await client.placements()).items == []


async def test_the_crowd_roams_everywhere_and_leaves_when_stopped(cluster):
    await cluster.become(spec())
    stop = asyncio.Event()
    crowd = asyncio.create_task(traffic.TrafficGenerator(cluster.client, users=4, stay_s=0.01).run(stop))
    async with cluster.client() as client, asyncio.timeout(60):
        visited = set()
        while len(visited) < 4:
            visited |= {user.poa for user in (await client.placements()).items}
        stop.set()
        await crowd
        assert (await client.placements()).items == []
