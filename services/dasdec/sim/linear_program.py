"""A thin layer over HiGHS, for programs whose matrix stays while their bounds change."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dasdec.model.errors import InputError

INFINITY = highspy.kHighsInf
TIME_LIMIT_S = 600.0  # for one integer program; packing is NP-hard, and a silent hang helps nobody


class Column(NamedTuple):
    cost: float
    coefficients: Mapping[int, float]  # by row


class LinearProgram:
    """Minimises over columns that are not negative. Each solve starts from the basis of the last."""

    def __init__(self, columns: Sequence[Column], row_count: int, *, whole: bool = False) -> None:
        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = len(columns), row_count
        model.col_cost_ = np.array([column.cost for column in columns], dtype=float)
        model.col_lower_, model.col_upper_ = [0.0] * len(columns), [INFINITY] * len(columns)
        model.row_lower_, model.row_upper_ = [0.0] * row_count, [0.0] * row_count
        model.a_matrix_.start_ = np.cumsum([0, *(len(column.coefficients) for column in columns)]).tolist()
        model.a_matrix_.index_ = [row for column in columns for row in column.coefficients]
        model.a_matrix_.value_ = [value for column in columns for value in column.coefficients.values()]
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)  # a sweep already has a process on each core
        if whole:
            model.integrality_ = [highspy.HighsVarType.kInteger] * len(columns)
            self._highs.setOptionValue("time_limit", TIME_LIMIT_S)
        self._highs.passModel(model)

    def limit_columns(self, columns: ArrayLike, upper: ArrayLike) -> None:
        indices = np.asarray(columns, dtype=np.int32)
        self._highs.changeColsBounds(len(indices), indices, np.zeros(len(indices)), np.asarray(upper, dtype=float))

    def bound_row(self, row: int, lower: float, upper: float) -> None:
        self._highs.changeRowBounds(row, lower, upper)

    def solve(self) -> NDArray[np.float64] | None:
        """Each column's value at an optimum, or None if there is no solution."""
        self._highs.run()
        status = self._highs.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return np.array(self._highs.getSolution().col_value)
        # None of our programs is unbounded, so presolve's "one or the other" means infeasible.
        if status in (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible):
            return None
        raise InputError(f"HiGHS found no answer for this scenario: {self._highs.modelStatusToString(status).lower()}")
