"""Whatever moves a service takes its folder along, and a move that cannot leaves it where it was."""

import asyncio
import os
import shlex
import subprocess

import pytest
from tests.gateway.rig import app_class
from tests.state.rig import files
from tests.workloads.rig import processes_under, until


async def test_a_push_down_a_trade_and_a_drain_carry_the_folder(start):
    town = await start(serviceClasses=[files(trades=True, cost=[1000, 10])])
    await town.put("home", "first")
    await town.is_ready_on("metro")
    written = {"first"}
    for cause, host, act in (
        ("push_down", "home", lambda: town.put("park", "his", who="bob")),
        ("trade", "metro", lambda: town.client.release("bob")),
        ("drain", "home", lambda: town.client.drain("metro")),
    ):
        await act()
        await town.is_ready_on(host, cause=cause, data="current")
        assert await town.names("home") == written
        await town.put("home", cause)
        written.add(cause)
    assert await town.names("airport", "bob") == {"his"}


@pytest.mark.parametrize(("cpu", "host"), [([5], "home"), ([2, 2], "metro")], ids=["elsewhere", "on the same host"])
async def test_a_change_of_class_carries_the_folder(start, cpu, host):
    other = files(name="other", application="dav", cpu=cpu, cost=[20, 10][: len(cpu)])
    town = await start(serviceClasses=[files(application="dav", cpu=[2, 2]), other])
    await town.put("home", "first")
    await town.is_ready_on("metro", who="dav/alice")
    await town.put("home", "second", service_class="other")
    await town.is_ready_on(host, who="dav/alice", service_class="other", data="current")
    await town.put("home", "third", service_class="other")
    await town.names("airport")
    await town.is_ready_on("airport", who="dav/alice", service_class="files", data="current")
    assert await town.names("airport") == {"first", "second", "third"}


async def test_a_program_that_is_slow_to_stop_is_waited_for_and_moves_with_what_it_wrote_last(start):
    server = shlex.join(files()["workload"]["command"])
    script = f"""trap 'sleep 4; echo > "$DASDEC_STATE_DIR/last"' TERM; {server} & wait"""
    protocol = {"requestTimeout": "1s", "handoverTimeout": "500ms", "hostGrace": "1h"}
    town = await start(serviceClasses=[files(["sh", "-c", script])], protocol=protocol)
    await town.put("home", "first")
    await town.client.move("alice", poa="airport")
    await town.is_ready_on("airport", data="current")
    assert await town.names("airport") == {"first", "last"}


async def test_a_warm_instance_is_given_the_folder(start, tmp_path):
    tally = app_class(tmp_path / "journal")
    tally["workload"] |= {"state": {}, "warm": 1}
    town = await start(serviceClasses=[tally])
    for turn, (poa, host) in enumerate([("home", "metro"), ("airport", "airport")] * 2):
        await town.metric_reaches(1, "warm_instances", host)
        spares = {process.pid for process in processes_under(town.disk(host))}
        await (town.client.move("alice", poa=poa) if turn else town.client.place("alice", poa=poa, service_class="app"))
        await town.is_ready_on(host)
        answer = (await town.call(poa, "alice")).json
        assert answer["pid"] in spares
        # The program counts its assignment as a request.
        assert answer["tally"] == 2 * (turn + 1)


@pytest.mark.parametrize("how", ["released", "silent"])
async def test_a_user_who_has_left_has_no_process_and_finds_its_data_at_another_poa(start, how):
    town = await start(protocol={"lease": "3s" if how == "silent" else "1h"})
    await town.put("home", "first")
    if how == "released":
        await town.client.release("alice")
    await until(lambda: not processes_under(town.data_dir))
    assert await town.names("airport") == {"first"}
    await town.is_ready_on("airport", data="current")


async def stays_until_there_is_room(town, reason, make_room):
    """The user is served by the instance that it had, is told why, and moves when it can."""
    before, names = await town.is_ready_on("metro"), await town.names("home")
    assert await town.names("airport") == names
    assert (await town.comes_to(poa="airport", reason=reason)).endpoint == before.endpoint
    assert await town.names("airport") == names
    await make_room()
    await town.put("airport", "later")
    await town.is_ready_on("airport", data="current")
    assert await town.names("airport") == names - {"large"} | {"later"}


async def delete_large(town):
    assert (await town.call("airport", "alice", "/large", "DELETE")).status == 204


async def test_a_folder_over_its_size_stays_with_its_instance_until_it_shrinks(start):
    town = await start(serviceClasses=[files(state={"size": "1Mi"})], protocol={"hostGrace": "2s"})
    await town.put("home", "first")
    await town.put("home", "large", os.urandom(2**21))
    await stays_until_there_is_room(town, "state.size", lambda: delete_large(town))


@pytest.fixture
def small_disk(tmp_path):
    """Gives a datacenter a disk of its own for folders, and returns what fills that."""
    mounted = []

    def mount(datacenter):
        (folders := tmp_path / "datacenters" / datacenter / "folders").mkdir(parents=True)
        if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", folders], capture_output=True).returncode:
            pytest.skip("only root can mount a small disk")
        mounted.append(folders)

        def fill():
            with pytest.raises(OSError, match="No space"):
                (folders / "filler").write_bytes(bytes(50 * 2**20))
            return folders / "filler"

        return fill

    yield mount
    for folders in mounted:
        subprocess.run(["umount", "--lazy", folders], check=True)


async def test_a_full_disk_at_the_new_host_leaves_the_user_on_its_instance(small_disk, start):
    fill = small_disk("airport")
    town = await start(protocol={"hostGrace": "2s"})
    await town.put("home", "first")
    filler = fill()
    await stays_until_there_is_room(
        town, "disk for folders at airport is full", lambda: asyncio.to_thread(filler.unlink)
    )


async def test_a_folder_can_leave_a_full_disk(small_disk, start):
    fill = small_disk("metro")
    town = await start()
    await town.put("home", "first", content := os.urandom(2**20).hex())
    fill()
    await town.names("airport")
    await town.is_ready_on("airport", data="current")
    assert (await town.call("airport", "alice", "/first")).text == content
