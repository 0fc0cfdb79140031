"""Tune the scalars of a certificate for a test, by a smooth stand-in for the loss they leave."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ....design.arrays import Floats
from ....design.tall import side_by_side, weighted_gram
from ....proofs.lemmas.blocks import worst_split
from ....proofs.lemmas.moved_means import MovedMeans
from ....proofs.methods.scores.expansion import Expansion, Multipliers
from ....proofs.methods.scores.patterns import PatternExpansion

# Multipliers are tuned as logarithms, but for the correlation, the twist and the share.
_LIMITS = np.array([12, 12, 4, 1e5, 6, 6, 6, 6, 8])
_FIRST = Multipliers(0.6, 0.6, 0, 0, 1, 0.3, 1, 1, 0.1, 1)


def _decoded(point: Floats, start: Multipliers) -> Multipliers:
    point = np.clip(point, -_LIMITS, _LIMITS)
    first, second = np.exp(point[:2]).tolist()
    balance, cell_split, drift, drift_balance, odds = np.exp(point[4:]).tolist()
    form = first, second, math.tanh(point[2]), float(point[3])
    rates = balance, cell_split, drift, drift_balance, odds / (1 + odds)
    return Multipliers(*form, *rates, start.split, start.widening)


def _encoded(found: Multipliers) -> Floats:
    share = min(max(found.kept_share, 0.03), 0.99)  # Its slope vanishes at the ends.
    rates = found.balance, found.cell_split, found.drift, found.drift_balance, share / (1 - share)
    point = np.log([found.first, found.second, 1, 1, *rates])
    point[2:4] = math.atanh(found.correlation), found.twist
    return point


def _descend(rating: Callable[[Floats], tuple[float, Floats]], point: Floats, steps: int) -> Floats:
    """BFGS that backs off from an infinite rating, which SciPy's line searches do not survive."""
    (value, slope), inverse = rating(point), np.eye(len(point))
    for _ in range(steps if value < np.inf else 0):
        step = -inverse @ slope
        step /= max(1, np.abs(step).max())
        for _ in range(8):
            new_value, new_slope = rating(point + step)
            if new_value < value:
                break
            step /= 3
        else:
            break
        change, gain = new_slope - slope, value - new_value
        if change @ step > 0:
            turn = np.eye(len(point)) - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        point, value, slope = point + step, new_value, new_slope
        if gain < 1e-3:
            break
    return point


def _crowding(expansion: Expansion, start: Multipliers, vectors: Floats, moved: Floats) -> float:
    """How much more the cell means move if a set crowds into few cells than if it is spread."""
    atoms, mixed = expansion.design.cells, np.hstack([np.eye(2), expansion.mixing(start)])
    assert atoms
    means = MovedMeans(atoms, expansion.design.root, (mixed @ vectors).T, expansion.k)
    pairs = zip(atoms.buckets, means.tables, strict=True)
    tables = [expansion.floor.rates[cells, None] * table.sum(axis=0) for (cells, _), table in pairs]
    crowded, spread = worst_split(tables, expansion.k), float(np.sum(mixed @ moved * mixed))
    return max(1.0, 0.5 * crowded / spread) if spread > 0 and crowded < np.inf else 1.0


class MultiplierTuning:
    """Rates multipliers by the quadratic loss that they would leave under fixed weights."""

    def __init__(self, expansion: Expansion, centre: Floats, weights: Floats) -> None:
        self._expansion, self._centre, self._weights = expansion, centre, weights

    def feasible(self, start: Multipliers | None, split: float, widening: float) -> Multipliers:
        """`start`, made steeper if its curvature is not comfortably positive."""
        found = replace(start or _FIRST, split=split, widening=widening)
        for _ in range(60):
            try:
                np.linalg.cholesky(self._expansion.hessian(found, 0.9))
                break
            except np.linalg.LinAlgError:
                first, second = 1.3 * found.first, 1.3 * found.second
                found = replace(
                    found, first=first, second=second, correlation=0.9 * found.correlation
                )
        return found

    def improved(self, start: Multipliers, steps: int, typical: bool = False) -> Multipliers:
        """For the worst removal, or for a `typical` one near the centre, as a screen wants."""
        expansion, terms = self._expansion, self._expansion.terms
        design, problem = expansion.design, expansion.design.problem
        columns, free, width = design.columns, problem.droppable, design.columns.shape[1]
        if not width:
            return start
        vectors = np.array([*terms.carried, expansion.a, expansion.r])
        rows = side_by_side(columns, vectors)
        rows[:, : 2 * width] -= terms.pull
        rows = problem.per_unit(rows)
        moments = weighted_gram(rows, self._centre if typical else free / self._weights)
        spread = self._centre * (1 - self._centre) + 1e-2 * expansion.k / len(free)
        reach = 0.5 if typical else float((spread * free) @ self._weights) / 4
        # The constant multipliers cannot cancel the slope along the pieces.
        leftover = np.r_[terms.slope, design.contrast, np.zeros(width)] - (1 - self._centre) @ rows
        leftover *= bool(design.rare)
        moved, removed = np.zeros((4, 4)), problem.per_row(self._centre)
        if isinstance(expansion, PatternExpansion):
            drift = expansion.unit_drift @ self._centre
        else:
            drift = (terms.drift[:, 0] + removed * terms.drift[:, 1]).sum(axis=1)
            if design.cells:
                rates = expansion.floor.rates / problem.controls.basis.mass
                shares = design.root**2 * design.cells.groups.spread(rates)
                moved = 4 * (vectors * removed * shares) @ vectors.T
                moved *= 1 if typical else _crowding(expansion, start, vectors, moved)
        identity = np.eye(width)[None, :, None, :]
        parts = np.array(
            [0.97 * expansion.floor.gram, terms.cross, terms.drift_metric, expansion.link]
        )

        def rating(point: Floats) -> tuple[float, Floats]:
            """The logarithm of the loss, and its gradient."""
            trial = _decoded(point, start)
            factor, failed = lapack.dpotrf(expansion.hessian(trial, 0.97), lower=1)
            if failed:
                return np.inf, point
            inverse = lapack.dtrtri(factor, lower=1)[0]
            mixed = np.hstack([np.eye(2), expansion.mixing(trial)])
            whitened = inverse @ (mixed[:, None, :, None] * identity).reshape(2 * width, -1)
            carried = whitened @ moments
            matrix = carried @ whitened.T
            # The trace, or a smooth stand-in for the top eigenvalue; and its derivative.
            along = np.eye(2 * width) if typical else matrix @ matrix @ matrix
            along /= 1.0 if typical else np.sum(along * matrix) ** 0.75 + 1e-300
            norm = np.sum(along * matrix)
            cells, drifts = (
                trial.cell_split * np.sum(mixed @ moved * mixed),
                0.5 * drift / trial.drift_rates,
            )
            offset = whitened @ leftover / 2
            value = reach * norm + offset @ offset + cells + drifts.sum()

            pulled = reach * inverse.T @ along
            step = offset @ inverse
            by_hessian = pulled @ matrix @ inverse + np.outer(step, step)
            by_hessian = by_hessian.reshape(2, width, 2, width)
            gram, cross, metric, link = np.einsum("aibj,cij->cab", by_hessian, parts)
            by_mixing = 2 * pulled @ carried + np.outer(step, leftover)
            by_mixing = np.einsum("aibi->ab", by_mixing.reshape(2, width, 4, width))
            by_mixing = (by_mixing + 2 * trial.cell_split * mixed @ moved)[:, 2:]
            by_form, share, rates = (
                (by_mixing - gram) * trial.form,
                trial.kept_share,
                trial.sides / 2,
            )
            linked = by_form[0, 1] + by_form[1, 0]
            cross, metric = rates * np.diag(cross), trial.drift_rates * np.diag(metric) / 2
            kept = rates * np.diag(by_mixing)
            by_side = (1 - share) * cross
            by_side += (terms.kept_cross + share * terms.cross_if_kept) * kept
            across = (by_mixing - gram)[[0, 1], [1, 0]].sum() * math.sqrt(
                trial.first * trial.second
            )
            slope = [
                *(np.diag(by_form) + linked / 2),
                across * (1 - trial.correlation**2),
                by_mixing[0, 1] - by_mixing[1, 0],
                by_side[0] - by_side[1],
                cells - np.trace(link) / (4 * trial.cell_split),
                (metric - drifts).sum(),
                (metric - drifts) @ [1, -1],
                share * (1 - share) * (terms.cross_if_kept * kept - cross).sum(),
            ]
            return math.log(max(value, 1e-300)), np.array(slope) / value

        return _decoded(_descend(rating, _encoded(start), steps), start)
