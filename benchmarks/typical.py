"""How often `upper` falls below `typical_range`, on clean data and with planted outliers."""

import statistics
import sys

import numpy as np
import statsmodels.api as sm
from harness import header, row, timed
from statsmodels.sandbox.regression.gmm import IV2SLS

N_ROWS, N_GROUPS, PLANTED = 600, 60, 3
GROUPS = np.arange(N_ROWS) % N_GROUPS
# The covariance, whether groups are dropped, and whether the regressor is instrumented.
DESIGNS = [
    ("nonrobust", False, False),
    ("HC1", False, False),
    ("cluster", False, False),
    ("nonrobust", True, False),
    ("cluster", True, False),
    ("nonrobust", False, True),
]


def fitted(seed: int, cov_type: str, grouped: bool, instrumented: bool, planted: int):
    """Two controls and t near 4. With outliers, those give most of the estimate."""
    rng = np.random.default_rng(seed)
    z, stray, errors, control = rng.normal(size=(4, N_ROWS))
    if cov_type == "cluster":
        errors += 0.5 * rng.normal(size=N_GROUPS)[GROUPS]
    outlying = planted > GROUPS if grouped else np.arange(N_ROWS) < planted
    z[outlying] = errors[outlying] = 2.0 if grouped else 6.0
    x = z + (0.5 * stray + 0.3 * errors) * instrumented
    y = (1 if planted else 4) / np.sqrt(N_ROWS) * x + errors
    exog, instrument = (np.c_[own, control, np.ones(N_ROWS)] for own in (x, z))
    if instrumented:
        return IV2SLS(y, exog, instrument).fit()
    options = {"groups": GROUPS} if cov_type == "cluster" else None
    return sm.OLS(y, exog).fit(cov_type=cov_type, cov_kwds=options)


def main(draws: int) -> None:
    columns = "median upper / typical", "clean, % below", "planted, % below"
    header(f"{draws} draws of {N_ROWS} rows", "errors", "unit", "target", *columns)
    for cov_type, grouped, instrumented in DESIGNS:
        for target in ("sign", "significance"):
            options = {"target": target, "groups": GROUPS if grouped else None, "effort": 1e-3}
            clean, planted = (
                [
                    timed(fitted(seed, cov_type, grouped, instrumented, count), "x1", **options)[0]
                    for seed in range(draws)
                ]
                for count in (0, PLANTED)
            )
            below = (
                round(100 * statistics.mean(r.upper < r.typical_range[0] for r in records))
                for records in (clean, planted)
            )
            ratio = statistics.median(record.upper / record.typical for record in clean)
            name = cov_type + ", IV" * instrumented
            row(name, "groups" if grouped else "rows", target, ratio, *below)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
