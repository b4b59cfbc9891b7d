"""The doctor's findings as conditions, with real datacenters."""

import shutil
from dataclasses import replace

from tests.doctor.rig import NO_SUCH_HOST
from tests.operator.trees import OPTIONS, spec

from dasdec.node.server import DatacenterServer
from dasdec.operator import diagnosis

THREE = "cloud m0<cloud p0<m0"
KINDS = [kind for kind, _ in diagnosis._CONDITIONS.values()]


def verdicts(cluster):
    return {kind: (cluster.condition(kind)["status"], cluster.condition(kind)["reason"]) for kind in KINDS}


async def test_nothing_is_claimed_until_the_pods_have_started_and_then_all_is_well(cluster):
    cluster.restart_operator(OPTIONS.model_copy(update={"tls": True}))
    cluster.set_spec(spec(THREE))
    await cluster.reconcile()
    assert set(verdicts(cluster).values()) == {("Unknown", "NotExamined")}
    await cluster.until("DatacentersReady")
    assert set(verdicts(cluster).values()) == {("True", "NothingFound")}


async def test_a_child_that_its_parent_cannot_ask_is_asked_for_the_cause(cluster):
    await cluster.become(spec(THREE))
    config = cluster.servers["m0"].config
    await cluster.servers["m0"].stop()
    astray = replace(config, addresses={"cloud": f"{NO_SUCH_HOST}:7700"})
    cluster.servers["m0"] = DatacenterServer(astray, listen=cluster.addresses["m0"], allow_plaintext=True)
    await cluster.servers["m0"].start()

    message = await cluster.until("NameUnresolved", "NamesResolve")
    assert message.startswith("seen from m0: the name of cloud at")
    assert "add the name to the DNS that m0 uses" in message
    assert verdicts(cluster)["Reachable"] == ("False", "ChildLost")
    assert ("Warning", "NameUnresolved", message) in cluster.api.events

    await cluster.stop("m0")
    await cluster.until("NothingFound", "NamesResolve")


async def test_a_pod_that_never_starts_does_not_put_the_examination_off_for_ever(cluster, monkeypatch):
    monkeypatch.setattr(diagnosis, "STARTING_S", 0.0)
    cluster.unschedulable.add("p0")
    cluster.set_spec(spec(THREE))
    while "p0 has not joined" not in await cluster.until("ChildNeverJoined", "Reachable"):
        cluster.restart_operator()
    assert verdicts(cluster)["ClocksAgree"] == ("Unknown", "NotExamined")
    assert "p0" in cluster.condition("ClocksAgree")["message"]


async def test_passes_in_quick_succession_share_one_examination(cluster, monkeypatch):
    await cluster.become(spec(THREE))
    asked, examine = [], diagnosis.examine
    monkeypatch.setattr(diagnosis, "examine", lambda *arguments: asked.append(arguments[0]) or examine(*arguments))
    cluster.restart_operator()
    for _ in range(3):
        await cluster.reconcile()
    assert asked == [cluster.addresses["cloud"]]


async def test_a_store_that_has_gone_missing_is_a_condition(cluster):
    await cluster.become(spec(THREE))
    folder = cluster.servers["p0"]._data_dir
    await cluster.stop("p0")
    shutil.rmtree(folder)
    assert (await cluster.until("StoreLost", "StoresIntact")).startswith("seen from p0: p0 has lost stored state")
