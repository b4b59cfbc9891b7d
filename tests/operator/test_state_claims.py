import json

import pytest
from tests.operator.test_retention import CLAIM, THREE, claims
from tests.operator.trees import NAMES, OPTIONS, OWNER, service_class, spec, tree

from dasdec.node import process
from dasdec.operator.manifests import render
from dasdec.operator.options import Allowances, Storage
from dasdec.operator.state_claims import StateClaims
from dasdec.operator.transition import TreeStage
from dasdec.protocol.custody.saving import Saving
from dasdec.workloads.pod_folders import FolderClaim

STORES = {"cloud", "m0", "p0"}
WITH_STATE = {*STORES, *(f"{name}.folders" for name in STORES), "edge.archive"}


def classes(container=None, **pod):
    template = {"spec": {"containers": [{"name": "app", "image": "app", **(container or {})}], **pod}}
    return [service_class("notes", 2, workload={"template": template, "state": {}})]


def mounted(cluster, name):
    volumes = cluster.api.get("StatefulSet", f"edge-{name}")["spec"]["template"]["spec"]["volumes"]
    return [volume["persistentVolumeClaim"]["claimName"] for volume in volumes if "persistentVolumeClaim" in volume]


def uids(cluster):
    return {name: live["metadata"]["uid"] for (kind, name), live in cluster.api.objects.items() if kind == CLAIM}


@pytest.fixture
async def cluster(clusters):
    return clusters(workload_account="hosts", workloads_allow=Allowances(claims=["edge-p0.folders", "edge.archive"]))


async def test_the_claims_come_with_state_and_outlast_it_and_an_uninstall(cluster):
    await cluster.become(spec(THREE))
    assert claims(cluster) == STORES
    await cluster.become(spec(THREE, serviceClasses=classes()))
    assert claims(cluster) == WITH_STATE
    before = uids(cluster)
    await cluster.uninstall()
    await cluster.become(spec(THREE))
    assert uids(cluster) == before
    assert mounted(cluster, "cloud") == ["edge-cloud", "edge-cloud.folders", "edge.archive"]
    assert mounted(cluster, "p0") == ["edge-p0", "edge-p0.folders"]


async def test_the_archive_passes_to_a_new_root(cluster):
    await cluster.become(spec("m0 p0<m0", serviceClasses=classes()))
    await cluster.become(spec(THREE, serviceClasses=classes()))
    assert ["edge.archive" in mounted(cluster, name) for name in ("cloud", "m0")] == [True, False]


@pytest.mark.parametrize("is_forced", [False, True])
async def test_a_datacenter_does_not_go_with_the_only_copy_of_a_folder(cluster, monkeypatch, is_forced):
    await cluster.become(spec(f"{THREE} p1<m0", serviceClasses=classes()))
    with monkeypatch.context() as patch:
        patch.setattr(Saving, "is_needed", property(lambda saving: saving._context.name == "p1"))
        cluster.set_spec(spec(THREE, serviceClasses=classes()), **{"dasdec.io/skip-drain": "2"} if is_forced else {})
        if is_forced:
            await cluster.settle()
        else:
            while "p1 keeps folders that the archive" not in await cluster.until("Draining"):
                await cluster.run_pods()
    await cluster.settle()
    assert claims(cluster) == WITH_STATE | ({"p1", "p1.folders"} if is_forced else set())


@pytest.mark.parametrize("claim", ["edge-p0.folders", "edge.archive"])
async def test_no_allowance_lets_a_template_mount_the_claims(cluster, claim):
    volumes = [{"name": "all", "persistentVolumeClaim": {"claimName": claim}}]
    cluster.set_spec(spec(THREE, serviceClasses=classes(volumes=volumes)))
    assert f"the claim {claim} has the folders of all users" in await cluster.until("WorkloadForbidden")


@pytest.mark.parametrize(
    ("container", "reason"),
    [
        ({"securityContext": {"runAsUser": 999}}, "runAsUser to 999"),
        ({"volumeMounts": [{"name": "dasdec-state", "mountPath": "/x", "subPath": "folders/1"}]}, "other users'"),
    ],
)
async def test_a_template_that_cannot_have_a_folder_is_refused(cluster, container, reason):
    cluster.set_spec(spec(THREE, serviceClasses=classes(container)))
    assert reason in await cluster.until("InvalidSpec")


@pytest.mark.parametrize("mode", ["ReadWriteOnce", "ReadWriteMany"])
def test_a_datacenter_is_told_its_claim_and_its_node_if_its_pods_must_follow_it(mode):
    options = OPTIONS.model_copy(update={"folders": Storage(size="3Gi", class_name="fast", access_mode=mode)})
    *_, folders, _, stateful_set = render(OWNER, NAMES, TreeStage(tree(serviceClasses=classes())), "p0", options)
    size = {"requests": {"storage": "3Gi"}}
    assert folders["spec"] == {"accessModes": [mode], "resources": size, "storageClassName": "fast"}
    pod = stateful_set["spec"]["template"]["spec"]
    container = pod["containers"][0]
    env = {variable["name"]: variable.get("value") for variable in container["env"]}
    told = FolderClaim(**json.loads(env["DASDEC_FOLDERS_CLAIM"]))
    assert (told.name, told.image) == (folders["metadata"]["name"], container["image"])
    assert {"name": "folders", "mountPath": told.mounted_at} in container["volumeMounts"]
    assert f"--folders-dir={told.mounted_at}/folders" in container["args"]
    assert ("DASDEC_FOLDERS_NODE" in env) == ("affinity" in pod) == (mode == "ReadWriteOnce")
    assert pod["securityContext"]["fsGroupChangePolicy"] == "OnRootMismatch"


def test_a_root_takes_the_flags_that_it_is_given_and_they_lead_into_its_claims():
    stateful_set = render(OWNER, NAMES, TreeStage(tree(serviceClasses=classes())), "cloud", OPTIONS)[-1]
    container = stateful_set["spec"]["template"]["spec"]["containers"][0]
    flags = process._parser().parse_args(container["args"])
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert (str(flags.folders_dir.parent), str(flags.archive_dir.parent)) == (mounts["folders"], mounts["archive"])


def test_a_root_with_a_bucket_has_no_claim_for_the_archive():
    stage = TreeStage(tree(serviceClasses=classes(), archive={"bucket": "notes", "secretName": "s3"}))
    names = [
        each["metadata"]["name"] for each in render(OWNER, NAMES, stage, "cloud", OPTIONS) if each["kind"] == CLAIM
    ]
    assert names == ["edge-cloud", "edge-cloud.folders"]


def test_a_root_that_is_given_a_bucket_still_mounts_the_archive_that_it_must_copy():
    topology = tree(serviceClasses=classes(), archive={"bucket": "notes", "secretName": "s3"})
    claims = StateClaims.of(topology, "cloud", "edge-cloud", OPTIONS, "", {"edge.archive": {"spec": {}}}.get)
    assert "archive" in claims.volumes
