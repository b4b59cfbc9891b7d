"""`dasdec size`, `compare` and `reproduce`."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from dasdec.cli import EXIT_INTERRUPTED, EXIT_NO, EXIT_UNAVAILABLE, fail
from dasdec.cli.documents import load_whole, warn_of_assumed_capacities
from dasdec.cli.options import Force, Json, OutFolder, Seed, TopologyFile, TraceFile
from dasdec.cli.progress import progress
from dasdec.cli.simulate import Algorithm
from dasdec.evaluation import summary
from dasdec.evaluation.bounds import leaf_field
from dasdec.evaluation.export import TABLE_FILES, write_tables
from dasdec.evaluation.paper import CITIES, RT_SHARES, PaperCity
from dasdec.evaluation.runs import Experiment
from dasdec.evaluation.size import find_size
from dasdec.evaluation.sweep import Grid, SweepResults, sweep
from dasdec.evaluation.workers import available_cores, start_workers
from dasdec.model import quantities
from dasdec.model.amounts import CPU
from dasdec.model.errors import InputError
from dasdec.model.extras import require_research
from dasdec.model.outputs import Outputs
from dasdec.sim.run import ALGORITHMS, PROTOCOLS, check_algorithm
from dasdec.traces import read_trace

_REPORT = "report.html"
_PUBLISHED = (*TABLE_FILES, _REPORT)
_SCENARIO = ("topology.yaml", "trace.csv")

Item = TypeVar("Item")
Several = list[str] | None  # a flag that may be repeated, and may hold a list with commas

Algorithms = Annotated[Several, typer.Option("--algorithm", metavar="NAME,...", help="By default, all.")]
Refresh = Annotated[Several, typer.Option(metavar="NAME,...", help="Run these again, though their results are kept.")]
Jobs = Annotated[int | None, typer.Option(min=1, max=256, metavar="N", help="Processes. By default, one a core.")]


def size(
    topology_file: TopologyFile,
    trace_file: TraceFile,
    algorithm: Algorithm = "dasdec",
    resource: Annotated[str, typer.Option(metavar="NAME", help="Size this one, such as memory, instead.")] = CPU,
    seed: Seed = 1,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help="Try every capacity from the optimum up.")] = False,
    confirm: Annotated[int, typer.Option(min=0, metavar="N", help="Also try the N capacities above the answer.")] = 0,
    as_json: Json = False,
) -> None:
    """Find the least leafCpu at which an algorithm rejects nothing, beside the least at which any could.

    A heuristic may reject at one capacity and not at a smaller one. The search bisects, so its answer rejects nothing
    while one unit less does reject. --exhaustive proves that nothing lower passes, and --confirm looks above.
    """
    topology = load_whole(topology_file, "sizing")
    field, spell = leaf_field(resource), partial(quantities.spell, resource)
    with progress("sizing"):
        found = find_size(
            topology,
            read_trace(trace_file, topology),
            algorithm,
            resource=resource,
            seed=seed,
            exhaustive=exhaustive,
            confirm=confirm,
            on_trial=lambda leaf, passed: _say(f"{field} {spell(leaf)}: {'enough' if passed else 'rejects'}"),
        )

    def total(leaf: int) -> int:
        sized = topology.with_leaf(resource, leaf)
        return sum(sized.has(name)[resource] for name in sized.level)

    if as_json:
        least, what = found.leaf_cpu, "cpu" if resource == CPU else "amount"
        answer = {
            "algorithm": algorithm,
            f"leaf_{what}": least,
            f"total_{what}": None if least is None else total(least),
        }
        bounds = {"fractional_bound": found.bounds.fractional, "whole_optimum": found.bounds.whole}
        print(json.dumps(answer | bounds | {"rejects_above": found.rejects_above}))
    else:
        width = max(10, len(field))
        print(f"{'':<24}{field:>{width}}{'total CPU' if resource == CPU else 'total':>14}")
        labels = ("fractional bound", summary.OPTIMUM, algorithm)
        for label, leaf in zip(labels, (*found.bounds, found.leaf_cpu), strict=True):
            figures = "rejects at any capacity"
            if leaf is not None:
                in_all = f"{total(leaf):,}" if resource == CPU else spell(total(leaf))
                figures = f"{spell(leaf):>{width}}{in_all:>14}"
            print(f"{label:<24}{figures}")
        if found.rejects_above:
            print(f"{algorithm} rejects again at {', '.join(map(spell, found.rejects_above))}")
    if found.leaf_cpu is None:
        raise typer.Exit(EXIT_NO)


def compare(
    topology_file: TopologyFile,
    trace_file: TraceFile,
    out: OutFolder,
    algorithms: Algorithms = None,
    rt_share: Annotated[
        Several, typer.Option(metavar="SHARE,...", help="Draw the classes anew with these, or `trace` to keep its own.")
    ] = None,
    leaf_cpu: Annotated[
        Several, typer.Option(metavar="N,...", help="For cost. By default 1.25, 1.5 and 2 times the optimum.")
    ] = None,
    delay: Annotated[
        Several, typer.Option(metavar="DURATION,...", help="Accumulation delays. By default, the topology's.")
    ] = None,
    seed: Annotated[Several, typer.Option(metavar="N,...", help="By default, 1.")] = None,
    tolerance: Annotated[float, typer.Option(metavar="SHARE", help="How exact a least capacity must be.")] = 0.02,
    refresh: Refresh = None,
    jobs: Jobs = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare the algorithms on your own city, in CSV and an HTML report. Run it again to resume.

    Without --rt-share, cost is for the trace's own classes, and capacity and signalling for the paper's five shares.
    """
    require_research("compare", "highspy", "matplotlib", "numpy")
    shares = _parse(rt_share, "--rt-share", lambda text: None if text == "trace" else float(text))
    if None in shares and len(shares) > 1:
        raise InputError("--rt-share takes either numbers or `trace`, not both")
    shares.sort(key=lambda share: share or 0)
    outputs = Outputs(force, inputs=(topology_file, trace_file))
    outputs.check(out / name for name in _PUBLISHED)
    runs = Experiment.open(topology_file, trace_file, out / "runs")
    warn_of_assumed_capacities(topology_file, runs.topology)
    classes = runs.topology.classes
    grid = Grid(
        algorithms=_algorithms(algorithms) or (PROTOCOLS if runs.topology.counts_resources else ALGORITHMS),
        seeds=_parse(seed, "--seed", int) or (1,),
        rt_shares=shares or (RT_SHARES if "rt" in classes and len(classes) > 1 else (None,)),
        cost_shares=shares or (None,),
        cost_leaf_cpus=sorted(_parse(leaf_cpu, "--leaf-cpu", int)),
        delays=_parse(delay, "--delay", str) or (runs.topology.spec.protocol.sfs_delay,),
        tolerance=tolerance,
    )
    _publish(outputs, out, _sweep_all({runs: grid}, refresh, jobs), {}, as_json)


def reproduce(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Holds the authors' .poa and .poa2cell files.")],
    out: OutFolder,
    city: Annotated[Several, typer.Option(metavar="NAME,...", help="monaco, luxembourg; by default both.")] = None,
    algorithms: Algorithms = None,
    full: Annotated[bool, typer.Option("--full", help="Five seeds, six delays, and capacities to the unit.")] = False,
    refresh: Refresh = None,
    jobs: Jobs = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Repeat the paper's evaluation, and report it beside the published figures. Run it again to resume."""
    require_research("reproduce", "highspy", "matplotlib", "numpy")
    names = _parse(city, "--city", str) or list(CITIES)
    for name in names:
        if name not in CITIES:
            raise InputError(f"unknown city {name!r}; choose from {', '.join(CITIES)}")
        CITIES[name].find_files(folder)
    chosen = _algorithms(algorithms) or ALGORITHMS
    outputs = Outputs(force)
    outputs.check([*(out / file for file in _PUBLISHED), *(out / name / file for name in names for file in _SCENARIO)])
    plan = {}
    for name in names:
        with outputs.folder(out / name) as scratch:
            written = CITIES[name].import_files(folder, scratch)
        topology_file, trace_file = (out / name / path.name for path in written)
        plan[Experiment.open(topology_file, trace_file, out / "runs")] = CITIES[name].grid(chosen, full=full)
    _publish(outputs, out, _sweep_all(plan, refresh, jobs), CITIES, as_json)


def _sweep_all(plan: Mapping[Experiment, Grid], refresh: Several, jobs: int | None) -> list[SweepResults]:
    stale = _algorithms(refresh)
    for runs, grid in plan.items():
        grid.check(runs.topology)
    for runs in plan:
        for algorithm in stale:
            runs.forget(algorithm)
    sweeps = []
    try:
        with start_workers(
            jobs or available_cores(), lambda done, total, what: _say(f"[{done}/{total}] {what}")
        ) as pool:
            for runs, grid in plan.items():
                _say(f"{runs.topology.name}: first the bounds, and then the algorithms")
                sweeps.append(sweep(runs, grid, pool))
    except KeyboardInterrupt:
        fail("interrupted; the same command, without --refresh, resumes from here", EXIT_INTERRUPTED)
    except BrokenExecutor:
        fail("a worker was killed, perhaps for want of memory; resume with fewer --jobs", EXIT_UNAVAILABLE)
    return sweeps


def _publish(
    outputs: Outputs, out: Path, sweeps: Sequence[SweepResults], cities: Mapping[str, PaperCity], as_json: bool
) -> None:
    from dasdec.evaluation.report import write_report

    with outputs.folder(out) as scratch:
        write_tables(scratch, sweeps)
        write_report(scratch / _REPORT, sweeps, cities)
    if as_json:
        print(json.dumps({"report": str(out / _REPORT)}))
        return
    for findings in sweeps:
        for title, sheet in summary.sheets(findings, cities.get(findings.topology.name)).items():
            print(f"{findings.topology.name}: {title}\n\n{sheet.markdown()}\n")
    print(("Published figures are in brackets. " if cities else "") + f"The report is {out / _REPORT}")


def _algorithms(given: Several) -> list[str]:
    names = _parse(given, "--algorithm", str)
    for name in names:
        check_algorithm(name)
    return names


def _parse(given: Several, flag: str, convert: Callable[[str], Item]) -> list[Item]:
    items = []
    for text in (part.strip() for value in given or () for part in value.split(",")):
        try:
            items.append(convert(text))
        except ValueError:
            raise InputError(f"{flag} has {text!r}, which is not a{' whole' * (convert is int)} number") from None
    return list(dict.fromkeys(items))


def _say(news: str) -> None:
    print(news, file=sys.stderr)
