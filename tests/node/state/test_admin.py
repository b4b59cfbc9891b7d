"""`StateService` with folders that sleep, and the archive's changes of place."""

import asyncio
import io
import os
import time
from dataclasses import replace

import pytest
from grpc import StatusCode
from tests.doctor.test_sites import Sites
from tests.node.state.admin_rig import (
    SIZE,
    exported,
    findings,
    reading,
    refusal,
    serving,
    spec_of,
    stateful,
    stored,
    tar_of,
    until,
)
from tests.node.state.admin_rig import grow as grow
from tests.node.tree import SPEC, eventually, failure

from dasdec.client import Client, FolderState
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.node.certificates import issue_all
from dasdec.node.identity import admin_identity, client_identity, datacenter_identity
from dasdec.v1 import state_pb2 as pb
from dasdec.v1.state_pb2_grpc import StateServiceStub


async def restart_root(tree, **config):
    await tree.stop("cloud")
    await tree.start("cloud", **config)
    await tree.settled()


async def test_a_folder_is_imported_replaced_exported_and_deleted_from_a_poa(grow):
    tree, _, client = await grow()
    big = os.urandom(6 * 2**20)
    assert not (await client.import_folder("ann", tar_of(a=big))).replaced
    assert (await client.import_folder("ann", tar_of(b=b"two"))).replaced
    await restart_root(tree)
    present, aside = await client.folders()
    assert (present.service, present.state, present.size, present.problem) == ("ann", FolderState.ASLEEP, 3, "")
    assert (aside.state, aside.size) == (FolderState.ASIDE, len(big))
    assert await exported(client, "ann") == {"b": b"two"}
    assert await exported(client, "ann", lineage=aside.lineage) == {"a": big}
    assert (await findings(tree)).keys() == {"FolderRestored", "FolderKeptAside"}
    assert [reading(tree["cloud"], f"folders_{name}") for name in ("asleep", "kept_aside")] == [1, 1]

    await client.import_folder("bob", tar_of(c=b"his"))
    assert "NOT_FOUND" in await refusal(exported(client, "bob", lineage=aside.lineage))
    for service in ("ann", "bob"):
        await client.delete_folder(service)
    assert (await client.folders(), stored(tree), await findings(tree)) == ([], [], {})
    assert await refusal(client.delete_folder("ann")) == "NOT_FOUND: 'ann' has no folder"


class Unreadable(io.BytesIO):
    def read(self, size):
        return super().read(size) or 1 / 0


@pytest.mark.parametrize("way", [1, 2], ids=["at the root", "from a PoA"])
async def test_a_bad_tar_changes_nothing(grow, way):
    tree, client = (grown := await grow())[0], grown[way]
    await client.import_folder("ann", tar_of(a=b"kept"))
    before = stored(tree)
    assert "with 'big' it has more than" in await refusal(client.import_folder("ann", tar_of(big=bytes(4 * SIZE))))
    hostile = tar_of(**{"fine": os.urandom(SIZE), "../up": b""})
    assert "INVALID_ARGUMENT: the tar is refused" in await refusal(client.import_folder("ann", hostile))
    with pytest.raises(ZeroDivisionError):
        await client.import_folder("ann", Unreadable(tar_of(whole=b"but unconfirmed").getvalue()))
    await eventually(lambda: stored(tree) == before)
    assert await exported(client, "ann") == {"a": b"kept"}


async def test_the_class_is_asked_for_only_where_it_is_ambiguous(grow):
    classes = stateful(application="notes"), stateful("maps", application="maps"), SPEC["serviceClasses"][0]
    _, client, _ = await grow(spec_of(*classes))
    assert "give the class of 'ann', one of: notes, maps" in await refusal(client.import_folder("ann", tar_of()))
    assert "not a class with `state`" in await refusal(client.import_folder("ann", tar_of(), service_class="low"))
    assert (await client.import_folder("maps/ann", tar_of())).folder.service_class == "maps"
    for name in ("notes", "maps"):
        await client.import_folder("ann", tar_of(of=name.encode()), service_class=name)
    assert "several applications" in await refusal(client.delete_folder("ann"))
    await client.delete_folder("ann", service_class="notes")
    assert await exported(client, "ann") == {"of": b"maps"}


async def test_a_tree_with_no_state_has_no_archive(grow):
    tree, _, client = await grow(SPEC)
    assert await client.folders() == []
    assert "no class has `state`" in await refusal(client.import_folder("ann", tar_of()))
    assert list(tree.directory.glob("*/archive*")) == []


def with_new_root(tree):
    tree.addresses.setdefault("sky", "127.0.0.1:0")
    top, *rest = SPEC["datacenters"]
    topology = Topology.from_spec(spec_of() | {"datacenters": [{"name": "sky"}, top | {"parent": "sky"}, *rest]})
    return {
        "local": topology.local_config("cloud"),
        "addresses": tree.addresses | {"sky": tree.address_for("sky")},
    }


async def test_a_root_with_sleeping_folders_takes_no_parent_running_or_restarted(grow):
    tree, client, _ = await grow()
    await client.import_folder("ann", tar_of(a=b"kept"))
    config, complaint = replace(tree.config("cloud"), **with_new_root(tree)), "must stay the root .* 1 sleeping folder"
    with pytest.raises(InputError, match=complaint):
        await tree["cloud"].reconfigure(config)
    with pytest.raises(InputError, match=complaint):
        await restart_root(tree, **with_new_root(tree))
    await tree.start("cloud")
    await tree.settled()
    async with Client(tree.addresses["cloud"]) as again:
        await again.delete_folder("ann")
    await tree["cloud"].reconfigure(config)


async def test_a_root_whose_archive_has_been_handed_on_takes_a_parent(grow):
    tree, client, _ = await grow()
    await client.import_folder("ann", tar_of(a=b"kept"))
    await tree.stop("cloud")
    (tree.directory / "cloud/archive").rename(tree.directory / "archive")
    await tree.start("cloud", **with_new_root(tree))
    assert tree["cloud"].config.local.parent == "sky"


async def test_sleeping_folders_follow_the_archive_to_a_bucket_and_back_or_it_says_why_not(grow, s3, monkeypatch):
    tree, _, client = await grow()
    await client.import_folder("ann", tar_of(a=b"from the directory"))
    bucket = s3.settings()
    with pytest.raises(InputError, match="the archive cannot change while it runs"):
        await tree["cloud"].reconfigure(replace(tree.config("cloud"), archive=bucket))
    await restart_root(tree, archive=bucket)
    assert await exported(client, "ann") == {"a": b"from the directory"}
    await client.import_folder("bob", tar_of(b=b"from the bucket"))

    with monkeypatch.context() as patch:
        patch.delenv("AWS_ACCESS_KEY_ID")
        await restart_root(tree)
        assert "lacks 1 sleeping folder" in await refusal(client.folders())
        assert "needs credentials" in (await findings(tree))["ArchiveDown"]
    await eventually(lambda: reading(tree["cloud"], "archive_up"))
    assert await exported(client, "bob") == {"b": b"from the bucket"}


async def test_only_an_administrator_reaches_folders_and_only_a_parent_asks_a_holder(plant, tmp_path):
    authority = issue_all(tmp_path, "default", [entry["name"] for entry in SPEC["datacenters"]])
    tree = plant(spec_of(), tls_dir=tmp_path, run_workloads="process")
    await tree.start()
    await tree.settled()
    for name in ("cloud", "e1"):
        for identity in (client_identity("ann"), datacenter_identity("default", "west")):
            stub = StateServiceStub(tree.channel(name, authority.issue(identity)))
            for call in (
                stub.ListFolders(pb.ListFoldersRequest()),
                stub.ExportFolder(pb.ExportFolderRequest(service="a")),
                stub.ImportFolder(iter([])),
                stub.DeleteFolder(pb.DeleteFolderRequest(service="a")),
            ):
                assert (await failure(call))[0] is StatusCode.PERMISSION_DENIED
        client = StateServiceStub(tree.channel(name, authority.issue(client_identity("ann"))))
        assert (await failure(client.GetCheckpoint(pb.GetCheckpointRequest(service="a"))))[0] is StatusCode.NOT_FOUND
        forged = client.DeleteFolder(pb.DeleteFolderRequest(service="a"), metadata=[("dasdec-session", "guess")])
        assert (await failure(forged))[0] is StatusCode.PERMISSION_DENIED
        admin = StateServiceStub(tree.channel(name, authority.issue(admin_identity("ann"))))
        assert (await failure(admin.DeleteFolder(pb.DeleteFolderRequest(service="a"))))[0] is StatusCode.NOT_FOUND
        assert (await failure(admin.AskHolder(pb.AskHolderRequest())))[0] is StatusCode.PERMISSION_DENIED


async def test_another_sites_administrator_does_not_reach_the_roots_folders(tmp_path):
    sites = Sites(tmp_path)
    sites.enrol_both()
    await sites.start()
    try:
        await sites.servers["metro"].linked()
        async with Client(sites.addresses["home"], tls_dir=sites.folders["north"].path / "admin") as client:
            assert "PERMISSION_DENIED: folders are administered from the root's site" in await refusal(client.folders())
            assert "NOT_FOUND" in await refusal(client.checkpoint("ann"))
    finally:
        for server in sites.servers.values():
            await server.stop()


async def test_a_running_folder_is_exported_fresh_and_deleted_only_once_it_is_released(grow):
    tree, _, client = await grow(spec_of(stateful(state={"checkpoint": "1h"})))
    _, folder = await serving(tree, client)
    for data in (b"one", b"two"):
        (folder / "a").write_bytes(data)
        assert await exported(client, "ann") == {"a": data}
    assert "FAILED_PRECONDITION: 'ann' is attached" in await refusal(client.delete_folder("ann"))
    await client.release("ann")
    await client.delete_folder("ann")
    await eventually(lambda: not folder.exists() and not stored(tree))
    assert await client.folders() == []
    placement, folder = await serving(tree, client)
    assert (placement.data, list(folder.iterdir())) == ("new", [])


async def test_the_age_of_an_unchanged_folders_checkpoint_is_its_holders_and_else_the_archives(grow):
    tree, client, _ = await grow(spec_of(stateful(state={"checkpoint": "100ms"})))
    await serving(tree, client)
    await exported(client, "ann")
    (saved,) = tree["cloud"].driver.core.custody.registry.catalogue
    (status,) = await until(client.folders, lambda folders: folders[0].checkpoint_age_s < time.time() - saved.at - 1)
    assert (status.holder, status.problem, list(tree["cloud"].driver.core.custody.registry.catalogue)) == (
        "e1",
        "",
        [saved],
    )
    await tree.stop("e1")
    before = time.time()
    checkpoint = await client.checkpoint("ann")
    assert (checkpoint.problem, checkpoint.age_s > before - saved.at - 0.001) == ("e1 does not answer", True)


async def test_a_service_runs_on_while_its_bucket_is_down_and_then_sleeps_there_and_wakes(grow, s3):
    tree, _, client = await grow(spec_of(stateful(state={"checkpoint": "200ms"}), handoverTimeout="200ms"))
    await restart_root(tree, archive=s3.settings())
    _, folder = await serving(tree, client)
    (folder / "a").write_bytes(b"before")
    assert await exported(client, "ann") == {"a": b"before"}
    s3.stop()
    try:
        (folder / "a").write_bytes(b"written meanwhile")
        found = await until(lambda: findings(tree), lambda found: {"ArchiveDown", "CheckpointFailing"} <= found.keys())
        assert "connection refused" in found["CheckpointFailing"]
        assert "UNAVAILABLE" in await refusal(exported(client, "ann"))
        await client.release("ann")
    finally:
        await asyncio.to_thread(s3.start)
    await until(client.folders, lambda folders: folders[0].state is FolderState.ASLEEP)
    await client.place("ann", poa="w1", service_class="notes")
    placement = await until(lambda: client.get("ann"), lambda it: it.endpoint)
    assert placement.data == "current"
    assert [file.read_bytes() for file in (tree.directory / "w1").rglob("a")] == [b"written meanwhile"]
