"""Reads a run's state from its pod."""

from collections.abc import Mapping
from typing import Any

from dasdec.protocol.messages import RunState
from dasdec.workloads.kubernetes_api import Pod, join_address

# Every other reason to wait is a fault: ErrImagePull, InvalidImageName, CreateContainerConfigError and more.
_ORDINARY_WAITS = (None, "ContainerCreating", "PodInitializing")


def has_ended(pod: Pod) -> bool:
    """The kubelet has given the pod up, as after an eviction, and will not restart it."""
    return pod.get("status", {}).get("phase") in ("Failed", "Succeeded")


def is_spent(pod: Pod) -> bool:
    """Whether it, or one of its containers, has ended for good."""
    states = [each.get("state", {}) for each in pod.get("status", {}).get("containerStatuses", ())]
    return has_ended(pod) or (pod["spec"].get("restartPolicy") == "Never" and any("terminated" in s for s in states))


def incarnation_of(pod: Pod) -> str:
    """It changes when the pod is made again, or the container that serves is restarted."""
    name = pod["spec"]["containers"][0]["name"]
    statuses = pod.get("status", {}).get("containerStatuses", ())
    return f"{pod['metadata']['uid']} {sum(each['restartCount'] for each in statuses if each['name'] == name)}"


def ips_of(pod: Pod) -> set[str]:
    """A pod that has ended still lists the addresses that it has given back."""
    status = {} if has_ended(pod) else pod.get("status", {})
    return set(filter(None, (status.get("podIP"), *(each["ip"] for each in status.get("podIPs", ())))))


def proof_of(pod: Pod) -> str:
    return f"pod {pod['metadata']['uid']}"


def held_ip(pod: Pod) -> str:
    """Empty unless it runs. One that is being deleted gives its address back before its status says so."""
    status = pod.get("status", {})
    is_running = status.get("phase") == "Running" and "deletionTimestamp" not in pod["metadata"]
    return str(status.get("podIP", "")) if is_running else ""


def is_at(address: str, ip: str) -> bool:
    """Whether an endpoint's address is that IP, with or without a port."""
    return bool(ip) and address in (ip, join_address(ip, address.rpartition(":")[2]))


def has_stopped(pod: Pod) -> bool:
    """Whether its kubelet has said that none of its containers runs, or will again."""
    status = pod.get("status", {})
    if _conditions(pod).get("DisruptionTarget", {}).get("reason") == "DeletionByPodGC":
        return False  # its node has gone, and the control plane has written that it failed
    containers = status.get("containerStatuses", ())
    if any("running" in each.get("state", {}) for each in (*containers, *status.get("initContainerStatuses", ()))):
        return False
    all_ended = bool(containers) and all("terminated" in each.get("state", {}) for each in containers)
    return has_ended(pod) or ("deletionTimestamp" in pod["metadata"] and all_ended)


def is_ready(pod: Pod) -> bool:
    return _conditions(pod).get("Ready", {}).get("status") == "True"


def awaited_listener(pod: Pod) -> tuple[str, int] | None:
    """The address of its first port, if a connection there is all that its readiness waits for."""
    main, status = pod["spec"]["containers"][0], pod.get("status", {})
    port, probe = (main.get("ports") or [{}])[0].get("containerPort"), main.get("readinessProbe", {})
    if not port or probe.get("tcpSocket") != {"port": port} or probe.get("initialDelaySeconds"):
        return None
    if is_ready(pod) or main.get("startupProbe") or pod["spec"].get("readinessGates") or not held_ip(pod):
        return None
    containers = (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ()))
    unready = [(each["name"], "running" in each.get("state", {})) for each in containers if not each.get("ready")]
    return (held_ip(pod), port) if unready == [(main["name"], True)] else None


def pull_state(pod: Pod) -> tuple[RunState, str]:
    """Of a pod that is only to pull its images. A container that was tried has its image, even if it cannot start."""
    containers = pod.get("status", {}).get("containerStatuses", ())
    untried = [each for each in containers if not _was_tried(each)]
    if containers and not untried:
        return RunState.READY, ""
    if fault := next(filter(None, map(_fault, untried)), ""):
        return RunState.FAILED, fault
    state, detail = run_state(pod)
    is_its_own_fault = state is RunState.FAILED and (has_ended(pod) or not containers)
    return (state, detail) if is_its_own_fault else (RunState.STARTING, "")


def _was_tried(container: Mapping[str, Any]) -> bool:
    state = container.get("state", {})
    if "terminated" in state:
        return bool(state["terminated"].get("reason") != "ContainerStatusUnknown")
    return "running" in state or state.get("waiting", {}).get("reason") in ("CreateContainerError", "RunContainerError")


def run_state(pod: Pod) -> tuple[RunState, str]:
    status, conditions = pod.get("status", {}), _conditions(pod)
    if "deletionTimestamp" in pod["metadata"]:
        return RunState.STARTING, ""  # its replacement follows
    if has_ended(pod):
        return RunState.FAILED, _join("the pod ended", status.get("reason"), status.get("message"))
    if is_ready(pod) and (ip := status.get("podIP")):
        ports = pod["spec"]["containers"][0].get("ports")
        return RunState.READY, join_address(ip, ports[0]["containerPort"]) if ports else ip
    if conditions.get("PodScheduled", {}).get("reason") == "Unschedulable":
        # The scheduler's message counts the datacenter's nodes, which is for its owner alone.
        return RunState.FAILED, f"Unschedulable: no Kubernetes node can take pod {pod['metadata']['name']}"
    if container := _faulty_container(pod):
        return RunState.FAILED, _fault(container)
    return RunState.STARTING, ""


def last_output(pod: Pod) -> str:
    """Of the container that has failed. It is for administrators, and so is no part of a run's state."""
    return str(_last_end(_faulty_container(pod)).get("message", ""))


def _faulty_container(pod: Pod) -> Mapping[str, Any]:
    status = pod.get("status", {})
    unfinished = [
        container
        for container in status.get("initContainerStatuses", ())
        if container.get("state", {}).get("terminated", {}).get("exitCode") != 0
    ]
    containers = (*unfinished, *status.get("containerStatuses", ()))
    return next((container for container in containers if not container.get("ready") and _fault(container)), {})


def _last_end(container: Mapping[str, Any]) -> Mapping[str, Any]:
    return container.get("state", {}).get("terminated") or container.get("lastState", {}).get("terminated") or {}


def _conditions(pod: Pod) -> dict[str, Mapping[str, Any]]:
    return {condition["type"]: condition for condition in pod.get("status", {}).get("conditions", ())}


def _fault(container: Mapping[str, Any]) -> str:
    waiting, ended = container.get("state", {}).get("waiting", {}), _last_end(container)
    if waiting.get("reason") not in _ORDINARY_WAITS and not (ended and waiting["reason"] == "CrashLoopBackOff"):
        return _join(waiting["reason"], waiting.get("message"))
    if ended:
        cause = ended.get("reason") if ended.get("reason") not in ("Error", "Completed") else None
        return _join(f"container {container['name']} exited with status {ended['exitCode']}", cause)
    return ""


def _join(*parts: str | None) -> str:
    return ": ".join(filter(None, parts))
