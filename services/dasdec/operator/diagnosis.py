"""The doctor's findings, as conditions on the topology. `Ready` does not depend on them, and no placement does."""

import asyncio
import math
import time
from collections.abc import Collection, Mapping
from pathlib import Path

from dasdec.doctor.examination import examine
from dasdec.doctor.faults import Check, Fault, Finding
from dasdec.doctor.report import DoctorReport
from dasdec.model.errors import InputError
from dasdec.operator.status import Condition, join
from dasdec.operator.survey import SiteSurvey

TIMEOUT_S = 20.0
# How long findings stand while nothing else changes. Passes can come every second, and an examination asks everyone.
FAULTY_S = 15.0
WELL_S = 300.0
STARTING_S = 60.0  # for which a pod that is starting puts the examination off

_CONDITIONS = {
    Check.NAMES: ("NamesResolve", "each parent's name resolves"),
    Check.REACH: ("Reachable", "each datacenter reaches its parent, and has its children"),
    Check.CERTIFICATES: ("CertificatesSound", "no certificate is out of date, near its end, misnamed or refused"),
    Check.CLOCKS: ("ClocksAgree", "the clocks of neighbours agree"),
    Check.AGREEMENT: ("ConfigsAgree", "neighbours agree, and no configuration is refused or user kept aside"),
    Check.STORES: ("StoresIntact", "no store has gone missing or back in time"),
    Check.WORKLOADS: ("WorkloadsReachable", "nothing is in the way of traffic to workloads"),
    Check.EXAMINATION: ("Examined", "every datacenter that was asked has examined itself"),
}
# A parent sees these, whatever the cause. The child's own finding, if there is one, says more.
_SYMPTOMS = {Fault.CHILD_NEVER_JOINED.reason, Fault.CHILD_LOST.reason}


class Diagnosis:
    """One topology's. Its methods block, as a survey's do."""

    def __init__(self) -> None:
        self._report = DoctorReport()
        self._circumstances: object = None
        self._stands_until = -math.inf
        self._starting_since: float | None = None

    @property
    def next_look_s(self) -> float:
        """Nothing in Kubernetes tells of a fault's end, or of its beginning at another site."""
        return FAULTY_S if any(not finding.warning for finding in self._report.findings) else WELL_S

    def conditions(
        self,
        survey: SiteSurvey,
        parents: Mapping[str, str | None],
        unready: Collection[str],
        circumstances: object,
    ) -> list[Condition]:
        """`parents` has this site's datacenters. A change in `circumstances` outdates the last findings."""
        now = time.monotonic()
        if not unready:
            self._starting_since = None
        elif self._starting_since is None:
            self._starting_since = now
        if self._starting_since is not None and now - self._starting_since < STARTING_S:
            self._stands_until = -math.inf
            waiting = f"waiting for {join(unready, ', ')}"
            return [Condition(kind, None, "NotExamined", waiting) for kind, _ in _CONDITIONS.values()]
        if now >= self._stands_until or (set(unready), circumstances) != self._circumstances:
            with survey.tls_dir() as tls_dir:
                gathering = _gather(survey, tls_dir, parents, unready)
                self._report = asyncio.run_coroutine_threadsafe(gathering, survey.loop).result()
            self._circumstances, self._stands_until = (set(unready), circumstances), now + self.next_look_s
        return [_condition(check, self._report) for check in _CONDITIONS]


async def _gather(
    survey: SiteSurvey, tls_dir: Path | None, parents: Mapping[str, str | None], unready: Collection[str]
) -> DoctorReport:
    """From the top down. One that its parent cannot ask is asked directly, since it alone can see why."""

    async def ask(name: str) -> DoctorReport:
        try:
            report = (await examine(survey.address(name), tls_dir, TIMEOUT_S, name)).report
        except InputError as error:
            return DoctorReport([Fault.NOT_PERMITTED.at("", f"the operator's certificate cannot be used: {error}")])
        # That a pod which is not ready does not answer is no news, and `Ready` says why.
        return DoctorReport() if name in unready and not report.examined else report

    whole, unasked = DoctorReport(), set(parents)
    while tops := [name for name in unasked if not _is_beneath(name, unasked, parents)]:
        for report in await asyncio.gather(*map(ask, tops)):
            whole.add(report)
        unasked.difference_update(tops, whole.examined)
    whole.unexamined = list({*whole.unexamined, *parents}.difference(whole.examined, whole.withheld))
    whole.findings = list(set(whole.findings))
    whole.sort()
    return whole


def _is_beneath(name: str, others: Collection[str], parents: Mapping[str, str | None]) -> bool:
    parent = parents.get(name)
    return parent is not None and (parent in others or _is_beneath(parent, others, parents))


def _condition(check: Check, report: DoctorReport) -> Condition:
    kind, all_is_well = _CONDITIONS[check]
    # A later release beneath this site may make a check that has no condition here.
    found = [f for f in report.findings if (f.check if f.check in _CONDITIONS else Check.EXAMINATION) == check]
    if found:
        first = min(found, key=lambda finding: (finding.warning, finding.reason in _SYMPTOMS))
        words = map(_words, [first, *(finding for finding in found if finding is not first)])
        return Condition(kind, False, _as_reason(first.reason), join(words, " | ", longest=1500), is_finding=True)
    if report.unexamined:
        return Condition(kind, None, "NotExamined", f"{join(report.unexamined, ', ')} could not be examined")
    withheld = f"; {join(report.withheld, ', ')} left to another site" if report.withheld else ""
    return Condition(kind, True, "NothingFound", all_is_well + withheld)


def _words(finding: Finding) -> str:
    return f"seen from {finding.datacenter or 'the operator'}: {finding.message}. {finding.advice}"


def _as_reason(reason: str) -> str:
    """It may be another site's text, and one that the API server refused would hold up the whole status."""
    return reason if reason.isascii() and reason.isalpha() and len(reason) <= 64 else "Other"
