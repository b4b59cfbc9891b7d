"""`dasdec import` and `dasdec generate`: each writes a topology and a trace into a folder."""

import json
import math
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import Annotated

import typer

from dasdec.cli.options import Json, OutFolder, Seed
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.extras import require_research
from dasdec.model.topology import Topology
from dasdec.traces import generate_city, write_trace
from dasdec.traces.antennas import AntennaMap, Box, read_antennas, write_antennas
from dasdec.traces.cell_tree import PAPER_LEVELS, build_topology, even_cells, levels_for, write_topology
from dasdec.traces.class_mix import draw_classes, shares_of
from dasdec.traces.files import check_output
from dasdec.traces.paper_files import read_cells, read_poa
from dasdec.traces.partition import partition

_CPU_PER_USER = 72  # at each PoA, for each of its mean number of users: Luxembourg's at a leafCpu of 137

Name = Annotated[str | None, typer.Option(metavar="NAME", help="The topology's name. By default, from the file's.")]
LeafCpu = Annotated[int, typer.Option(min=0, metavar="N", help="A PoA's capacity; `dasdec size` finds the least.")]
LinkDelay = Annotated[str, typer.Option(metavar="DURATION", help="Each link's delay in the simulator.")]
RtShare = Annotated[float | None, typer.Option(metavar="SHARE", help="The share of rt users. By default, 0.3.")]
Levels = Annotated[int | None, typer.Option(metavar="N", help="The tree's levels. By default up to 6, by its size.")]
Network = Annotated[str | None, typer.Option(metavar="MCC-MNC", help="Keep one operator's antennas, such as 212-10.")]
Area = Annotated[str | None, typer.Option(metavar="W,S,E,N", help="Keep the antennas within this box.")]

app = typer.Typer(
    help="Make a topology and a trace from other tools' files.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def paper(
    poa_file: Annotated[Path, typer.Argument(metavar="FILE", help="A .poa file.")],
    out: OutFolder,
    cells: Annotated[Path | None, typer.Option(metavar="FILE", help="A .poa2cell file, for the paper's tree.")] = None,
    antennas: Annotated[Path | None, typer.Option(metavar="FILE", help="Or an .antloc file, to partition.")] = None,
    rt_share: RtShare = None,
    seed: Seed = 1,
    seconds: Annotated[int | None, typer.Option(min=1, metavar="N", help="Keep only the first N seconds.")] = None,
    levels: Annotated[int, typer.Option(metavar="N", help="The tree's levels.")] = PAPER_LEVELS,
    leaf_cpu: LeafCpu = 34,
    link_delay: LinkDelay = "22us",
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Import the files that the paper's authors publish."""
    if cells and not antennas:
        cell_of = read_cells(cells)
    elif antennas and not cells:
        cell_of = partition(read_antennas(antennas), levels)
    else:
        raise InputError("give exactly one of --cells and --antennas")
    topology = build_topology(cell_of, levels, name=name or _name(poa_file), leaf_cpu=leaf_cpu, link_delay=link_delay)
    events = takewhile(lambda event: event.time < (seconds or math.inf), read_poa(poa_file, topology.poas))
    _save(out, topology, draw_classes(events, shares_of(topology, rt_share), seed), as_json)


@app.command("antennas")
def antennas_command(
    antennas: Annotated[Path, typer.Argument(metavar="FILE", help="An OpenCelliD export, an .antloc or a CSV.")],
    out: OutFolder,
    network: Network = None,
    area: Area = None,
    levels: Levels = None,
    leaf_cpu: LeafCpu = 34,
    link_delay: LinkDelay = "22us",
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Build a tree over antenna positions. It writes no trace."""
    check_output(out / "poas.csv", antennas)
    found = read_antennas(antennas, network=network, area=_box(area))
    topology = _partitioned(found, levels, name or _name(antennas), leaf_cpu, link_delay)
    _save(out, topology, None, as_json, found)


@app.command()
def sumo(
    fcd_file: Annotated[Path, typer.Argument(metavar="FILE", help="What sumo --fcd-output wrote, gzipped or not.")],
    antennas: Annotated[Path, typer.Option(metavar="FILE", help="An OpenCelliD export, an .antloc or a CSV.")],
    out: OutFolder,
    rt_share: RtShare = None,
    seed: Seed = 1,
    persons: Annotated[bool, typer.Option(help="Persons are users too, beside vehicles.")] = True,
    range_m: Annotated[int, typer.Option("--range", min=1, metavar="METRES", help="An antenna's reach.")] = 10_000,
    gap: Annotated[int, typer.Option(min=0, metavar="SECONDS", help="Keep a user who vanishes for this long.")] = 0,
    network: Network = None,
    area: Area = None,
    levels: Levels = None,
    leaf_cpu: LeafCpu = 34,
    link_delay: LinkDelay = "22us",
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Attach SUMO's vehicles and persons to their nearest antennas."""
    require_research("importing from SUMO", "numpy", "scipy")
    from dasdec.traces.coverage import read_sumo

    check_output(out / "poas.csv", antennas)
    found = read_antennas(antennas, network=network, area=_box(area))
    topology = _partitioned(found, levels, name or _name(fcd_file), leaf_cpu, link_delay)
    events = read_sumo(fcd_file, found, persons=persons, range_m=range_m, gap_s=gap)
    _save(out, topology, draw_classes(events, shares_of(topology, rt_share), seed, by_id=True), as_json, found)


def generate(
    out: OutFolder,
    users: Annotated[int, typer.Option(metavar="N", help="How many are in the city at once.")] = 200,
    seconds: Annotated[int, typer.Option(metavar="N", help="The trace's length.")] = 600,
    poas: Annotated[int | None, typer.Option(metavar="N", help="By default, one for every two users.")] = None,
    topology_file: Annotated[
        Path | None, typer.Option("--topology", metavar="FILE", help="Use this tree and its classes instead.")
    ] = None,
    leaf_cpu: Annotated[int | None, typer.Option(min=0, metavar="N", help="By default, in step with users.")] = None,
    rt_share: RtShare = None,
    seed: Seed = 1,
    as_json: Json = False,
) -> None:
    """Make a city of any size, with traffic along roads and around hot spots."""
    if topology_file and poas is not None:
        raise InputError("give --poas or --topology, not both")
    if topology_file:
        topology = Topology.load(topology_file)
    else:
        cells = even_cells(max(1, users // 2) if poas is None else poas)
        in_step = max(_CPU_PER_USER, math.ceil(_CPU_PER_USER * users / len(cells)))
        topology = build_topology(cells, levels_for(len(cells)), name="city", leaf_cpu=in_step)
    if leaf_cpu is not None:
        topology = topology.replace(leaf_cpu=leaf_cpu)
    events = generate_city(topology, users, seconds, seed, shares_of(topology, rt_share))
    # A topology that is already in the folder keeps its comments.
    in_place = topology_file is not None and topology_file.resolve() == (out / "topology.yaml").resolve()
    _save(out, topology, events, as_json, keep_topology=in_place and leaf_cpu is None)


def _partitioned(found: AntennaMap, levels: int | None, name: str, leaf_cpu: int, link_delay: str) -> Topology:
    levels = levels_for(len(found.antennas)) if levels is None else levels
    return build_topology(partition(found, levels), levels, name=name, leaf_cpu=leaf_cpu, link_delay=link_delay)


def _name(path: Path) -> str:
    word = re.search(r"[a-z0-9]{1,63}", path.name.lower())
    return word[0] if word else "city"


def _box(area: str | None) -> Box | None:
    if area is None:
        return None
    try:
        box = Box(*map(float, area.split(",")))
    except (TypeError, ValueError):
        raise InputError(f"--area is {area!r}; expected four numbers, west,south,east,north") from None
    if not (box.west < box.east and box.south < box.north):
        raise InputError(f"--area is {area!r}; west must be less than east, and south less than north")
    return box


def _save(
    out: Path,
    topology: Topology,
    events: Iterable[Event] | None,
    as_json: bool,
    found: AntennaMap | None = None,
    *,
    keep_topology: bool = False,
) -> None:
    counts: Counter[str] = Counter()

    def counted(events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            counts[event.kind] += 1
            yield event

    if events is not None:
        write_trace(out / "trace.csv", counted(events))  # first, since a streamed source may yet prove bad
    if not keep_topology:
        write_topology(out / "topology.yaml", topology)
    if found:
        write_antennas(out / "poas.csv", found)
    sizes = Counter(topology.level.values())
    by_level = [sizes[level] for level in range(max(sizes) + 1)]
    traffic = {"arrivals": counts["arrive"], "moves": counts["move"], "departures": counts["leave"]}
    if as_json:
        print(json.dumps({"datacenters": len(topology.level), "datacenters_by_level": by_level, **traffic}))
        return
    topology_path, trace_path = shlex.quote(str(out / "topology.yaml")), shlex.quote(str(out / "trace.csv"))
    print(f"{topology_path}: {len(topology.level):,} datacenters ({', '.join(map(str, by_level))} from the PoAs up)")
    if events is not None:
        print(f"{trace_path}: {', '.join(f'{number:,} {what}' for what, number in traffic.items())}")
        print(f"To find the leafCpu that it needs: dasdec size --topology {topology_path} --trace {trace_path}")
