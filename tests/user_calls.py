"""Seeded models built as users build them, and a judge that reruns the same call on subsets.

The judge shares no code with the package. `benchmarks/own_refit.py` runs it at length.
"""

import contextlib
import itertools
import math
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import finite_sample_stability

COVARIANCES = ["nonrobust", "HC0", "HC1", "HC2", "HC3", "unit", "unit", "unit", "other", "two-way"]
CONTROLS = [
    *("1", "z", "z + C(unit)", "C(unit)", "name", "C(kind)", "z + declared", "C(unit, Sum)"),
    *("C(unit) + C(period)", "C(kind):z", "C(kind) * z", "0 + C(kind)", "C(kind):C(flag)"),
]
TARGETS = ["sign", "significance", "significance", "significance", "significant_reversal"]
ENUMERATION = "statsmodels_stability.search.lower.prover.Prover._enumerate"


def formula_engine(name):
    options = getattr(statsmodels.formula, "options", None)
    if options is None:
        return contextlib.nullcontext()
    return mock.patch.object(options, "_formula_engine", name)


@dataclass
class Call:
    """A user's data, their line of code, and their question about `x`."""

    data: pd.DataFrame
    interface: str
    controls: str
    weighted: bool
    covariance: str
    options: dict
    target: str
    groups: str | None
    alpha: float

    def fit(self, data):
        weights = {"weights": data.w} if self.weighted else {}
        if self.interface in ("patsy", "formulaic"):
            controls = self.controls.replace("Sum", "Sum" if self.interface == "patsy" else "Sum()")
            with formula_engine(self.interface):
                model = (smf.wls if weights else smf.ols)(f"y ~ x + {controls}", data, **weights)
        elif self.interface == "iv":
            data = data.dropna()
            # IV2SLS cannot solve a singular system, so its user leaves out a control that is idle.
            controls = ["z", "const"] if data.z.nunique() > 1 else ["const"]
            model = IV2SLS(data.y, data[["x", *controls]], data[["excluded", *controls]])
        else:
            exog = data[["x", *data.filter(regex=self.controls)]]
            given = [data.y, exog, *weights.values()]
            given = given if self.interface == "pandas" else [part.to_numpy() for part in given]
            model = (sm.WLS if weights else sm.OLS)(*given, missing="drop")
        used = data.dropna(subset=["y", "x"])
        columns = {"unit": "unit", "other": "other", "two-way": ["unit", "period"]}
        cov_type, keywords = self.covariance, {}
        if cov_type in columns:
            cov_type, keywords = "cluster", {"groups": used[columns[cov_type]].to_numpy()}
            keywords |= self.options["cov_kwds"]
        if self.interface != "iv":
            return model.fit(cov_type=cov_type, cov_kwds=keywords, use_t=self.options["use_t"])
        return model.fit().get_robustcov_results(cov_type, **keywords) if keywords else model.fit()

    def without(self, labels):
        return self.data[~(self.data[self.groups] if self.groups else self.data.index).isin(labels)]


def draw(seed):
    rng = np.random.default_rng([seed, 10])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    groups = pick(None, None, "unit", "unit", "other")
    sizes = rng.integers(2, 7, rng.integers(6, 10)) if groups else rng.integers(1, 5, 6)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    n = len(unit)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "z", "y", "excluded"])
    data = data.round(pick(0, 8, 8, 8)).assign(unit=unit, const=1.0)
    data["x"] *= pick(1, 1, 1, np.exp(rng.normal(size=n)))
    data["period"], data["other"] = data.groupby("unit").cumcount() % 4, rng.integers(8, size=n)
    data["kind"], data["flag"] = np.minimum(unit // 2, pick(1, 2, 3)), rng.random(n) < 0.5
    data["name"] = [f"firm {u}" for u in unit]
    data["declared"] = pd.Categorical(data.kind)
    data["w"] = pick(rng.uniform(0.2, 3, n), rng.integers(0, 6, n), np.exp(rng.normal(size=n)))
    data = data.join(pd.get_dummies(data.unit, prefix="d", dtype=float))
    target, interface = pick(*TARGETS), pick(*["patsy", "formulaic", "pandas", "array"] * 2, "iv")
    data["excluded"] = data.x + data.excluded / 3
    effect = pick(0, 0.5, 1, 2, 4, 8) * pick(1, -1) / (4 if target == "significant_reversal" else 1)
    data["y"] += effect * data.x + data.z + pick(0, 1) * (unit % 3)
    data["z"] *= pick(1, 1, 1e3)
    if rng.random() < 0.3:
        data.loc[rng.choice(n, 2), pick("y", "x")] = np.nan
    by_formula = interface in ("patsy", "formulaic")
    covariance = pick(*COVARIANCES)
    if interface == "iv" and covariance.startswith("HC"):
        covariance = "nonrobust"
    corrections = pick({}, {}, {}, {"use_correction": False}, {"df_correction": False})
    return Call(
        data.set_axis(rng.permutation(n) + 100) if by_formula else data,
        interface,
        pick(*CONTROLS) if by_formula else pick("^const", "^(z|const)$", "^d_", "^(z$|d_)", "^z$"),
        interface != "iv" and rng.random() < 0.3,
        covariance,
        {"use_t": pick(None, True, False), "cov_kwds": corrections},
        target,
        groups,
        pick(0.05, 0.05, 0.01, 0.2),
    )


def position(results):
    names = results.model.exog_names
    return names.index("x") if "x" in names else 0


def figures(call, data):
    """The estimate and p-value of a rerun. NaN if unidentified; None if the call fails."""
    try:
        results = call.fit(data)
    except Exception:
        return None
    model, column = results.model, position(results)
    exog = results.exog_hat if hasattr(results, "exog_hat") else model.wexog
    exog = exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    rank = np.linalg.matrix_rank(exog, 1e-9)
    others = np.delete(exog, column, axis=1)
    if rank == (np.linalg.matrix_rank(others, 1e-9) if others.size else 0):
        return math.nan, math.nan
    # A singular value of 1e-15 is sometimes inverted, and the whole fit is then rounding.
    if np.abs(np.asarray(results.normalized_cov_params)).max() > 1e20:
        return None
    estimate, error = (np.asarray(values)[column] for values in (results.params, results.bse))
    tested = results.df_resid > 0 and np.isfinite(error)
    return estimate, np.asarray(results.pvalues)[column] if tested else math.nan


def overturns(call, full, rerun):
    """True or False, or None where the rerun gave no figure."""
    if rerun is None:
        return None
    losing = call.target == "significance" and full[1] < call.alpha
    if math.isnan(rerun[0]):
        return call.target == "sign" or losing
    crossed = rerun[0] * full[0] <= 1e-12 * full[0] ** 2
    if call.target == "sign" or (call.target == "significant_reversal" and not crossed):
        return crossed
    return None if math.isnan(rerun[1]) else (rerun[1] >= call.alpha) == losing


def judge(seed, enumeration=True, most_reruns=200, inflate=0):
    """The method behind the lower bound, how far it was checked, and every wrong statement."""
    call = draw(seed)
    patch = mock.patch(ENUMERATION, lambda self: iter(()))
    with warnings.catch_warnings(), contextlib.nullcontext() if enumeration else patch:
        warnings.simplefilter("ignore")
        full = figures(call, call.data)
        if full is None or math.isnan(full[0]):
            return "no fit", 0, []
        results = call.fit(call.data)
        groups = call.groups
        if groups and call.interface not in ("patsy", "formulaic"):
            groups = (call.data.dropna() if call.interface == "iv" else call.data)[groups]
        question = {"target": call.target, "alpha": call.alpha, "groups": groups, "effort": 0.05}
        try:
            audit = finite_sample_stability(results, position(results), **question)
        except ValueError as error:
            if not any(cause in str(error) for cause in ("no p-value", "lost precision")):
                raise
            return "refused", 0, []
        (record,) = audit.values()
        audit.verify(results)
        wrong = _wrong_about_upper(call, full, record)
        checked, wrong_sets = _wrong_about_lower(call, full, record.lower + inflate, most_reruns)
    return record.lower_method, checked, wrong + wrong_sets


def _wrong_about_upper(call, full, record):
    if not record.upper:
        return []
    rerun = figures(call, call.without(record.dropped))
    if record.outcome == "unidentified":
        return [] if rerun is None or math.isnan(rerun[0]) else ["it is identified"]
    if rerun is None:
        return [] if call.target == "sign" else ["the rerun fails"]
    refit = record.refit()
    statements = {
        "overturns": overturns(call, full, rerun),
        "estimate_after": np.isclose(record.estimate_after, rerun[0], 1e-5, 1e-8),
        "refit": np.isclose(np.asarray(refit.params)[position(refit)], rerun[0], 1e-5, 1e-8),
    }
    if call.interface in ("patsy", "formulaic"):
        names = call.fit(call.without(record.dropped)).model.exog_names
        statements["refit's columns"] = refit.model.exog_names == names
    if call.target != "sign":
        shown = [record.pvalue_after, np.asarray(refit.pvalues)[position(refit)]]
        statements["p-values"] = np.allclose(shown, rerun[1], 1e-4)
    return [name for name, holds in statements.items() if not holds]


def _wrong_about_lower(call, full, lower, most_reruns):
    used = call.data.dropna(subset=["y", "x"])
    used = used[used.w > 0] if call.weighted else used
    units = used[call.groups].unique() if call.groups else used.index
    checked = 1
    for size in range(1, min(lower, len(units) + 1)):
        if (most_reruns := most_reruns - math.comb(len(units), size)) < 0:
            break
        for dropped in itertools.combinations(units, size):
            if overturns(call, full, figures(call, call.without(dropped))):
                return checked, [f"{dropped} overturns it, below {lower}"]
        checked = size + 1
    return checked, []
