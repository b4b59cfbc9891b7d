"""Writes an import's files, all or none, and says what went into them."""

import json
import shlex
import signal
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path

from dasdec.cli import warn
from dasdec.cli.progress import progress
from dasdec.model.events import Event
from dasdec.model.outputs import Outputs
from dasdec.model.topology import Topology
from dasdec.traces import write_trace
from dasdec.traces.account import Account, Advance
from dasdec.traces.antennas import AntennaMap, write_antennas
from dasdec.traces.cell_tree import write_topology
from dasdec.traces.city_map import draw_map

FILES = TOPOLOGY, TRACE, POAS, MAP = "topology.yaml", "trace.csv", "poas.csv", "map.svg"
_TRAFFIC = {"arrive": "arrivals", "move": "moves", "leave": "departures"}


class Output:
    def __init__(self, scratch: Path, account: Account) -> None:
        self.scratch = scratch
        self.account = account
        self.by_level: list[int] = []
        self.traffic: Counter[str] = Counter()
        self._visits: Counter[str] = Counter()

    def write(self, topology: Topology, events: Iterable[Event] | None, *, keep_topology: bool = False) -> None:
        if events is not None:
            write_trace(self.scratch / TRACE, self._counted(events))
        if not keep_topology:
            write_topology(self.scratch / TOPOLOGY, topology)
        sizes = Counter(topology.level.values())
        self.by_level = [sizes[level] for level in range(max(sizes) + 1)]

    def write_import(self, topology: Topology, events: Iterable[Event] | None, found: AntennaMap | None) -> None:
        self.write(topology, events)
        if found:
            write_antennas(self.scratch / POAS, found)
        if len(self._visits) == 1 and len(topology.poas) > 2 and self._visits.total() > 2:
            self.account.warnings.append(
                f"everyone is at one PoA, {next(iter(self._visits))}; do both files use the same coordinates?"
            )
        draw_map(self.scratch / MAP, topology, found, self.account, self._visits)

    def _counted(self, events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            self.traffic[event.kind] += 1
            if event.poa:
                self._visits[event.poa] += 1
            yield event


@contextmanager
def writing(out: Path, names: Iterable[str], *inputs: Path | None, force: bool, as_json: bool) -> Iterator[Output]:
    """`names` are the files that will be written."""
    outputs = Outputs(force, inputs=[*filter(None, inputs)])
    outputs.check(out / name for name in names)
    with _tidy_on_termination(), outputs.folder(out) as scratch, ExitStack() as shown:

        def begin(step: str, total: int) -> Advance:
            shown.close()
            show, done = shown.enter_context(progress(_printable(step))), 0

            def advance(more: int) -> None:
                nonlocal done
                done += more
                show(done, total)

            return advance

        yield (output := Output(scratch, Account(begin)))
        has_map = (scratch / MAP).exists()
    for warning in output.account.warnings:
        warn(f"warning: {_printable(warning)}")
    if as_json:
        for skipped in output.account.skipped.values():  # whoever runs a script may never see its JSON
            warn(_printable(str(skipped)))
        _print_json(output, has_map)
    else:
        _print_summary(output, out, has_map)


@contextmanager
def _tidy_on_termination() -> Iterator[None]:
    """The scratch folder may hold gigabytes."""
    usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual)


def _print_json(output: Output, is_import: bool) -> None:
    account = output.account
    traffic = {key: output.traffic[kind] for kind, key in _TRAFFIC.items()}
    skipped = [asdict(entry) for entry in account.skipped.values()]
    told = {"rows": account.rows, "read": account.read, "skipped": skipped, "warnings": account.warnings}
    sizes = {"datacenters": sum(output.by_level), "datacenters_by_level": output.by_level}
    print(json.dumps(sizes | traffic | (told if is_import else {})))


def _print_summary(output: Output, out: Path, has_map: bool) -> None:
    topology, trace, _, picture = (shlex.quote(str(out / name)) for name in FILES)
    lines = [*output.account.read, *map(str, output.account.skipped.values())]
    sizes = ", ".join(map(str, output.by_level))
    lines.append(f"{topology}: {sum(output.by_level):,} datacenters ({sizes} from the PoAs up)")
    if output.traffic:
        lines.append(f"{trace}: {', '.join(f'{output.traffic[kind]:,} {what}' for kind, what in _TRAFFIC.items())}")
    if has_map:
        lines.append(f"{picture}: a map, to check the import by")
    if output.traffic:
        lines.append(f"To find the leafCpu that it needs: dasdec size --topology {topology} --trace {trace}")
    print(*map(_printable, lines), sep="\n")


def _printable(text: str) -> str:
    """Names come from other people's files, and may hold a terminal's escape sequences."""
    return "".join(character if character.isprintable() else "?" for character in text)
