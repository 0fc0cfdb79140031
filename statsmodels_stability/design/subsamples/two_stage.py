"""Two-stage least squares from cross-products, for many subsamples at once."""

from ..arrays import Floats, eliminate


def two_stage(moments: Floats, n_regressors: int) -> tuple[Floats, Floats, Floats]:
    """The audited coefficient's numerator and denominator, and a determinant of what was solved.

    `moments` holds the cross-products of `Problem.variables`, with subsamples on its last axis.
    Rounding is magnified by at most the inverse of the determinant.
    """
    split = 1 + n_regressors
    order = [*range(split, len(moments)), *range(2, split), 0, 1]
    ordered = moments[order][:, order]
    residual, first = eliminate(ordered, len(moments) - split)
    fitted, second = eliminate(ordered[-split:, -split:] - residual, n_regressors - 1)
    return fitted[0, 1], fitted[1, 1], first * second
