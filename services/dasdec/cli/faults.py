"""`dasdec faults`: the fault simulator."""

import json
import multiprocessing
import os
from collections import Counter
from collections.abc import Iterator
from typing import Annotated

import typer

from dasdec.cli import EXIT_NO
from dasdec.cli.options import Json
from dasdec.model.errors import InputError
from dasdec.sim.faults import RARE_PATHS, Outcome, run_seed

_SEEDS_PER_TASK = 50
_FAILURES_SHOWN = 20


def faults(
    seeds: Annotated[int, typer.Option("--seeds", min=1, max=10**8, metavar="N", help="How many seeds to run.")] = 200,
    first: Annotated[int, typer.Option("--first", min=0, metavar="N", help="The first seed.")] = 0,
    transcript: Annotated[bool, typer.Option("--transcript", help="Print every step of the first seed alone.")] = False,
    as_json: Json = False,
) -> None:
    """Run the protocol through random trees, traffic and faults, checking its promises. Exits 1 if one breaks."""
    if transcript and as_json:
        raise InputError("--transcript and --json cannot be used together")
    if transcript:
        failure = run_seed(first, print).failure
        print(f"seed {first}: {failure or 'every promise held'}")
        raise typer.Exit(EXIT_NO if failure else 0)
    paths: Counter[str] = Counter()
    failures = {}
    for outcome in _run(range(first, first + seeds)):
        paths += outcome.paths
        if outcome.failure:
            failures[outcome.seed] = outcome.failure
    reached = {path: paths[path] for path in RARE_PATHS}
    if as_json:
        print(json.dumps({"seeds": seeds, "failed": list(failures), "paths": reached}))
    else:
        _report(seeds, reached, failures)
    raise typer.Exit(EXIT_NO if failures else 0)


def _run(seeds: range) -> Iterator[Outcome]:
    workers = min(os.cpu_count() or 1, len(seeds) // _SEEDS_PER_TASK)
    if workers < 2:
        yield from map(run_seed, seeds)
        return
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        yield from pool.imap(run_seed, seeds, _SEEDS_PER_TASK)


def _report(seeds: int, reached: dict[str, int], failures: dict[int, str]) -> None:
    for path, times in reached.items():
        print(f"{path.replace('_', ' '):<28}{times:>12,}")
    print()
    for seed in list(failures)[:_FAILURES_SHOWN]:
        print(f"seed {seed}: {failures[seed]}")
    print(f"{seeds - len(failures):,} of {seeds:,} seeds kept every promise.")
    if failures:
        print(f"Replay one with: dasdec faults --first {min(failures)} --transcript")
