"""An instance is stopped only when its requests have ended, and waits for nothing else."""

import asyncio
import socket
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from tests.gateway.rig import ask, connect, eventually, named

# Longer than any test's patience, so that no deadline can stand in for a drain.
PATIENT = {"overlap": "1h"}
WEBSOCKET = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
    "Sec-WebSocket-Version": "13",
}


def signal(city, name):
    Path(f"{city.journal}.{name}").touch()


async def until(condition):
    await eventually(lambda: asyncio.sleep(0, condition()))


async def ends(pid):
    await until(lambda: not psutil.pid_exists(pid))


async def slow_post(city, poa, who, name="slow"):
    post = asyncio.create_task(city.call(poa, who, f"/{name}", "POST", b"x"))
    await until(lambda: city.journal.exists() and (who, "POST", f"/{name}") in city.requests_seen())
    return post


@pytest.mark.parametrize("is_routed", [True, False])
async def test_a_slow_post_finishes_across_a_handover(start, is_routed):
    city = await start(protocol=PATIENT)
    if is_routed:
        await city.answers("home", "alice")
    post = await slow_post(city, "home", "alice")
    await city.answers("airport", "alice", datacenter="airport")
    assert not (await asyncio.wait([post], timeout=3))[0]
    signal(city, "slow")
    old = (await post).json
    assert old["datacenter"] == "metro"
    await ends(old["pid"])


async def test_a_download_finishes_across_a_drain_and_the_new_instances_requests_are_not_waited_for(start):
    datacenters = [{"name": "metro", "cpu": 1}, {"name": "home", "parent": "metro", "cpu": 1}]
    city = await start(protocol=PATIENT, datacenters=datacenters)
    old = (await city.answers("home", "alice", datacenter="metro")).json
    with connect(city.cluster.gateways["home"]) as connection:
        connection.request("GET", "/stream", headers=named("alice"))
        download = await asyncio.to_thread(connection.getresponse)
        drain = asyncio.create_task(city.client.drain("metro"))
        await city.answers("home", "alice", datacenter="home")
        post = await slow_post(city, "home", "alice")
        await asyncio.sleep(0.5)
        signal(city, "go")
        assert await asyncio.to_thread(download.read) == b"first\nlast\n"
        assert not (await drain).stuck
        await ends(old["pid"])
    signal(city, "slow")
    assert (await post).json["datacenter"] == "home"


async def test_streams_and_idle_connections_are_not_waited_for_and_hide_no_request(start):
    city = await start(protocol=PATIENT)
    with ExitStack() as stack:
        idle, *streams = (stack.enter_context(connect(city.cluster.gateways["home"])) for _ in range(3))
        # The first has no route yet, and so takes the longer way through HAProxy's rules.
        for stream, path, headers, status in zip(streams, ("/", "/events"), (WEBSOCKET, {}), (101, 200), strict=True):
            stream.request("GET", path, headers=named("alice") | headers)
            assert stack.enter_context(await asyncio.to_thread(stream.getresponse)).status == status
        old = (await asyncio.to_thread(ask, idle, named("alice"))).json
        post = await slow_post(city, "home", "alice")
        await city.answers("airport", "alice", datacenter="airport")
        await asyncio.sleep(0.5)
        signal(city, "slow")
        assert (await post).json["pid"] == old["pid"]
        await ends(old["pid"])
        assert (await asyncio.to_thread(ask, idle, named("alice"))).json["pid"] != old["pid"]


async def test_many_users_drain_at_once_beside_others_on_the_runtime_socket(start):
    city = await start(protocol=PATIENT)
    users = [f"user-{serial}" for serial in range(12)]
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(city.cluster.gateways["home"])) for _ in users]
        for who, connection in zip(users, connections, strict=True):
            connection.request("POST", "/slow", b"x", named(who))
            stack.enter_context(socket.socket(socket.AF_UNIX)).connect(str(city.folder("home") / "haproxy.sock"))
        await until(lambda: city.journal.exists() and len(city.requests_seen()) == len(users))
        for who in users:
            await city.client.release(who)
        assert city.routes("home") == []
        await city.answers("home", "bob")
        assert len(city.routes("home")) == 1
        signal(city, "slow")
        for connection in connections:
            with await asyncio.to_thread(connection.getresponse) as response:
                assert response.status == 200


async def test_a_request_that_is_held_when_its_user_leaves_is_still_answered(start):
    city = await start(protocol=PATIENT)
    signal(city, "wait")
    held = []
    for poa in ("home", "park", "airport", "home"):
        held.append(asyncio.create_task(city.call(poa, "alice")))

        async def is_there(poa=poa):
            return [placement.poa for placement in (await city.client.placements()).items] == [poa]

        await eventually(is_there)
    city.journal.with_suffix(".wait").unlink()
    assert [(await each).json["service"] for each in held] == ["alice"] * 4


async def test_a_request_that_is_held_too_long_is_told_why(start):
    broken = {"name": "app", "cpu": [1], "cost": [1], "workload": {"command": ["sh", "-c", "exit 3"]}}
    city = await start(serviceClasses=[broken], gateway={"auth": "none", "holdTimeout": "300ms"})

    async def is_told():
        return "not ready yet: the process exited with status 3" in (await city.call("airport", "alice")).text

    await eventually(is_told)
