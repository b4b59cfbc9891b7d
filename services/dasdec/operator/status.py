"""Words a pass's findings as conditions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from dasdec.operator.admission import BadSpecError
from dasdec.operator.survey import Holdup

FORCE_ANNOTATION = "dasdec.io/skip-drain"
_WARNINGS = {
    "ApplyFailed",
    "ConfigRefused",
    "RemovalBlocked",
    "DrainBlocked",
    "CrdOutdated",
    "SiteLinksDown",
    "BadEnrolment",
    "NotEnrolled",
}


class Condition(NamedTuple):
    type: str
    holds: bool | None  # None if it is not known
    reason: str
    message: str
    is_finding: bool = False  # the doctor's

    @property
    def status(self) -> str:
        return "Unknown" if self.holds is None else str(self.holds)

    @property
    def is_warning(self) -> bool:
        return self.is_finding or self.reason in _WARNINGS or (self.type == "Accepted" and not self.holds)


@dataclass
class Findings:
    refusal: BadSpecError | None = None
    datacenters: int = 0
    unready: dict[str, str | None] = field(default_factory=dict)  # with the trouble, if there is any
    config_refusals: Sequence[str] = ()
    is_syncing: bool = False  # a pod is to be reminded of its new files
    broken_links: Sequence[str] = ()
    broken_crossings: Sequence[str] | None = None  # links to other sites; None if there are no such links
    failures: list[str] = field(default_factory=list)  # objects that could not be applied
    in_transition: bool = False
    holdups: list[Holdup] = field(default_factory=list)
    missing_fields: Sequence[str] = ()
    enrolment: Sequence[Condition] = ()
    diagnosis: Sequence[Condition] = ()

    def conditions(self) -> list[Condition]:
        accepted, drained = self._accepted(), self._drained()
        of_sites = (*self.enrolment, *self._sites_linked())
        return [self._ready(accepted, drained), accepted, drained, self._schema_current(), *of_sites, *self.diagnosis]

    def _ready(self, accepted: Condition, drained: Condition) -> Condition:
        if not accepted.holds:
            return accepted._replace(type="Ready")
        if self.failures:
            return Condition("Ready", False, "ApplyFailed", join(self.failures))
        if self.in_transition:
            return drained._replace(type="Ready")
        if self.config_refusals:
            return Condition("Ready", False, "ConfigRefused", join(self.config_refusals))
        if self.unready:
            troubles = [f"{name}: {trouble}" for name, trouble in self.unready.items() if trouble]
            waiting = f"waiting for {join(self.unready, ', ')}"
            return Condition("Ready", False, "DatacentersNotReady", join([waiting, *troubles]))
        if self.broken_links:
            return Condition("Ready", False, "LinksDown", join(self.broken_links))
        return Condition("Ready", True, "DatacentersReady", "every datacenter is ready and linked")

    def _accepted(self) -> Condition:
        if self.refusal is None:
            return Condition("Accepted", True, "Accepted", "the spec is valid")
        kept = "; the previous spec goes on running" if self.datacenters else ""
        return Condition("Accepted", False, self.refusal.reason, f"{self.refusal}{kept}")

    def _drained(self) -> Condition:
        if self.refusal:  # or a wait for this condition would end although the drain never began
            return Condition("Drained", False, "NotAccepted", "the spec was refused, so no drain in it has begun")
        if not self.holdups:
            return Condition("Drained", True, "Drained", "nothing is waiting to leave")
        blocked = "RemovalBlocked" if self.in_transition else "DrainBlocked"
        reason = blocked if any(holdup.stuck for holdup in self.holdups) else "Draining"
        worst_first = sorted(self.holdups, key=lambda holdup: not holdup.stuck)
        return Condition("Drained", False, reason, join(holdup.message for holdup in worst_first))

    def _sites_linked(self) -> list[Condition]:
        """Apart from Ready, or the first site to be installed would wait for the last."""
        if self.broken_crossings is None:
            return []
        if self.broken_crossings:
            return [Condition("SitesLinked", False, "SiteLinksDown", join(self.broken_crossings))]
        return [Condition("SitesLinked", True, "SitesLinked", "every link to another site is up")]

    def _schema_current(self) -> Condition:
        if not self.missing_fields:
            return Condition("SchemaCurrent", True, "SchemaCurrent", "the CRD has every field of this release")
        advice = "Helm does not upgrade it: run kubectl apply --server-side --force-conflicts -f helm/dasdec/crds"
        message = f"the CRD lacks {join(self.missing_fields, ', ')}. {advice}"
        return Condition("SchemaCurrent", False, "CrdOutdated", message)


def stamp(
    conditions: Sequence[Condition], previous: Sequence[Mapping[str, Any]], generation: int, now: datetime
) -> list[dict[str, Any]]:
    """In Kubernetes' form. A condition that has not flipped keeps its time, so an unchanged status compares equal."""
    since = {(entry["type"], entry["status"]): entry["lastTransitionTime"] for entry in previous}
    return [
        {
            "type": condition.type,
            "status": condition.status,
            "reason": condition.reason,
            "message": condition.message,
            "observedGeneration": generation,
            "lastTransitionTime": since.get((condition.type, condition.status), timestamp(now)),
        }
        for condition in conditions
    ]


def news(conditions: Sequence[Condition], previous: Sequence[Mapping[str, Any]], generation: int) -> list[Condition]:
    """Those that deserve an event: becoming ready, and each warning once a generation."""
    known = {(entry["reason"], entry.get("observedGeneration")) for entry in previous}
    worthy = {c.reason: c for c in conditions if c.is_warning or (c.type == "Ready" and c.holds)}
    return [condition for reason, condition in worthy.items() if (reason, generation) not in known]


def timestamp(now: datetime) -> str:
    return now.strftime("%Y-%m-%dT%H:%M:%SZ")


def join(parts: Iterable[str], separator: str = "; ", most: int = 6, longest: int = 400) -> str:
    texts = [part[:longest] for part in parts]
    return separator.join(texts if len(texts) <= most else [*texts[:most], f"and {len(texts) - most} more"])
