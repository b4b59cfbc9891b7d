"""Which changes of topology a gateway takes as it runs, and that it comes back from those that it cannot."""

import os

import psutil
import pytest
from tests.gateway.rig import DATACENTERS, City, app_class, call, named, topology_with
from tests.gateway.test_strangers import JWT, KEY, OTHER_KEY, pem, token
from tests.workloads.process_rig import has_ended
from tests.workloads.rig import until

from dasdec.local import LocalCluster
from dasdec.model.errors import InputError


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


@pytest.mark.parametrize("warm", [0, 1], ids=["cold", "warm"])
async def test_a_poa_that_restarts_for_a_new_token_key_keeps_its_instances(start, tmp_path, warm):
    app = app_class(tmp_path / "journal")
    app["workload"]["warm"] = warm
    city = await start(gateway=JWT, serviceClasses=[app])
    await city.metric_reaches(warm, "warm_instances", "airport")
    old, new = ({"Authorization": f"Bearer {token(key=key)}"} for key in (KEY, OTHER_KEY))
    instance = psutil.Process((await city.answers("airport", old, datacenter="airport")).json["pid"])
    both = JWT | {"key": pem(KEY) + pem(OTHER_KEY)}
    await city.cluster.reshape(topology_with(city.journal, gateway=both, serviceClasses=[app]))
    assert (await city.answers("airport", new)).json["pid"] == instance.pid
    assert await city.client.release("alice")
    await until(lambda: has_ended(instance))


@pytest.mark.parametrize("restart", ["succeeds", "fails"])
async def test_an_instance_that_outlived_a_restart_ends_with_the_cluster_and_keeps_its_files(
    haproxy, tmp_path, restart
):
    journal = tmp_path / "journal"
    async with LocalCluster(topology_with(journal), data_dir=tmp_path, workers=1) as cluster:
        instance = psutil.Process((await call(cluster.gateways["airport"], named("ann"))).json["pid"])
        scratch = instance.environ()["DASDEC_SCRATCH_DIR"]
        change = cluster.reshape(topology_with(journal, protocol={"lease": "5m"}))
        if restart == "fails":
            config = City(cluster, None, journal).haproxy("airport").cmdline()[-1]
            os.remove(config)
            os.mkdir(config)
            with pytest.raises(InputError, match=r"haproxy\.cfg"):
                await change
        else:
            await change
        assert not has_ended(instance)
    assert has_ended(instance)
    assert os.listdir(scratch) == []
