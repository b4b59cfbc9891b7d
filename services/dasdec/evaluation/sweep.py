"""The paper's three experiments over one city: least capacity, signalling, and cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

from dasdec.evaluation.bounds import Bounds
from dasdec.evaluation.runs import Experiment, Mix, RunResult
from dasdec.evaluation.search import Bracket
from dasdec.evaluation.workers import Workers
from dasdec.model.errors import InputError
from dasdec.model.spec import MAX_CPU, seconds
from dasdec.model.topology import Topology
from dasdec.sim.run import ALGORITHMS, PROTOCOLS, check_algorithm
from dasdec.traces.class_mix import shares_of

Shares = Sequence[float | None]  # None stands for the trace's own classes

MAX_CELLS = 100_000
MAX_DELAY_S = 1.0
COST_CAPACITIES = (1.25, 1.5, 2.0)  # times the whole-service optimum, unless the grid lists its own
SIGNALLING_CAPACITY = 1.1  # the paper's: times the fractional bound of the most demanding mix


@dataclass(frozen=True)
class Grid:
    algorithms: Sequence[str] = ALGORITHMS
    seeds: Sequence[int] = (1,)
    rt_shares: Shares = (None,)  # for capacity and signalling
    cost_shares: Shares = (None,)
    cost_leaf_cpus: Sequence[int] = ()
    delays: Sequence[str] = ("100us",)
    signalling_leaf_cpu: int | None = None
    tolerance: float = 0.02  # a search ends once what rejects is this near to what does not

    def check(self, topology: Topology) -> None:
        for algorithm in self.algorithms:
            check_algorithm(algorithm)
        for share in (*self.rt_shares, *self.cost_shares):
            shares_of(topology, share)
        for delay in self.delays:
            try:
                too_long = seconds(delay) > MAX_DELAY_S
            except ValueError as error:
                raise InputError(f"the delay {error}") from None
            if too_long:
                raise InputError(f"the delay {delay} is past the limit of {MAX_DELAY_S:g}s")
        if not all(0 <= leaf_cpu <= MAX_CPU for leaf_cpu in self.cost_leaf_cpus):
            raise InputError(f"a leafCpu must be from 0 to {MAX_CPU:,}")
        if not 0 <= self.tolerance < 1:
            raise InputError(f"the tolerance is {self.tolerance:g}; it must be at least 0, and less than 1")
        rows = len(self.rt_shares) * (1 + len(self.delays)) + len(self.cost_shares) * (len(self.cost_leaf_cpus) or 3)
        if rows * len(self.seeds) * len(self.algorithms) > MAX_CELLS:
            raise InputError(f"the grid is past the limit of {MAX_CELLS:,} cells")


class SweepPoint(NamedTuple):
    """With no `leaf_cpu` it is a search for the least. With a `delay` it measures signalling, and otherwise cost."""

    algorithm: str
    mix: Mix
    leaf_cpu: int | None = None
    delay: str = ""

    def __str__(self) -> str:
        what = "least capacity" if self.leaf_cpu is None else f"leafCpu {self.leaf_cpu}"
        return f"{self.algorithm}, {self.mix}, {what}" + (f", delay {self.delay}" if self.delay else "")


@dataclass(frozen=True)
class SweepResults:
    topology: Topology
    trace_name: str
    grid: Grid
    bounds: dict[Mix, Bounds]
    capacity: dict[SweepPoint, Bracket]
    signalling: dict[SweepPoint, RunResult]
    cost: dict[SweepPoint, RunResult]

    @property
    def algorithms(self) -> list[str]:
        return [name for name in ALGORITHMS if name in self.grid.algorithms]


def _cheap_first(algorithm: str) -> tuple[bool, bool, str]:
    """The baselines, then the bound, and then the protocols."""
    return algorithm in PROTOCOLS, algorithm == "lbound", algorithm


def sweep(runs: Experiment, grid: Grid, workers: Workers) -> SweepResults:
    grid.check(runs.topology)
    mixes = [Mix(*pair) for pair in product(grid.rt_shares, grid.seeds)]
    cost_mixes = [Mix(*pair) for pair in product(grid.cost_shares, grid.seeds)]
    bounds = workers.run({mix: partial(runs.bounds, mix) for mix in mixes + cost_mixes})
    optimum = max(bounds[mix].whole for mix in cost_mixes)
    cost_leaf_cpus = grid.cost_leaf_cpus or [math.ceil(optimum * factor) for factor in COST_CAPACITIES]
    signalling_leaf_cpu = grid.signalling_leaf_cpu or max(
        max(round(SIGNALLING_CAPACITY * bounds[mix].fractional), bounds[mix].whole) for mix in mixes
    )

    jobs: dict[SweepPoint, Callable[[], Bracket | RunResult]] = {}
    for algorithm in sorted(set(grid.algorithms), key=_cheap_first):
        for mix, leaf_cpu in product(cost_mixes, cost_leaf_cpus):
            jobs[SweepPoint(algorithm, mix, leaf_cpu)] = partial(runs.until_rejection, algorithm, mix, leaf_cpu)
        for mix, delay in product(mixes, grid.delays if algorithm in PROTOCOLS else ()):
            cell = SweepPoint(algorithm, mix, signalling_leaf_cpu, delay)
            jobs[cell] = partial(runs.with_delay, algorithm, mix, signalling_leaf_cpu, delay)
        for mix in mixes:
            jobs[SweepPoint(algorithm, mix)] = partial(runs.least_capacity, algorithm, mix, grid.tolerance)
    results = workers.run(jobs)
    outcomes = {cell: result for cell, result in results.items() if isinstance(result, RunResult)}
    return SweepResults(
        runs.topology,
        runs.trace_file.name,
        grid,
        bounds,
        capacity={cell: result for cell, result in results.items() if isinstance(result, Bracket)},
        signalling={cell: outcome for cell, outcome in outcomes.items() if cell.delay},
        cost={cell: outcome for cell, outcome in outcomes.items() if not cell.delay},
    )
