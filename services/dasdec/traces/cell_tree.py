"""The paper's tree: PoAs in cells, four cells to a datacenter and so on up, with no datacenter over an empty area."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from dasdec.model.errors import InputError
from dasdec.model.spec import API_VERSION, MAX_DATACENTERS, PAPER_CLASSES
from dasdec.model.topology import Topology
from dasdec.traces.files import create

PAPER_LEVELS = 6
MAX_LEVELS = 16
POAS_IN_A_CELL = 6  # about Luxembourg's mean


def levels_for(poas: int) -> int:
    """Enough levels for cells of a usual size, and no more than the paper's classes can reach."""
    return min(PAPER_LEVELS, 2 + max(1, math.ceil(math.log(poas / POAS_IN_A_CELL, 4))))


def even_cells(poas: int) -> dict[str, int]:
    if not 1 <= poas <= MAX_DATACENTERS:
        raise InputError(f"the number of PoAs must be from 1 to {MAX_DATACENTERS:,}")
    return {f"poa-{number}": number // POAS_IN_A_CELL for number in range(poas)}


def build_topology(
    cells: Mapping[str, int], levels: int, *, name: str, leaf_cpu: int = 34, link_delay: str = "22us"
) -> Topology:
    """`cells` gives each PoA's cell in Z-order, so that a quarter of a cell's number is that of its parent."""
    check_levels(levels)
    parents: dict[str, str] = {}
    for poa, cell in cells.items():
        above = "cloud"
        for level in range(levels - 2, -1, -1):
            below = f"l{level}-{cell // 4 ** (level - 1)}" if level else poa
            parents[below], above = above, below
    spec = {
        "leafCpu": leaf_cpu,
        "migrationCost": 600,
        "linkDelay": link_delay,
        "serviceClasses": [entry.model_dump(exclude_unset=True) for entry in PAPER_CLASSES],
        "datacenters": [{"name": "cloud"}, *({"name": child, "parent": parent} for child, parent in parents.items())],
    }
    return Topology.from_spec(spec, name)


def check_levels(levels: int) -> None:
    if not 3 <= levels <= MAX_LEVELS:
        raise InputError(f"the tree must have from 3 to {MAX_LEVELS} levels, not {levels}")


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Writes 544.0 as 544."""

    def represent_data(self, data: Any) -> Any:
        return super().represent_data(int(data) if isinstance(data, float) and data.is_integer() else data)


def write_topology(path: Path, topology: Topology) -> None:
    spec = topology.spec.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
    spec = dict(sorted(spec.items(), key=lambda field: field[0] == "datacenters"))  # what people edit comes first
    document = {"apiVersion": API_VERSION, "kind": "EdgeTopology", "metadata": {"name": topology.name}, "spec": spec}
    with create(path) as file:
        yaml.dump(document, file, _Dumper, sort_keys=False, default_flow_style=None, width=120)
