"""Names, connections, links and clocks, from the command's machine and from each end of a link."""

import asyncio
import resource
import sys
import time

import pytest
from google.protobuf.timestamp_pb2 import Timestamp
from grpc import StatusCode
from tests.doctor.rig import EVERYONE, NO_SUCH_HOST, SPEC, ask, black_hole, finds, misdirect, web_server
from tests.live.rig import silent_address
from tests.node.tree import failure

from dasdec.doctor import clocks
from dasdec.doctor.faults import Fault
from dasdec.doctor.report import DoctorReport
from dasdec.node.doctor import parent, state
from dasdec.v1 import doctor_pb2 as pb
from dasdec.v1.doctor_pb2_grpc import DoctorServiceStub
from dasdec.v1.placement_pb2 import DrainRequest


async def test_a_tree_that_is_well_has_no_findings_and_is_left_as_it_was(tree):
    before = [server.activity() for server in tree.servers.values()]
    assert await ask(tree.addresses["cloud"]) == DoctorReport(examined=EVERYONE)
    assert await ask(tree.addresses["metro"]) == DoctorReport(examined=["home", "metro"])
    assert [server.activity() for server in tree.servers.values()] == before


async def test_no_parent_needs_a_childs_address(plant):
    tree = plant(SPEC)
    for name, above in tree.topology.parent.items():
        await tree.start(name, addresses={above: tree.addresses[above]} if above else {})
    await tree.settled()
    assert await ask(tree.addresses["cloud"]) == DoctorReport(examined=EVERYONE)


async def test_a_name_that_does_not_resolve(tree):
    (here,) = await finds(f"{NO_SUCH_HOST}:7700", "NameUnresolved@")
    assert f"{NO_SUCH_HOST}:7700 does not resolve" in here.message
    assert "the DNS that this machine uses" in here.advice
    await misdirect(tree, "park", f"{NO_SUCH_HOST}:7700")
    (there,) = await finds(tree.addresses["park"], "NameUnresolved@park")
    assert "the name of cloud at" in there.message
    assert "the DNS that park uses" in there.advice


async def test_a_port_on_which_nothing_listens(tree):
    with silent_address() as address:
        await misdirect(tree, "park", address)
        for target, key in ((address, "NothingListening@"), (tree.addresses["park"], "NothingListening@park")):
            (found,) = await finds(target, key)
            assert address in found.message
            assert "correct the port" in found.advice


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux drops connections at a full backlog")
async def test_a_connection_that_is_dropped(tree):
    with black_hole() as address:
        await misdirect(tree, "park", address)
        (here,), (there,) = await asyncio.gather(
            finds(address, "Unreachable@", timeout_s=5), finds(tree.addresses["park"], "Unreachable@park")
        )
    assert there.message == f"park cannot connect to cloud at {address}: no answer within 3 s"
    assert "let park connect to it through any firewall" in there.advice
    assert "let this machine connect" in here.advice


async def test_an_address_that_leads_to_a_web_server(tree):
    async with web_server() as address:
        await misdirect(tree, "park", address)
        for target, key in ((address, "NotADatacenter@"), (tree.addresses["park"], "NotADatacenter@park")):
            (found,) = await finds(target, key)
            assert f"{address} accepts connections, and does not answer in gRPC" in found.message
            assert "a datacenter's gRPC port" in found.advice


async def test_an_address_that_leads_to_the_health_port(plant):
    tree = plant(SPEC, health_listen="127.0.0.1:0")
    await tree.start("cloud", "park")
    address = f"127.0.0.1:{tree['cloud'].health_port}"
    await misdirect(tree, "park", address)
    for target, key in ((address, "NotADatacenter@"), (tree.addresses["park"], "NotADatacenter@park")):
        assert "speaks gRPC, and is not a datacenter's port" in (await finds(target, key))[0].message


async def test_an_address_that_another_datacenter_answers(tree):
    await misdirect(tree, "home", tree.addresses["park"])
    (found,) = await finds(tree.addresses["home"], "WrongDatacenter@home")
    assert found.message == f"home dialled metro at {tree.addresses['park']}, and reached park"
    assert "Correct the address that home has for metro" in found.advice


async def test_a_child_that_never_joined_and_one_that_was_lost(plant):
    tree = plant(SPEC)
    await tree.start("cloud", "park")
    await tree["park"].linked()
    (never,) = await finds(tree.addresses["cloud"], "ChildNeverJoined@cloud")
    assert "metro has not joined since cloud started" in never.message
    assert "run dasdec doctor with metro as the --target" in never.advice
    assert await ask(tree.addresses["cloud"]) == DoctorReport([never], ["cloud", "park"], unexamined=["home", "metro"])

    await tree.start("metro", "home")
    await tree.settled()
    await tree.stop("home")
    (lost,) = await finds(tree.addresses["cloud"], "ChildLost@metro")
    assert "home has not been linked since" in lost.message
    assert "See whether home is running" in lost.advice
    await tree.start("home")
    await finds(tree.addresses["cloud"])


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit")
async def test_a_datacenter_whose_disk_is_full(tree, spawn):
    await tree.stop("metro")
    process = await spawn(tree, "metro")
    await finds(tree.addresses["cloud"])
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    await failure(tree.placement("metro").Drain(DrainRequest()))
    (found,) = await finds(tree.addresses["metro"], "NotServing@metro")
    assert found.message == "metro cannot write its store"
    assert "If its disk is full" in found.advice
    (below,) = await finds(tree.addresses["home"], "LinkDown@home")
    assert "home is not linked to metro: metro cannot write its store" in below.message
    assert "The way to metro is open, so run dasdec doctor there" in below.advice


@pytest.mark.parametrize(("skew_s", "above", "below"), [(600, "behind", "ahead of"), (-600, "ahead of", "behind")])
async def test_a_clock_that_is_wrong(tree, spawn, skew_s, above, below):
    await tree.stop("metro")
    await spawn(tree, "metro", skew_s=skew_s)
    up, down = await finds(tree.addresses["cloud"], "ClocksApart@metro", "ClocksApart@home")
    assert up.message == f"the clock of cloud is 10 minutes {above} that of metro"
    assert down.message == f"the clock of metro is 10 minutes {below} that of home"
    assert (up.warning, "NTP" in up.advice) == (True, True)
    await finds(tree.addresses["metro"], "ClocksApart@", "ClocksApart@metro", "ClocksApart@home")


def test_a_slow_answer_is_not_taken_for_a_wrong_clock():
    now = round(time.time())
    for read_at in (now - 100, now - 50, now):
        assert clocks.compare("home", "metro", now - 100, Timestamp(seconds=read_at)) == []


async def test_a_child_that_is_linked_and_silent_is_named_by_its_own_parent(tree, monkeypatch):
    check = parent.check

    async def stuck_at_home(target):
        return await (asyncio.Event().wait() if target.name == "home" else check(target))

    monkeypatch.setattr(parent, "check", stuck_at_home)
    (found,) = await finds(tree.addresses["cloud"], "NoAnswer@metro", timeout_s=4)
    assert "home is linked, and gave no findings" in found.message
    assert "longer --timeout. If home is still silent" in found.advice


async def test_a_child_speaks_only_for_its_own_branch(tree, monkeypatch):
    def slander(target):
        names = ("cloud", "park", "", "metro") if target.name == "metro" else ()
        return [Fault.GATEWAY_DOWN.at(name, "so says metro") for name in names]

    monkeypatch.setattr(state, "check", slander)
    await finds(tree.addresses["cloud"], "GatewayDown@metro")


async def test_a_negative_patience_is_refused(tree):
    call = DoctorServiceStub(tree.channel("cloud")).Examine(pb.ExamineRequest(patience={"seconds": -1}))
    assert await failure(call) == (StatusCode.INVALID_ARGUMENT, "the patience must not be negative")
