"""Judge an audit or a range by rerunning the user's own call on subsets.

The judge shares no code with the package. `benchmarks/own_refit.py` runs it at length.
"""

import contextlib
import itertools
import math
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats
from user_calls import draw, is_installed

from statsmodels_stability import finite_sample_range, finite_sample_stability
from statsmodels_stability.search.schedule import Schedule

ENUMERATION = "statsmodels_stability.search.lower.enumeration.EnumerationSearch.steps"
# A library's own figures can be undefined or mostly rounding on samples this small.
REFUSALS = ("no p-value", "lost precision", "kept it only through rounding", "varies so little")
REFUSALS += ("a reference level was lost",)
WARNED_OF = ("empty or collinear", "so a rerun raises")
_MOST_RANKED, _WORST = 1500, 3


class Judgement(NamedTuple):
    """`checked` is how far the lower bound was tried, and `wrong` has every false statement."""

    kind: str
    checked: int = 0
    wrong: tuple = ()


def plain_fits(call, kept):
    """For each row of masks: the estimate, NaN if it is unidentified, and a rough t."""
    rows, names = call.exog.index, list(call.exog)
    root = kept[:, rows] * np.sqrt(call.data.w.to_numpy()[rows] if call.weighted else 1.0)
    lengths = np.maximum(np.linalg.norm(call.exog, axis=0), 1e-300)
    exog = fitted = root[:, :, None] * (call.exog.to_numpy() / lengths)
    if call.instrument is not None:
        instrument = root[:, :, None] * call.instrument.to_numpy()
        instrument /= np.maximum(np.linalg.norm(instrument, axis=1, keepdims=True), 1e-300)
        fitted = instrument @ (np.linalg.pinv(instrument, 1e-10) @ exog)
    contrast = np.zeros(len(names))
    contrast[[names.index(column) for column in call.asked.values()]] = call.weights
    contrast, inverse = contrast / lengths, np.linalg.pinv(fitted, 1e-10)
    influence, y = contrast @ inverse, root * call.data.y.to_numpy()[rows]
    missed = np.abs((influence[:, None] @ fitted)[:, 0] - contrast).max(axis=1)
    estimates = np.where(missed < 1e-7 * np.abs(contrast).max(), (influence * y).sum(1), np.nan)
    errors = y - (exog @ (inverse @ y[:, :, None]))[:, :, 0]
    return estimates, (estimates - call.value) / np.linalg.norm(influence * errors, axis=1)


def printed(call, results):
    """The library's estimate and p-value. None if it lacks a coefficient, or is all rounding."""
    if call.library == "pyfixest":
        params, covariance, df = results.coef(), results._vcov, results._df_t
    elif call.library == "linearmodels":
        df = results.df_resid if results._debiased else math.inf
        params, covariance = results.params, results.cov
    else:
        # A singular value of 1e-15 is sometimes inverted.
        if np.abs(np.asarray(results.normalized_cov_params)).max() > 1e20:
            return None
        params = pd.Series(np.asarray(results.params), results.model.exog_names)
        df = getattr(results, "df_resid_inference", results.df_resid) if results.use_t else math.inf
        covariance, df = results.cov_params(), df if results.df_resid > 0 else 0
    places = params.index.get_indexer(list(call.asked))
    if places.min() < 0:
        return None
    estimate = params.to_numpy()[places] @ call.weights
    variance = call.weights @ np.asarray(covariance)[np.ix_(places, places)] @ call.weights
    t = abs(estimate - call.value) / np.sqrt(variance) if np.isfinite(variance) else math.nan
    return estimate, 2 * (stats.t.sf(t, df) if df < math.inf else stats.norm.sf(t))


def rerun(call, dropped):
    """The estimate and p-value of a rerun. NaN if unidentified; None if the call fails."""
    kept = call.kept(dropped)
    if math.isnan(plain_fits(call, kept[None])[0][0]):
        return math.nan, math.nan
    try:
        return printed(call, call.fit(call.data[kept]))
    except Exception:
        return None


def overturns(call, full, after):
    """True or False, or None where the rerun gave no figure."""
    if after is None:
        return None
    losing = call.target == "significance" and full[1] < call.alpha
    if math.isnan(after[0]):
        return call.target == "sign" or losing
    start = full[0] - call.value
    crossed = (after[0] - call.value) * start <= _rounding(call) * start**2
    if call.target == "sign" or (call.target == "significant_reversal" and not crossed):
        return crossed
    return None if math.isnan(after[1]) else (after[1] >= call.alpha) == losing


def _rounding(call):
    """Iterative demeaners stop early."""
    return 1e-12 if call.library == "statsmodels" else 1e-6


def _close(call, first, second):
    tolerance = (1e-5, 1e-8) if call.library == "statsmodels" else (1e-3, 1e-4)
    return np.isclose(first, second, *tolerance)


@contextlib.contextmanager
def watched_budgets(wrong):
    """No task may idle, and the search for a first set must end by itself."""
    run = Schedule.run

    def watching(schedule, limit, *others):
        is_first = not hasattr(schedule, "watched")
        stopped, schedule.watched = run(schedule, limit, *others), True
        if schedule.abandoned or (is_first and stopped == "effort"):
            wrong.append("a search had to be cut off")
        return stopped

    with mock.patch.object(Schedule, "run", watching):
        yield


def judge(seed, enumeration=True, most_reruns=30, inflate=0):
    patch = mock.patch(ENUMERATION, lambda self: iter(()))
    with warnings.catch_warnings(), contextlib.nullcontext() if enumeration else patch:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "A lower bound contradicted")
        if not is_installed(seed):
            return Judgement("not installed")
        call, full = _first_that_fits(seed)
        results, wrong = call.fit(call.data), []
        try:
            with watched_budgets(wrong):
                answer = _ask(call, results)
        except ValueError as error:
            if any(cause in str(error) for cause in REFUSALS):
                return Judgement("refused")
            raise
        statements = [str(answer.verify(results)), str(answer.summary())]
        if call.drop:
            kind, checked = "range", _judge_range(call, answer, inflate, wrong)
        else:
            (record,) = answer.values()
            wrong += _wrong_about_upper(call, full, record)
            checked = _judge_lower(call, full, record.lower + inflate, most_reruns, wrong)
            kind, statements = record.lower_method, [*statements, str(record)]
        if call.protect and not all("protected" in statement for statement in statements):
            wrong.append("a statement leaves out the protection")
    return Judgement(kind, checked, tuple(wrong))


def _first_that_fits(seed):
    for attempt in range(20):
        call = draw(seed, attempt)
        full = rerun(call, []) if set(call.asked.values()) <= set(call.exog) else None
        if full and abs(full[0] - call.value) > 1e-6:
            return call, full
    raise AssertionError("no design could be fitted")


def _ask(call, results):
    options = {"effort": 0.05, "groups": call.groups}
    if call.groups and not call.names_groups:
        options["groups"] = call.data[call.groups].set_axis(call.labels)
    if call.protect:
        options["protect"] = _fitted(call, results, call.protect) or None
        call.protect = options["protect"]
    if len(call.asked) > 1:
        options["contrasts"] = {"sum": pd.Series(call.weights, list(call.asked))}
    else:
        options["params"] = list(call.asked)
    if call.drop:
        count = len(_fitted(call, results, _droppable(call)))
        call.drop = [size for size in call.drop if size < count] or None
    if call.drop:
        return finite_sample_range(results, drop=call.drop, **options)
    question = {"target": call.target, "alpha": call.alpha, "value": call.value}
    return finite_sample_stability(results, **question, **options)


def _fitted(call, results, labels):
    """Those of some units that were not lost as singletons or to a weight of zero."""
    rows = results._data.index if call.library == "pyfixest" else call.exog.index
    rows = rows[call.data.w.to_numpy()[rows] > 0] if call.weighted else rows
    return [label for label in labels if label in call.units[rows]]


def _droppable(call):
    rows = call.exog.index
    rows = rows[call.data.w.to_numpy()[rows] > 0] if call.weighted else rows
    return [unit for unit in call.units[rows].unique() if unit not in (call.protect or [])]


def _wrong_about_upper(call, full, record):
    if not record.upper:
        return [] if record.upper is None else ["it is settled"]
    if set(record.dropped) & set(call.protect or []):
        return ["it drops what is protected"]
    after = rerun(call, record.dropped)
    if record.outcome == "unidentified":
        with contextlib.suppress(Exception):  # It may fail, but must not end the process.
            record.refit()
        return [] if after and math.isnan(after[0]) else ["it is identified"]
    plain, refit = plain_fits(call, call.kept(record.dropped)[None])[0][0], None
    statements = {"estimate_after": np.isclose(record.estimate_after, plain, 1e-6, 1e-8)}
    if after is None and not any(words in record.note for words in WARNED_OF):
        # With nothing left for a test, a library may refuse to give the estimate too.
        saturated = _has_no_test(call, call.kept(record.dropped))
        statements["the rerun"] = call.target == "sign" and (saturated or _is_noise(call, record))
    elif after is not None or not _has_no_test(call, call.kept(record.dropped)):
        refit = printed(call, results := record.refit())
        after = after or refit
        statements["refit"] = refit and _close(call, refit[0], plain)
        statements["overturns"] = overturns(call, full, after)
    if refit and call.shape in ("patsy", "formulaic"):
        names = call.fit(call.data[call.kept(record.dropped)]).model.exog_names
        statements["refit's columns"] = results.model.exog_names == names
    if refit and call.target != "sign":
        tolerance = 1e-4 if call.library == "statsmodels" else 1e-2
        shown = [record.pvalue_after, refit[1]]
        # With two clusters a variance can be zero, and the p-value is then its rounding.
        vanishes = call.library != "statsmodels" and max(*shown, after[1]) < 1e-4
        statements["p-values"] = vanishes or np.allclose(shown, after[1], tolerance)
    return [name for name, holds in statements.items() if not holds]


def _has_no_test(call, kept):
    rows = call.exog.index[kept[call.exog.index]]
    one_cluster = min(call.data.iloc[rows][by].nunique() for by in ("unit", "other", "period")) < 2
    return one_cluster or np.linalg.matrix_rank(call.exog.loc[rows]) >= len(rows) - 1


def _is_noise(call, record):
    """Whether statsmodels' rerun gave figures, but from a singular value that is rounding."""
    with contextlib.suppress(Exception):
        return call.library == "statsmodels" and bool(
            call.fit(call.data[call.kept(record.dropped)])
        )
    return False


def _all_sets(call, size):
    """None if there are too many."""
    units = _droppable(call)
    if not 0 < math.comb(len(units), size) <= _MOST_RANKED:
        return None
    sets = list(itertools.combinations(range(len(units)), size))
    rows = np.array([~call.kept([unit]) for unit in units])
    kept = ~rows[np.array(sets)].any(axis=1)
    return [[units[place] for place in places] for places in sets], *plain_fits(call, kept)


def _judge_lower(call, full, lower, most_reruns, wrong):
    """Rerun every set while that is affordable, and then those that plain arithmetic suspects."""
    side, checked = math.copysign(1, full[0] - call.value), 1
    for size in range(1, lower):
        if not (found := _all_sets(call, size)):
            break
        sets, estimates, ts = found
        threats = np.nan_to_num(side * (call.value - estimates), nan=np.inf)
        if call.target == "sign" and threats.max() >= 0:
            wrong.append(f"{sets[threats.argmax()]} overturns it, below {lower}")
        orders = np.argsort(-threats), np.argsort(np.abs(ts)), np.argsort(-np.abs(ts))
        suspects = np.unique(
            [order[:_WORST] for order in orders[: 1 + 2 * (call.target != "sign")]]
        )
        if call.target != "sign" and len(sets) <= most_reruns:
            suspects, most_reruns = range(len(sets)), most_reruns - len(sets)
        for dropped in (sets[place] for place in suspects):
            if overturns(call, full, rerun(call, dropped)):
                wrong.append(f"{dropped} overturns it, below {lower}")
        checked = size + 1
    return checked


def _judge_range(call, spread, inflate, wrong):
    frame, checked = spread.summary_frame(), 1
    if not (frame.found_high.is_monotonic_increasing and frame.found_low.is_monotonic_decreasing):
        wrong.append("the found ends do not widen")
    for name, ends in frame.iterrows():
        count = int(ends.dropped)
        for end in ("low", "high"):
            dropped = spread.dropped(name, end, count)
            after = rerun(call, dropped) or plain_fits(call, call.kept(dropped)[None])[0]
            allowed = len(dropped) <= count and not set(dropped) & set(call.protect or [])
            if not (allowed and _close(call, ends[f"found_{end}"], after[0])):
                wrong.append(f"the {end} end for {count} is not reached")
        for size in range(1, count + 1 + inflate):
            if found := _all_sets(call, size):
                estimates, checked = found[1], size + 1
                above = np.all(estimates > ends.proved_low) or ends.proved_low == -np.inf
                below = np.all(estimates < ends.proved_high) or ends.proved_high == np.inf
                if not (above and below):
                    wrong.append(f"a set of {size} passes an end for {count}")
    return checked
