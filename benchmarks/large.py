"""Large samples, timed against statsmodels' own fit in the same process."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from harness import header, row, timed, with_peak_memory

from statsmodels_stability import StabilityResults


def clocked(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def fitted(n_rows, heavy=False, clustered=False, n_columns=10):
    """Ten columns with t near 10, and the seconds of a second, warm fit."""
    rng = np.random.default_rng(0)
    exog, noise = (
        rng.standard_t(3, shape) if heavy else rng.normal(size=shape)
        for shape in ((n_rows, n_columns), n_rows)
    )
    exog[:, 0] = 1
    y = 10 / np.sqrt(n_rows) * exog[:, 1:].sum(axis=1) + noise
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": rng.integers(1000, size=n_rows)}}

    def fit():
        return sm.OLS(y, exog).fit(**(clusters if clustered else {}))

    fit()
    return clocked(fit)


def audited(n_rows, heavy=False, clustered=False):
    fitted(1000)[0].finite_sample_stability("x1", effort=0.01)  # Loads the searches.
    results, fit_seconds = fitted(n_rows, heavy, clustered)
    fit_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    target = "significance" if clustered else "sign"
    audit, seconds = clocked(lambda: results.finite_sample_stability("x1", target=target))
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / fit_peak
    with tempfile.TemporaryDirectory() as folder:
        audit.to_json(path := Path(folder) / "audit.json")
        verifying = clocked(lambda: StabilityResults.from_json(path).verify(results))[1]
        bounds, size = (audit["x1"].lower, audit["x1"].upper), path.stat().st_size / 2**20
    return *bounds, seconds, seconds / fit_seconds, growth, size, verifying / seconds


def ten_slopes(n_rows):
    """Each audit is the first of its fit, and the median of three."""
    one, ten = (
        np.median([timed(fitted(n_rows, n_columns=11)[0], params)[1] for _ in range(3)])
        for params in ("x1", None)
    )
    return one, ten / one


def main() -> None:
    columns = (
        "seconds",
        "over the fit's",
        "peak memory over the fit's",
        "file, MB",
        "verify / audit",
    )
    header("Ten columns, default settings", "design", "lower", "upper", *columns)
    designs = {
        "100,000 rows, sign": (10**5,),
        "1,000,000 rows, sign": (10**6,),
        "the same with 3 degrees of freedom": (10**6, True),
        "significance with 1,000 clusters": (10**6, False, True),
        "10,000,000 rows, sign": (10**7,),
    }
    for name, arguments in designs.items():
        if all(word in name for word in sys.argv[1:]):
            row(name, *with_peak_memory(audited, *arguments)[0])
    if sys.argv[1:] in ([], ["slopes"]):
        header("An intercept and ten slopes", "rows", "seconds for one", "ten over one")
        for n_rows in (10**5, 10**6):
            row(f"{n_rows:,}", *ten_slopes(n_rows))


if __name__ == "__main__":
    main()
