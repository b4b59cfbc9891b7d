"""The linear program that `lbound` solves each second.

Users of one class at one PoA form a group. For each datacenter in a group's reach there are two columns: what is
*kept* there, which can be no more than was there a second ago and saves the cost of migrating, and what is *added*.
Only bounds change from second to second, so the dual simplex method restarts from the last basis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dasdec.model.topology import Topology
from dasdec.sim.baselines.ledger import Option, usable_cpu
from dasdec.sim.linear_program import INFINITY, Column, LinearProgram

EPSILON = 1e-6  # above the solver's tolerance, and far below any fraction that matters
_REFUSAL_PENALTY = 1000  # times the dearest placement


class Solution(NamedTuple):
    kept: NDArray[np.float64]
    added: NDArray[np.float64]


class PlacementProgram:
    """A group is given by its options. A *slot* is an index into all groups' options, laid end to end."""

    def __init__(self, topology: Topology, groups: Sequence[Sequence[Option]]) -> None:
        options = [option for group in groups for option in group]
        self._slots = len(options)
        row_of = {name: len(groups) + index for index, name in enumerate(topology.level)}
        owners = [index for index, group in enumerate(groups) for _ in group]
        added = [
            Column(option.cost, {owner: 1, row_of[option.datacenter]: option.cpu})
            for owner, option in zip(owners, options, strict=True)
        ]
        kept = [column._replace(cost=column.cost - topology.migration_cost) for column in added]
        penalty = _REFUSAL_PENALTY * (1 + topology.migration_cost + max(option.cost for option in options))
        refused = [Column(penalty, {index: 1}) for index in range(len(groups))]
        self._program = LinearProgram([*kept, *added, *refused], len(groups) + len(row_of))
        self._limits = np.zeros(self._slots)
        self._refusals = np.arange(len(groups)) + 2 * self._slots
        self._program.limit_columns(np.arange(self._slots), self._limits)
        self._program.limit_columns(self._refusals, np.zeros(len(groups)))
        for name, cpu in usable_cpu(topology).items():
            self._program.bound_row(row_of[name], -INFINITY, cpu)

    def resize(self, group: int, users: int) -> None:
        self._program.bound_row(group, users, users)

    def solve(self, held: NDArray[np.float64], refusable: NDArray[np.float64]) -> Solution:
        """`held` is by slot, and `refusable` by group. Nothing is refused unless there is no other way."""
        changed = np.flatnonzero(held != self._limits)
        self._limits = held.copy()
        self._program.limit_columns(changed, np.maximum(held[changed], 0))
        values = self._program.solve()
        if values is None:
            self._program.limit_columns(self._refusals, refusable + EPSILON / 2)
            values = self._program.solve()
            self._program.limit_columns(self._refusals, np.zeros(len(refusable)))
        assert values is not None, "what was placed a second ago still fits"
        return Solution(values[: self._slots], values[self._slots : 2 * self._slots])
