"""The paper's method, with its own settings, beside the default audit on the 156 Boston pairs."""

import time

from harness import fit, header, load_cases, row, timed

from statsmodels_stability import paper


def main() -> None:
    published, default = [], []
    for case in load_cases(__doc__).boston_pairs():
        results = fit(case)
        X, y = results.model.exog, results.model.endog
        started = time.perf_counter()
        bounds = paper.lp_lower_bound(X, y, [0], 100), paper.net_upper_bound(X, y, 100)
        published.append((*bounds, time.perf_counter() - started))
        record, seconds = timed(results, case.param)
        default.append((record.fractional_lower, record.fractional_upper, seconds))

    header("156 Boston pairs", "method", "within a factor of 2", "within 1%", "seconds", "ratio")
    for name, runs in [("LP lower and net upper bound", published), ("default audit", default)]:
        within = [sum(upper <= factor * lower for lower, upper, _ in runs) for factor in (2, 1.01)]
        seconds = sum(run[2] for run in runs)
        row(name, *within, seconds, seconds / sum(run[2] for run in default))


if __name__ == "__main__":
    main()
