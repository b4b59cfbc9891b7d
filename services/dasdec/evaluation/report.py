"""One HTML page with every figure of a sweep. It has no script, and loads nothing from elsewhere."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path

from dasdec.evaluation import charts
from dasdec.evaluation.export import feasible
from dasdec.evaluation.paper import PaperCity
from dasdec.evaluation.summary import (
    SIGNALLING_FIGURES,
    Sheet,
    capacity_series,
    cost_sheet,
    series_sheet,
    share_label,
    signalling_series,
)
from dasdec.evaluation.sweep import SweepResults
from dasdec.traces.files import create

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; }
h2 { margin-top: 3rem; border-bottom: 2px solid #1c1c1c; }
h3 { margin: 2rem 0 0; }
p { max-width: 48rem; }
img { width: 100%; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.5rem 0 1rem; }
caption { text-align: left; font-weight: 600; white-space: nowrap; }
th, td { padding: 0.25rem 0.7rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
small { color: #666; }
summary { cursor: pointer; }
</style>"""

_ALGORITHMS = """<p><b>dasdec</b> is this project's protocol, and <b>dasdec-paper</b> is the protocol as published. Both
run in each datacenter, with no view of the whole. <b>bupu</b>, <b>first-fit</b>, <b>cpvnf</b> and <b>multiscaler</b>
are centralised, and act once a second. <b>lbound</b> may split a service among datacenters, and takes the cheapest
placement for each second alone.</p>"""

_CREDIT = """<p>Figures <small>(in grey and in brackets)</small> are those of Cohen, Giaccone and Chiasserini,
<i>Distributed Asynchronous Service Deployment in Edge-Cloud Multi-Tier Networks</i>, who also published the traces.
Mobility is from the SUMO scenarios LuST and MoST (Codecà and others), and antennas are from OpenCelliD
(CC BY-SA 4.0).</p>"""


def write_report(path: Path, sweeps: Sequence[SweepResults], cities: Mapping[str, PaperCity]) -> None:
    """`cities` holds the published figures, by the name of the topology that they belong to."""
    names = [findings.topology.name for findings in sweeps]
    title = escape(f"Service placement: {' and '.join(names)}")
    parts = [_HEAD, f"<title>{title}</title>", f"<h1>{title}</h1>", _ALGORITHMS, _CREDIT if cities else ""]
    if len(names) > 1:
        links = " · ".join(f'<a href="#{escape(name)}">{escape(name)}</a>' for name in names)
        parts.append(f"<nav>{links}</nav>")
    for findings in sweeps:
        city = cities.get(findings.topology.name)
        parts += [*_scenario(findings), *_capacity(findings, city), *_cost(findings, city)]
        parts += [*_signalling(findings, city), *_load(findings)]
    with create(path) as file:
        file.write("\n".join([*parts, "</html>\n"]))


def _scenario(findings: SweepResults) -> Iterator[str]:
    topology, seeds = findings.topology, findings.grid.seeds
    means = f"Seed {seeds[0]}" if len(seeds) == 1 else f"Means over seeds {', '.join(map(str, seeds))}"
    yield f'<h2 id="{escape(topology.name)}">{escape(topology.name)}</h2>'
    yield _paragraph(
        f"{len(topology.level):,} datacenters on {topology.level[topology.root] + 1} levels, {len(topology.poas):,} of "
        f"them at points of access (PoAs), under the users of {findings.trace_name}. {means}. A datacenter at level n "
        "has (n + 1) × leafCpu, unless the topology gives it a capacity of its own."
    )


def _capacity(findings: SweepResults, city: PaperCity | None) -> Iterator[str]:
    series, tolerance = list(capacity_series(findings, city)), findings.grid.tolerance
    edge = f"one at most {100 * tolerance:g}% (or one unit) lower" if tolerance else "the one just below"
    yield "<h3>How much CPU is needed (the paper's figure 4)</h3>"
    yield _paragraph(
        "The least leafCpu found at which no request is rejected; lower is better. Each was found by bisection, and "
        f"{edge} rejects. No algorithm but lbound can go below the whole-service optimum. Lines that coincide "
        "hide one another; the table has them all."
    )
    yield _image(charts.by_share(findings.grid.rt_shares, {"least leafCpu": series}), "Least leafCpu, as tabled below")
    yield _table(series_sheet(findings, series))


def _cost(findings: SweepResults, city: PaperCity | None) -> Iterator[str]:
    yield "<h3>What it costs (the paper's table IV)</h3>"
    yield _paragraph(
        f"The mean cost of a second: every service's CPU and traffic, and {findings.topology.migration_cost:g} for "
        "each migration. × is a multiple of lbound's cost; an algorithm that plans further ahead can go below 1. A "
        "dash says that a request was rejected."
    )
    yield _table(cost_sheet(findings, city))


def _signalling(findings: SweepResults, city: PaperCity | None) -> Iterator[str]:
    if not findings.signalling:
        return
    panels = {label: list(signalling_series(findings, city, figure)) for figure, label in SIGNALLING_FIGURES.items()}
    rejecting = len(findings.signalling) - len(feasible(findings.signalling))
    yield "<h3>What the protocol sends (the paper's figure 5)</h3>"
    yield _paragraph(
        f"At leafCpu {next(iter(findings.signalling)).leaf_cpu}, for each accumulation delay. The paper counts only "
        "placement messages, at its own field sizes and after the first second, and divides by all new and critical "
        "requests. The wire figure is every byte of every message, handovers and departures included, for each "
        "arrival, move or departure." + (f" {rejecting} of these runs rejected requests." if rejecting else "")
    )
    yield _image(charts.by_share(findings.grid.rt_shares, panels), "Bytes sent, as tabled below")
    for label, series in panels.items():
        yield _table(series_sheet(findings, series), label.capitalize())


def _load(findings: SweepResults) -> Iterator[str]:
    seed = findings.grid.seeds[0]
    outcomes = {cell: outcome for cell, outcome in feasible(findings.cost).items() if cell.mix.seed == seed}
    settings = sorted({(cell.leaf_cpu or 0, cell.mix) for cell in outcomes}, reverse=True)
    if settings:
        yield "<h3>Load on each level over time</h3>"
        yield _paragraph(f"For each run of the cost table that rejected nothing, with seed {seed}.")
    for index, (leaf_cpu, mix) in enumerate(settings):
        found = {cell.algorithm: outcome.load for cell, outcome in outcomes.items() if cell[1:3] == (mix, leaf_cpu)}
        loads = {algorithm: found[algorithm] for algorithm in findings.algorithms if algorithm in found}
        chart = charts.load_over_time(findings.topology.replace(leaf_cpu=leaf_cpu), loads)
        yield f"<details{'' if index else ' open'}>"
        yield f"<summary>leafCpu {leaf_cpu}, RT share {share_label(mix.rt_share)}</summary>"
        yield _image(chart, "The share of each level's CPU in use; the numbers are in load.csv")
        yield "</details>"


def _paragraph(text: str) -> str:
    # A file's name may hold bytes that are not text.
    return f"<p>{escape(text.encode(errors='replace').decode(), quote=False)}</p>"


def _image(svg: str, description: str) -> str:
    return (
        f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}">'
    )


def _table(sheet: Sheet, caption: str = "") -> str:
    lines = [f"<caption>{escape(caption)}</caption>" if caption else ""]
    lines.append(f"<tr>{''.join(f'<th>{escape(name)}</th>' for name in sheet.header)}</tr>")
    for row in sheet.rows:
        cells = (escape(ours) + (f" <small>({escape(theirs)})</small>" if theirs else "") for ours, theirs in row)
        lines.append(f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>")
    return "\n".join(["<div><table>", *lines, "</table></div>"])
