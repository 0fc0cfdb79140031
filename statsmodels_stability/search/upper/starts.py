"""Sets that greedy removal misses because their rows mask one another."""

from collections.abc import Iterator

import numpy as np

from ...design.arrays import Floats, Ints, Mask, Partition, largest, row_squares, top_sum
from ...design.controls.dummies import dummy_supports
from ...design.problem import Problem
from ...design.tall import is_tall
from ...proofs.lemmas.blocks import Atoms
from .sweep import Sweep

_SEEDS = 4


def degenerate_sets(problem: Problem) -> list[Ints]:
    """Sets that leave the regressor, an instrument or the outcome with nothing of its own.

    Examples are one arm of a treatment, one cell of a difference in differences, and the rows
    that vary within fixed effects. They are smallest first, and may or may not overturn anything.
    """
    columns = [problem.regressors[:, 0], problem.y - problem.value * problem.regressors[:, 0]]
    if problem.instruments is not None:
        columns += list(problem.instruments.T)
    else:
        columns += list(problem.regressors.T[1:])
    block = problem.controls.block
    masks = []
    for column in columns:
        probe = column[:: 1 + len(column) // 20_000]
        if len(column) > 1000 and len(np.unique(probe)) > 0.9 * len(probe):
            continue  # Nearly every row would have to go, and greedy removal does no worse.
        masks += [column != 0, column != _mode(column)]
        if block:
            masks.append(_off_mode(column, block.codes + 1))
    treated = columns[0] != 0
    if not treated.all():
        for rows in dummy_supports(problem.controls.dense).values():
            member = np.zeros(len(treated), dtype=bool)
            member[rows] = True
            if member[treated].all():  # The regressor is an interaction with this control.
                masks += [member & ~treated, ~member]
                masks += [~member & (other != 0) for other in problem.controls.dense.T[:8]]
                masks += [~member & (other == 0) for other in problem.controls.dense.T[:8]]
    found = (np.flatnonzero(problem.per_unit(mask.astype(float))) for mask in masks)
    distinct = {units.tobytes(): units for units in found if len(units)}
    return sorted(distinct.values(), key=len)


def _mode(column: Floats) -> float:
    values, counts = np.unique(column, return_counts=True)
    return values[counts.argmax()]


def _off_mode(column: Floats, codes: Ints) -> np.ndarray:
    """Rows that differ from the commonest value in their group."""
    levels = np.unique(column, return_inverse=True)[1]
    width = int(levels.max()) + 1
    cells, counts = np.unique(codes.astype(np.int64) * width + levels, return_counts=True)
    commonest_first = cells[np.argsort(-counts, kind="stable")]
    groups, first = np.unique(commonest_first // width, return_index=True)
    modes = np.zeros(int(codes.max()) + 1, dtype=np.int64)
    modes[groups] = commonest_first[first] % width
    return levels != modes[codes]


def tilted_sets(problem: Problem, full: Sweep, size: int) -> Iterator[Ints]:
    """An endless supply of starting sets that shift the fit of the controls in some direction."""
    y, x = full.residuals[:2]
    leverage = problem.per_unit(full.leverage + x * x)
    yield largest(leverage, 1)
    yield largest(problem.per_unit(x * x), size)
    yield largest(leverage, max(2, size // 4))
    for side in (x, -x):
        yield largest(problem.per_unit(side * (y * problem.direction + np.abs(x))), size)
    generator = np.random.default_rng(0)
    vectors = np.column_stack([problem.controls.basis.vectors, x])
    pull = np.sqrt(row_squares(vectors))
    while True:
        # Tilt towards a row drawn by leverage: unusual rows mark the groups that mask.
        row = generator.choice(len(pull), p=pull / pull.sum())
        tilt = vectors @ vectors[row] / pull[row]
        along_y, along_x = generator.normal(size=2)
        harm = problem.direction * (x - along_x * tilt) * (y - along_y * tilt)
        yield largest(problem.per_unit(harm), size)


def crowded_set(problem: Problem, full: Sweep, clusters: Partition, critical: float) -> Ints | None:
    """The fewest units of one cluster that, to first order, end significance by its score.

    Each of them does less harm than the most harmful elsewhere, so no ranking would begin there.
    """
    y, x = full.residuals[:2]
    estimate = abs(float(x @ y))
    products = x * (problem.direction * y - estimate * x)
    scores, shares = clusters.total(products), clusters.total(x * x)

    def ends_significance(members: Ints, lost: Floats) -> Mask:
        moved = lost * (1 - shares[members, None])  # The refit gives some of it back.
        variances = scores @ scores + moved * (moved - 2 * scores[members, None])
        return np.maximum(estimate - lost, 0) ** 2 < critical**2 * variances

    most = clusters.total(np.maximum(products, 0))
    if not ends_significance(np.arange(clusters.count), most[:, None]).any():
        return None
    atoms = Atoms(problem, clusters)
    own, best = atoms.total(products), None
    for members, index in atoms.buckets:
        falls = ends_significance(members, atoms.running_top(own, index, index.shape[1]))
        counts = np.where(falls.any(axis=1), falls.argmax(axis=1), len(own) + 1)
        if counts.min() < (len(own) if best is None else len(best)):
            inside = np.flatnonzero(atoms.group == members[counts.argmin()])
            best = atoms.unit[inside[largest(own[inside], int(counts.min()))]]
    return best


def carrying_sets(problem: Problem, full: Sweep, size: int) -> Iterator[tuple[float, Ints | None]]:
    """Look for at most `size` units that alone carry a direction which the coefficient needs.

    Such rows have high leverage and weight in the estimate, and predict one another. From each of
    a few, drop the rows that it is most tied to, and repeat. Yields the work, and any set found.
    """
    x, vectors = full.residuals[1], problem.controls.basis.vectors
    leverage = problem.controls.basis.dense_leverage + x * x
    if top_sum(problem.per_unit(leverage), size) < 0.5:
        return
    if not problem.units and not _may_carry(vectors, x, leverage, size):
        return
    promise = np.abs(x) * leverage
    for _ in range(_SEEDS):
        seed, sweep = int(promise.argmax()), full
        for _ in range(3):
            kept = sweep.kept_rows
            tie = (
                sweep.hat_column(seed)
                + sweep.residuals[1] * sweep.residuals[1, seed] / sweep.moments[1, 1]
            )
            trial = Sweep.without(problem, largest(problem.per_unit(tie**2), size))
            if trial.moments[1, 1] < 1e-16:
                yield trial.work, trial.dropped
                return
            yield 2 * trial.work, None
            if np.array_equal(trial.kept_rows, kept):
                break
            sweep = trial
        promise = promise * (np.abs(tie) < 0.3 * np.abs(tie[seed]))


def _may_carry(vectors: Floats, x: Floats, leverage: Floats, size: int) -> bool:
    """A quick look, where it can tell: with one control, or among very many rows."""
    if vectors.shape[1] > 2 and not is_tall(vectors):
        return True
    rows = largest(leverage, max(8 * size, 50) if is_tall(vectors) else size)
    return bool(np.linalg.norm(np.column_stack([vectors[rows], x[rows]]), 2) > 0.95)
