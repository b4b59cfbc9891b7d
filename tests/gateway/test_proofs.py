"""A request goes to an address only while that is known to be its instance's, whichever process has died."""

import asyncio
import os
import signal
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest
from tests.gateway.rig import app_class, ask, connect, eventually, heir_gets_nothing, named, tell_haproxy
from tests.workloads.rig import until


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def terminate(city, name):
    """The cluster would start it again."""
    city.cluster._supervisors[city.cluster._process_of[name]].cancel()
    os.kill(city.cluster.pid(name), signal.SIGTERM)


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    return True


async def alice_at_metro(start, **changes):
    gateway = {"auth": "none", "holdTimeout": "200ms"}
    city = await start(isolate=["home", "metro"], gateway=gateway, protocol={"hostGrace": "10m"}, **changes)
    instance = psutil.Process((await city.answers("home", "alice", datacenter="metro")).json["pid"])
    await city.call("home", "alice")
    return city, instance, (await city.client.get("alice")).endpoint


@pytest.mark.parametrize("poa", ["running", "frozen", "killed"])
@pytest.mark.parametrize("end", ["terminated", "killed"])
async def test_whoever_takes_the_port_of_a_dead_hosts_instance_gets_nothing(start, end, poa):
    city, instance, endpoint = await alice_at_metro(start)
    with ExitStack() as stack:
        if poa == "frozen":
            stack.enter_context(frozen(city.cluster.pid("home")))
        elif poa == "killed":
            await city.cluster.kill("home")
        if end == "terminated":
            terminate(city, "metro")
        else:
            await city.cluster.kill("metro")
            instance.kill()
        await until(lambda: has_ended(instance))
        with heir_gets_nothing(endpoint):
            answers = [await city.call("home", "alice") for _ in range(2)]
    assert [answer.status for answer in answers] == [503] * 2


async def test_a_host_that_stops_cleanly_says_that_its_instances_are_not_ready(start):
    city, _, _ = await alice_at_metro(start)
    terminate(city, "metro")
    async with city.cluster.client("home") as client:

        async def is_withdrawn():
            placement = await client.get("alice")
            return (placement.state, placement.endpoint) == ("starting", None)

        await eventually(is_withdrawn)


async def test_a_route_to_a_pod_lapses_when_the_datacenter_that_watches_it_stays_dead(start):
    city, _, _ = await alice_at_metro(start)
    folder, [(key, route)] = city.folder("home"), city.routes("home")
    tell_haproxy(folder, f"set map {folder}/routes.map {key} {route.removesuffix('process')}pod")
    assert (await city.call("home", "alice")).status == 200
    await city.cluster.kill("home")
    await city.answers("home", "alice", 503)
    await city.cluster.restart("home")
    await city.answers("home", "alice")


async def test_a_request_that_finds_the_port_closed_is_not_sent_there_later(start):
    city, instance, endpoint = await alice_at_metro(start)
    await city.cluster.kill("metro")
    instance.kill()
    await until(lambda: has_ended(instance))
    request = asyncio.create_task(city.call("home", "alice"))
    await asyncio.wait([request], timeout=0.3)
    with heir_gets_nothing(endpoint):
        assert (await request).status == 503


async def test_a_warm_instance_that_is_restarted_blank_gets_nothing(start, tmp_path):
    warm = app_class(tmp_path / "journal")
    warm["workload"]["warm"] = 1
    city = await start(isolate=["home", "metro"], serviceClasses=[warm])
    await city.metric_reaches(1, "warm_instances", "metro")
    old = (await city.call("home", "alice")).json
    assert old["service"] is None
    with frozen(city.cluster.pid("home")), connect(city.cluster.gateways["home"]) as connection:
        instance = psutil.Process(old["pid"])
        instance.kill()
        await until(lambda: has_ended(instance))
        await until(lambda: city.requests_seen().count((None, "POST", "/assign")) == 2)
        connection.timeout = 0.5
        with pytest.raises(TimeoutError):  # only the PoA could tell that the port's new holder is alice's
            await asyncio.to_thread(ask, connection, named("alice"), "/secret")
    assert "/secret" not in city.journal.read_text()
    assert (await city.answers("home", "alice")).json["pid"] != old["pid"]


async def test_a_live_instance_keeps_its_traffic_while_its_host_and_its_poa_are_frozen_or_dead(start):
    city, instance, _ = await alice_at_metro(start)

    async def is_served(poa="home"):
        return (await city.call(poa, "alice")).json["pid"] == instance.pid

    with frozen(city.cluster.pid("metro")):
        assert await is_served()
        with frozen(city.cluster.pid("home")):
            assert await is_served()
    for name in ("metro", "home"):
        await city.cluster.kill(name)
        assert await is_served()
    await city.cluster.restart("home")
    assert await is_served()
