"""A wrapper of HiGHS, which solves all linear and mixed-integer programs."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
lazy import highspy

from nmmcp.engine.query import Floats
from nmmcp.planning.run import Run

_FEASIBLE = 2  # kSolutionStatusFeasible

type _Indices = NDArray[np.intp]
type _Entries = tuple[ArrayLike, ArrayLike, ArrayLike]
_NO_ENTRIES: _Entries = ([], [], [])


class SolverResult(NamedTuple):
    values: Floats
    duals: Floats
    objective: float
    bound: float
    """A proved lower bound on the objective."""


class Model:
    """A HiGHS model, built from arrays or one column and row at a time. `options` go to HiGHS."""

    def __init__(self, **options: object) -> None:
        self.highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self.set_options(output_flag=False, threads=1, **options)
        self._is_mip = False
        self._queued_columns: list[tuple[float, float, bool]] = []
        self._queued_rows: list[tuple[Mapping[int, float], float, float]] = []

    def set_options(self, **options: object) -> None:
        for option, value in options.items():
            self.highs.setOptionValue(option, value)

    def add_columns(self, lower: ArrayLike, upper: ArrayLike, *entries: _Entries) -> _Indices:
        """Add `len(upper)` columns. An entry is (index among the new columns, row, coefficient)."""
        first = self.highs.getNumCol()
        count, *arrays = _pack_sparse_matrix(lower, upper, entries)
        self.highs.addCols(count, np.zeros(count), *arrays)
        return np.arange(first, first + count)

    def add_rows(self, lower: ArrayLike, upper: ArrayLike, *entries: _Entries) -> _Indices:
        """Add `len(upper)` rows. An entry is (index among the new rows, column, coefficient)."""
        first = self.highs.getNumRow()
        count, *arrays = _pack_sparse_matrix(lower, upper, entries)
        self.highs.addRows(count, *arrays)
        return np.arange(first, first + count)

    def fix_rows(self, values: Floats) -> None:
        """Constrain the first `len(values)` rows to equal `values`."""
        rows = np.arange(len(values), dtype=np.int32)
        self.highs.changeRowsBounds(len(values), rows, values, values)

    def make_integer(self, columns: ArrayLike) -> None:
        columns = np.asarray(columns, np.int32)
        self.highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))
        self._is_mip = True

    def queue_column(self, cost: float = 0, upper: float = 1, integer: bool = False) -> int:
        """Queue a column until `optimise`, and return its index.

        A model cannot mix queued columns and rows with `add_columns` and `add_rows`.
        """
        self._queued_columns.append((cost, upper, integer))
        return len(self._queued_columns) - 1

    def queue_row(self, terms: Mapping[int, float], lower: float = -inf, upper: float = inf) -> int:
        self._queued_rows.append((terms, lower, upper))
        return len(self._queued_rows) - 1

    def _flush(self) -> None:
        costs, column_uppers, integer = zip(*self._queued_columns, strict=True)
        terms, lowers, uppers = zip(*self._queued_rows, strict=True)
        *starts, entry_count = accumulate(map(len, terms), initial=0)
        columns = [column for row in terms for column in row]
        coefficients = [coefficient for row in terms for coefficient in row.values()]
        self.highs.addCols(len(costs), costs, [0] * len(costs), column_uppers, 0, [], [], [])
        self.highs.addRows(len(terms), lowers, uppers, entry_count, starts, columns, coefficients)
        if any(integer):
            self.make_integer(np.flatnonzero(integer))
        self._queued_columns = []
        self._queued_rows = []

    @property
    def status(self) -> str:
        """The HiGHS status code of the last run, such as "Optimal" or "TimeLimit"."""
        return str(self.highs.getModelStatus().name).removeprefix("k")

    def optimise(self, run: Run, seconds: float = inf) -> str:
        if self._queued_columns:
            self._flush()
        # HiGHS counts an LP's time limit from its first run, and a MIP's from the current one.
        elapsed_seconds = 0 if self._is_mip else self.highs.getRunTime()
        self.set_options(time_limit=elapsed_seconds + min(seconds, run.get_remaining_seconds()))
        self.highs.run()
        if (status := self.status) == "TimeLimit":
            run.complete &= run.get_remaining_seconds() > 0.01
        return status

    def solve(self, run: Run, seconds: float = inf) -> SolverResult | None:
        """Return the best feasible solution found within `seconds`, or None."""
        self.optimise(run, seconds)
        info = self.highs.getInfo()
        solution = self.highs.getSolution()
        if info.primal_solution_status != _FEASIBLE:
            return None
        objective = info.objective_function_value
        bound = info.mip_dual_bound if self._is_mip else objective
        return SolverResult(
            np.array(solution.col_value), np.array(solution.row_dual), objective, bound
        )


def _pack_sparse_matrix(
    lower: ArrayLike, upper: ArrayLike, entries: Sequence[_Entries]
) -> tuple[Any, ...]:
    """Return the bounds and a compressed sparse matrix for HiGHS. Duplicate entries are summed."""
    lower, upper = (np.array(bounds, np.float64) for bounds in np.broadcast_arrays(lower, upper))
    parts = [np.broadcast_arrays(*entry) for entry in (*entries, _NO_ENTRIES)]
    major, minor, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    keys, key_indices = np.unique(major.astype(int) << 32 | minor.astype(int), return_inverse=True)
    values = np.bincount(key_indices, values).astype(np.float64)
    keys = keys[values != 0]
    values = values[values != 0]
    starts = np.searchsorted(keys >> 32, np.arange(len(upper))).astype(np.int32)
    return len(upper), lower, upper, len(values), starts, keys.astype(np.int32), values
