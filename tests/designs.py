"""Seeded awkward designs, and answers by brute force that share no code with the package."""

import itertools
from fractions import Fraction

import numpy as np

KINDS = (
    "plain",
    "ties",
    "duplicates",
    "rare dummy",
    "collinear",
    "leverage",
    "wild scales",
    "binary treatment",
    "no intercept",
    "single regressor",
    "categories",
    "perfect fit",
)


def awkward(kind, seed, n=10, effect=1.0):
    """Return `y, X` with the audited column first. Collinearity and ties are exact in binary."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def draw(*shape):
        return np.round(rng.normal(size=shape) * 64) / 64

    x, noise = draw(n), draw(n)
    controls = np.column_stack([np.ones(n), draw(n, seed % 2)])
    if kind == "ties":
        x, noise, controls = np.round(x), np.round(noise), np.round(controls)
    elif kind == "duplicates":
        rows = rng.integers(n // 2 + 1, size=n)
        x, noise, controls = x[rows], noise[rows], controls[rows]
    elif kind == "rare dummy":
        controls = np.column_stack([controls, np.arange(n) < 1 + seed % 3])
    elif kind == "collinear":
        extra = draw(n)
        controls = np.column_stack([controls, extra, 2 * extra - controls[:, -1]])
    elif kind == "leverage":
        x[0] *= 32
        controls = np.column_stack([controls, draw(n) * np.r_[1, 1024, np.ones(n - 2)]])
        noise[seed % 3] *= 64
    elif kind == "binary treatment":
        x = (rng.permutation(n) < n // 3 + 1).astype(float)
    elif kind == "no intercept":
        controls = draw(n, 1 + seed % 2) + 1
    elif kind == "single regressor":
        controls = np.zeros((n, 0))
    elif kind == "categories":
        levels = rng.choice(3, size=n, p=[0.6, 0.25, 0.15])
        controls = np.column_stack([np.ones(n), levels == 1, levels == 2])
    elif kind == "perfect fit":
        noise = np.zeros(n)
    y = effect * (-1) ** (seed // 2) * x + controls.sum(axis=1) + noise
    X = np.column_stack([x, controls])
    if kind == "wild scales":
        X = X * 2.0 ** rng.choice([-26, 0, 26], size=X.shape[1])
        y = y * 2.0 ** rng.choice([-26, 26])
    return y, X


def panel(seed, sizes, effect=1.0, covariates=1):
    """Return `y, X, units` for a regression with one dummy a unit."""
    rng = np.random.default_rng(seed)
    units = np.repeat(np.arange(len(sizes)), sizes)
    x, noise, *others = np.round(rng.normal(size=(2 + covariates, len(units))) * 64) / 64
    y = effect * x + sum(others) + units % 3 + noise
    return y, np.column_stack([x, *others, units[:, None] == np.arange(len(sizes))]), units


# Endogenous regressors, excluded instruments, and whether an exogenous one is audited.
IV_KINDS = {
    "just identified": (1, 1, False),
    "over-identified": (1, 2, False),
    "two endogenous": (2, 2, False),
    "two endogenous, over-identified": (2, 3, False),
    "exogenous coefficient": (1, 1, True),
    "exogenous coefficient, over-identified": (1, 2, True),
}


def instrumented(kind, seed, n=10, strength=1.0):
    """Return `y, X, Z`. The seed cycles through ties, a rare dummy, leverage and wild scales."""
    n_endogenous, n_excluded, audit_exogenous = IV_KINDS[kind]
    rng = np.random.default_rng([seed, list(IV_KINDS).index(kind)])
    grid = 2 if seed % 5 == 1 else 64

    def draw(*shape):
        return np.round(rng.normal(size=shape) * grid) / grid

    excluded, noise, exogenous = draw(n, n_excluded), draw(n), draw(n, int(audit_exogenous))
    excluded[0, 0] *= 16 if seed % 5 == 3 else 1
    controls = np.column_stack([np.ones(n), np.arange(n) < 2])[:, : 1 + (seed % 5 == 2)]
    relevance = np.eye(n_excluded, n_endogenous) + np.eye(n_excluded, n_endogenous, -1) / 2
    endogenous = strength * excluded @ relevance + (draw(n, n_endogenous) + noise[:, None]) / 2
    X = np.hstack([exogenous, endogenous, controls])
    Z = np.hstack([controls, excluded, exogenous])
    y = (-1) ** seed * 2 * X[:, 0] + X[:, 1:].sum(axis=1) + noise
    return (y * 2.0**20, X, Z * 2.0**-10) if seed % 5 == 4 else (y, X, Z)


def _solved(X, targets):
    """Least squares on the columns that are not zero, if floating point leaves no doubt."""
    X = X[:, np.r_[True, X[:, 1:].any(axis=0)]]
    found, _, _, sizes = np.linalg.lstsq(X, targets, rcond=None)
    return (X, found) if len(X) > X.shape[1] and sizes[-1] > 1e-3 else (None, None)


def plain_signs(y, X, Z=None, weights=None):
    """As `exact_sign` and far quicker, but None wherever rounding could matter."""
    root = np.ones((len(y), 1)) if weights is None else np.sqrt(weights)[:, None]

    def scaled(columns):
        columns = np.reshape(columns, (len(y), -1)) * root
        with np.errstate(all="ignore"):
            return np.nan_to_num(columns / np.linalg.norm(columns, axis=0))

    y, X, Z = scaled(y)[:, 0], scaled(X), None if Z is None else scaled(Z)

    def sign(kept):
        fitted = X[kept]
        if Z is not None:
            used, stage = _solved(Z[kept], fitted)
            if used is None:
                return None
            fitted = used @ stage
        found = _solved(fitted, y[kept])[1]
        return None if found is None or abs(found[0]) < 1e-4 else int(np.sign(found[0]))

    return sign


def exact_iv_sign(y, X, Z):
    """As `exact_sign`, for two-stage least squares."""
    columns = as_integers(np.column_stack([Z, X[:, 1:], X[:, 0], y, np.zeros(len(y))]))
    count, plain = Z.shape[1], plain_signs(y, X, Z)

    def sign(kept):
        if not kept.any():
            return 0
        if found := plain(kept):
            return found
        gram = columns[kept].T @ columns[kept]
        gram[-1, -1] = 1  # Carries the multiple by which `partialled` scales.
        residual = partialled(gram, count)
        fitted = residual[-1, -1] * gram[count:, count:] - residual
        product = partialled(fitted, X.shape[1] - 1)[0, 1]
        return int(product > 0) - int(product < 0)

    return sign


def as_integers(matrix):
    """Scale each column by a positive number so that its entries are exact integers."""
    columns = []
    for column in np.asarray(matrix, dtype=float).T:
        fractions = [Fraction(value) for value in column]
        scale = max(fraction.denominator for fraction in fractions)
        columns.append([int(fraction * scale) for fraction in fractions])
    return np.array(columns, dtype=object).T


def partialled(gram, count):
    """A positive multiple of the exact cross-products after the first `count` columns."""
    previous = 1
    for _ in range(count):
        pivot = gram[0, 0]
        if pivot:
            gram = (pivot * gram[1:, 1:] - np.outer(gram[1:, 0], gram[0, 1:])) // previous
            previous = pivot
        else:
            gram = gram[1:, 1:]
    return gram


def exact_sign(y, X, weights=None):
    """A function from kept rows to the sign of the first coefficient; 0 if it is unidentified."""
    columns = as_integers(np.column_stack([X[:, 1:], X[:, 0], y]))
    weighted = columns if weights is None else columns * as_integers(weights[:, None])
    plain = plain_signs(y, X, weights=weights)

    def sign(kept):
        if not kept.any():
            return 0
        if found := plain(kept):
            return found
        product = partialled(weighted[kept].T @ columns[kept], X.shape[1] - 1)[0, 1]
        return int(product > 0) - int(product < 0)

    return sign


def fewest(overturns, groups, most=None):
    """The size of the smallest set of groups whose removal overturns, or None."""
    labels = np.unique(groups)
    members = np.asarray(groups) == labels[:, None]
    for size in range(len(labels) + 1 if most is None else most + 1):
        for dropped in itertools.combinations(range(len(labels)), size):
            if overturns(~members[list(dropped)].any(axis=0)):
                return size
    return None


def sign_truth(sign, groups, most=None):
    start = sign(np.ones(len(groups), dtype=bool))
    return fewest(lambda kept: start == 0 or sign(kept) != start, groups, most)


def kept_rows(record, n):
    return ~np.isin(np.arange(n), record.dropped_positions)
