"""Averages a sweep over its seeds, and lays the result out as the paper's figures 4 and 5 and its table IV."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from statistics import fmean
from typing import NamedTuple, TypeVar

from dasdec.evaluation.paper import RT_SHARES, PaperCity
from dasdec.evaluation.runs import Mix
from dasdec.evaluation.sweep import SweepPoint, SweepResults

Result = TypeVar("Result")

OPTIMUM = "whole-service optimum"
REJECTS = "–"
SIGNALLING_FIGURES = {
    "paper_bytes_per_request": "paper's bytes per request",
    "wire_bytes_per_event": "wire bytes per event",
}


class SheetCell(NamedTuple):
    ours: str
    published: str = ""


class Sheet(NamedTuple):
    header: list[str]
    rows: list[list[SheetCell]]

    def markdown(self) -> str:
        lines = [[f"{ours} ({published})" if published else ours for ours, published in row] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(self.header, *lines, strict=True)]
        table = [self.header, ["-" * width for width in widths], *lines]
        return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in table)


class Series(NamedTuple):
    """One line of a figure, by RT share."""

    algorithm: str
    delay: str
    ours: list[float | None]
    published: list[float | None]

    @property
    def label(self) -> str:
        return f"{self.algorithm}, {self.delay}" if self.delay else self.algorithm


def share_label(share: float | None) -> str:
    return "as in the trace" if share is None else f"{share:g}"


def sheets(findings: SweepResults, city: PaperCity | None) -> dict[str, Sheet]:
    """Every table that has rows, by its title."""
    found = {
        "least leafCpu": series_sheet(findings, list(capacity_series(findings, city))),
        "mean cost of a second": cost_sheet(findings, city),
    }
    for figure, title in SIGNALLING_FIGURES.items():
        found[title] = series_sheet(findings, list(signalling_series(findings, city, figure)))
    return {title: sheet for title, sheet in found.items() if sheet.rows}


def capacity_series(findings: SweepResults, city: PaperCity | None) -> Iterator[Series]:
    shares, seeds = findings.grid.rt_shares, findings.grid.seeds
    least = _means(findings.capacity, lambda found: found.enough)
    for algorithm in findings.algorithms:
        ours = [least[SweepPoint(algorithm, Mix(share, 0))] for share in shares]
        yield Series(algorithm, "", ours, _by_share(city.least_leaf_cpu.get(algorithm, ()) if city else (), shares))
    optimum: list[float | None] = [fmean(findings.bounds[Mix(share, seed)].whole for seed in seeds) for share in shares]
    yield Series(OPTIMUM, "", optimum, _by_share((), shares))


def signalling_series(findings: SweepResults, city: PaperCity | None, figure: str) -> Iterator[Series]:
    shares = findings.grid.rt_shares
    means = _means(findings.signalling, lambda outcome: outcome.figures[figure])
    for algorithm, leaf_cpu, delay in dict.fromkeys((cell.algorithm, cell.leaf_cpu, cell.delay) for cell in means):
        published: Sequence[int] = ()
        if city and (algorithm, delay, figure) == ("dasdec-paper", city.delays[0], "paper_bytes_per_request"):
            published = city.bytes_per_request
        ours = [means[SweepPoint(algorithm, Mix(share, 0), leaf_cpu, delay)] for share in shares]
        yield Series(algorithm, delay, ours, _by_share(published, shares))


def series_sheet(findings: SweepResults, series: Sequence[Series]) -> Sheet:
    rows = []
    for line in series:
        entries = (
            SheetCell(REJECTS if value is None else f"{value:,.0f}", "" if theirs is None else f"{theirs:,.0f}")
            for value, theirs in zip(line.ours, line.published, strict=True)
        )
        rows.append([SheetCell(line.label), *entries])
    return Sheet(["RT share", *map(share_label, findings.grid.rt_shares)], rows)


def cost_sheet(findings: SweepResults, city: PaperCity | None) -> Sheet:
    """Each cost as a multiple of `lbound`'s, or in full if that was not run."""
    costs = _means(findings.cost, lambda outcome: None if outcome.figures["rejected"] else outcome.figures["mean_cost"])
    shares, leaf_cpus = findings.grid.cost_shares, sorted({cell.leaf_cpu or 0 for cell in costs})
    rows = []
    for share, algorithm in product(shares, sorted(findings.algorithms, key=lambda name: name != "lbound")):
        row = [SheetCell(algorithm if len(shares) == 1 else f"{algorithm}, RT share {share_label(share)}")]
        for leaf_cpu in leaf_cpus:
            cost, floor = (costs.get(SweepPoint(name, Mix(share, 0), leaf_cpu)) for name in (algorithm, "lbound"))
            if cost is None:
                ours = REJECTS
            else:
                ours = f"×{cost / floor:.3f}" if floor and algorithm != "lbound" else f"{cost:,.0f}"
            row.append(SheetCell(ours, _published_cost(city, algorithm, leaf_cpu) if floor else ""))
        rows.append(row)
    corner = f"leafCpu, at RT share {share_label(shares[0])}" if len(shares) == 1 else "leafCpu"
    return Sheet([corner, *map(str, leaf_cpus)], rows)


def _published_cost(city: PaperCity | None, algorithm: str, leaf_cpu: int) -> str:
    if city is None or algorithm not in city.least_leaf_cpu:
        return ""
    if algorithm == "lbound":
        return f"{city.lbound_cost[leaf_cpu]:,}"
    ratio = city.cost_ratios[leaf_cpu].get(algorithm)
    return f"×{ratio:.2f}" if ratio else REJECTS


def _by_share(published: Sequence[int], shares: Sequence[float | None]) -> list[float | None]:
    known: dict[float | None, float] = dict(zip(RT_SHARES, published, strict=False))
    return [known.get(share) for share in shares]


def _means(
    results: Mapping[SweepPoint, Result], value: Callable[[Result], float | None]
) -> dict[SweepPoint, float | None]:
    """Keyed by the cell with seed 0. If any seed has no value, the mean has none."""
    groups: defaultdict[SweepPoint, list[float | None]] = defaultdict(list)
    for cell, result in results.items():
        groups[cell._replace(mix=cell.mix._replace(seed=0))].append(value(result))
    return {cell: None if None in values else fmean(each or 0 for each in values) for cell, values in groups.items()}
