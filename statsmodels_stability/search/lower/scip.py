"""The mixed-integer program for a set of whole rows that breaks a product condition.

Its variables are binaries `v`, the products `g_i = v_i r_i` and the coefficients `λ`, on the rows
and within the boxes that `boxes` leaves. With `v` binary the four McCormick inequalities make each
product exact. Every constraint is widened by far more than SCIP's tolerances, so a set at a tie is
feasible; a refit then judges whatever SCIP finds.
"""

from collections.abc import Generator

import numpy as np
from scipy import sparse

from ...design.arrays import Ints, top_sum
from ...proofs.claim import Claim
from ...proofs.methods.boxes import Narrowing
from ...proofs.methods.scip import Scip
from ..schedule import After
from ..solver import MixedIntegerSearch
from .shared.board import Board

_WIDENING = 2e-5


def settle_by_scip(
    board: Board, claim: Claim, boxes: Narrowing
) -> Generator[float | After, None, bool]:
    """Run SCIP on the boxed problem. Returns whether it settled `boxes.k`."""
    if boxes.state != "open" or len(boxes.rows) > 5000:
        return False
    ledger, looseness = board.ledger, top_sum(boxes.gains(), boxes.k) / boxes.margin - 1
    yield After(scip_wait(len(boxes.rows), looseness))
    excluded: list[Ints] = []
    while len(excluded) < 20:
        search = whole_row_search(boxes, excluded)
        yield scip_setup(len(boxes.rows))
        while search.status == "open" and board.reached(claim) <= boxes.k < ledger.goal:
            yield search.step(1 + 20_000 // len(boxes.rows), board.schedule.seconds_left)
        if search.status == "infeasible":
            claim.offer(Scip(boxes.k))
        if search.status != "found":
            return search.status != "failed"
        dropped = boxes.rows[search.solution()[: len(boxes.rows)] > 0.5]
        if not ledger.conclusion.stands(dropped):
            yield from board.finder.offer(dropped, "scip")
            return ledger.witness.size <= boxes.k
        excluded.append(dropped)
    return False


def whole_row_search(boxes: Narrowing, excluded: list[Ints]) -> MixedIntegerSearch:
    """The search for a set within the boxes, other than the `excluded` sets."""
    rows, count = boxes.rows, len(boxes.rows)
    # Residuals of about 1 and a loss of about k, since SCIP's tolerances are absolute.
    unit = float(np.sqrt(np.mean(boxes.y[rows] ** 2))) or 1.0
    low, high, y = boxes.low / unit, boxes.high / unit, boxes.y[rows] / unit
    pull = boxes.x[rows] * unit * boxes.k / boxes.margin
    stretch = np.sqrt(len(boxes.y))
    controls = boxes.controls[rows] * stretch
    width = controls.shape[1]

    identity, endless = sparse.identity(count), np.full(count, np.inf)
    diagonal, fitted = sparse.diags, sparse.csr_matrix(controls)
    blocks = [
        ([diagonal(-low), identity, None], np.zeros(count), endless),
        ([diagonal(-high), identity, None], -endless, np.zeros(count)),
        ([diagonal(-high), identity, fitted], y - high, endless),
        ([diagonal(-low), identity, fitted], -endless, y - low),
        ([None, fitted.T, len(boxes.y) * sparse.identity(width)], np.zeros(width), np.zeros(width)),
        ([None, sparse.csr_matrix(pull), None], [boxes.k], [np.inf]),
        ([sparse.csr_matrix(np.ones(count)), None, None], [0], [boxes.k]),
    ]
    for dropped in excluded:
        signs = np.where(np.isin(rows, dropped), 1.0, -1.0)
        blocks.append(([sparse.csr_matrix(signs), None, None], [-np.inf], [len(dropped) - 1]))
    matrix = sparse.bmat([block for block, _, _ in blocks], format="csr")
    widening = _WIDENING + boxes.rounding / unit + 1e-8 * np.asarray(abs(matrix).sum(axis=1))[:, 0]
    lower, upper = (np.concatenate([block[side] for block in blocks]) for side in (1, 2))
    limits = boxes.coefficients / (unit * stretch)
    bounds = (
        np.r_[boxes.forced, np.minimum(low, 0) - _WIDENING, limits[0] - _WIDENING],
        np.r_[np.ones(count), np.maximum(high, 0) + _WIDENING, limits[1] + _WIDENING],
    )
    costs = np.r_[np.zeros(count), -pull, np.zeros(width)]
    return MixedIntegerSearch(costs, matrix, (lower - widening, upper + widening), bounds, count)


def scip_wait(n_rows: int, looseness: float) -> float:
    return 1e6 * n_rows * (1 + 10 * looseness)


def scip_setup(n_rows: int) -> float:
    return 3e5 * n_rows
