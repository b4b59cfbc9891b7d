"""A device has a service for each application, and a request reaches only the one that it is for."""

import asyncio
import sys

import pytest
from tests.gateway.rig import app_class, named, topology_with
from tests.workloads.rig import COUNTER

ROOMY = [
    {"name": "metro", "cpu": 20},
    {"name": "home", "parent": "metro", "cpu": 0},
    {"name": "park", "parent": "metro", "cpu": 0},
]
TAKEN = "this id is taken by a service of another application\n"


def using(service_class, device="alice"):
    return named(device) | {"Dasdec-Class": service_class}


def classes(tmp_path, **applications):
    return [
        app_class(tmp_path / "journal", name) | ({"application": application} if application else {})
        for name, application in applications.items()
    ]


async def test_a_device_alternates_between_two_programs_through_50_handovers(start, tmp_path):
    workload = {"command": [sys.executable, "-S", str(COUNTER / "counter.py")]}
    counter = {"name": "counter", "application": "tally", "cpu": [1, 1], "cost": [20, 10], "workload": workload}
    city = await start(datacenters=ROOMY, serviceClasses=[*classes(tmp_path, echo="mirror"), counter])
    pids = set()
    for count, poa in enumerate(["home", "park"] * 25 + ["home"], 1):
        echo = (await city.call(poa, using("echo"))).json
        assert (echo["service"], echo["headers"]["dasdec-service"]) == ("mirror/alice", ["mirror/alice"])
        pids.add(echo["pid"])
        tally = (await city.call(poa, using("counter"), "/", "POST")).json
        assert (tally["service"], tally["count"]) == ("tally/alice", count)
    assert (len(pids), await city.metric("instance_starts_total", "metro")) == (1, 2)
    assert await city.users() == ["mirror/alice", "tally/alice"]
    refused = await city.call("home", "alice")
    assert (refused.status, refused.text) == (400, "the header Dasdec-Class must be one of echo, counter\n")


async def test_the_only_application_needs_no_header_and_its_classes_are_tiers(start, tmp_path):
    city = await start(serviceClasses=classes(tmp_path, basic="notes", gold="notes"))
    first = (await city.call("home", using("gold"))).json
    assert (await city.call("park", "alice")).json["pid"] == first["pid"]
    await city.call("park", using("basic"))
    assert (await city.users(), (await city.client.get("notes/alice")).service_class) == (["notes/alice"], "basic")


async def test_no_id_reaches_another_users_service_and_one_that_is_too_long_is_told_so(start, tmp_path):
    city = await start(serviceClasses=classes(tmp_path, notes="notes", plain=None))
    first = (await city.call("home", using("notes"))).json
    for poa in ("home", "park"):
        refused = await city.call(poa, using("plain", "notes/alice"))
        assert (refused.status, "belongs to the application notes" in refused.text) == (400, True)
    assert (await city.call("home", using("notes", "notes/alice"))).json["service"] == "notes/notes/alice"
    assert (await city.call("home", using("plain", "other/alice"))).json["service"] == "other/alice"
    assert (await city.call("home", using("notes", "é" * 125))).json["service"] == "notes/" + "é" * 125
    refused = await city.call("home", using("notes", "é" * 125 + "x"))
    assert (refused.status, refused.text) == (400, "with the application notes, an id may have 250 bytes at most\n")
    assert (await city.call("home", using("notes"))).json["pid"] == first["pid"]


async def test_another_applications_service_with_the_same_id_is_neither_reached_nor_replaced(start, tmp_path):
    city = await start(serviceClasses=classes(tmp_path, notes="notes", chat="chat"))
    await city.client.place("notes/alice", poa="home", service_class="chat")
    for poa in ("home", "park"):
        refused = await city.call(poa, using("notes"))
        assert (refused.status, refused.text) == (400, TAKEN)
    placement = await city.client.get("notes/alice")
    assert (placement.poa, placement.service_class, city.journal.exists()) == ("home", "chat", False)


@pytest.mark.parametrize("restarts", [False, True])
async def test_no_route_outlasts_the_meaning_of_its_request(start, tmp_path, restarts):
    city = await start(isolate=["home"], serviceClasses=classes(tmp_path, plain=None))
    await city.call("home", "alice")
    await city.call("home", using("plain", "notes/bob"))
    kept = (await city.call("home", using("plain"))).json
    if restarts:
        await city.cluster.kill("home")
    edited = topology_with(city.journal, serviceClasses=classes(tmp_path, plain=None, notes="notes"))
    await city.cluster.reshape(edited)
    if restarts:
        await city.cluster.restart("home")
    await city.cluster.settled()
    assert len(await asyncio.to_thread(city.routes, "home")) == 1
    assert (await city.call("home", "alice")).status == 400
    assert (await city.call("home", using("plain", "notes/bob"))).status == 400
    assert (await city.call("home", using("notes", "bob"))).text == TAKEN
    assert (await city.call("home", using("plain"))).json["pid"] == kept["pid"]


async def test_an_instance_whose_service_is_renamed_is_still_given_the_id_that_it_knows(start, tmp_path):
    city = await start(serviceClasses=classes(tmp_path, app=None))
    before = (await city.call("home", "alice")).json
    await city.cluster.reshape(topology_with(city.journal, serviceClasses=classes(tmp_path, app="notes")))
    await city.cluster.settled()
    for poa in ("home", "park"):
        after = (await city.answers(poa, "alice")).json
        assert (after["pid"], after["headers"]["dasdec-service"]) == (before["pid"], ["alice"])
    assert await city.users() == ["notes/alice"]
