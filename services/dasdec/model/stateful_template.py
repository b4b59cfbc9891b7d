"""What a pod template cannot have if its class has `state`. The operator asks, and so does the datacenter."""

from collections.abc import Iterator, Mapping
from posixpath import normpath
from typing import Any

from dasdec.model.pod_names import FREEZER_CONTAINER, FREEZER_PORT, STATE_VOLUME


def objections(template: Mapping[str, Any], path: str, user: int | None) -> Iterator[str]:
    """`user` is the datacenter's, or None if the platform assigns it. A template of the wrong shape passes."""
    spec = _mapping(template, "spec")
    containers = [*_items(spec, "initContainers"), *_items(spec, "containers")]
    for context in (_mapping(each, "securityContext") for each in (spec, *containers)):
        for field in ("runAsUser", "runAsGroup", "fsGroup"):
            if context.get(field) not in (None, user):
                own = f"its datacenter's user, {user}" if user else "the user that the platform gives its datacenter"
                yield f"it sets {field} to {context[field]}, and only {own}, can use its folder"
        if context.get("seLinuxOptions"):
            yield "it sets seLinuxOptions, which would relabel every folder of its datacenter"
    for field, value in {"shareProcessNamespace": False, "hostPID": True, "hostNetwork": True}.items():
        if spec.get(field) is value:
            yield f"it sets {field} to {str(value).lower()}, and could then not be frozen for a checkpoint"
    if spec.get("hostUsers") is False:
        yield "it sets hostUsers to false, and would then not run as its datacenter's user"
    if any(volume.get("name") == STATE_VOLUME for volume in _items(spec, "volumes")):
        yield f"the volume's name {STATE_VOLUME} is taken"
    for container in containers:
        if container.get("name") == FREEZER_CONTAINER:
            yield f"the container's name {FREEZER_CONTAINER} is taken"
        if any(port.get("containerPort") == FREEZER_PORT for port in _items(container, "ports")):
            yield f"port {FREEZER_PORT} is taken by the freezer"
        for mount in (*_items(container, "volumeMounts"), *_items(container, "volumeDevices")):
            if mount.get("name") == STATE_VOLUME:
                yield f"it mounts {STATE_VOLUME}, which has other users' folders; its own is at state.path"
            elif f"{normpath(str(mount.get('mountPath')))}/".startswith(f"{normpath(path)}/"):
                yield f"it mounts a volume at {mount['mountPath']}, which state.path gives to its folder"


def _mapping(parent: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    value = parent.get(key)
    return value if isinstance(value, dict) else {}


def _items(parent: Mapping[str, Any], key: str) -> list[Mapping[str, Any]]:
    value = parent.get(key)
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []
