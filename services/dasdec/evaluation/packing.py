"""Whether the users of one instant can all be placed, by any means, at a given `leafCpu`.

How high a service may go depends only on its class, so those of one class that reach a datacenter are
interchangeable. It is enough to count, for each datacenter and class, how many stay and how many pass upward.
"""

from collections.abc import Mapping

from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.sim.linear_program import INFINITY, Column, LinearProgram

Demand = Mapping[tuple[str, str], int]  # users, by PoA and class

_ROUNDING = 1e-9


class Packing:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._upward = sorted(topology.level, key=topology.level.__getitem__)
        tightest_first = sorted(topology.classes.values(), key=lambda entry: len(entry.cpu))
        self._fixed = {name: 0 if entry.draining else entry.cpu for name, entry in topology.entries.items()}
        # At each datacenter, the classes that it may host: the CPU that one takes, and where it may go instead.
        self._choices: dict[str, list[tuple[str, int, str | None]]] = {}
        for name, level in topology.level.items():
            parent = topology.parent[name]
            self._choices[name] = [
                (entry.name, entry.cpu[level], parent if parent and topology.level[parent] < len(entry.cpu) else None)
                for entry in tightest_first
                if level < len(entry.cpu)
            ]

    def fits_greedily(self, demand: Demand, leaf_cpu: int, *, whole: bool) -> bool:
        """Fill from the leaves up. It is quick, and a yes is a proof; a no is not, for classes of unlike sizes."""
        waiting: dict[tuple[str, str], float] = dict(demand)
        for name in self._upward:
            free: float = self._capacity(name, leaf_cpu)
            for service_class, cpu, parent in self._choices[name]:
                if not (users := waiting.get((name, service_class))):
                    continue
                staying = min(users, free // cpu if whole else free / cpu)
                free -= staying * cpu
                if users - staying > _ROUNDING:
                    if parent is None:
                        return False
                    waiting[parent, service_class] = waiting.get((parent, service_class), 0) + users - staying
        return True

    def fits(self, demand: Demand, leaf_cpu: int, *, whole: bool) -> bool:
        """The exact answer, from an integer or a linear program."""
        if self.fits_greedily(demand, leaf_cpu, whole=whole):
            return True
        capacity_rows = {name: row for row, name in enumerate(self._upward)}
        flow_rows = {key: row for row, key in enumerate(demand, len(capacity_rows))}
        columns = []
        for name in self._upward:
            for service_class, cpu, parent in self._choices[name]:
                if (row := flow_rows.get((name, service_class))) is None:
                    continue
                columns.append(Column(0, {row: 1, capacity_rows[name]: cpu}))
                if parent:
                    above = flow_rows.setdefault((parent, service_class), len(capacity_rows) + len(flow_rows))
                    columns.append(Column(0, {row: 1, above: -1}))
        limits = [(-INFINITY, self._capacity(name, leaf_cpu)) for name in capacity_rows]
        limits += [(demand.get(key, 0), demand.get(key, 0)) for key in flow_rows]
        program = LinearProgram(columns, len(limits), whole=whole)
        for row, (lower, upper) in enumerate(limits):
            program.bound_row(row, lower, upper)
        solution = program.solve()
        if solution is not None and whole:
            _check_in_integers(columns, [round(value) for value in solution.tolist()], limits)
        return solution is not None

    def _capacity(self, name: str, leaf_cpu: int) -> int:
        fixed = self._fixed[name]
        return (self._topology.level[name] + 1) * leaf_cpu if fixed is None else fixed


def _check_in_integers(columns: list[Column], values: list[int], limits: list[tuple[float, int]]) -> None:
    """The solver takes 0.9999999 for 1, which passes for room when a service needs millions of units."""
    totals = [0.0] * len(limits)
    for column, value in zip(columns, values, strict=True):
        for row, coefficient in column.coefficients.items():
            totals[row] += coefficient * value
    if not all(lower <= total <= upper for total, (lower, upper) in zip(totals, limits, strict=True)):
        raise InputError("the CPU numbers are too large to solve exactly; give them in a coarser unit")
