"""Hosts where the application cannot start, with real datacenters, real processes and a device that keeps calling."""

import asyncio
import sys
from contextlib import aclosing

import pytest
from tests.workloads.journeys import PATIENCE_S, comes_to
from tests.workloads.test_local_cluster import RUN_COUNTER, running, tutorial

from dasdec.client import State


class Hosts:
    """A counter that notes where it is started, and exits at once on a host that has been broken."""

    def __init__(self, folder):
        self._folder = folder
        script = 'echo $DASDEC_DATACENTER >>"$0/starts"; [ -e "$0/$DASDEC_DATACENTER" ] && echo no disk && exit 1'
        self._command = ["sh", "-c", f'{script}; exec "$@"', str(folder), *RUN_COUNTER]

    def topology(self, metro_cpu=5):
        metro, home = {"name": "metro", "cpu": metro_cpu}, {"name": "home", "parent": "metro", "cpu": 10}
        protocol = {"overlap": "1h", "hostGrace": "1h"}
        return tutorial(self._command, datacenters=[metro, home], migrationCost=1, protocol=protocol)

    def spoil(self, *names):
        for name in names:
            (self._folder / name).touch()

    def starts(self):
        return (self._folder / "starts").read_text().split()


@pytest.fixture
def hosts(tmp_path_factory):
    return Hosts(tmp_path_factory.mktemp("hosts"))


async def first(client, service, condition):
    async with asyncio.timeout(PATIENCE_S), aclosing(client.follow(service)) as placements:
        async for placement in placements:
            if condition(placement):
                return placement


async def test_a_trade_to_a_host_where_the_workload_crashes_is_undone_and_fails_no_call(tmp_path, hosts):
    async with running(hosts.topology(), tmp_path, "alice") as (_, client, devices):
        for user, host in (("bob", "metro"), ("alice", "home")):
            await client.place(user, poa="home", service_class="counter")
            before = await comes_to(client, user, at=host)
        await devices.reach(before)
        hosts.spoil("metro")
        await client.release("bob")
        after = await first(client, "alice", lambda now: now.cause == "undo" and now.state is State.READY)
        assert (after.datacenter, after.endpoint) == ("home", before.endpoint)
        assert hosts.starts().count("home") == 1
        await client.release("alice")
        assert await devices.verdict("alice") == 1


async def test_a_service_leaves_a_host_where_it_keeps_failing_and_the_next_avoids_it(tmp_path, hosts):
    hosts.spoil("metro")
    async with running(hosts.topology(), tmp_path) as (_, client, _):
        assert (await client.place("alice", poa="home", service_class="counter")).datacenter == "metro"
        assert (await comes_to(client, "alice", at="home")).cause == "failure"
        assert (await client.place("bob", poa="home", service_class="counter")).datacenter == "home"
        # With no room elsewhere, a doubtful host is better than a rejection.
        assert (await client.place("carol", poa="home", service_class="counter")).datacenter == "metro"
        await asyncio.gather(*map(client.release, ("alice", "bob", "carol")))


async def test_an_application_that_fails_everywhere_comes_to_rest_and_says_so(tmp_path, hosts):
    hosts.spoil("metro", "home")
    async with running(hosts.topology(), tmp_path) as (_, client, _):
        await client.place("alice", poa="home", service_class="counter")
        rested = await first(client, "alice", lambda now: "moved no more" in (now.reason or ""))
        assert (rested.state, rested.datacenter) == (State.FAILED, "home")
        assert rested.reason.endswith("the process exited with status 1")
        await client.release("alice")


async def test_a_drain_whose_only_way_out_is_broken_exits_1_and_the_old_instance_serves_on(tmp_path, hosts):
    hosts.spoil("home")
    async with running(hosts.topology(), tmp_path, "alice") as (cluster, client, devices):
        await client.place("alice", poa="home", service_class="counter")
        before = await comes_to(client, "alice", at="metro")
        await devices.reach(before)
        command = sys.executable, "-m", "dasdec", "drain", "metro", "--target", cluster.target
        drain = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        output, _ = await drain.communicate()
        assert (drain.returncode, b"alice" in output) == (1, True)
        assert "home" in hosts.starts()
        assert (await comes_to(client, "alice", at="metro")).endpoint == before.endpoint
        await client.release("alice")
        assert await devices.verdict("alice") == 1
