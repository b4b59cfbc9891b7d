"""`dasdec replay`: a trace through a live cluster."""

import logging
import math
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import Annotated

import typer

from dasdec.cli import EXIT_NO, warn
from dasdec.cli.calling import TlsDir, positive_seconds, run
from dasdec.cli.documents import load_whole
from dasdec.cli.options import ExactIds, Force, Json, PlacementsFile, TopologyFile, TraceFile
from dasdec.cli.printing import print_json
from dasdec.cli.progress import progress
from dasdec.client import Client
from dasdec.local import LocalCluster
from dasdec.model.errors import InputError
from dasdec.model.outputs import Outputs
from dasdec.replay import ReplayReport, local_access, remote_access
from dasdec.replay import replay as replay_events
from dasdec.traces import read_trace, write_placements

_MOST_BREACHES_SHOWN = 10


def replay(
    topology_file: TopologyFile,
    trace: TraceFile,
    target: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The root of a cluster. By default a local one is started.")
    ] = None,
    speed: Annotated[
        str, typer.Option(metavar="X|max", help="Trace seconds a second. With max, each follows when the last settles.")
    ] = "1",
    placements: PlacementsFile = None,
    exact_ids: ExactIds = False,
    replace: Annotated[bool, typer.Option("--replace", help="First release users whose ids the trace uses.")] = False,
    release: Annotated[bool, typer.Option("--release", help="End by releasing the trace's users.")] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes for the local cluster. By default, one a core.")
    ] = None,
    tls_dir: TlsDir = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", callback=positive_seconds, help="The longest outage to sit out.")
    ] = 120.0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Send a trace to a live cluster as its users would, and check every promise. Exits 1 if one is broken."""
    logging.basicConfig(format="dasdec: %(message)s")
    pace = _parse_speed(speed)
    if target is not None and workers is not None:
        raise InputError("--workers is for the local cluster, and --target starts none")
    outputs = Outputs(force, inputs=(topology_file, trace))
    if placements:
        outputs.check([placements])
    topology = load_whole(topology_file, "a replay's audit")
    events = read_trace(trace, topology)

    async def work(advance: Callable[[float, float], None]) -> ReplayReport:
        start, end = (events[0].time, events[-1].time) if events else (0.0, 0.0)
        async with AsyncExitStack() as stack:
            if target is None:
                cluster = await stack.enter_async_context(LocalCluster(topology, workers=workers))
                access = await stack.enter_async_context(local_access(cluster))
            else:
                access = await remote_access(await stack.enter_async_context(Client(target, tls_dir=tls_dir)), topology)
            return await replay_events(
                topology,
                events,
                access,
                speed=pace,
                patience_s=timeout,
                replace=replace,
                release=release,
                on_second=lambda reached: advance(reached.time - start, end - start),
            )

    with progress("replaying") as advance:
        report = run(work(advance))
    if placements:
        with outputs.file(placements) as draft:
            write_placements(draft, report.placements, exact_ids=exact_ids)
    if as_json:
        print_json(report.figures())
    else:
        for key, value in report.figures().items():
            print(f"{key.replace('_', ' '):<24}{value:>14,}")
    exit_on_breach(report)


def exit_on_breach(report: ReplayReport) -> None:
    for breach in report.breaches[:_MOST_BREACHES_SHOWN]:
        warn(f"broken promise: {breach}")
    if report.breaches:
        raise typer.Exit(EXIT_NO)


def _parse_speed(text: str) -> float:
    try:
        speed = math.inf if text == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"--speed must be a number above 0, or max; not {text!r}")
    return speed
