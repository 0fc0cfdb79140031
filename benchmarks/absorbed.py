"""Audit a million-row panel with absorbed effects: `python benchmarks/absorbed.py [case]`.

The case is `pyfixest` or `linearmodels` for 100,000 units and 10 years, `industries` for the same
with 1,000 industry-years, `movers` if one row in ten is in another industry than its unit's, or
`crossed` for 200,000 rows of 20,000 workers at 2,000 firms.
Peak memory includes the library's own fit.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd

from statsmodels_stability import finite_sample_stability


def fit(case):
    rng, n = np.random.default_rng(0), 200_000 if case == "crossed" else 1_000_000
    unit = np.arange(n) // 10
    other = rng.integers(2000, size=n) if case == "crossed" else np.arange(n) % 10
    if case in ("industries", "movers"):
        moved = 0.1 * (case == "movers")
        other += 10 * np.where(rng.random(n) < moved, rng.integers(100, size=n), unit % 100)
    level = rng.normal(size=n // 10)[unit] + np.sin(other)
    x = level + rng.normal(size=n)
    y = 10.5 / np.sqrt(n) * x + level + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x": x, "unit": unit, "other": other})
    if case == "linearmodels":
        from linearmodels import PanelOLS

        data = data.set_index(["unit", "other"])
        results = PanelOLS(data.y, data.x, entity_effects=True, time_effects=True).fit()
        return results, results.tstats["x"]
    from pyfixest import feols

    results = feols("y ~ x | unit + other", data)
    return results, results.tstat()["x"]


if __name__ == "__main__":
    results, t = fit(sys.argv[1] if len(sys.argv) > 1 else "pyfixest")
    started = time.perf_counter()
    record = finite_sample_stability(results, "x")["x"]
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"t {t:.1f}, lower {record.lower}, upper {record.upper}, {seconds:.1f} s, {peak:.2f} GB")
