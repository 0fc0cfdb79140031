"""The front door: check the arguments, run the audits and build the records."""

import inspect
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from .arguments import check_execution, chosen_counts, chosen_questions
from .models.libraries import identity, read_model, state_of
from .models.prepared import PreparedModel
from .report.wording import MISTAKEN_ERRORS
from .results.stability_range import StabilityRange
from .results.stability_results import StabilityResults
from .support.settings import Settings, checked_settings

# Audits are kept beside the results, not on them, so that saved results load without this package.
# Each has the state that the results were in, since methods such as pyfixest's `vcov` change it.
_AUDITS: WeakKeyDictionary[Any, dict[Any, tuple[bytes, StabilityResults]]] = WeakKeyDictionary()


def audits_of(results: Any) -> list[StabilityResults]:
    """Every coefficient's latest record, by question. Those with one target are adjacent."""
    audits = _current(results)
    targets = list(dict.fromkeys(question[0] for question in audits))
    return [audits[key] for key in sorted(audits, key=lambda q: targets.index(q[0]))]


def _current(results: Any) -> dict[Any, StabilityResults]:
    return {
        question: audit
        for question, (state, audit) in _AUDITS.get(identity(results), {}).items()
        if state == state_of(results, audit._settings.is_test)
    }


def _remember(results: Any, audit: StabilityResults) -> None:
    earlier = _current(results).get(audit._question)
    _AUDITS.setdefault(identity(results), {})[audit._question] = (
        state_of(results, audit._settings.is_test),
        earlier._joined(audit) if earlier else audit,
    )


def finite_sample_stability(
    results: Any,
    params: str | int | Sequence[str | int] | None = None,
    *,
    target: str = "sign",
    value: float = 0.0,
    alpha: float = 0.05,
    threshold: float = 10.0,
    contrasts: Any = None,
    joint: Any = None,
    groups: Any = None,
    protect: Any = None,
    effort: float = 1.0,
    gap: float = 0.01,
    time_limit: float | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> StabilityResults:
    """Bound how many observations must be dropped to overturn each coefficient.

    Also available as a method of the results. Afterwards `results.summary()` prints the bounds.

    Parameters
    ----------
    results : RegressionResults
        A fitted OLS, WLS or IV2SLS model, or a linear model from pyfixest or linearmodels.
    params : str, int or list of them, optional
        Names or positions of the coefficients. The default is all but the intercept and the
        levels of any categorical with more than five levels. For a first stage it is the
        endogenous regressors.
    target : {"sign", "significance", "significant_reversal", "first_stage"}
        The conclusion to overturn: the side of `value` that the estimate is on; the verdict of
        its test, whichever that is; that it is not significant on the other side; or the side of
        `threshold` that its first-stage F is on. The tests use the fit's own covariance. Unless
        that is nonrobust, HC0 to HC3 or cluster, only small lower bounds can be proved.
    value : float
        The null value that the estimate must reach or cross.
    alpha : float
        The level of the two-sided test, for the significance targets.
    threshold : float
        For a first stage, the F to cross: the Wald statistic of the excluded instruments over
        their number.
    contrasts : str, list of str, array_like or dict, optional
        Linear combinations of the coefficients, as `results.t_test` takes them. A dict names
        them, and a right-hand side sets that one's null value. Without `params`, only they count.
    joint : list of str, str, array_like, tuple or dict, optional
        Restrictions to test together, as `results.wald_test` takes them, or a list of
        coefficients. A dict names several tests. It needs `target="significance"`.
    groups : str or array_like, optional
        A column of the model's data, or one label a row. Whole groups are then dropped and counted.
    protect : array_like of bool, str or list, optional
        What may not be dropped: a mask, the name of a boolean column, or labels of rows or, with
        `groups`, of groups. pyfixest keeps no index, so its rows are labelled by their positions.
    effort : float
        Scales the budget of counted work for each coefficient. More never loosens a bound.
    gap : float
        Stop once the bounds are within this share of each other. 0 asks for the exact answer.
    time_limit : float, optional
        Seconds for the whole call, apart from starting workers. Running out returns the valid
        bounds found so far, which then depend on the machine.
    n_jobs : int
        Coefficients audited at once, through joblib. The numbers do not depend on it.
    progress : bool, optional
        Show a progress bar. The default shows one on a terminal or in a notebook once the call
        is slow.

    Returns
    -------
    StabilityResults
        A read-only mapping from coefficient name to `CoefficientStability`.

    Raises
    ------
    TypeError
        If the model is not supported, or an argument has the wrong type.
    ValueError
        If a coefficient is unknown, the data are missing or not finite, an argument is out of
        range, or the fit's own estimate or standard error cannot be reproduced.
    KeyboardInterrupt
        On Ctrl-C. The valid bounds so far are kept for `results.summary()`, and are the
        exception's `stability`.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels.formula.api as smf
    >>> data = sm.datasets.statecrime.load_pandas().data
    >>> results = smf.ols("murder ~ poverty + urban", data).fit()
    >>> record = results.finite_sample_stability("urban")["urban"]
    >>> record.lower <= record.upper == len(record.dropped)
    True
    """
    audit = run_audit(
        results,
        params,
        partial(_remember, results),
        target=target,
        value=value,
        alpha=alpha,
        threshold=threshold,
        contrasts=contrasts,
        joint=joint,
        groups=groups,
        protect=protect,
        effort=effort,
        gap=gap,
        time_limit=time_limit,
        n_jobs=n_jobs,
        progress=progress,
    )
    _remember(results, audit)
    return audit


def run_audit(
    results: Any,
    params: Any,
    keep: Callable[[StabilityResults], None] | None = None,
    /,
    **given: Any,
) -> StabilityResults:
    """`finite_sample_stability`, without a trace in the results' summary.

    On Ctrl-C, `keep` is given the bounds found so far.
    """
    call = inspect.signature(finite_sample_stability).bind(results, params, **given)
    call.apply_defaults()
    options, started = call.arguments, time.time()
    settings = checked_settings(*(options[field.name] for field in fields(Settings)))
    check_execution(options["n_jobs"], options["progress"])
    model = read_model(results, settings.is_test)
    prepared = PreparedModel(model, settings, options["groups"], options["protect"])
    questions = chosen_questions(params, options["contrasts"], prepared, options["joint"])

    # These load the searches and SCIP, which neither the import nor `verify` should.
    from .results.building import build_record
    from .search.interruption import Interrupted
    from .search.many_coefficients import run_audits

    try:
        found = run_audits(questions, started, int(options["n_jobs"]), options["progress"])
    except Interrupted as stop:
        interrupt: Any = KeyboardInterrupt()
        if keep and stop.found:
            interrupt.stability = StabilityResults(
                map(build_record, questions, stop.found), settings
            )
            keep(interrupt.stability)
        raise interrupt.with_traceback(stop.__traceback__) from None
    records = [build_record(*pair) for pair in zip(questions, found, strict=True)]
    for record in records:
        if record._scope.mistaken_errors and MISTAKEN_ERRORS in record.note:
            warnings.warn(f"{record.name}: {record.note}", stacklevel=3)
    return StabilityResults(records, settings)


def finite_sample_range(
    results: Any,
    params: str | int | Sequence[str | int] | None = None,
    *,
    drop: float | Sequence[float] = 0.01,
    contrasts: Any = None,
    groups: Any = None,
    protect: Any = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> StabilityRange:
    """Bound how far dropping part of the sample can move each estimate.

    Also available as a method of statsmodels' results.

    Parameters
    ----------
    results : RegressionResults
        A fitted model, as for `finite_sample_stability`.
    params : str, int or list of them, optional
        Names or positions of the coefficients, with the same default.
    drop : int, float or list of them
        How much may go: a count, or a share below 1, which is rounded down but not to zero.
    contrasts : str, list of str, array_like or dict, optional
        Linear combinations of the coefficients, as `results.t_test` takes them. A dict names
        them. Without `params`, only they count.
    groups : str or array_like, optional
        A column of the model's data, or one label a row. Whole groups are then dropped and counted.
    protect : array_like of bool, str or list, optional
        What may not be dropped: a mask, the name of a boolean column, or labels of rows or, with
        `groups`, of groups. pyfixest keeps no index, so its rows are labelled by their positions.
    effort : float
        Scales the budget of counted work for each end.
    time_limit : float, optional
        Seconds for the whole call. Ends that are not reached are left unproved.
    n_jobs : int
        Coefficients worked on at once, through joblib. The numbers do not depend on it.
    progress : bool, optional
        Show a progress bar.

    Returns
    -------
    StabilityRange
        For each coefficient and count, ends that are proved and ends that a set reaches.

    Raises
    ------
    TypeError, ValueError
        As `finite_sample_stability` does, or if `drop` is out of range.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import statsmodels.formula.api as smf
    >>> data = sm.datasets.statecrime.load_pandas().data
    >>> results = smf.ols("murder ~ poverty + urban", data).fit()
    >>> ends = results.finite_sample_range("poverty", drop=2).summary_frame().loc["poverty"]
    >>> bool(ends.proved_low <= ends.found_low < ends.estimate)
    True
    """
    started = time.time()
    settings = checked_settings("sign", 0.0, 0.05, effort, 0.01, time_limit)
    check_execution(n_jobs, progress)
    prepared = PreparedModel(read_model(results, False), settings, groups, protect)
    questions = chosen_questions(params, contrasts, prepared)
    counts = chosen_counts(drop, prepared.n_droppable)

    from .results.building import build_ranges, range_notes
    from .search.many_coefficients import run_ranges

    found = run_ranges(questions, counts, started, int(n_jobs), progress)
    records = [
        record
        for question, answer in zip(questions, found, strict=True)
        for record in build_ranges(question, counts, *answer)
    ]
    return StabilityRange(
        records, settings, prepared.n_droppable, prepared, range_notes(prepared, records)
    )
