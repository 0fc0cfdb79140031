"""The only module that imports pyscipopt."""

from typing import NamedTuple

import numpy as np
import pyscipopt
from scipy import sparse

from .arrays import Floats


class Solution(NamedTuple):
    objective: float
    primal: Floats
    dual: Floats


def solve_lp(
    costs: Floats,
    matrix: Floats | sparse.spmatrix,
    sides: tuple[Floats, Floats],
    bounds: tuple[Floats, Floats],
) -> Solution | None:
    """Minimise `costs @ x` with `matrix @ x` between `sides` and `x` between `bounds`.

    Returns None if the solver finds no optimum. Infinite sides and bounds are allowed.
    """
    lp = pyscipopt.LP()
    infinity = lp.infinity()

    def finite(values: Floats) -> list[float]:
        return np.clip(values, -infinity, infinity).tolist()

    lp.addCols([[] for _ in costs], costs.tolist(), finite(bounds[0]), finite(bounds[1]))
    lp.addRows(_entries(matrix), finite(sides[0]), finite(sides[1]))
    try:
        objective = lp.solve()
    except Exception:  # pyscipopt raises a bare Exception on numerical trouble.
        return None
    if not (lp.isPrimalFeasible() and lp.isDualFeasible()):
        return None
    return Solution(objective, np.array(lp.getPrimal()), np.array(lp.getDual()))


def _entries(matrix: Floats | sparse.spmatrix) -> list[list[tuple[int, float]]]:
    """The (column, coefficient) pairs of each row."""
    if isinstance(matrix, np.ndarray):
        return [[entry for entry in enumerate(row) if entry[1]] for row in matrix.tolist()]
    rows = sparse.csr_matrix(matrix)
    pairs = list(zip(rows.indices.tolist(), rows.data.tolist(), strict=True))
    return [pairs[start:stop] for start, stop in zip(rows.indptr, rows.indptr[1:], strict=False)]
