"""Published regressions with any number of controls, beside the peers' figures."""

import statsmodels.formula.api as smf
from harness import fit, header, load_cases, row, timed, with_peak_memory

# Lower bounds from Rubinstein and Hopkins' ACRE or OHARE and from an untuned quadratic
# certificate, and the upper bound from leave-one-out greedy removal.
REFERENCE = {
    "boston_zn": (20, 34, 38),
    "gaussian_4d": (120, 173, 409),
    "wage1": (38, 60, 133),
    "wage2": (55, 69, 133),
    "card": (161, 282, 481),
    "hprice2": (31, 54, 107),
    "bwght": (27, 42, 44),
    "jtrain2": (9, 13, 16),
    "cash_t8_nonpoor": (5, 5, 5),
    "cash_t9_nonpoor": (14, 20, 21),
    "cash_t10_nonpoor": (15, 25, 26),
    "cash_t8_poor": (55, 107, 224),
    "cash_t9_poor": (53, 92, 312),
    "cash_t10_poor": (71, 109, 561),
    "nightlights": (29, 8, 110),
    "voting_rights": (13, 13, 29),
}


def measure(formula, data, param):
    results = smf.ols(formula, data).fit()
    record, seconds = timed(results, param)
    shape = "{:,} x {}".format(*results.model.exog.shape)
    return shape, record.lower, record.upper, record.lower_method, seconds


def main() -> None:
    cases = load_cases(__doc__)
    groups = cases.low_dimensional(), cases.textbook(), cases.cash_transfers(), cases.panels()
    named = {case.name: case for group in groups for case in group}

    header(
        "One coefficient, default settings",
        *("case", "rows x columns", "peer", "plain", "lower", "upper", "greedy"),
        *("method", "seconds", "MB"),
    )
    for name, (peer, plain, greedy) in REFERENCE.items():
        case = named[name]
        found, megabytes = with_peak_memory(measure, case.formula, case.data, case.param)
        shape, lower, upper, method, seconds = found
        row(name, shape, peer, plain, lower, upper, greedy, method, seconds, round(megabytes))

    header("The default call on every slope", "case", "slopes", "least lower / upper", "seconds")
    for case in cases.textbook():
        audit, seconds = timed(fit(case), None)
        row(case.name, len(audit), min(r.lower / r.upper for r in audit.values()), seconds)


if __name__ == "__main__":
    main()
