"""How far this site's datacenters have got with the configurations that they were last given."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self

from dasdec.operator import naming
from dasdec.operator.links import Statuses
from dasdec.operator.observed import Observed, label
from dasdec.operator.survey import Holdup, SiteSurvey


@dataclass(frozen=True)
class Rollout:
    starting: Mapping[str, str | None]  # pods that are not ready, with the trouble if there is any
    statuses: Statuses  # of all the others
    lagging: list[str]  # they have yet to take it
    refusals: Mapping[str, str]  # they have read it, and say why they run the one before

    @classmethod
    def of(cls, observed: Observed, survey: SiteSurvey, digests: Mapping[str, str]) -> Self:
        """`digests` has the configuration that each datacenter should run."""
        starting = {name: observed.trouble(name) for name in digests if not observed.is_ready(name)}
        statuses = survey.statuses([name for name in digests if name not in starting])
        # A parent holds on to a child that has lately had users, for as long as that child is still there.
        one_is_leaving = any(label(pod, naming.DATACENTER_LABEL) not in ("", *digests) for pod in observed.pods)
        lagging, refusals = [], {}
        for name, status in statuses.items():
            if not isinstance(status, str) and status.config_digest != digests[name]:
                if status.refused_digest == digests[name] and not one_is_leaving:
                    refusals[name] = f"{name} refuses its new configuration: {status.refusal}"
                else:
                    lagging.append(name)
        return cls(starting, statuses, lagging, refusals)

    def holdups(self, names: Collection[str]) -> list[Holdup]:
        """Those of `names` that are not known to run it."""
        holdups = []
        for name in names:
            if trouble := self.starting.get(name):
                holdups.append(Holdup(f"{name} cannot start: {trouble}", stuck=True))
            elif name in self.starting:
                holdups.append(Holdup(f"waiting for {name} to start", stuck=False))
            elif name in self.lagging:
                holdups.append(Holdup(f"waiting for {name} to take its new configuration", stuck=False))
            elif isinstance(problem := self.refusals.get(name, self.statuses[name]), str):
                holdups.append(Holdup(problem, stuck=True))
        return holdups
