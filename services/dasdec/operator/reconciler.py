"""One pass over one topology."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from dasdec.model import sites
from dasdec.model.errors import InputError
from dasdec.model.losses import Losses
from dasdec.model.topology import Topology
from dasdec.operator import admission, crd, enrolment, links, naming, retention, status, survey, syncing, tls
from dasdec.operator.admission import BadSpecError
from dasdec.operator.api import Api, ApiError
from dasdec.operator.applier import Applier
from dasdec.operator.diagnosis import Diagnosis
from dasdec.operator.manifests import CLAIM, Manifest, OwningTopology, exposures, node_config, render
from dasdec.operator.naming import Names
from dasdec.operator.observed import Observed, label
from dasdec.operator.options import Options
from dasdec.operator.rollout import Rollout
from dasdec.operator.survey import Holdup
from dasdec.operator.transition import TreeStage, next_stage

# When to look again, for what no watch reports: a link, a drain, a refused pod, another's object, a certificate's age.
SETTLING_S = 1.0
TROUBLED_S = 5.0
LINKED_S = 30.0  # another site may go at any time, with no event here
SETTLED_S = 300.0

_log = logging.getLogger(__name__)


class TopologyReconciler:
    """Make it on the event loop. `reconcile` blocks, so call that from another thread."""

    def __init__(self, api: Api, options: Options, address: Callable[[Names, str], str] = Names.address) -> None:
        self.api = api
        self.options = options
        self.address = address
        self.loop = asyncio.get_running_loop()
        self._appliers: dict[str, Applier] = {}
        self._diagnoses: dict[str, Diagnosis] = {}
        self._reserved: dict[str, str] = {}  # a name that a pass may be about to use, to its topology

    def reconcile(self, name: str) -> float | None:
        """The seconds until it wants another look, or None if the topology is gone."""
        body = self.api.get(crd.KIND, name)
        if body is None or "deletionTimestamp" in body["metadata"]:
            self._appliers.pop(name, None)
            self._diagnoses.pop(name, None)
            return None
        diagnosis = self._diagnoses.setdefault(name, Diagnosis())
        try:
            findings = _Pass(self, body, self._appliers.setdefault(name, Applier(self.api)), diagnosis).run()
        finally:
            for reserved, topology in self._reserved.copy().items():
                if topology == name:
                    del self._reserved[reserved]
        if findings.is_syncing:
            return SETTLING_S
        if findings.refusal or findings.failures or any(holdup.stuck for holdup in findings.holdups):
            return TROUBLED_S
        if findings.holdups or (findings.broken_links and not findings.unready):
            return SETTLING_S
        if findings.unready or findings.broken_crossings:
            return TROUBLED_S
        return min(SETTLED_S if findings.broken_crossings is None else LINKED_S, diagnosis.next_look_s)

    def reserve(self, topology: str, name: str) -> bool:
        """Passes over different topologies run at once, and both could find a name free. It holds until one ends."""
        return self._reserved.setdefault(name, topology) == topology


class _Pass:
    def __init__(self, reconciler: TopologyReconciler, body: Manifest, applier: Applier, diagnosis: Diagnosis) -> None:
        self._api, self._options, self._address = reconciler.api, reconciler.options, reconciler.address
        self._loop = reconciler.loop
        self._applier = applier
        self._diagnosis = diagnosis
        self._body = body
        self._generation: int = body["metadata"]["generation"]
        uid = body["metadata"]["uid"]
        owner = OwningTopology(body["metadata"]["name"], uid, identity=uid)
        self._now = datetime.now(UTC)
        self._observed = Observed(self._api, owner, self._options, partial(reconciler.reserve, owner.name))
        self._owner = replace(owner, identity=retention.identity(body, self._observed))
        self._findings = status.Findings()
        # It names a generation, so that a forgotten annotation cannot force a later change.
        self._is_forced = body["metadata"].get("annotations", {}).get(status.FORCE_ANNOTATION) == str(self._generation)
        self._enrolments = enrolment.enrolments(self._observed, self._owner, body["spec"], self._options)

    def run(self) -> status.Findings:
        retention.disown(self._api, self._observed, self._owner)
        self._enrol()
        running = self._running()
        try:
            target = admission.check_spec(self._owner.name, self._body["spec"], self._options)
            stage, losses = self._plan(running, target)
        except BadSpecError as refusal:
            self._findings.refusal = refusal
            if running and self._can_run(running):
                self._converge(running)
            self._report(running, self._roll_out(running) if running else None)
            return self._findings

        self._converge(stage)
        rollout = self._roll_out(stage)
        self._findings.holdups = self._holdups(stage, losses, rollout)
        if losses and not self._findings.holdups:
            _log.info("%s: nobody is in the way of generation %d any more", self._owner.name, self._generation)
            stage, losses = TreeStage(target), Losses()
            self._converge(stage)
            rollout = self._roll_out(stage)
            self._findings.holdups = self._holdups(stage, losses, rollout)
        if self._is_forced:  # a datacenter starts on any configuration, and keeps aside the users that it would strand
            for pod in filter(None, map(self._observed.pod, rollout.refusals)):
                self._applier.delete(pod)
        self._findings.in_transition = bool(losses)
        self._report(stage, rollout)
        return self._findings

    def _enrol(self) -> None:
        for manifest in self._enrolments.manifests(self._observed, self._owner):
            if failure := self._apply(manifest):
                self._enrolments.problems.append(failure)

    def _running(self) -> TreeStage | None:
        record = self._body.get("status", {}).get("running")
        return TreeStage.from_record(self._owner.name, record) if record else None

    def _can_run(self, stage: TreeStage) -> bool:
        """If the options have changed under it, applying them would break pods that still work."""
        try:
            admission.check_workloads(stage.topology, self._options)
            admission.check_crossings(stage.topology, self._options)
            admission.check_certificates(self._observed, stage.topology, self._options)
        except BadSpecError:
            return False
        return True

    def _plan(self, running: TreeStage | None, target: Topology) -> tuple[TreeStage, Losses]:
        admission.check_cluster(self._api, self._observed, self._owner, target, self._options)
        if running is None or self._is_forced:
            return TreeStage(target), Losses()
        try:
            return next_stage(running.topology, target)
        except InputError as error:
            message = f"the old and the new tree cannot run together ({error}); make the change in two steps"
            raise BadSpecError("InvalidSpec", message) from None

    def _converge(self, stage: TreeStage) -> None:
        self._write_status({"running": stage.to_record() | {"identity": self._owner.identity}})
        retention.retire_claims(self._api, self._applier, self._observed, self._survey(), stage.own)
        manifests = []
        if self._options.issues_certificates:
            days = self._options.certificate_days
            manifests += tls.secrets(self._observed, self._owner, stage.topology, days, self._now)
        own = stage.own
        for datacenter in own:
            folder = self._observed.folder(datacenter)
            manifests += render(
                self._owner, self._observed.names, stage, datacenter, self._options, folder, self._observed.claim
            )

        self._findings.failures = []
        failed: set[str] = set()
        for manifest in manifests:
            # No pod may restart into a configuration that is not there, and no certificate outlive its signer.
            datacenter = label(manifest, naming.DATACENTER_LABEL)
            if not failed & {datacenter, ""} and (failure := self._apply(manifest)):
                self._findings.failures.append(failure)
                failed.add(datacenter)

        services = exposures(self._owner, self._observed.names, stage, self._options)
        self._findings.failures += filter(None, map(self._apply, services))

        for stuck in filter(None, map(self._observed.stuck_pod, own)):
            self._applier.delete(stuck)
        kept = {naming.DATACENTER_LABEL: {"", *own}, naming.EXPOSES_LABEL: {"", *sites.exposed(stage.topology)}}
        for live in self._observed.owned():
            if live["kind"] != CLAIM and any(label(live, key) not in names for key, names in kept.items()):
                self._applier.delete(live)
        for pod in self._observed.workload_pods() if self._options.workload_account else []:
            if label(pod, naming.HOST_LABEL) not in own and self._owner.owns(pod):
                self._applier.delete(pod)

    def _apply(self, manifest: Manifest) -> str | None:
        kind, name = manifest["kind"], manifest["metadata"]["name"]
        if conflict := self._observed.conflict(kind, name):
            return conflict
        live = self._observed.get(kind, name)
        if kind == CLAIM and live and "deletionTimestamp" in live["metadata"]:
            return f"the {kind} {name} is being deleted, and its users will be lost when its pod stops"
        try:
            self._observed.record(self._applier.apply(manifest, live))
        except ApiError as error:
            if error.code not in (400, 403, 422):  # anything else passes, and the whole pass is tried again
                raise
            return str(error)
        return None

    def _roll_out(self, stage: TreeStage) -> Rollout:
        observed = self._observed
        digests = {name: node_config(self._owner, observed.names, stage, name).digest for name in stage.own}
        rollout = Rollout.of(observed, self._survey(), digests)
        for name in rollout.statuses:
            if pod := observed.pod(name):
                now_s, lags = int(time.time()), name in rollout.lagging
                self._findings.is_syncing |= syncing.hasten(self._api, observed, pod, now_s, lags=lags)
        return rollout

    def _holdups(self, stage: TreeStage, losses: Losses, rollout: Rollout) -> list[Holdup]:
        """During a transition, only what is in its way. Otherwise, what is left on datacenters that are draining."""
        observed = self._observed
        names = [name for name in survey.concerned(stage, losses) if not observed.has_never_run(name)]
        if losses and self._findings.failures:
            return [Holdup(self._findings.failures[0], stuck=True)]
        # An answer counts only from a pod that is already closed or draining: any other could yet take a newcomer.
        if behind := rollout.holdups(names):
            return behind
        holdups = self._survey().holdups(names, stage, losses)
        # A datacenter that goes without a drain keeps its warm pods to the end, and they serve nobody.
        draining = {name for name, entry in stage.topology.entries.items() if entry.draining}
        hosts = {
            host
            for pod in observed.workload_pods()
            if (host := label(pod, naming.HOST_LABEL)) in draining
            or pod["metadata"].get("annotations", {}).get(naming.SERVICE_ANNOTATION) != ""
        }
        lingering = sorted(hosts & (losses.datacenters if losses else set(names)))
        return holdups or [Holdup(f"{name} still runs workload pods", stuck=False) for name in lingering]

    def _survey(self) -> survey.SiteSurvey:
        credentials = None
        if self._options.tls:
            files = tls.files_of(self._observed.get("Secret", naming.admin_secret(self._owner.name)))
            credentials = {name: files.get(name, b"") for name in tls.FILES}
        return survey.SiteSurvey(self._loop, partial(self._address, self._observed.names), credentials)

    def _report(self, stage: TreeStage | None, rollout: Rollout | None) -> None:
        findings, observed = self._findings, self._observed
        fields: Manifest = {"observedGeneration": self._generation}
        if stage and rollout:
            topology, names, statuses = stage.topology, stage.own, rollout.statuses
            findings.datacenters = len(names)
            findings.unready = {**rollout.starting, **dict.fromkeys([*rollout.lagging, *rollout.refusals])}
            findings.config_refusals = list(rollout.refusals.values())
            findings.broken_links = links.down_within_site(topology, statuses)
            if sites.crossings(topology):
                findings.broken_crossings = links.down_between_sites(topology, statuses)
            circumstances = (
                self._owner.uid,
                self._generation,
                findings.unready,
                findings.broken_links,
                findings.broken_crossings,
            )
            parents = {name: topology.parent[name] for name in names}
            findings.diagnosis = self._diagnosis.conditions(self._survey(), parents, rollout.starting, circumstances)
            fields |= {
                "datacenters": len(names),
                "readyDatacenters": len(names) - len(findings.unready),
                "rootService": observed.names.of(sites.top(topology)),
            }
        neighbours = {stage.topology.sites[theirs] for _, theirs in sites.crossings(stage.topology)} if stage else set()
        findings.enrolment = self._enrolments.conditions(neighbours, self._options)
        if self._options.tls and (self._options.site or self._body["spec"].get("site")):
            fields["authority"] = enrolment.own_authority(observed, self._owner)
        served = self._api.served_schema()
        findings.missing_fields = crd.missing_fields(served) if served else []

        conditions, previous = findings.conditions(), self._body.get("status", {}).get("conditions", [])
        self._write_status(fields | {"conditions": status.stamp(conditions, previous, self._generation, self._now)})
        for condition in status.news(conditions, previous, self._generation):
            self._post_event(condition)

    def _write_status(self, fields: Manifest) -> None:
        present = self._body.get("status", {})
        if present | fields != present:
            self._body = self._api.replace_field(self._body, "/status", present | fields)

    def _post_event(self, condition: status.Condition) -> None:
        level = logging.WARNING if condition.is_warning else logging.INFO
        _log.log(level, "%s: %s: %s", self._owner.name, condition.reason, condition.message)
        now = status.timestamp(self._now)
        self._api.create(
            {
                "apiVersion": "v1",
                "kind": "Event",
                "metadata": {"generateName": f"{self._owner.name}."},
                "involvedObject": self._owner.reference | {"namespace": self._options.namespace},
                "type": "Warning" if condition.is_warning else "Normal",
                "reason": condition.reason,
                "message": condition.message[:1024],
                "source": {"component": naming.MANAGER},
                "firstTimestamp": now,
                "lastTimestamp": now,
                "count": 1,
            }
        )
