"""`dasdec faults`: the fault simulator."""

import json
from collections import Counter
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Annotated

import typer

from dasdec.cli import EXIT_NO, EXIT_UNAVAILABLE, fail
from dasdec.cli.options import Json
from dasdec.cli.progress import progress
from dasdec.evaluation.workers import available_cores, start_workers
from dasdec.model.errors import InputError
from dasdec.sim.faults import RARE_PATHS, run_seed

_SEEDS_A_JOB = 50
_MOST_JOBS = 10_000
_FAILURES_SHOWN = 20

_Findings = tuple[Counter[str], dict[int, str]]  # how often each rare path was taken, and each failed seed's breach


def faults(
    seeds: Annotated[int, typer.Option("--seeds", min=1, max=10**8, metavar="N", help="How many seeds to run.")] = 200,
    first: Annotated[int, typer.Option("--first", min=0, metavar="N", help="The first seed.")] = 0,
    transcript: Annotated[bool, typer.Option("--transcript", help="Print every step of the first seed alone.")] = False,
    state: Annotated[bool, typer.Option("--state", help="Give every seed classes with state.")] = False,
    as_json: Json = False,
) -> None:
    """Run the protocol through random trees, traffic and faults, checking its promises. Exits 1 if one breaks."""
    if transcript and as_json:
        raise InputError("--transcript and --json cannot be used together")
    if transcript:
        failure = run_seed(first, print, state=state).failure
        print(f"seed {first}: {failure or 'every promise held'}")
        raise typer.Exit(EXIT_NO if failure else 0)
    paths: Counter[str] = Counter()
    failures: dict[int, str] = {}
    for job_paths, job_failures in _share_out(range(first, first + seeds), state):
        paths += job_paths
        failures |= job_failures
    reached = {path: paths[path] for path in RARE_PATHS}
    if as_json:
        print(json.dumps({"seeds": seeds, "failed": list(failures), "paths": reached}))
    else:
        _report(seeds, reached, failures, " --state" * state)
    raise typer.Exit(EXIT_NO if failures else 0)


def _share_out(seeds: range, state: bool) -> list[_Findings]:
    size = max(_SEEDS_A_JOB, len(seeds) // _MOST_JOBS)
    jobs = {start: partial(_run, seeds[start : start + size], state) for start in range(0, len(seeds), size)}
    try:
        with (
            progress(f"running {len(seeds):,} seeds") as advance,
            start_workers(min(available_cores(), len(jobs)), lambda done, total, _: advance(done, total)) as workers,
        ):
            return list(workers.run(jobs).values())
    except BrokenExecutor:
        fail("a worker was killed, perhaps for want of memory", EXIT_UNAVAILABLE)


def _run(seeds: range, state: bool) -> _Findings:
    paths: Counter[str] = Counter()
    failures = {}
    for outcome in map(partial(run_seed, state=state), seeds):
        paths += outcome.paths
        if outcome.failure:
            failures[outcome.seed] = outcome.failure
    return paths, failures


def _report(seeds: int, reached: dict[str, int], failures: dict[int, str], flags: str) -> None:
    for path, times in reached.items():
        print(f"{path.replace('_', ' '):<28}{times:>12,}")
    print()
    for seed in list(failures)[:_FAILURES_SHOWN]:
        print(f"seed {seed}: {failures[seed]}")
    print(f"{seeds - len(failures):,} of {seeds:,} seeds kept every promise.")
    if failures:
        print(f"Replay one with: dasdec faults --first {min(failures)}{flags} --transcript")
