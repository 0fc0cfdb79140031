"""The significance targets, and whole groups."""

import numpy as np  # noqa: F401  # The formula uses it.
import pandas as pd
import statsmodels.formula.api as smf
from harness import fit, header, load_cases, row, timed

RUGGEDNESS = (
    "np.log(rgdppc_2000) ~ (rugged + diamonds + soil + tropical + dist_coast) * cont_africa"
)


def show(name, results, param, **options):
    record, seconds = timed(results, param, **options)
    question = options.get("target", "sign"), results.cov_type, options.get("groups", "")
    row(name, *question, record.lower, record.upper, record.lower_method, seconds)


def main() -> None:
    cases = load_cases(__doc__)
    columns = "case", "target", "errors", "groups", "lower", "upper", "method", "seconds"
    header("Significance and groups, default settings", *columns)
    results = smf.ols(RUGGEDNESS, pd.read_csv(cases.DATA / "ruggedness.csv")).fit(cov_type="HC1")
    for target in ("significance", "sign", "significant_reversal"):
        show("ruggedness", results, "rugged:cont_africa", target=target)
    for case in cases.textbook():
        if case.name in ("card", "wage2", "jtrain2"):
            for cov_type in ("nonrobust", "HC1"):
                results = smf.ols(case.formula, case.data).fit(cov_type=cov_type)
                show(case.name, results, case.param, target="significance")
    results = smf.ols("employment ~ nj * after", pd.read_csv(cases.DATA / "minimum_wage.csv")).fit()
    show("minimum_wage", results, "nj:after", groups="store")
    for case in cases.cash_transfers():
        show(case.name, fit(case), case.param, groups="village")


if __name__ == "__main__":
    main()
