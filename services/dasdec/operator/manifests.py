"""Renders the Kubernetes objects of a datacenter."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from dasdec.model import sites
from dasdec.model.archive import CREDENTIALS
from dasdec.model.node_config import NodeConfig
from dasdec.model.spec import API_VERSION, ArchiveSpec
from dasdec.operator import naming, sidecar
from dasdec.operator.crd import KIND
from dasdec.operator.naming import Names
from dasdec.operator.options import Options
from dasdec.operator.state_claims import StateClaims
from dasdec.operator.transition import TreeStage

Manifest = dict[str, Any]

CONFIG_FILE = "config.json"
CLAIM = "PersistentVolumeClaim"


@dataclass(frozen=True)
class OwningTopology:
    """The `EdgeTopology` that an object belongs to. Most are deleted with it, so no finalizer is needed."""

    name: str
    uid: str
    identity: str  # the uid of the first topology to use these volumes

    @property
    def reference(self) -> dict[str, str]:
        return {"apiVersion": API_VERSION, "kind": KIND, "name": self.name, "uid": self.uid}

    def labels(self, datacenter: str | None) -> dict[str, str]:
        labels = {
            "app.kubernetes.io/name": "dasdec",
            naming.MANAGED_BY_LABEL: naming.MANAGER,
            naming.TOPOLOGY_LABEL: self.name,
        }
        if datacenter:
            labels |= {"app.kubernetes.io/component": "datacenter", naming.DATACENTER_LABEL: datacenter}
        return labels

    def selector(self, datacenter: str) -> dict[str, str]:
        return {naming.TOPOLOGY_LABEL: self.name, naming.DATACENTER_LABEL: datacenter}

    def manifest(self, kind: str, name: str, datacenter: str | None, **content: Any) -> Manifest:
        metadata: Manifest = {"name": name, "labels": self.labels(datacenter)}
        if not self.is_outlived_by(kind, name):
            metadata["ownerReferences"] = [self.reference | {"controller": True}]
        if kind == CLAIM:
            metadata["annotations"] = {naming.IDENTITY_ANNOTATION: self.identity}
        version = "apps/v1" if kind == "StatefulSet" else "v1"
        return {"apiVersion": version, "kind": kind, "metadata": metadata, **content}

    def is_outlived_by(self, kind: str, name: str) -> bool:
        """The users and the authority are all that cannot be made again from the spec."""
        return kind == CLAIM or (kind, name) == ("Secret", naming.authority_secret(self.name))

    def owns(self, live: Manifest) -> bool:
        """As a ReplicaSet does, it adopts an object that has its labels and no owner."""
        metadata = live["metadata"]
        if owners := metadata.get("ownerReferences"):
            return any(owner["uid"] == self.uid for owner in owners)
        return bool(self.labels(None).items() <= metadata.get("labels", {}).items())


def render(
    owner: OwningTopology,
    names: Names,
    stage: TreeStage,
    datacenter: str,
    options: Options,
    folder: str = "",
    live_claim: Callable[[str], Manifest | None] = lambda _: None,
) -> list[Manifest]:
    """In the order to apply them, so that no pod starts before its configuration. `folder` is within its volume."""
    name = names.of(datacenter)
    config = node_config(owner, names, stage, datacenter)
    selector = owner.selector(datacenter)
    state = StateClaims.of(stage.topology, datacenter, name, options, folder, live_claim)

    # Not a volumeClaimTemplate: the claim records the store's identity, and a template cannot be changed.
    claim: Manifest = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": options.storage_size}}}
    if options.storage_class:
        claim["storageClassName"] = options.storage_class

    # Not headless: a cluster IP survives a restart, so that no neighbour waits for DNS.
    service: Manifest = {
        "type": "ClusterIP",
        "selector": selector,
        "ports": [
            _grpc_port(naming.GRPC_PORT, options),
            _service_port("metrics", naming.METRICS_PORT, "http"),
        ],
    }

    if stage.topology.gateway(datacenter):
        service["ports"].append(_service_port("gateway", naming.GATEWAY_PORT, "http"))
        service["publishNotReadyAddresses"] = True  # either container goes on serving while the other restarts

    # A StatefulSet, because it never runs two pods on one store.
    stateful_set = {
        "replicas": 1,
        "serviceName": name,
        "podManagementPolicy": "Parallel",  # OrderedReady would never replace a pod that cannot start
        "revisionHistoryLimit": 1,
        "selector": {"matchLabels": selector},
        "template": {
            "metadata": {
                "labels": owner.labels(datacenter),
                # A datacenter follows its ConfigMap as it runs, in all but the few things that this covers.
                "annotations": {"dasdec.io/config-digest": config.fixed_digest},
            },
            "spec": _pod(names, stage, datacenter, options, folder, state),
        },
    }
    return [
        owner.manifest("ConfigMap", name, datacenter, data={CONFIG_FILE: config.to_json()}),
        owner.manifest(CLAIM, name, datacenter, spec=claim),
        *(owner.manifest(CLAIM, claim_name, holder, spec=spec) for claim_name, holder, spec in state.claims),
        owner.manifest("Service", name, datacenter, spec=service),
        owner.manifest("StatefulSet", name, datacenter, spec=stateful_set),
    ]


def exposures(owner: OwningTopology, names: Names, stage: TreeStage, options: Options) -> list[Manifest]:
    """A Service for each datacenter that other sites dial. Its usual one would show them its metrics too."""
    manifests, expose = [], options.expose
    for datacenter in sites.exposed(stage.topology):
        address = stage.topology.entries[datacenter].address
        port = _grpc_port(int(address.rpartition(":")[2]) if address else naming.GRPC_PORT, options)
        if address and expose.type == "NodePort":
            port["nodePort"] = port["port"]
        spec = expose.spec | {"type": expose.type, "selector": owner.selector(datacenter), "ports": [port]}
        service = owner.manifest("Service", names.of(naming.for_sites(datacenter)), None, spec=spec)
        service["metadata"]["labels"][naming.EXPOSES_LABEL] = datacenter
        service["metadata"] |= _without_empty({"annotations": expose.annotations})
        manifests.append(service)
    return manifests


def node_config(owner: OwningTopology, names: Names, stage: TreeStage, datacenter: str) -> NodeConfig:
    local = stage.topology.local_config(datacenter)
    # Sorted, so that listing the same tree in another order changes nothing.
    local = replace(
        local,
        children=tuple(sorted(local.children)),
        poas=tuple(sorted(local.poas)),
        parents=dict(sorted(local.parents.items(), key=lambda link: stage.topology.paths[link[0]][::-1])),
        classes=dict(sorted(local.classes.items())),
    )
    neighbours = [name for name in (local.parent, *local.children) if name and sites.is_own(stage.topology, name)]
    config = NodeConfig(
        topology=owner.name,
        identity=owner.identity,
        topology_uid=owner.uid,
        local=local,
        addresses={name: names.address(name) for name in neighbours},
        cpu_unit=stage.topology.spec.cpu_unit,
        closed=datacenter in stage.closed_poas,
        closed_classes=() if local.children else tuple(sorted(stage.closed_classes)),
        gateway=stage.topology.gateway(datacenter),
        archive=stage.topology.archive(datacenter),
    )
    return stage.topology.with_sites(config)


def _grpc_port(port: int, options: Options) -> Manifest:
    # A mesh would go by the port's name, and try to read our own TLS as HTTP/2.
    return _service_port("grpc", port, "tls" if options.tls else "kubernetes.io/h2c")


def _service_port(name: str, port: int, app_protocol: str) -> Manifest:
    return {"name": name, "port": port, "targetPort": name, "protocol": "TCP", "appProtocol": app_protocol}


def _pod(
    names: Names, stage: TreeStage, datacenter: str, options: Options, folder: str, state: StateClaims
) -> Manifest:
    topology, entry = stage.topology, stage.topology.entries[datacenter]
    name = names.of(datacenter)
    # No emptyDir, over which `kubectl drain` would refuse the node. /dev/shm is writable, and shared by the whole pod.
    environment = {"TMPDIR": "/dev/shm"}
    volumes: dict[str, tuple[str, Manifest]] = {
        "config": ("/etc/dasdec/config", {"configMap": {"name": name}}),
        "data": ("/var/lib/dasdec", {"persistentVolumeClaim": {"claimName": name}}),
        **state.volumes,
    }
    arguments = [
        f"--config=/etc/dasdec/config/{CONFIG_FILE}",
        f"--data-dir=/var/lib/dasdec/{folder}".rstrip("/"),
        "--shared-data-dir",  # a new claim may be given the folder of an earlier install's
        f"--listen=[::]:{naming.GRPC_PORT}",
        f"--health-listen=[::]:{naming.HEALTH_PORT}",
        f"--metrics-listen=0.0.0.0:{naming.METRICS_PORT}",
        *state.arguments,
    ]
    if options.tls:
        # Also without sites, so that enrolling the first restarts nothing.
        enrolled = {"configMap": {"name": naming.trust_config_map(topology.name), "optional": True}}
        sources = [{"secret": {"name": names.secret(datacenter)}}, enrolled]
        volumes["tls"] = "/etc/dasdec/tls", {"projected": {"sources": sources, "defaultMode": 0o440}}
        arguments.append("--tls-dir=/etc/dasdec/tls")
        if options.plaintext_port_forward:
            arguments.append("--plaintext-port-forward")
    else:
        arguments.append("--allow-plaintext")

    ports = {"grpc": naming.GRPC_PORT, "metrics": naming.METRICS_PORT}
    account: Manifest = {"automountServiceAccountToken": False}
    if any(service_class.workload for service_class in topology.classes.values()):
        account = {"automountServiceAccountToken": True, "serviceAccountName": options.workload_account}
        arguments.append("--run-workloads=kubernetes")
        ports["handoff"] = naming.HANDOFF_PORT  # also without sites, so that gaining one restarts nothing
        environment |= {
            "DASDEC_NAMESPACE": options.namespace,
            "DASDEC_POD_USER": json.dumps(options.pod_user),
            "DASDEC_SCRATCH_SIZE": options.scratch_size,
            "DASDEC_NODE_SELECTOR": json.dumps(entry.node_selector or {}, sort_keys=True),
            "DASDEC_TOLERATIONS": json.dumps(entry.tolerations or [], sort_keys=True),
        }

    sidecars, sidecar_volumes = [], []
    if topology.gateway(datacenter):
        arguments += sidecar.DATACENTER_ARGUMENTS
        sidecars, sidecar_volumes = [sidecar.container(options)], [sidecar.NO_TOKEN_VOLUME]

    container: Manifest = {
        "name": "datacenter",
        "image": options.image,
        "imagePullPolicy": options.image_pull_policy,
        "command": ["python", "-m", "dasdec.node"],
        "args": arguments,
        "env": [{"name": key, "value": value} for key, value in environment.items()]
        + _credentials(topology.spec.archive if datacenter == topology.root else None),
        "ports": [{"name": key, "containerPort": port, "protocol": "TCP"} for key, port in ports.items()],
        "resources": options.resources,
        "volumeMounts": [{"name": volume, "mountPath": path} for volume, (path, _) in volumes.items()],
        "startupProbe": _probe("", period_s=1, failures=300),
        "readinessProbe": _probe("", period_s=5, failures=3),
        "livenessProbe": _probe("liveness", period_s=10, failures=6),
    }
    container["env"] = [*container["env"], *state.env]
    every_container = {
        "terminationMessagePolicy": "FallbackToLogsOnError",  # so that the Ready condition can quote a failed start
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
    }
    pod = {
        "containers": [_without_empty(each | every_container) for each in (container, *sidecars)],
        "volumes": [{"name": volume, **source} for volume, (_, source) in volumes.items()] + sidecar_volumes,
        "nodeSelector": entry.node_selector,
        "affinity": state.affinity,
        "tolerations": entry.tolerations,
        "imagePullSecrets": options.image_pull_secrets,
        "enableServiceLinks": False,
        "terminationGracePeriodSeconds": 10,
        "securityContext": {
            "runAsNonRoot": True,
            **_without_empty(dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), options.pod_user)),
            # Or each start would change the mode of every file in the users' folders.
            **({"fsGroupChangePolicy": "OnRootMismatch"} if state.claims else {}),
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    }
    return _without_empty(pod) | account


def _credentials(archive: ArchiveSpec | None) -> list[Manifest]:
    """They are optional, so that a root without them still decides, and says what its archive lacks."""
    if not (archive and archive.secret_name):
        return []
    return [
        {"name": key, "valueFrom": {"secretKeyRef": {"name": archive.secret_name, "key": key, "optional": True}}}
        for key in CREDENTIALS
    ]


def _probe(service: str, period_s: int, failures: int) -> Manifest:
    # The kubelet cannot present a certificate, so health has a plain port of its own.
    grpc = {"port": naming.HEALTH_PORT, "service": service}
    return {"grpc": grpc, "periodSeconds": period_s, "timeoutSeconds": 5, "failureThreshold": failures}


def _without_empty(fields: Manifest) -> Manifest:
    return {key: value for key, value in fields.items() if value not in (None, [], {})}
