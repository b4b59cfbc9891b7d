import argparse
import os
import platform
import tempfile
from pathlib import Path

import psutil
from scripts.bench import (
    against,
    decision,
    footprint,
    gateway,
    generality,
    growth,
    handover,
    importing,
    overload,
    quality,
    realtime,
    recovery,
    simulator,
    state,
    throughput,
)
from scripts.bench.session import Session, SkippedError

SECTIONS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        decision,
        throughput,
        against,
        realtime,
        overload,
        recovery,
        gateway,
        state,
        footprint,
        simulator,
        handover,
        growth,
        importing,
        quality,
        generality,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench BENCH=...", description="Measure, and compare with the targets.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each timing, of which the median is given")
    parser.add_argument("--seconds", type=int, default=600, help="cut every trace short, for a quick look")
    parser.add_argument("--seed", type=int, default=1, help="draws the users' classes, and the generated cities")
    parser.add_argument(
        "--against", type=lambda path: Path(path).resolve(), metavar="CHECKOUT", help="time live Monaco there too"
    )
    arguments = parser.parse_args()
    if arguments.against and not against.python_of(arguments.against).exists():
        parser.error(f"{arguments.against} has no .venv: run `make .venv/installed` there")
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if arguments.repeats < 1 or not 2 <= arguments.seconds <= 600:
        parser.error("--repeats must be at least 1, and --seconds from 2 to 600")

    print(
        f"{platform.platform(terse=True)}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"Python {platform.python_version()}, load {os.getloadavg()[0]:.1f}. Medians of {arguments.repeats}."
    )
    with tempfile.TemporaryDirectory(prefix="dasdec-bench-") as folder:
        session = Session(Path(folder), arguments.repeats, arguments.seconds, arguments.seed, arguments.against)
        for name in arguments.sections or SECTIONS:
            print(f"\n{name}: {(SECTIONS[name].__doc__ or '').splitlines()[0]}")
            try:
                SECTIONS[name].measure(session)
            except SkippedError as error:
                print(f"  skipped: {error}")


if __name__ == "__main__":
    main()
