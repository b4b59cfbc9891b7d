"""The simulations of a sweep. Each result is kept in a file of its own, so that a sweep resumes where it stopped."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

from dasdec.evaluation import fingerprints
from dasdec.evaluation.bounds import Bounds, ample_steps, find_bounds
from dasdec.evaluation.search import Bracket, bracket
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.outputs import Outputs
from dasdec.model.spec import seconds
from dasdec.model.topology import Topology
from dasdec.sim.baselines import POLICIES
from dasdec.sim.run import simulate
from dasdec.traces import read_trace
from dasdec.traces.class_mix import draw_classes, shares_of

MAX_SPAN_S = 10**7
MAX_LOAD_SAMPLES = 600
PUSH_DOWN_DELAY_RATIO = 4  # the paper's

_RESULTS = Outputs()


class Mix(NamedTuple):
    """Who has which class: drawn with this RT share and seed, or, with no share, as the trace says."""

    rt_share: float | None
    seed: int

    def __str__(self) -> str:
        return (
            "the trace's classes" if self.rt_share is None else f"RT share {self.rt_share:g}"
        ) + f", seed {self.seed}"


class RunResult(NamedTuple):
    figures: dict[str, float]
    load: list[list[int]]  # seconds since the start, and then the CPU placed at each level


@dataclass(frozen=True)
class Experiment:
    """Small enough to send to a worker, which reads the files itself."""

    topology_file: Path
    trace_file: Path
    folder: Path
    # No result outlives the code or the inputs that gave it.
    code_digest: str
    topology_digest: str
    trace_digest: str

    @classmethod
    def open(cls, topology_file: Path, trace_file: Path, folder: Path) -> Self:
        topology = Topology.load(topology_file).whole("a comparison")
        events = read_trace(trace_file, topology)
        if not (topology_file.is_file() and trace_file.is_file()):
            raise InputError("a sweep reads its topology and trace many times, so they must be files, not pipes")
        if events[-1].time - events[0].time > MAX_SPAN_S:
            raise InputError(f"{trace_file} lasts longer than a sweep's limit of {MAX_SPAN_S:,} seconds")
        digests = fingerprints.of_code(), fingerprints.of_topology(topology), fingerprints.of_file(trace_file)
        return cls(topology_file, trace_file, folder, *digests)

    @property
    def topology(self) -> Topology:
        return _topology(self)

    def forget(self, algorithm: str) -> None:
        for path in self.folder.glob(f"{algorithm}/*.json"):
            if _RESULTS.made(path):
                _RESULTS.remove(path)

    def bounds(self, mix: Mix) -> Bounds:
        return Bounds(*self._kept("bounds", _shared(mix), lambda: find_bounds(self.topology, _events(self, mix))))

    def least_capacity(self, algorithm: str, mix: Mix, tolerance: float) -> Bracket:
        bounds = self.bounds(mix)
        if algorithm == "lbound":
            return Bracket(bounds.fractional - 1, bounds.fractional)
        limit = self._kept("bounds", "ample", lambda: ample_steps(self.topology, _events(self, mix)))
        return bracket(
            lambda leaf_cpu: not self.until_rejection(algorithm, mix, leaf_cpu).figures["rejected"],
            bounds.whole,
            limit,
            tolerance,
        )

    def until_rejection(self, algorithm: str, mix: Mix, leaf_cpu: int) -> RunResult:
        return self._run(algorithm, mix, leaf_cpu, {}, stop=True)

    def with_delay(self, algorithm: str, mix: Mix, leaf_cpu: int, delay: str) -> RunResult:
        nanoseconds = Decimal(round(seconds(delay) * 1e9))
        timers = {"sfs_delay": delay, "push_down_delay": f"{PUSH_DOWN_DELAY_RATIO * nanoseconds / 10**9:f}s"}
        return self._run(algorithm, mix, leaf_cpu, timers, stop=False)

    def _run(self, algorithm: str, mix: Mix, leaf_cpu: int, timers: dict[str, str], *, stop: bool) -> RunResult:
        def run() -> RunResult:
            topology, events = self.topology.replace(leaf_cpu=leaf_cpu, **timers), _events(self, mix)
            result = simulate(topology, events, algorithm, seed=mix.seed, stop_at_rejection=stop, keep_load=True)
            if result.score.breaches:
                raise RuntimeError(f"{algorithm} at leafCpu {leaf_cpu}, {mix}: breach of {result.score.breaches[0]}")
            load = result.score.load_by_level
            stride = math.ceil(len(load) / MAX_LOAD_SAMPLES)
            return RunResult(result.figures(), [[second, *load[second]] for second in range(0, len(load), stride)])

        key = [mix if algorithm in POLICIES else _shared(mix), leaf_cpu, timers, stop]
        return RunResult(*self._kept(algorithm, key, run))

    def _kept(self, shelf: str, key: object, compute: Callable[[], object]) -> Any:
        origin = [self.code_digest, self.topology_digest, self.trace_digest, key]
        path = self.folder / shelf / f"{hashlib.sha256(json.dumps(origin).encode()).hexdigest()[:24]}.json"
        if _RESULTS.made(path):
            return json.loads(path.read_bytes())["result"]
        result = compute()
        if _RESULTS.may_replace(path):  # one that was edited is neither believed nor replaced
            with _RESULTS.file(path) as draft:
                draft.write_text(json.dumps({"key": key, "result": result}))
        return result


def _shared(mix: Mix) -> Mix:
    """Where the classes are not left to chance, every seed gives the same trace."""
    return mix._replace(seed=0) if mix.rt_share in (None, 0, 1) else mix


@lru_cache(maxsize=2)
def _topology(runs: Experiment) -> Topology:
    topology = Topology.load(runs.topology_file)
    if fingerprints.of_topology(topology) != runs.topology_digest:
        raise _changed(runs.topology_file)
    return topology


@lru_cache(maxsize=1)
def _trace(runs: Experiment) -> list[Event]:
    events = read_trace(runs.trace_file, runs.topology)
    if fingerprints.of_file(runs.trace_file) != runs.trace_digest:
        raise _changed(runs.trace_file)
    return events


def _changed(path: Path) -> InputError:
    return InputError(f"{path} changed during the sweep: run the command again")


def _events(runs: Experiment, mix: Mix) -> list[Event]:
    if mix.rt_share is None:
        return _trace(runs)
    return list(draw_classes(_trace(runs), shares_of(runs.topology, mix.rt_share), mix.seed))
