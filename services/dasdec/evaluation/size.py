"""The least `leafCpu` at which an algorithm rejects nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dasdec.evaluation.bounds import Bounds, ample_leaf_cpu, find_bounds
from dasdec.evaluation.search import bracket
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.sim.baselines import Policy
from dasdec.sim.run import check_algorithm, simulate


@dataclass(frozen=True)
class Size:
    leaf_cpu: int | None  # None if the algorithm rejects at any capacity
    bounds: Bounds
    trials: dict[int, bool]  # each capacity that was simulated, in order, and whether nothing was rejected

    @property
    def rejects_above(self) -> list[int]:
        """Capacities that were seen to reject, though they are larger than `leaf_cpu`."""
        enough = self.leaf_cpu
        return [cpu for cpu, passed in self.trials.items() if enough is not None and cpu > enough and not passed]


def find_size(
    topology: Topology,
    events: Sequence[Event],
    algorithm: str | Policy = "dasdec",
    *,
    seed: int = 1,
    exhaustive: bool = False,
    confirm: int = 0,
    on_trial: Callable[[int, bool], None] = lambda leaf_cpu, passed: None,
) -> Size:
    """A heuristic can reject at one capacity and not at a smaller one, so bisection finds an edge, not the lowest.

    `exhaustive` tries every capacity from the optimum up. `confirm` also tries that many above the answer.
    """
    if isinstance(algorithm, str):
        check_algorithm(algorithm)
    bounds = find_bounds(topology, events)
    if algorithm == "lbound":
        return Size(bounds.fractional, bounds, {})
    trials: dict[int, bool] = {}

    def passes(leaf_cpu: int) -> bool:
        if leaf_cpu not in trials:
            result = simulate(topology.replace(leaf_cpu=leaf_cpu), events, algorithm, seed=seed, stop_at_rejection=True)
            trials[leaf_cpu] = not result.rejected
            on_trial(leaf_cpu, trials[leaf_cpu])
        return trials[leaf_cpu]

    limit = ample_leaf_cpu(topology, events)
    enough = bracket(passes, bounds.whole, limit).enough
    if enough is not None:
        if exhaustive:
            enough = next(filter(passes, range(bounds.whole, enough)), enough)
        for leaf_cpu in range(enough + 1, min(enough + confirm, limit) + 1):
            passes(leaf_cpu)
    return Size(enough, bounds, trials)
