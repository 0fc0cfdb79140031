"""The only module that imports pyscipopt."""

from typing import NamedTuple

import numpy as np
import pyscipopt
from scipy import sparse

from ..design.arrays import Floats
from ..support.process import muted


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
    # Presolving is most of the time of a small LP. Older releases cannot turn it off.
    if len(costs) < 1000 and hasattr(pyscipopt, "SCIP_LPPARAM"):
        for setting in (pyscipopt.SCIP_LPPARAM.PRESOLVING, pyscipopt.SCIP_LPPARAM.TIMING):
            lp.setIntParam(setting, 0)

    def finite(values: Floats) -> list[float]:
        return np.clip(values, -infinity, infinity).tolist()

    lp.addCols([[] for _ in costs], costs.tolist(), finite(bounds[0]), finite(bounds[1]))
    lp.addRows(_entries(matrix), finite(sides[0]), finite(sides[1]))
    try:
        with muted():  # SoPlex reports numerical trouble whatever its verbosity.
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


class MixedIntegerSearch:
    """A search for any point of a mixed-binary program, run a few nodes at a time.

    The first `n_binary` variables are binary, and `costs` only guide the search. Between steps
    Python can act on Ctrl-C and the caller can count the work.
    """

    def __init__(
        self,
        costs: Floats,
        matrix: sparse.spmatrix,
        sides: tuple[Floats, Floats],
        bounds: tuple[Floats, Floats],
        n_binary: int,
    ) -> None:
        self._model = model = pyscipopt.Model()
        model.hideOutput()
        model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.setParams(
            {
                "misc/catchctrlc": False,
                "limits/solutions": 1,
                "branching/pscost/priority": 100_000,
                "conflict/enable": False,
            }
        )
        self._variables = [
            model.addVar(vtype="B" if index < n_binary else "C", lb=low, ub=high, obj=cost)
            for index, (cost, low, high) in enumerate(zip(costs, *bounds, strict=True))
        ]
        for entries, low, high in zip(_entries(matrix), *sides, strict=True):
            total = pyscipopt.quicksum(value * self._variables[index] for index, value in entries)
            limits = (None if np.isinf(side) else float(side) for side in (low, high))
            model.addCons(pyscipopt.scip.ExprCons(total, *limits))
        self._size = matrix.shape[0], matrix.nnz
        self._nodes = self._iterations = 0
        self.status = "open"

    def step(self, nodes: int, seconds: float) -> float:
        """Search on and return the work. `status` becomes open, infeasible, found or failed."""
        model = self._model
        spent = model.getSolvingTime() if self._nodes else 0.0
        model.setParams(
            {
                "limits/totalnodes": self._nodes + nodes,
                "limits/time": min(spent + max(seconds, 0), 1e19),
            }
        )
        try:
            with muted():
                model.optimize()
        except Exception:  # pyscipopt raises a bare Exception on numerical trouble.
            self.status = "failed"
            return 0.0
        outcomes = {"infeasible": "infeasible", "totalnodelimit": "open"}
        self.status = "found" if model.getNSols() else outcomes.get(model.getStatus(), "failed")
        iterations = model.getNLPIterations() - self._iterations
        self._nodes, self._iterations = self._nodes + nodes, self._iterations + iterations
        return scip_nodes(nodes, iterations, *self._size)

    def solution(self) -> Floats:
        return np.array([self._model.getVal(variable) for variable in self._variables])


def scip_nodes(nodes: int, iterations: int, n_constraints: int, n_entries: int) -> float:
    size = n_constraints + n_entries / 10
    return nodes * (1e5 + 200 * size) + iterations * 20 * size
