"""Live Monaco here and in the checkout that --against names, by turns.

Times vary much between runs on a shared machine, so a change in speed shows only against a run made at the same time.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from scripts.bench.session import Figures, Session, SkippedError, show

_HERE = Path(__file__).parents[2]
_MOST_SLOWDOWN = 1.1


def measure(session: Session) -> None:
    if (other := session.against) is None:
        raise SkippedError("give --against CHECKOUT")
    monaco = session.city("Monaco", 1260)
    runs = [
        partial(_replay, monaco, python, _compiled(checkout, python, session.folder / name))
        for name, checkout, python in (("ours", _HERE, Path(sys.executable)), ("theirs", other, python_of(other)))
    ]
    ours, theirs = session.medians(*runs)
    for key, what, unit, at_most in (
        ("elapsed_s", f"Monaco's {session.seconds} seconds, at --speed max", "s", _MOST_SLOWDOWN),
        ("wall_s", "the whole command, which also starts and stops the tree", "s", _MOST_SLOWDOWN),
        ("cpu_s", "the CPU time of all its processes", "s", None),
        ("messages", "frames between datacenters", "", None),
    ):
        show(what, ours[key], unit)
        show("  in the other checkout", theirs[key], unit)
        show("  here, against that", ours[key] / theirs[key], "x", at_most=at_most and session.for_whole_trace(at_most))


def python_of(checkout: Path) -> Path:
    return checkout / ".venv/bin/python"


def _compiled(checkout: Path, python: Path, folder: Path) -> Path:
    """A copy of its code, compiled as pip would, so that neither side's start pays for that."""
    shutil.copytree(checkout / "services", folder, dirs_exist_ok=True)
    subprocess.run([python, "-m", "compileall", "-q", folder], check=True)
    return folder


def _replay(scenario: Path, python: Path, code: Path) -> Figures:
    """The command fails if its audit does."""
    files = ("--topology", scenario / "topology.yaml", "--trace", scenario / "trace.csv")
    began, cpu_s = time.perf_counter(), _children_cpu_s()
    printed = subprocess.check_output(
        [python, "-m", "dasdec", "replay", *files, "--speed", "max", "--json"],
        env=os.environ | {"PYTHONPATH": str(code)},
    )
    return {**json.loads(printed), "wall_s": time.perf_counter() - began, "cpu_s": _children_cpu_s() - cpu_s}


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
