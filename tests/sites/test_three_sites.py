"""One tree of real processes at three sites, each from its own document, under TLS, on a slow network."""

import asyncio
import json
import random
import time

import pytest
from tests.live.rig import write_topology
from tests.sites.rig import DELAY_MS, EDGES

from dasdec.check.promises import User
from dasdec.client import State, UnavailableError

POAS = [f"{edge}-{index}" for edge in EDGES for index in range(2)]
CUT_S = 60


def write_trace(path, users=14, seconds=12):
    """Returns who is left at the end, and how many moves go from one site to another."""
    draw = random.Random(1)
    present = {f"u{n}": User(POAS[n % 4], ("far", "near", "far", "near", "edge")[n % 5]) for n in range(users)}
    rows = [f"0,arrive,{service},{poa},{kind}" for service, (poa, kind) in present.items()]
    crossings = 0
    for second in range(1, seconds):
        *movers, last = draw.sample(sorted(present), 7)
        for service in movers:
            poa = draw.choice([poa for poa in POAS if poa != present[service].poa])
            crossings += poa[:5] != present[service].poa[:5]
            present[service] = present[service]._replace(poa=poa)
            rows.append(f"{second},move,{service},{poa},")
        new = present[f"late{second}"] = present.pop(last)
        rows += [f"{second},leave,{last},,", f"{second},arrive,late{second},{new.poa},{new.service_class}"]
    path.write_text("\n".join(["time,event,service,poa,class", *rows, ""]))
    return present, crossings


def connect(network, source, host, port, timeout_s):
    with network.socket(source) as connection:
        connection.settimeout(timeout_s)
        began = time.monotonic()
        connection.connect((network.ip[host], port))
        return time.monotonic() - began


async def test_a_trace_replays_through_sites_that_only_dial_out(three_sites, tmp_path):
    sites, network = three_sites, three_sites.network
    await sites.start()
    whole = write_topology(tmp_path / "whole.yaml", sites.whole())
    users, crossings = write_trace(tmp_path / "trace.csv")
    assert crossings > 30

    printed = await sites.dasdec(
        *("core", "replay", "--topology", whole, "--trace", tmp_path / "trace.csv", "--speed", "max", "--json"),
        *("--target", f"127.0.0.1:{sites.port('cloud')}", "--tls-dir", sites.tls_dir("core")),
    )
    report = json.loads(printed)
    assert (report["events"], report["breaches"], report["rejected"], report["retries"]) == (102, 0, 0, 0)
    assert report["migrations"] > 10
    await sites.check(users)

    # The network was what it is said to be, and no datacenter even tried to dial an edge.
    for edge in EDGES:
        assert network.inbound_attempts(edge) == 0
        assert connect(network, edge, "core", sites.port("cloud"), timeout_s=60) > 1.5 * DELAY_MS / 1000
        with pytest.raises(TimeoutError):
            connect(network, "core", edge, sites.port(edge), timeout_s=0.5)
        assert network.inbound_attempts(edge) > 0


async def test_a_site_that_is_cut_off_for_a_minute_serves_its_users_and_the_tree_heals(three_sites):
    sites = three_sites
    await sites.start()
    cloud, north, south = [await sites.client(name) for name in ("cloud", *EDGES)]
    users = {}

    async def arrive(client, service, poa, kind, version=0):
        placement = await client.move(service, poa=poa, service_class=kind, version=version)
        assert placement.state is State.PLACED, placement
        users[service] = User(poa, kind)
        return placement.datacenter

    async def is_cut():
        statuses = [await cloud.datacenter(), await north.datacenter()]
        return sum(not link.up for status in statuses for link in status.links) == 2

    for service, poa, kind, host in (
        ("stays", "north-0", "near", "north"),
        ("high", "north-0", "far", "cloud"),
        ("leaves", "north-1", "far", "cloud"),
        ("goes-south", "north-1", "near", "north"),
        ("goes-north", "south-0", "far", "cloud"),
        ("southerner", "south-1", "far", "cloud"),
    ):
        assert await arrive(cloud, service, poa, kind, version=1) == host

    sites.network.cut("north")
    heals_at = time.monotonic() + CUT_S
    await sites.until(is_cut)
    with pytest.raises(UnavailableError, match="north"):
        await cloud.place("stranger", poa="north-0", service_class="edge")
    assert await north.release("leaves")
    del users["leaves"]
    assert await arrive(south, "goes-south", "south-0", "near", version=2) == "south"
    assert await arrive(north, "goes-north", "north-1", "far", version=2) == "north"

    # The core restarts meanwhile. Its document says nothing of north's PoAs, for whose users it holds services.
    sites.kill("cloud")
    sites.run("cloud")

    async def held_for_north():
        return {each.service for each in (await cloud.allocations()).items if each.poa.startswith("north")}

    assert await sites.until(held_for_north) == {"high", "leaves"}

    turn = 0
    while time.monotonic() < heals_at:
        turn += 1
        for edge, client in zip(EDGES, (north, south), strict=True):
            await arrive(client, f"{edge}-walker", f"{edge}-{turn % 2}", "edge")
            await arrive(client, f"{edge}-visitor-{turn}", f"{edge}-0", "near")
            if users.pop(last := f"{edge}-visitor-{turn - 1}", None):
                assert await client.release(last)
        assert (await north.get("stays")).datacenter == "north"
        await asyncio.sleep(1)

    async def has_come_down():
        return (await north.get("high")).datacenter in ("north", "north-0")

    await sites.until(has_come_down)

    sites.network.heal("north")
    await sites.check(users)
    placements = (await cloud.placements()).items
    assert sorted((each.service, each.state) for each in placements) == [(name, State.PLACED) for name in sorted(users)]
    assert sorted(each.service for each in (await cloud.allocations()).items) == sorted(users)


async def test_an_edge_changes_its_own_document_and_learns_of_a_mistake_in_it(three_sites):
    sites = three_sites
    await sites.start()
    cloud = await sites.client()
    await cloud.place("first", poa="north-0", service_class="far")

    sites.own["north"].append({"name": "north-2", "parent": "north"})
    sites.trust["north"].issue("test", [entry["name"] for entry in sites.own["north"]])
    sites.write("north")
    sites.run("north-2")
    await sites.until(lambda: cloud.place("second", poa="north-2", service_class="far"))
    users = {"first": User("north-0", "far"), "second": User("north-2", "far")}
    await sites.check(users)

    agreed, sites.shared = sites.shared, sites.shared | {"migrationCost": 60}
    sites.write("north")
    words = "the documents of cloud and north differ: migrationCost is 600 for cloud and 60 for north"
    for site, name, other in (("core", "cloud", "north"), ("north", "north", "cloud")):

        async def gauges(name=name):
            return [key for key in await sites.metrics(name) if key.startswith("dasdec_link_refused")]

        (gauge,) = await sites.until(gauges)
        assert f'neighbour="{other}",reason="settings"' in gauge
        assert [line["error"] for line in sites.log(name) if line["event"] == "link refused"] == [words]
        target = ("--target", f"127.0.0.1:{sites.port(name)}", "--tls-dir", sites.tls_dir(site))
        assert words in await sites.dasdec(site, "status", *target, status=3 if site == "core" else 0)
        findings = json.loads(await sites.dasdec(site, "doctor", "--json", *target, status=1))["findings"]
        assert [(each["reason"], words in each["message"]) for each in findings] == [("Disagreement", True)]

    sites.shared = agreed
    sites.write("north")
    await sites.check(users)
