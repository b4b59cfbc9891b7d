"""Writes every result of a sweep as CSV, one row for each seed."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from dasdec.evaluation.runs import RunResult
from dasdec.evaluation.sweep import SweepPoint, SweepResults
from dasdec.traces.spreadsheet import write_rows

TABLE_FILES = ("capacity.csv", "cost.csv", "signalling.csv", "load.csv")

_KEY = ("topology", "algorithm", "rt_share", "seed", "leaf_cpu")
_COST = ("requests", "migrations", "mean_cost")
_SIGNALLING = ("rejected", "requests", "messages", "paper_bytes_per_request", "wire_bytes_per_event")


def write_tables(folder: Path, sweeps: Sequence[SweepResults]) -> None:
    """The only text from users here is a topology's name, which is a DNS label and so never a formula."""
    tables = (
        (("total_cpu", "rejects_at", "fractional_bound", "whole_optimum"), _capacity),
        (("feasible", *_COST), _cost),
        (("delay", *_SIGNALLING), _signalling),
        (("second", "level", "placed_cpu"), _load),
    )
    for name, (columns, rows) in zip(TABLE_FILES, tables, strict=True):
        write_rows(folder / name, (*_KEY, *columns), (row for findings in sweeps for row in rows(findings)))


def feasible(outcomes: Mapping[SweepPoint, RunResult]) -> dict[SweepPoint, RunResult]:
    return {cell: outcome for cell, outcome in outcomes.items() if not outcome.figures["rejected"]}


def _key(findings: SweepResults, cell: SweepPoint) -> list[object]:
    return [findings.topology.name, cell.algorithm, *cell.mix, cell.leaf_cpu]


def _capacity(findings: SweepResults) -> Iterator[list[object]]:
    for cell, (too_little, enough) in findings.capacity.items():
        total = None if enough is None else sum(findings.topology.replace(leaf_cpu=enough).capacity.values())
        key = _key(findings, cell._replace(leaf_cpu=enough))
        yield [*key, total, too_little if too_little >= 0 else None, *findings.bounds[cell.mix]]


def _cost(findings: SweepResults) -> Iterator[list[object]]:
    for cell, (figures, _) in findings.cost.items():
        whole = not figures["rejected"]  # a run stops at its first rejection, and its figures then mean nothing
        yield [*_key(findings, cell), str(whole).lower(), *(figures[name] if whole else None for name in _COST)]


def _signalling(findings: SweepResults) -> Iterator[list[object]]:
    for cell, (figures, _) in findings.signalling.items():
        yield [*_key(findings, cell), cell.delay, *(figures[name] for name in _SIGNALLING)]


def _load(findings: SweepResults) -> Iterator[list[object]]:
    for cell, (_, load) in feasible(findings.cost).items():
        for second, *placed in load:
            for level, cpu in enumerate(placed):
                yield [*_key(findings, cell), second, level, cpu]
