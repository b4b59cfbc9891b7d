"""Machines die, with their disks or without. What is lost is bounded, and is never lost in silence."""

import shutil
from contextlib import suppress

import psutil
import pytest
from tests.gateway.rig import eventually
from tests.state.rig import ask_redis, files
from tests.workloads.rig import processes_under, until

PROMPT = {"hostGrace": "2s", "handoverTimeout": "500ms", "requestTimeout": "2s"}
OFTEN = [files(state={"checkpoint": "300ms"})]


async def destroy(town, datacenter):
    await town.cluster.kill(datacenter)
    for process in processes_under(town.disk(datacenter)):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    await until(lambda: not processes_under(town.disk(datacenter)))
    shutil.rmtree(town.disk(datacenter))


@pytest.mark.parametrize("is_replaced", [False, True], ids=["for good", "and replaced at once"])
async def test_a_host_that_is_lost_with_its_disk_loses_only_what_followed_the_checkpoint(start, is_replaced):
    town = await start(["metro"], serviceClasses=OFTEN, protocol=PROMPT)
    await town.put("home", "saved")
    await town.checkpointed()
    await town.put("home", "late")
    await destroy(town, "metro")
    if is_replaced:
        await town.cluster.restart("metro")
        await town.cluster.settled()
        await town.comes_to(state="ready", data="restored")
    # Without metro, home cannot reach the archive.
    poa = "home" if is_replaced else "airport"
    assert await eventually(lambda: served(town, poa)) - {"late"} == {"saved"}
    assert (await town.client.get("alice", poa=poa)).data == "restored"


async def served(town, poa):
    """The user's files, or nothing while it is told to try again."""
    if (await town.call(poa, "alice")).status not in (502, 503):
        return await town.names(poa) or pytest.fail("the folder is empty")


async def test_the_roots_disk_is_lost_and_no_running_service_loses_anything(start):
    town = await start(["cloud"], serviceClasses=OFTEN, protocol=PROMPT)
    await town.put("home", "before")
    await town.checkpointed()
    await destroy(town, "cloud")
    await town.put("home", "meanwhile")
    await town.cluster.restart("cloud")
    await town.checkpointed()
    assert await town.names("airport") == {"before", "meanwhile"}
    await town.is_ready_on("airport", data="current")
    await town.client.release("alice")
    await until(lambda: not processes_under(town.data_dir))
    assert await town.names("home") == {"before", "meanwhile"}


@pytest.mark.parametrize("has_been_there", [False, True], ids=["to a new host", "to a host with an old copy"])
async def test_a_user_who_crosses_while_the_root_is_down_waits_and_is_told_why(start, has_been_there):
    gateway = {"auth": "none", "holdTimeout": "4s"}
    town = await start(["cloud"], serviceClasses=OFTEN, protocol=PROMPT, gateway=gateway)
    await town.client.place("alice", poa="airport" if has_been_there else "home", service_class="files")
    await town.comes_to(state="ready")
    await town.names("home")
    await town.is_ready_on("metro")
    await town.put("home", "first")
    await town.cluster.kill("cloud")
    refusal = await town.call("airport", "alice")
    assert refusal.status == 503
    assert "its folder cannot be reached" in refusal.text
    await town.cluster.restart("cloud")
    assert await eventually(lambda: served(town, "airport")) == {"first"}
    await town.is_ready_on("airport", data="current")


async def test_a_program_that_rewrites_its_environment_is_adopted_and_stopped(start, tool):
    """Redis puts its title where its variables were."""
    command = [tool("redis-server"), "--port", "$(DASDEC_PORT)", "--bind", "$(DASDEC_IP)"]
    command += ["--dir", "$(DASDEC_STATE_DIR)", "--appendonly", "yes"]
    town = await start(["metro"], serviceClasses=[files(command, {"checkpoint": "300ms"})])
    await town.client.place("alice", poa="home", service_class="files")
    first = await town.is_ready_on("metro")
    await town.cluster.restart("metro")
    await town.cluster.settled()
    assert await ask_redis(first.endpoint, "INCR tally") == [":1", "+OK"]
    await town.checkpointed()
    await town.client.move("alice", poa="airport")
    moved = await town.is_ready_on("airport", data="current")
    assert await ask_redis(first.endpoint, "INCR tally") == []
    assert await ask_redis(moved.endpoint, "INCR tally") == [":2", "+OK"]
