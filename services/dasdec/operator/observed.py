"""What one pass knows of a topology's live objects."""

from dasdec.operator import naming
from dasdec.operator.api import Api
from dasdec.operator.manifests import Manifest, Owner
from dasdec.operator.options import Options


def owned_kinds(options: Options) -> list[str]:
    """In the order to delete them: a pod first, and then what it mounts."""
    kinds = ["StatefulSet", "Service", "ConfigMap", "PersistentVolumeClaim"]
    return [*kinds, "Secret"] if options.issues_certificates else kinds


class Observed:
    def __init__(self, api: Api, owner: Owner, options: Options) -> None:
        self._api = api
        self._owner = owner
        of_topology = f"{naming.TOPOLOGY_LABEL}={owner.name}"
        managed = f"{of_topology},{naming.MANAGED_BY_LABEL}={naming.MANAGER}"
        self._objects: dict[tuple[str, str], Manifest | None] = {}
        for kind in owned_kinds(options):
            for live in api.find(kind, managed):
                self.record(live)
        self.pods = api.find("Pod", of_topology)

    def record(self, live: Manifest) -> None:
        self._objects[live["kind"], live["metadata"]["name"]] = live

    def get(self, kind: str, name: str) -> Manifest | None:
        """Whoever owns it. An object that was not listed may still exist, as another's or with its labels edited."""
        if (kind, name) not in self._objects:
            self._objects[kind, name] = self._api.get(kind, name)
        return self._objects[kind, name]

    def conflict(self, kind: str, name: str) -> str | None:
        live = self.get(kind, name)
        if live is None or self._owner.owns(live):
            return None
        return f"the {kind} {name} exists already, and does not belong to this topology"

    def owned(self) -> list[Manifest]:
        return [live for live in self._objects.values() if live and self._owner.owns(live)]

    def pod(self, datacenter: str) -> Manifest | None:
        return next((pod for pod in self.pods if label(pod, naming.DATACENTER_LABEL) == datacenter), None)

    def workload_pods(self) -> list[Manifest]:
        return [pod for pod in self.pods if label(pod, naming.HOST_LABEL)]

    def is_ready(self, datacenter: str) -> bool:
        """Whether its pod is up, and from the StatefulSet's latest template."""
        live = self.get("StatefulSet", naming.object_name(self._owner.name, datacenter))
        pod = self.pod(datacenter)
        if live is None or pod is None or "deletionTimestamp" in live["metadata"] | pod["metadata"]:
            return False
        status = live.get("status", {})
        return (
            status.get("observedGeneration") == live["metadata"]["generation"]
            and label(pod, "controller-revision-hash") == status.get("updateRevision")
            and _pod_condition(pod, "Ready").get("status") == "True"
        )

    def has_never_run(self, datacenter: str) -> bool:
        """A pod starts only once its volume is bound, so this one holds nothing."""
        claim = self.get("PersistentVolumeClaim", naming.object_name(self._owner.name, datacenter))
        return claim is not None and claim.get("status", {}).get("phase") == "Pending"

    def trouble(self, datacenter: str) -> str | None:
        """Why its pod does not start, if it is more than a matter of time."""
        pod = self.pod(datacenter) or {}
        if (scheduling := _pod_condition(pod, "PodScheduled")).get("reason") == "Unschedulable":
            return f"Unschedulable: {scheduling.get('message', '')}"
        for container in pod.get("status", {}).get("containerStatuses", []):
            waiting = container["state"].get("waiting", {})
            ended = container["state"].get("terminated") or container.get("lastState", {}).get("terminated", {})
            if ended.get("exitCode") and "running" not in container["state"]:
                last_words = ended.get("message", "").strip().splitlines() or [ended.get("reason", "")]
                return f"exited with {ended['exitCode']}: {last_words[-1]}"
            if waiting.get("reason", "ContainerCreating") != "ContainerCreating":
                return f"{waiting['reason']}: {waiting.get('message', '')}"
        return None


def label(live: Manifest, key: str) -> str:
    return str(live["metadata"].get("labels", {}).get(key, ""))


def _pod_condition(pod: Manifest, kind: str) -> Manifest:
    return next((entry for entry in pod.get("status", {}).get("conditions", []) if entry["type"] == kind), {})
