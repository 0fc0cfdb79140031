"""Simulated regressions: many rows, many small fixed effects, and many columns."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from harness import header, row, timed, with_peak_memory


def summarise(results, param):
    record, seconds = timed(results, param)
    return float(results.tvalues[param]), record.lower, record.upper, seconds


def dense(n_rows, n_columns, t):
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.normal(size=(n_rows, n_columns - 1))).add_prefix("x").assign(const=1.0)
    y = t / np.sqrt(n_rows) * exog.x0 + exog.x1 + rng.normal(size=n_rows)
    return summarise(sm.OLS(y, exog).fit(), "x0")


def panel(sizes, controls, t, by_formula=True):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame(rng.normal(size=(len(unit), 4)), columns=["x", "z", "w", "noise"])
    data = data.assign(unit=unit, year=rng.integers(10, size=len(unit)))
    data["rare"] = 1.0 * (rng.permutation(len(unit)) < 4)
    data["y"] = t / np.sqrt(len(unit) - len(sizes)) * data.x + data.z + unit % 7 + data.noise
    if by_formula:
        return summarise(smf.ols(f"y ~ x + {controls} + C(unit)", data).fit(), "x")
    dummies = pd.get_dummies(data.unit, prefix="unit", dtype=float)
    return summarise(sm.OLS(data.y, data[["x", "z", "w"]].join(dummies)).fit(), "x")


def main() -> None:
    rng = np.random.default_rng(1)
    mostly_large = rng.choice(np.arange(2, 11), 600, p=np.arange(1, 10) ** 3 / 2025)
    header("Simulated regressions", "design", "t", "lower", "upper", "seconds", "MB")
    for name, function, arguments in [
        ("10,000 x 10", dense, (10**4, 10, 10)),
        ("10,000 x 200", dense, (10**4, 200, 4)),
        ("600 units of 2 to 10 rows", panel, (mostly_large, "z + w", 4)),
        ("the same with get_dummies", panel, (mostly_large, "z + w", 4, False)),
        ("the same with year effects", panel, (mostly_large, "z + w + C(year)", 4)),
        ("the same with a 4-row dummy", panel, (mostly_large, "z + w + rare", 4)),
        ("900 units of 1 to 3 rows", panel, ([1, 2, 3] * 300, "z + w", 4)),
        ("one unit of 3 rows, four of 1,000", panel, ([3] + [1000] * 4, "z + w", 4)),
    ]:
        found, megabytes = with_peak_memory(function, *arguments)
        row(name, *found, round(megabytes))


if __name__ == "__main__":
    main()
