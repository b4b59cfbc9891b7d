"""Which changes of topology a gateway takes as it runs, and that it comes back from those that it cannot."""

import psutil
from tests.gateway.rig import DATACENTERS, app_class, named, topology_with


def processes():
    """The HAProxies, the workers and their instances."""
    return {process.pid for process in psutil.Process().children(recursive=True)}


async def test_new_classes_and_settings_restart_no_haproxy_and_no_instance(start):
    city = await start()
    await city.answers("home", "ann", datacenter="metro")
    before = processes()
    changes = {
        "serviceClasses": [app_class(city.journal), app_class(city.journal, "second")],
        "protocol": {"overlap": "20s", "tradeHorizon": "8s"},
        "migrationCost": 1,
    }
    await city.cluster.reshape(topology_with(city.journal, **changes))
    await city.cluster.settled()
    assert (await city.call("home", named("bob") | {"Dasdec-Class": "second"})).json["service"] == "bob"
    assert (await city.call("home", "cy")).text.strip().endswith("must be one of app, second")
    assert (await city.call("home", "ann")).json["service"] == "ann"
    assert before <= processes()


async def test_a_new_lease_restarts_a_poa_that_has_a_process_to_itself(start):
    city = await start(isolate=[entry["name"] for entry in DATACENTERS[2:]])
    await city.answers("home", "ann")
    workers = {name: city.cluster.pid(name) for name in city.cluster.addresses}
    await city.cluster.reshape(topology_with(city.journal, protocol={"lease": "5m"}))
    await city.answers("home", "ann", service="ann")
    assert {name: city.cluster.pid(name) for name in workers} == workers


async def test_removing_an_unused_poa_and_changing_classes_and_settings_ends_no_other_link(start):
    city = await start()
    await city.answers("home", "ann", datacenter="metro")
    changes = {}
    for change in (
        {"datacenters": [entry for entry in DATACENTERS if entry["name"] != "park"]},
        {"serviceClasses": [app_class(city.journal), app_class(city.journal, "second")]},
        {"serviceClasses": [app_class(city.journal)]},
        {"protocol": {"overlap": "20s"}, "migrationCost": 1},
    ):
        changes |= change
        await city.cluster.reshape(topology_with(city.journal, **changes))
        await city.cluster.settled()
        for child, parent in city.cluster.topology.parent.items():
            if parent:
                assert await city.metric("link_failures_total", child, neighbour=parent) == 0, (change, child)
