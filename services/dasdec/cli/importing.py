"""`dasdec import` and `dasdec generate`: each writes a topology and a trace into a folder.

Typer wants every flag in each command's signature. Those that all importers share are read by `City.of`.
"""

import math
from itertools import takewhile
from pathlib import Path
from typing import Annotated

import typer

from dasdec.cli import import_options as flags
from dasdec.cli.import_city import City, require_mobility, with_clock
from dasdec.cli.import_output import FILES, MAP, POAS, TOPOLOGY, TRACE, writing
from dasdec.cli.options import Force, Json, OutFolder, Seed
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.model.wording import counted
from dasdec.traces import generate_city
from dasdec.traces.cell_tree import PAPER_LEVELS, build_topology, even_cells, levels_for
from dasdec.traces.class_mix import draw_classes, shares_of
from dasdec.traces.paper_files import read_cells, read_poa
from dasdec.traces.times import Clock

_CPU_PER_USER = 72  # at each PoA, for each of its mean number of users: Luxembourg's at a leafCpu of 137
_RANGE_M = 10_000
_GPS_MARGIN_M = 100  # 50 m past the border, which a receiver in a city seldom errs by

app = typer.Typer(
    help="Make a topology and a trace from other tools' files.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def positions(
    source: flags.Tables,
    out: OutFolder,
    antennas: flags.Antennas = None,
    grid: flags.Grid = None,
    columns: flags.Columns = None,
    gap: Annotated[
        int | None,
        typer.Option(min=1, metavar="SECONDS", help="A user silent for this long leaves. By default, by the data."),
    ] = None,
    margin: flags.Margin = _GPS_MARGIN_M,
    range_m: flags.Range = _RANGE_M,
    start: flags.Start = None,
    seconds: flags.Seconds = None,
    time_unit: flags.TimeUnits = None,
    date_order: flags.DateOrders = None,
    rt_share: flags.RtShare = None,
    seed: Seed = 1,
    antenna_columns: flags.AntennaColumns = None,
    network: flags.Network = None,
    area: flags.Area = None,
    unit: flags.Units = None,
    keep_outliers: flags.KeepOutliers = False,
    levels: flags.Levels = None,
    leaf_cpu: flags.LeafCpu = 34,
    link_delay: flags.LinkDelay = "22us",
    name: flags.Name = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Import a table of positions, such as a GPS log: id, time, lon and lat."""
    city = City.of(locals())
    require_mobility("positions")
    from dasdec.traces.mobility.positions import read_positions
    from dasdec.traces.mobility.records import Reading

    def run(clock: Clock) -> None:
        reading = Reading(columns, clock, start, seconds, gap, keep_outliers)
        city.follow(lambda spool, to: read_positions(source, spool, to.account, reading, unit), grid, range_m, margin)

    with_clock(city, time_unit, date_order, run)


@app.command()
def connections(
    source: flags.Tables,
    out: OutFolder,
    antennas: flags.Antennas = None,
    columns: flags.Columns = None,
    gap: Annotated[
        int | None, typer.Option(min=0, metavar="SECONDS", help="A user stays this long after a connection ends.")
    ] = None,
    range_m: flags.Range = _RANGE_M,
    start: flags.Start = None,
    seconds: flags.Seconds = None,
    time_unit: flags.TimeUnits = None,
    date_order: flags.DateOrders = None,
    rt_share: flags.RtShare = None,
    seed: Seed = 1,
    antenna_columns: flags.AntennaColumns = None,
    network: flags.Network = None,
    area: flags.Area = None,
    unit: flags.Units = None,
    keep_outliers: flags.KeepOutliers = False,
    levels: flags.Levels = None,
    leaf_cpu: flags.LeafCpu = 34,
    link_delay: flags.LinkDelay = "22us",
    name: flags.Name = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Import an operator's connection records: user, station, start and end."""
    city = City.of(locals())
    require_mobility("connections")
    from dasdec.traces.mobility.connections import COLUMNS, read_connections
    from dasdec.traces.mobility.records import Reading
    from dasdec.traces.mobility.spool import open_spool
    from dasdec.traces.mobility.stations import Stations

    def run(clock: Clock) -> None:
        reading = Reading(columns, clock, start, seconds, gap, keep_outliers)
        with city.writing() as output, open_spool(output.scratch, COLUMNS) as spool:
            stations = Stations(city.read_antennas(output.account), range_m, city.area, unit)
            events = read_connections(source, spool, output.account, reading, stations)
            found = stations.finish(source)
            if not antennas:
                city.check(found, output.account)
            city.write(output, found, events)

    with_clock(city, time_unit, date_order, run)


@app.command()
def sumo(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="What sumo --fcd-output wrote: XML, CSV or Parquet.")],
    out: OutFolder,
    antennas: flags.Antennas = None,
    grid: flags.Grid = None,
    persons: Annotated[bool, typer.Option(help="Persons are users too, beside vehicles.")] = True,
    gap: Annotated[int, typer.Option(min=0, metavar="SECONDS", help="Keep a user who vanishes for this long.")] = 0,
    margin: flags.Margin = 0,
    range_m: flags.Range = _RANGE_M,
    rt_share: flags.RtShare = None,
    seed: Seed = 1,
    antenna_columns: flags.AntennaColumns = None,
    network: flags.Network = None,
    area: flags.Area = None,
    unit: flags.Units = None,
    keep_outliers: flags.KeepOutliers = False,
    levels: flags.Levels = None,
    leaf_cpu: flags.LeafCpu = 34,
    link_delay: flags.LinkDelay = "22us",
    name: flags.Name = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Import SUMO's vehicles and persons."""
    city = City.of(locals())
    require_mobility("from SUMO")
    from dasdec.traces.mobility.sumo import read_sumo

    city.follow(
        lambda spool, to: read_sumo(source, spool, to.account, persons=persons, gap_s=gap, unit=unit),
        grid,
        range_m,
        margin,
    )


@app.command()
def ns2(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="An ns-2 mobility file.")],
    out: OutFolder,
    antennas: flags.Antennas = None,
    grid: flags.Grid = None,
    activity: Annotated[Path | None, typer.Option(metavar="FILE", help="When each node starts and stops.")] = None,
    margin: flags.Margin = 0,
    range_m: flags.Range = _RANGE_M,
    rt_share: flags.RtShare = None,
    seed: Seed = 1,
    antenna_columns: flags.AntennaColumns = None,
    network: flags.Network = None,
    area: flags.Area = None,
    unit: flags.Units = None,
    keep_outliers: flags.KeepOutliers = False,
    levels: flags.Levels = None,
    leaf_cpu: flags.LeafCpu = 34,
    link_delay: flags.LinkDelay = "22us",
    name: flags.Name = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Import the nodes of an ns-2 mobility file."""
    city = City.of(locals())
    require_mobility("from ns-2")
    from dasdec.traces.mobility.ns2 import read_ns2

    city.follow(lambda spool, to: read_ns2(source, spool, to.account, to.scratch, activity), grid, range_m, margin)


@app.command("antennas")
def antennas_command(
    antennas: Annotated[Path, typer.Argument(metavar="FILE", help="An OpenCelliD export, an .antloc or a table.")],
    out: OutFolder,
    columns: flags.Columns = None,
    network: flags.Network = None,
    area: flags.Area = None,
    unit: flags.Units = None,
    keep_outliers: flags.KeepOutliers = False,
    levels: flags.Levels = None,
    leaf_cpu: flags.LeafCpu = 34,
    link_delay: flags.LinkDelay = "22us",
    name: flags.Name = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Build a tree over antenna positions. It writes no trace."""
    city = City.of(locals() | {"source": antennas, "antenna_columns": columns})
    with city.writing((TOPOLOGY, POAS, MAP)) as output:
        found = city.read_antennas(output.account, "--columns")
        assert found
        output.write_import(city.tree_over(found), None, found)


@app.command()
def paper(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="A .poa file.")],
    out: OutFolder,
    cells: Annotated[Path | None, typer.Option(metavar="FILE", help="A .poa2cell file, for the paper's tree.")] = None,
    antennas: Annotated[Path | None, typer.Option(metavar="FILE", help="Or an .antloc file, to partition.")] = None,
    seconds: flags.Seconds = None,
    rt_share: flags.RtShare = None,
    seed: Seed = 1,
    antenna_columns: flags.AntennaColumns = None,
    unit: flags.Units = None,
    keep_outliers: flags.KeepOutliers = False,
    levels: Annotated[int, typer.Option(metavar="N", help="The tree's levels.")] = PAPER_LEVELS,
    leaf_cpu: flags.LeafCpu = 34,
    link_delay: flags.LinkDelay = "22us",
    name: flags.Name = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Import the files that the paper's authors publish."""
    city = City.of(locals())
    if bool(cells) == bool(antennas):
        raise InputError("give exactly one of --cells and --antennas")
    with city.writing(FILES if antennas else (TOPOLOGY, TRACE, MAP), cells) as output:
        account = output.account
        found = city.read_antennas(account)
        topology = city.tree_over(found) if found else city.topology(read_cells(cells or Path(), account))
        events = takewhile(lambda event: event.time < (seconds or math.inf), read_poa(source, topology.poas, account))
        output.write_import(topology, draw_classes(events, shares_of(topology, rt_share), seed), found)
        account.read.append(f"{source}: {counted(account.rows, 'line')}")


def generate(
    out: OutFolder,
    users: Annotated[int, typer.Option(metavar="N", help="How many are in the city at once.")] = 200,
    seconds: Annotated[int, typer.Option(metavar="N", help="The trace's length.")] = 600,
    poas: Annotated[int | None, typer.Option(metavar="N", help="By default, one for every two users.")] = None,
    topology_file: Annotated[
        Path | None, typer.Option("--topology", metavar="FILE", help="Use this tree and its classes instead.")
    ] = None,
    leaf_cpu: Annotated[int | None, typer.Option(min=0, metavar="N", help="By default, in step with users.")] = None,
    rt_share: flags.RtShare = None,
    seed: Seed = 1,
    force: Force = False,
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
    # A topology that is already in the folder keeps its comments.
    in_place = topology_file is not None and topology_file.resolve() == (out / TOPOLOGY).resolve()
    keep = in_place and leaf_cpu is None
    with writing(out, (TRACE,) if keep else (TOPOLOGY, TRACE), force=force, as_json=as_json) as output:
        events = generate_city(topology, users, seconds, seed, shares_of(topology, rt_share))
        output.write(topology, events, keep_topology=keep)
