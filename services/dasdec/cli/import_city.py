"""Takes an import from its flags to its files: the antennas, the tree over them, and the users attached to them."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from dasdec.cli.import_options import box_of
from dasdec.cli.import_output import FILES, Output, writing
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.extras import require_research
from dasdec.model.topology import Topology
from dasdec.traces.account import Account
from dasdec.traces.antennas import AntennaMap, read_antennas
from dasdec.traces.cell_tree import build_topology, levels_for
from dasdec.traces.class_mix import draw_classes, shares_of
from dasdec.traces.geometry import Box, Unit
from dasdec.traces.partition import check_partition, partition
from dasdec.traces.times import Clock, DateOrder, OtherDateOrderError, TimeUnit

if TYPE_CHECKING:
    from dasdec.traces.mobility.spool import Spool
    from dasdec.traces.mobility.track import Track

_NEVER_OUTLYING_M = 2000  # for antennas; a grid follows users, who roam farther


@dataclass(frozen=True, kw_only=True)
class City:
    """The flags that every importer has."""

    source: Path
    out: Path
    antennas: Path | None
    levels: int | None
    leaf_cpu: int
    link_delay: str
    name: str | None
    force: bool
    as_json: bool
    keep_outliers: bool
    unit: Unit | None
    antenna_columns: str | None = None
    network: str | None = None
    area: Box | None = None
    rt_share: float | None = None
    seed: int = 1

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """From a command's arguments. A bad one is refused now, and not after minutes of reading."""
        shared = {field.name: arguments[field.name] for field in fields(cls) if field.name in arguments}
        shared["area"] = box_of(shared.get("area"))
        city = cls(**shared)
        shares_of(city.topology({"poa-0": 0}), city.rt_share)
        if not city.antennas and (city.network or city.antenna_columns):
            raise InputError("--network and --antenna-columns need --antennas")
        return city

    def writing(self, names: Iterable[str] = FILES, *more_inputs: Path | None) -> AbstractContextManager[Output]:
        inputs = self.source, self.antennas, *more_inputs
        return writing(self.out, names, *inputs, force=self.force, as_json=self.as_json)

    def read_antennas(self, account: Account, flag: str = "--antenna-columns") -> AntennaMap | None:
        if self.antennas is None:
            return None
        found = read_antennas(
            self.antennas,
            account,
            network=self.network,
            area=self.area,
            unit=self.unit,
            columns=self.antenna_columns,
            flag=flag,
        )
        self.check(found, account)
        return found

    def check(self, found: AntennaMap, account: Account, beyond_m: float = _NEVER_OUTLYING_M) -> None:
        levels = self._levels(len(found.antennas))
        check_partition(found, levels, account, keep_outliers=self.keep_outliers, beyond_m=beyond_m)

    def topology(self, cells: dict[str, int]) -> Topology:
        word = re.search(r"[a-z0-9]{1,63}", self.source.name.lower())
        name = self.name or (word[0] if word else "city")
        levels = self._levels(len(cells))
        return build_topology(cells, levels, name=name, leaf_cpu=self.leaf_cpu, link_delay=self.link_delay)

    def tree_over(self, found: AntennaMap) -> Topology:
        return self.topology(partition(found, self._levels(len(found.antennas))))

    def write(self, output: Output, found: AntennaMap, events: Iterable[Event]) -> None:
        topology = self.tree_over(found)
        with_classes = draw_classes(events, shares_of(topology, self.rt_share), self.seed, by_id=True)
        output.write_import(topology, with_classes, found)

    def follow(
        self, read: "Callable[[Spool, Output], Track]", grid_m: int | None, range_m: float, margin_m: float
    ) -> None:
        """Import whatever positions `read` puts in the spool."""
        from dasdec.traces.mobility import track
        from dasdec.traces.mobility.attachment import attach
        from dasdec.traces.mobility.coverage import Coverage, sample_of
        from dasdec.traces.mobility.grid import NEVER_OUTLYING_M, lay_grid
        from dasdec.traces.mobility.spool import open_spool

        if bool(self.antennas) == bool(grid_m):
            raise InputError("give exactly one of --antennas FILE and --grid METRES")
        with (
            self.writing() as output,
            open_spool(output.scratch, track.COLUMNS) as spool,
        ):
            account = output.account
            found = self.read_antennas(account)
            tracked = read(spool, output)
            account.positions = sample_of(tracked)
            if found:
                coverage = Coverage(found, range_m)
                coverage.check(tracked, account.positions, self.unit)
            else:
                assert grid_m
                found = lay_grid(tracked, grid_m, account, area=self.area, keep_outliers=self.keep_outliers)
                self.check(found, account, NEVER_OUTLYING_M)
                coverage = Coverage(found, min(range_m, grid_m))
            self.write(output, found, attach(tracked, coverage, account, margin_m))

    def _levels(self, poas: int) -> int:
        return levels_for(poas) if self.levels is None else self.levels


def require_mobility(what: str) -> None:
    require_research(f"importing {what}", "duckdb", "numpy", "scipy")


def with_clock(city: City, unit: TimeUnit | None, order: DateOrder | None, run: Callable[[Clock], None]) -> None:
    """Runs again if a late date shows that the early ones were read the wrong way round, unless that needs a pipe."""
    orders = [order] if order else None
    while True:
        try:
            return run(Clock(unit, orders))
        except OtherDateOrderError as error:
            if not all(path.is_file() or path.is_dir() for path in (city.source, city.antennas) if path):
                raise
            orders = error.orders
