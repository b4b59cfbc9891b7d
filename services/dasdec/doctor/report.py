"""What an examination of a subtree found, and its form on the wire."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Self

from dasdec.doctor.faults import Finding
from dasdec.v1 import doctor_pb2 as pb


@dataclass
class DoctorReport:
    """`ExamineResponse` describes the fields."""

    findings: list[Finding] = field(default_factory=list)
    examined: list[str] = field(default_factory=list)
    unexamined: list[str] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)

    @classmethod
    def decode(cls, response: pb.ExamineResponse) -> Self:
        findings = [
            Finding(found.datacenter, found.check, found.reason, found.warning, found.message, found.advice)
            for found in response.findings
        ]
        return cls(findings, list(response.examined), list(response.unexamined), list(response.withheld))

    def encode(self) -> bytes:
        return pb.ExamineResponse(**asdict(self)).SerializeToString()

    def about(self, concerns: Callable[[str], bool]) -> "DoctorReport":
        """Only what it says of those datacenters."""
        findings = [finding for finding in self.findings if concerns(finding.datacenter)]
        return DoctorReport(findings, *([*filter(concerns, names)] for names in self._lists))

    def add(self, other: "DoctorReport") -> None:
        self.findings += other.findings
        for names, more in zip(self._lists, other._lists, strict=True):
            names.extend(more)

    def sort(self) -> None:
        """Answers come in any order, and the same faults should read the same."""
        self.findings.sort(key=lambda found: (found.warning, found.datacenter, found.reason, found.message))
        for names in self._lists:
            names.sort()

    @property
    def _lists(self) -> tuple[list[str], ...]:
        return self.examined, self.unexamined, self.withheld
