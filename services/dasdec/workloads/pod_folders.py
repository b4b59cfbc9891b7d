"""What a stateful pod has besides: its own folder of its datacenter's claim, and the sidecar that freezes it."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dasdec.model.errors import InputError
from dasdec.model.pod_names import FREEZER_CONTAINER, FREEZER_PORT, STATE_VOLUME
from dasdec.workloads import freezer
from dasdec.workloads.kubernetes_api import Pod
from dasdec.workloads.runner import StateFolder

FOLDER_ANNOTATION = "dasdec.io/state-folder"  # its path in the datacenter's pod

_FREEZER_RESOURCES = {"requests": {"cpu": "10m", "memory": "16Mi"}, "limits": {"memory": "64Mi"}}


@dataclass(frozen=True)
class FolderClaim:
    """The claim that has a datacenter's folders, and what else the operator tells it for its stateful pods."""

    name: str
    mounted_at: str  # in the datacenter's pod
    image: str  # the datacenter's own, so the freezer's program has the same path there
    image_pull_policy: str = "IfNotPresent"
    image_pull_secrets: Sequence[str] = ()
    node: str = ""  # the datacenter's, if the claim can be mounted on only one


def add_folder(spec: dict[str, Any], claim: FolderClaim, state: StateFolder, path: str, user: int | None) -> None:
    if not state.path.is_relative_to(claim.mounted_at):
        raise InputError(f"--folders-dir must be within {claim.mounted_at}, where the claim {claim.name} is mounted")
    mount = {"name": STATE_VOLUME, "mountPath": path, "subPath": str(state.path.relative_to(claim.mounted_at))}
    for container in (*spec.get("initContainers", ()), *spec["containers"]):
        container.setdefault("volumeMounts", []).append(mount)
    spec.setdefault("volumes", []).append({"name": STATE_VOLUME, "persistentVolumeClaim": {"claimName": claim.name}})

    context = spec.setdefault("securityContext", {})
    # With an fsGroup, the kubelet would otherwise change the mode of every file of every user.
    context["fsGroupChangePolicy"] = "OnRootMismatch"
    if user is not None:  # the freezer may read a process's mappings only if it has its group too
        context |= {"runAsUser": user, "runAsGroup": user}

    # An ordinary container, and the last: a native sidecar would have to start before the application could.
    spec["shareProcessNamespace"] = True
    spec["containers"].append(
        {
            "name": FREEZER_CONTAINER,
            "image": claim.image,
            "imagePullPolicy": claim.image_pull_policy,
            "command": [sys.executable, "-P", freezer.__file__],
            "args": [str(FREEZER_PORT), freezer.digest_of(state.token)],
            "resources": _FREEZER_RESOURCES,
            "securityContext": {"readOnlyRootFilesystem": True},
            "terminationMessagePolicy": "FallbackToLogsOnError",
        }
    )
    secrets = [*spec.get("imagePullSecrets", ()), *({"name": name} for name in claim.image_pull_secrets)]
    if secrets:
        spec["imagePullSecrets"] = list({secret["name"]: secret for secret in secrets}.values())


def choose_node(spec: dict[str, Any], required: str, preferred: str) -> None:
    def term(node: str) -> dict[str, Any]:
        return {"key": "metadata.name", "operator": "In", "values": [node]}

    if not (required or preferred):
        return
    affinity = spec.setdefault("affinity", {}).setdefault("nodeAffinity", {})
    if required:
        choice = affinity.setdefault("requiredDuringSchedulingIgnoredDuringExecution", {})
        for alternative in choice.setdefault("nodeSelectorTerms", [{}]):
            alternative.setdefault("matchFields", []).append(term(required))
    else:
        wishes = affinity.setdefault("preferredDuringSchedulingIgnoredDuringExecution", [])
        wishes.append({"weight": 100, "preference": {"matchFields": [term(preferred)]}})


def folder_of(pod: Pod) -> Path | None:
    folder = pod["metadata"].get("annotations", {}).get(FOLDER_ANNOTATION)
    return Path(folder) if folder else None


def freezer_digest(pod: Pod) -> str:
    return next((each["args"][-1] for each in pod["spec"]["containers"] if each["name"] == FREEZER_CONTAINER), "")
