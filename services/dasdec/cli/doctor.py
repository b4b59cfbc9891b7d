"""`dasdec doctor`: what is wrong with a tree, and what to do about it."""

import shutil
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import asdict

import typer

from dasdec.cli import EXIT_BAD_INPUT, EXIT_NO, EXIT_UNAVAILABLE
from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, Timeout, TlsDir, run
from dasdec.cli.options import Json
from dasdec.cli.printing import print_json, printable
from dasdec.cli.progress import progress
from dasdec.doctor.examination import Examination, examine
from dasdec.doctor.faults import Check, Fault, Finding, who
from dasdec.doctor.report import DoctorReport
from dasdec.model.wording import counted, some

_MOST_OF_A_KIND = 5
_INDENT = "    "


def doctor(
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Check names, reach, certificates, clocks, agreement and the path to workloads, and say what to do.

    The target and every datacenter beneath it examine themselves. Exits 0 only if nothing is found.
    """

    async def work() -> Examination:
        with progress(f"examining {target}"):
            return await examine(target, tls_dir, timeout)

    topology, top, report = run(work())
    if as_json:
        print_json({"topology": topology or None, "datacenter": top or None, **asdict(report)})
    else:
        _print_findings(report.findings)
        _print_summary(topology, top, report)
    raise typer.Exit(_exit_status(report))


def _exit_status(report: DoctorReport) -> int:
    if report.examined:
        return EXIT_NO if report.findings else 0
    refused = any(finding.reason == Fault.NOT_PERMITTED.reason for finding in report.findings)
    return EXIT_BAD_INPUT if refused else EXIT_UNAVAILABLE


def _print_findings(findings: Sequence[Finding]) -> None:
    """One cause can show at a thousand datacenters, and must not bury the others."""
    kinds: dict[str, list[Finding]] = {}
    for finding in findings:
        kinds.setdefault(finding.reason, []).append(finding)
    for reason, alike in kinds.items():
        for finding in alike[:_MOST_OF_A_KIND]:
            severity = "warning" if finding.warning else "fault"
            print(printable(f"{severity}: {reason}, seen from {who(finding.datacenter)}"))
            _print_paragraph(finding.message)
            _print_paragraph(f"To do: {finding.advice}")
            print()
        if rest := alike[_MOST_OF_A_KIND:]:
            places = some([*dict.fromkeys(who(finding.datacenter) for finding in rest)])
            print(printable(f"and {len(rest)} more {reason}, seen from {places}; --json has them all"), end="\n\n")


def _print_paragraph(text: str) -> None:
    """It is wrapped only for a terminal, so that grep finds a whole message."""
    width = max(shutil.get_terminal_size().columns, 40) if sys.stdout.isatty() else sys.maxsize
    lines = textwrap.wrap(printable(text), width - len(_INDENT), break_long_words=False, break_on_hyphens=False)
    print(textwrap.indent("\n".join(lines), _INDENT))


def _print_summary(topology: str, top: str, report: DoctorReport) -> None:
    if not report.examined:
        print("No datacenter was examined.")
        return
    if report.unexamined:
        print(printable(f"Not examined: {some(report.unexamined)}"))
    if report.withheld:
        print(printable(f"Left to their own site, which does not share its status: {some(report.withheld)}"))
    warnings = sum(finding.warning for finding in report.findings)
    found = f"{counted(len(report.findings) - warnings, 'fault')} and {counted(warnings, 'warning')}"
    if not report.findings:
        *most, last = (check for check in Check if check is not Check.EXAMINATION)
        found = f"nothing wrong with {', '.join(most)} or {last}"
    print(printable(f"{topology}: examined {counted(len(report.examined), 'datacenter')} from {top} down; {found}"))
