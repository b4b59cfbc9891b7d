"""What all sections share: the scenarios, the way to run a command, and the way to print a figure."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

DASDEC = (sys.executable, "-m", "dasdec")
WHOLE_TRACE_S = 600

_CITIES = {
    "Monaco": ("Monaco_0820_0830_1secs_Telecom.poa", "Monaco.Telecom.antloc_192cells.poa2cell", "8us"),
    "Luxembourg": ("Lux_0820_0830_1secs_post.poa", "Lux.post.antloc_256cells.poa2cell", "22us"),
}
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024

# A child's peak memory starts from its parent's, so a small process stands between.
_WITH_PEAK_MEMORY = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""

Figures = Mapping[str, float]


class SkippedError(Exception):
    """A section lacks something that it needs."""


@dataclass(frozen=True)
class Session:
    folder: Path
    repeats: int
    seconds: int
    seed: int
    against: Path | None = None  # another checkout

    def city(self, name: str, leaf_cpu: int, rt_share: float = 0.3) -> Path:
        """A folder with topology.yaml and trace.csv, from the paper's files."""
        trace, cells, link_delay = _CITIES[name]
        source = Path(os.environ.get("DASDEC_PAPER_TRACES", ""))
        if not (source / trace).is_file():
            raise SkippedError(f"set DASDEC_PAPER_TRACES to the folder with {trace} (see docs/guides/size.md)")
        out = self.folder / f"{name}-{leaf_cpu}-{rt_share}"
        if not out.exists():
            dasdec(
                *("import", "paper", source / trace, "--cells", source / cells, "--link-delay", link_delay),
                *("--leaf-cpu", leaf_cpu, "--rt-share", rt_share, "--seed", self.seed),
                *("--seconds", self.seconds, "--out", out),
            )
        return out

    def medians(self, *runs: Callable[[], Figures]) -> list[Figures]:
        """The runs take turns, so that a noisy minute falls on all alike."""
        rounds = [[run() for run in runs] for _ in range(self.repeats)]
        return [
            {
                key: median(each[key] for each in samples)
                for key, first in samples[0].items()
                if not isinstance(first, str)
            }
            for samples in zip(*rounds, strict=True)
        ]

    def for_whole_trace(self, target: float) -> float | None:
        """A target that means nothing for a trace cut short."""
        return target if self.seconds == WHOLE_TRACE_S else None


def dasdec(*arguments: object) -> Figures:
    """A command's JSON, with its `wall_s` and `peak_mb`."""
    command = [sys.executable, "-c", _WITH_PEAK_MEMORY, *DASDEC, *map(str, arguments), "--json"]
    figures, usage = subprocess.check_output(command, text=True).splitlines()
    wall_s, peak = map(float, usage.split())
    return {**json.loads(figures), "wall_s": wall_s, "peak_mb": peak * _MAXRSS_BYTES / 1e6}


def simulate(scenario: Path, *flags: object) -> Figures:
    return dasdec("simulate", "--topology", scenario / "topology.yaml", "--trace", scenario / "trace.csv", *flags)


def show(
    what: str, value: float, unit: str = "", *, at_most: float | None = None, at_least: float | None = None
) -> None:
    verdict = ""
    if at_most is not None:
        verdict = f"{'ok  ' if value <= at_most else 'MISS'}  at most {_number(at_most)}"
    elif at_least is not None:
        verdict = f"{'ok  ' if value >= at_least else 'MISS'}  at least {_number(at_least)}"
    print(f"  {what:<66}{_number(value):>11} {unit:<4} {verdict}".rstrip(), flush=True)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
