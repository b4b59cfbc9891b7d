"""`dasdec simulate`."""

import json
from typing import Annotated

import typer

from dasdec.cli import EXIT_NO, warn
from dasdec.cli.documents import load_whole
from dasdec.cli.options import ExactIds, Force, Json, PlacementsFile, Seed, TopologyFile, TraceFile
from dasdec.cli.progress import progress
from dasdec.model.errors import InputError
from dasdec.model.outputs import Outputs
from dasdec.sim import run
from dasdec.traces import read_trace, write_placements

Algorithm = Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(run.ALGORITHMS)}.")]


def simulate(
    topology_file: TopologyFile,
    trace_file: TraceFile,
    algorithm: Algorithm = "dasdec",
    leaf_cpu: Annotated[int | None, typer.Option(min=0, metavar="N", help="Instead of the topology's leafCpu.")] = None,
    seed: Seed = 1,
    placements: PlacementsFile = None,
    exact_ids: ExactIds = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run an algorithm over a trace in virtual time, and report what it rejected, migrated and cost.

    Rejections are reported, and exit 0. A breach of capacity or latency exits 1.
    """
    run.check_algorithm(algorithm)
    outputs = Outputs(force, inputs=(topology_file, trace_file))
    if placements:
        if algorithm == "lbound":
            raise InputError("lbound splits services among datacenters, so it has no placement log")
        outputs.check([placements])
    topology = load_whole(topology_file, "a simulation")
    if leaf_cpu is not None:
        topology = topology.replace(leaf_cpu=leaf_cpu)
    with progress("simulating") as advance:
        events = read_trace(trace_file, topology)

        def on_second(second: int) -> None:
            advance(second - events[0].time, events[-1].time - events[0].time)

        result = run.simulate(topology, events, algorithm, seed=seed, on_second=on_second)
    if placements:
        with outputs.file(placements) as draft:
            write_placements(draft, result.placements, exact_ids=exact_ids)
    if as_json:
        print(json.dumps({"algorithm": algorithm, "leaf_cpu": topology.spec.leaf_cpu, **result.figures()}))
    else:
        print(f"{algorithm} on {topology.name}: {len(topology.level):,} datacenters, leafCpu {topology.spec.leaf_cpu}")
        for name, value in result.figures().items():
            print(f"  {name.replace('_', ' '):<26}{value:>14,}")
    for breach in result.score.breaches:
        warn(f"breach of {breach}")
    if result.score.breaches:
        raise typer.Exit(EXIT_NO)
