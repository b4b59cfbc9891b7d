"""What one pass knows of a topology's live objects."""

from collections import defaultdict
from collections.abc import Callable

from dasdec.operator import naming
from dasdec.operator.api import Api
from dasdec.operator.manifests import CLAIM, Manifest, OwningTopology
from dasdec.operator.options import Options

_REVISION_LABEL = "controller-revision-hash"


def owned_kinds(options: Options) -> list[str]:
    """In the order to delete them: a pod first, and then what it mounts."""
    kinds = ["StatefulSet", "Service", "ConfigMap", CLAIM]
    return [*kinds, "Secret"] if options.issues_certificates else kinds


class Observed:
    """`reserve` keeps a name from the passes that run beside this one, and is false if one of them was first."""

    def __init__(self, api: Api, owner: OwningTopology, options: Options, reserve: Callable[[str], bool]) -> None:
        self._api = api
        self._owner = owner
        self._options = options
        self._reserve = reserve
        of_topology = f"{naming.TOPOLOGY_LABEL}={owner.name}"
        managed = f"{of_topology},{naming.MANAGED_BY_LABEL}={naming.MANAGER}"
        self._objects: dict[tuple[str, str], Manifest | None] = {}
        for kind in owned_kinds(options):
            for live in api.find(kind, managed):
                self.record(live)
        self.pods = api.find("Pod", of_topology)
        held = defaultdict(set)
        for live in self.owned():
            if datacenter := label(live, naming.DATACENTER_LABEL):
                held[datacenter].add(live["metadata"]["name"].removesuffix(_suffix(live["kind"])))
            elif datacenter := label(live, naming.EXPOSES_LABEL):
                held[naming.for_sites(datacenter)].add(live["metadata"]["name"])
        self.names = naming.Names(options.namespace, owner.name, held, self._claim)

    def _claim(self, name: str) -> bool:
        """Any other object in the way is a conflict to report: the user's own, or an earlier install's."""
        if name in self._options.reserved_names or not self._reserve(name):
            return False
        holders = (self.get(kind, name + _suffix(kind)) for kind in owned_kinds(self._options))
        return all(label(live, naming.TOPOLOGY_LABEL) in ("", self._owner.name) for live in holders if live)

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
        pod, latest = self._pod_and_latest_revision(datacenter)
        return pod is not None and label(pod, _REVISION_LABEL) == latest and _is_up(pod)

    def stuck_pod(self, datacenter: str) -> Manifest | None:
        """Its pod, if that is down and from an older template. Kubernetes 1.35.0 to 1.35.3 never replace such a one."""
        pod, latest = self._pod_and_latest_revision(datacenter)
        return pod if pod and label(pod, _REVISION_LABEL) != latest and not _is_up(pod) else None

    def _pod_and_latest_revision(self, datacenter: str) -> tuple[Manifest | None, str]:
        """No pod while either object is being deleted, or the StatefulSet's controller has yet to see a change."""
        live, pod = self.get("StatefulSet", self.names.of(datacenter)), self.pod(datacenter)
        if live is None or pod is None or "deletionTimestamp" in live["metadata"] | pod["metadata"]:
            return None, ""
        status = live.get("status", {})
        if status.get("observedGeneration") != live["metadata"]["generation"] or "updateRevision" not in status:
            return None, ""
        return pod, status["updateRevision"]

    def folder(self, datacenter: str) -> str:
        """Where in its volume it keeps its store. Empty for the top."""
        claim = self.get(CLAIM, self.names.of(datacenter))
        return annotation(claim, naming.FOLDER_ANNOTATION) if claim else ""

    def claim(self, name: str) -> Manifest | None:
        """One that is the topology's. They have all been listed, so this asks for nothing."""
        live = self._objects.get((CLAIM, name))
        return live if live and self._owner.owns(live) else None

    def has_never_run(self, datacenter: str) -> bool:
        """A pod starts only once its volume is bound, so this one holds nothing."""
        claim = self.get(CLAIM, self.names.of(datacenter))
        return claim is not None and claim.get("status", {}).get("phase") == "Pending"

    def trouble(self, datacenter: str) -> str | None:
        """Why its pod does not start, if it is more than a matter of time."""
        pod = self.pod(datacenter)
        if pod is None:
            return self._refusal(datacenter)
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

    def _refusal(self, datacenter: str) -> str | None:
        """A pod that is refused at admission exists nowhere, and only its StatefulSet's events say why."""
        live = self.get("StatefulSet", self.names.of(datacenter))
        events = self._api.events_about(live) if live else []
        attempts = [event for event in events if event.get("reason") in ("FailedCreate", "SuccessfulCreate")]
        # Times are in whole seconds. A tie goes to the success, since a refusal that still holds is soon repeated.
        last = max(attempts, key=lambda event: (event.get("lastTimestamp") or "", event["reason"]), default=None)
        if last is None or last["reason"] != "FailedCreate":
            return None
        return f"FailedCreate: {last['message'].split('failed error: ', 1)[-1]}"


def label(live: Manifest, key: str) -> str:
    return str(live["metadata"].get("labels", {}).get(key, ""))


def annotation(live: Manifest, key: str) -> str:
    return str(live["metadata"].get("annotations", {}).get(key, ""))


def _suffix(kind: str) -> str:
    return naming.SECRET_SUFFIX if kind == "Secret" else ""


def _is_up(pod: Manifest) -> bool:
    return _pod_condition(pod, "Ready").get("status") == "True"


def _pod_condition(pod: Manifest, kind: str) -> Manifest:
    return next((entry for entry in pod.get("status", {}).get("conditions", []) if entry["type"] == kind), {})
