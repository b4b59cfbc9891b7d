"""The claims for services' folders and for the archive, and what a datacenter's pod needs in order to use them.

They are made when a class first has `state`, and are used from then on, since a folder outlasts its class. They are
apart from the store's claim, so that no folder can fill that. The archive's is named for the topology, and so passes
to a new root.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

from dasdec.model.topology import Topology
from dasdec.operator import naming
from dasdec.operator.options import Options, Storage

Manifest = dict[str, Any]

_FOLDERS = "/var/lib/dasdec-folders"
_ARCHIVE = "/var/lib/dasdec-archive"


@dataclass
class StateClaims:
    """One datacenter's. Each field but `claims` is to be added to its pod."""

    claims: list[tuple[str, str | None, Manifest]] = field(default_factory=list)  # name, datacenter and spec
    volumes: dict[str, tuple[str, Manifest]] = field(default_factory=dict)
    arguments: list[str] = field(default_factory=list)
    env: list[Manifest] = field(default_factory=list)
    affinity: Manifest = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        topology: Topology,
        datacenter: str,
        name: str,
        options: Options,
        subfolder: str,
        live: Callable[[str], Manifest | None],
    ) -> Self:
        """`name` is that of its objects, `subfolder` is its store's, and `live` finds a claim of the topology's."""
        state, has_state = cls(), any(entry.state for entry in topology.classes.values())
        claim = naming.folders_claim(name)
        if (present := live(claim)) or has_state:
            spec = _spec(options.folders, options)
            state._add("folders", _FOLDERS, claim, datacenter, spec)
            # Folders are known by the store's rows, so a store that is begun anew gets a new place for them too.
            state.arguments.append(f"--folders-dir={_FOLDERS}/{subfolder or 'folders'}")
            state._tell_of_folders(claim, options)
            if "ReadWriteMany" not in (present["spec"] if present else spec)["accessModes"]:
                state._keep_to_one_node(topology.name, datacenter)
        claim = naming.archive_claim(topology.name)
        # A root that is given a bucket keeps the claim that it had, from which it copies the archive.
        if datacenter == topology.root and ((has_state and not topology.spec.archive) or live(claim)):
            state._add("archive", _ARCHIVE, claim, None, _spec(options.archive, options))
            state.arguments.append(f"--archive-dir={_ARCHIVE}/archive")
        return state

    def _add(self, volume: str, path: str, claim: str, datacenter: str | None, spec: Manifest) -> None:
        self.claims.append((claim, datacenter, spec))
        self.volumes[volume] = path, {"persistentVolumeClaim": {"claimName": claim}}

    def _tell_of_folders(self, claim: str, options: Options) -> None:
        told = {
            "name": claim,
            "mounted_at": _FOLDERS,
            "image": options.image,
            "image_pull_policy": options.image_pull_policy,
            "image_pull_secrets": [secret["name"] for secret in options.image_pull_secrets],
        }
        self.env.append({"name": "DASDEC_FOLDERS_CLAIM", "value": json.dumps(told)})

    def _keep_to_one_node(self, topology: str, datacenter: str) -> None:
        """Its stateful pods follow it. When it restarts it follows them, or it could not mount the claim."""
        self.env.append({"name": "DASDEC_FOLDERS_NODE", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}})
        labels = {naming.TOPOLOGY_LABEL: topology, naming.HOST_LABEL: datacenter, naming.STATEFUL_LABEL: "true"}
        term = {"labelSelector": {"matchLabels": labels}, "topologyKey": "kubernetes.io/hostname"}
        wishes = [{"weight": 100, "podAffinityTerm": term}]
        self.affinity = {"podAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": wishes}}


def _spec(storage: Storage, options: Options) -> Manifest:
    spec: Manifest = {"accessModes": [storage.access_mode], "resources": {"requests": {"storage": storage.size}}}
    if storage_class := storage.class_name or options.storage_class:
        spec["storageClassName"] = storage_class
    return spec
