"""The paper's two cities, and the figures that its authors obtained on them.

Cohen, Giaccone and Chiasserini, "Distributed Asynchronous Service Deployment in Edge-Cloud Multi-Tier Networks".
The ratios are its table IV. The rest are means over seeds of the results that the authors store with their simulators.
They are shown beside our own figures, and no simulation reads them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dasdec.evaluation.sweep import Grid
from dasdec.model.errors import InputError
from dasdec.traces import write_trace
from dasdec.traces.cell_tree import PAPER_LEVELS, build_topology, write_topology
from dasdec.traces.class_mix import PAPER_RT_SHARE, draw_classes, shares_of
from dasdec.traces.paper_files import read_cells, read_poa

RT_SHARES = (0.0, 0.3, 0.5, 0.7, 1.0)


@dataclass(frozen=True)
class PaperCity:
    name: str
    poa_file: str
    cell_file: str
    link_delay: str
    least_leaf_cpu: Mapping[str, Sequence[int]]  # figure 4, by algorithm and then by RT share
    lbound_cost: Mapping[int, int]  # by leafCpu
    cost_ratios: Mapping[int, Mapping[str, float]]  # by leafCpu; an algorithm that is absent was infeasible
    signalling_leaf_cpu: int
    delays: Sequence[str]  # for the default grid; the published bytes are at the first
    bytes_per_request: Sequence[int]  # figure 5, by RT share

    def grid(self, algorithms: Sequence[str], *, full: bool) -> Grid:
        return Grid(
            algorithms,
            seeds=(1, 2, 3, 4, 5) if full else (1,),
            rt_shares=RT_SHARES,
            cost_shares=(PAPER_RT_SHARE,),
            cost_leaf_cpus=tuple(self.lbound_cost),
            delays=("0us", "1us", "5us", "10us", "100us", "1ms") if full else self.delays,
            signalling_leaf_cpu=self.signalling_leaf_cpu,
            tolerance=0 if full else 0.02,
        )

    def find_files(self, folder: Path) -> tuple[Path, Path]:
        """They may lie anywhere beneath `folder`, as they do in a clone of the authors' repository."""
        found = []
        for name in (self.poa_file, self.cell_file):
            if not (path := folder / name).is_file() and not (path := min(folder.rglob(name), default=path)).is_file():
                raise InputError(f"there is no {name} in {folder}; it is under res/ in github.com/ofanan/SFC_migration")
            found.append(path)
        return found[0], found[1]

    def import_files(self, folder: Path, out: Path) -> tuple[Path, Path]:
        """Writes the topology and the trace, and returns their paths."""
        poa_file, cell_file = self.find_files(folder)
        leaf_cpu = sorted(self.lbound_cost)[1]
        cells = read_cells(cell_file)
        topology = build_topology(cells, PAPER_LEVELS, name=self.name, leaf_cpu=leaf_cpu, link_delay=self.link_delay)
        write_trace(out / "trace.csv", draw_classes(read_poa(poa_file, topology.poas), shares_of(topology), seed=1))
        write_topology(out / "topology.yaml", topology)
        return out / "topology.yaml", out / "trace.csv"


MONACO = PaperCity(
    name="monaco",
    poa_file="Monaco_0820_0830_1secs_Telecom.poa",
    cell_file="Monaco.Telecom.antloc_192cells.poa2cell",
    link_delay="8us",
    least_leaf_cpu={
        "lbound": (836, 840, 1059, 1505, 2188),
        "bupu": (838, 842, 1063, 1508, 2192),
        "dasdec-paper": (839, 1052, 1157, 1544, 2192),
        "multiscaler": (945, 987, 1063, 1508, 2192),
        "first-fit": (1283, 1318, 1317, 1508, 2192),
        "cpvnf": (1285, 1317, 1320, 1508, 2192),
    },
    lbound_cost={842: 1_409_125, 1260: 970_994, 1680: 836_241},
    cost_ratios={
        842: {"bupu": 1.07},
        1260: {"dasdec-paper": 1.07, "bupu": 1.07, "multiscaler": 1.35},
        1680: {"dasdec-paper": 1.04, "bupu": 1.05, "multiscaler": 1.34, "first-fit": 1.05, "cpvnf": 1.05},
    },
    signalling_leaf_cpu=2407,
    delays=("100us", "5us"),
    bytes_per_request=(95, 70, 61, 51, 48),
)

LUXEMBOURG = PaperCity(
    name="luxembourg",
    poa_file="Lux_0820_0830_1secs_post.poa",
    cell_file="Lux.post.antloc_256cells.poa2cell",
    link_delay="22us",
    least_leaf_cpu={
        "lbound": (89, 89, 98, 130, 171),
        "bupu": (94, 94, 102, 136, 171),
        "dasdec-paper": (94, 119, 124, 140, 171),
        "multiscaler": (127, 135, 138, 157, 204),
        "first-fit": (199, 203, 202, 211, 273),
        "cpvnf": (207, 211, 213, 225, 295),
    },
    lbound_cost={94: 802_844, 137: 608_315, 209: 452_824},
    cost_ratios={
        94: {"bupu": 1.10},
        137: {"dasdec-paper": 1.05, "bupu": 1.06, "multiscaler": 1.27},
        209: {"dasdec-paper": 1.04, "bupu": 1.03, "multiscaler": 1.34, "first-fit": 1.06},
    },
    signalling_leaf_cpu=178,  # where the authors' stored results are; the paper's rule would give 188
    delays=("5us",),
    bytes_per_request=(180, 139, 110, 83),
)

CITIES = {city.name: city for city in (MONACO, LUXEMBOURG)}
