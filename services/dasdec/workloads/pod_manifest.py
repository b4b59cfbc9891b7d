"""Makes an instance's pod from its class's template."""

import copy
import hashlib
import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dasdec.model import stateful_template
from dasdec.model.errors import InputError
from dasdec.model.local_config import StateSettings
from dasdec.model.node_config import NodeConfig
from dasdec.model.pod_names import HOST_LABEL, SERVICE_ANNOTATION, STATEFUL_LABEL, TOPOLOGY_LABEL
from dasdec.model.quantities import spell
from dasdec.protocol.output import Launch, RunRow
from dasdec.workloads.pod_folders import FOLDER_ANNOTATION, FolderClaim, add_folder, choose_node
from dasdec.workloads.runner import StateFolder, environment, millicpu

RUN_LABEL = "dasdec.io/run"
TEMPLATE_ANNOTATION = "dasdec.io/template"
SCRATCH_DIR = "/var/run/dasdec"
SCRATCH_VOLUME = "dasdec-scratch"
NON_ROOT_USER = 65532

_NEEDED_TO_PULL = ["name", "image", "imagePullPolicy", "env", "envFrom", "securityContext"]


@dataclass(frozen=True)
class Nodes:
    """The Kubernetes nodes that make up a datacenter."""

    selector: Mapping[str, str] = field(default_factory=dict)
    tolerations: Sequence[Mapping[str, Any]] = ()
    user: int | None = NON_ROOT_USER  # whom a pod runs as there, or None if the platform assigns one
    scratch_size: str = ""  # the most that a scratch folder may hold there, if there is a limit
    folders: FolderClaim | None = None


def host_labels(config: NodeConfig) -> dict[str, str]:
    return {TOPOLOGY_LABEL: config.topology, HOST_LABEL: config.local.name}


def pod_name(config: NodeConfig, row: RunRow) -> str:
    """The same in every life of the datacenter, so that creating a pod twice makes one.

    The digest tells services apart, since a datacenter that lost its store may give out a run's id again.
    """
    stem = f"{config.topology}-{config.local.name}"[:36].rstrip("-")
    return f"{stem}-{row.run[:16]}-{_digest(config.identity, config.local.name, row.run, row.service)}"


def build_pod(
    config: NodeConfig, nodes: Nodes, launch: Launch, state: StateFolder | None = None, pulled_on: str = ""
) -> dict[str, Any]:
    """`pulled_on` is a node that has its images."""
    name = launch.row.service_class
    service_class = config.local.classes.get(name)
    template = (service_class.workload or {}).get("template") if service_class else None
    if template is None:
        raise InputError(f"class {name} has no workload.template; a command runs only in a local cluster")
    if "$(DASDEC_SERVICE)" in json.dumps(template):
        raise InputError(
            f"the template of class {name} uses $(DASDEC_SERVICE), which would put a client's text on a command line; "
            "read it from the environment"
        )
    path = (service_class.state or StateSettings()).path if service_class and state else ""
    if state and (objection := next(stateful_template.objections(template, path, nodes.user), "")):
        raise InputError(f"the template of class {name} cannot have state: {objection}")
    try:
        metadata = _metadata(config, nodes, launch.row, template)
        spec = _spec(config, nodes, launch, copy.deepcopy(template["spec"]), path)
        if state:
            if nodes.folders is None:
                raise InputError(f"{config.local.name} has no claim for folders yet")
            metadata["labels"][STATEFUL_LABEL] = "true"
            metadata["annotations"][FOLDER_ANNOTATION] = str(state.path)
            add_folder(spec, nodes.folders, state, path, nodes.user)
            choose_node(spec, nodes.folders.node, pulled_on)
            if not launch.row.service:  # the kubelet would start it again blank, by then perhaps on a user's files
                spec["restartPolicy"] = "Never"
        _restrict(spec, [*spec.get("initContainers", ()), *spec["containers"]], nodes.user)
        return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"the template of class {name} is not a pod template with a container ({error!r})") from None


def build_puller(config: NodeConfig, nodes: Nodes, launch: Launch) -> dict[str, Any]:
    """A pod that has a node pull a stateful pod's images, and runs none of its programs.

    Kubernetes has no other way to ask for that. It is scheduled as the real one would be, and needs the same Secrets,
    so most reasons why that could not start show before the user's old instance is stopped.
    """
    nowhere = StateFolder(Path(nodes.folders.mounted_at if nodes.folders else ""), "")
    pod = build_pod(config, nodes, launch, nowhere)
    metadata, spec = pod["metadata"], pod["spec"]
    metadata["name"] = f"{metadata['name'][:49].rstrip('-')}-pull-{secrets.token_hex(4)}"
    del metadata["labels"][RUN_LABEL], metadata["labels"][STATEFUL_LABEL]
    del metadata["annotations"][FOLDER_ANNOTATION], spec["volumes"]
    kept = [(container, [*_NEEDED_TO_PULL, "resources"]) for container in spec["containers"]]
    kept += [(container, _NEEDED_TO_PULL) for container in spec.pop("initContainers", ())]
    spec["containers"] = [
        {key: container[key] for key in keys if key in container} | {"command": ["true"]} for container, keys in kept
    ]
    spec["restartPolicy"] = "Never"
    return pod


def _metadata(config: NodeConfig, nodes: Nodes, row: RunRow, template: Mapping[str, Any]) -> dict[str, Any]:
    needs = config.local.classes[row.service_class].resources
    made_from = template, nodes.selector, nodes.tolerations, config.cpu_unit, *needs.items(), nodes.scratch_size
    given = template.get("metadata") or {}
    # With dasdec.io/datacenter, a workload would receive a datacenter's traffic.
    labels, annotations = (
        {key: value for key, value in (given.get(kind) or {}).items() if not key.startswith("dasdec.io/")}
        for kind in ("labels", "annotations")
    )
    return {
        "name": pod_name(config, row),
        "labels": labels | host_labels(config) | {"dasdec.io/class": row.service_class, RUN_LABEL: row.run},
        "annotations": annotations
        | {
            SERVICE_ANNOTATION: row.service,
            TEMPLATE_ANNOTATION: _digest(*made_from),
        },
        "ownerReferences": [
            {
                "apiVersion": "dasdec.io/v1alpha1",
                "kind": "EdgeTopology",
                "name": config.topology,
                "uid": config.topology_uid or config.identity,
                "controller": True,  # `kubectl drain` refuses a node over a pod that nothing would make again
            }
        ],
    }


def _spec(config: NodeConfig, nodes: Nodes, launch: Launch, spec: dict[str, Any], state_path: str) -> dict[str, Any]:
    spec["restartPolicy"] = "Always"
    spec["nodeSelector"] = {**spec.get("nodeSelector", {}), **nodes.selector}
    spec["tolerations"] = [*spec.get("tolerations", ()), *nodes.tolerations]
    spec.setdefault("automountServiceAccountToken", False)
    spec.setdefault("enableServiceLinks", False)

    main = spec["containers"][0]
    containers = [*spec.get("initContainers", ()), *spec["containers"]]
    _request(main.setdefault("resources", {}), config, launch)
    variables = {"DASDEC_SCRATCH_DIR": _scratch_dir(spec, containers, nodes)}
    if state_path:
        variables["DASDEC_STATE_DIR"] = state_path
    if ports := main.get("ports"):
        port = ports[0]["containerPort"]
        variables["DASDEC_PORT"] = str(port)
        if ports[0].get("protocol", "TCP") == "TCP":
            # Without a probe the pod is ready before it listens, and calls fail at the switch.
            main.setdefault("readinessProbe", {"tcpSocket": {"port": port}, "periodSeconds": 1})
    variables |= environment(config, launch)
    ours: list[dict[str, Any]] = [{"name": "DASDEC_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}]
    # The kubelet expands $(NAME) in a value, and reads $$ as $.
    ours += [{"name": name, "value": value.replace("$", "$$")} for name, value in variables.items()]
    taken = {"DASDEC_SERVICE", *(variable["name"] for variable in ours)}

    for container in containers:
        own = [variable for variable in container.get("env", ()) if variable["name"] not in taken]
        # Its own may quote any of ours but the service's id, which a warm instance lacks.
        container["env"] = sorted([*ours, *own], key=lambda variable: variable["name"] == "DASDEC_SERVICE")
        container.setdefault("terminationMessagePolicy", "FallbackToLogsOnError")
    return spec


def _request(resources: dict[str, Any], config: NodeConfig, launch: Launch) -> None:
    resources.setdefault("requests", {})["cpu"] = f"{millicpu(launch.cpu, config.cpu_unit)}m"
    for name, amount in config.local.classes[launch.row.service_class].resources.items():
        resources["requests"][name] = spell(name, amount)
        if name not in ("memory", "ephemeral-storage"):  # Kubernetes overcommits no other, and wants a limit to match
            resources.setdefault("limits", {})[name] = spell(name, amount)


def _scratch_dir(spec: dict[str, Any], containers: Sequence[dict[str, Any]], nodes: Nodes) -> str:
    """Adds a volume, unless the template names a folder of its own."""
    for variable in spec["containers"][0].get("env", ()):
        if variable["name"] == "DASDEC_SCRATCH_DIR" and variable.get("value"):
            return str(variable["value"])
    # Any other writable volume that a restricted pod may have takes seconds to make, and a move would wait for it.
    limit = {"sizeLimit": nodes.scratch_size} if nodes.scratch_size else {}
    spec.setdefault("volumes", []).append({"name": SCRATCH_VOLUME, "emptyDir": limit})
    mount = {"name": SCRATCH_VOLUME, "mountPath": SCRATCH_DIR}
    for container in containers:
        container.setdefault("volumeMounts", []).append(mount)
    return SCRATCH_DIR


def _restrict(spec: dict[str, Any], containers: Sequence[dict[str, Any]], user: int | None) -> None:
    """Meets the `restricted` Pod Security level, wherever the template does not say otherwise."""
    pod = spec.setdefault("securityContext", {})
    pod.setdefault("seccompProfile", {"type": "RuntimeDefault"})
    contexts = [container.setdefault("securityContext", {}) for container in containers]
    if not any(given.get("runAsUser") == 0 or given.get("runAsNonRoot") is False for given in (pod, *contexts)):
        pod.setdefault("runAsNonRoot", True)
        if user is not None:
            pod.setdefault("runAsUser", user)
    for context in contexts:
        if not context.get("privileged"):
            context.setdefault("allowPrivilegeEscalation", False)
            context.setdefault("capabilities", {}).setdefault("drop", ["ALL"])


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:8]
