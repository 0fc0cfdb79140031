"""Run the audits of several coefficients: in turn or through joblib, on time, with progress."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .audit import audit
from .bounds import Bounds
from .study import Study
from .upper.witness import Verdict

_SECONDS_BEFORE_BAR = 2.0


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def run_audits(
    study: Study, columns: list[int], started: float, n_jobs: int, progress: bool | None
) -> list[Bounds]:
    limit = study.settings.time_limit
    deadline = math.inf if limit is None else started + limit
    workers = 1
    if n_jobs != 1 and len(columns) > 1:
        import joblib

        workers = joblib.effective_n_jobs(n_jobs)
    turns = [math.ceil((len(columns) - done) / workers) for done in range(len(columns))]
    names = [study.regression.names[column] for column in columns]
    found = []
    with _progress_bar(len(columns), progress) as show:
        if workers == 1:
            audits: Iterator[Bounds] = (
                _audit_column(study, column, deadline, turn, partial(show, name, 0))
                for column, turn, name in zip(columns, turns, names, strict=True)
            )
        else:
            study.design  # noqa: B018  # Computed once here, not in every worker.
            calls = [
                joblib.delayed(_audit_column)(study, column, deadline, turn)
                for column, turn in zip(columns, turns, strict=True)
            ]
            try:
                pool = joblib.Parallel(n_jobs, return_as="generator")
            except ValueError:  # Some backends hand back their results only at the end.
                pool = joblib.Parallel(n_jobs)
            audits = _on_one_thread(lambda: pool(calls))
        for bounds, name in zip(audits, names, strict=True):
            found.append(bounds)
            show(name, 1, bounds.lower, None if bounds.dropped is None else len(bounds.dropped))
    return found


def _on_one_thread(start: Callable[[], Iterator[Bounds]]) -> Iterator[Bounds]:
    # Workers that are threads would otherwise undo each other's limits.
    with _thread_pools().limit(limits=1):
        yield from start()


def _audit_column(
    study: Study,
    column: int,
    deadline: float,
    turns_left: int,
    report: Callable[[int, int | None], None] | None = None,
) -> Bounds:
    now = time.time()
    if now >= deadline and (bounds := _unaudited(study, column)):
        return bounds
    # The order of a threaded sum depends on the thread count, and the numbers must not.
    with _thread_pools().limit(limits=1):
        settings = study.settings
        # A turn too short to find any set would be wasted, so early coefficients may overrun.
        least = 3e-7 * study.regression.exog.size
        own_deadline = min(deadline, now + max((deadline - now) / turns_left, least))
        return audit(study.target(column), settings.effort, settings.gap, own_deadline, report)


def _unaudited(study: Study, column: int) -> Bounds | None:
    """Bounds that need no work, if the fit itself shows that there is a conclusion to overturn."""
    regression = study.regression
    estimate, value = float(regression.params[column]), study.settings.value
    if not regression.plainly_differs(column, value):
        return None
    if study.settings.target != "sign":
        tested = not math.isnan(study.pvalues.get(regression.names[column], math.nan))
        return Bounds(estimate, 1, "none", None, None, None, "time_limit") if tested else None
    everything, nothing_left = np.arange(study.n_units), Verdict("unidentified", math.nan)
    fractional = regression.instrument is None
    return Bounds(
        estimate,
        1,
        "none",
        everything,
        nothing_left,
        "all rows",
        "time_limit",
        0.0 if fractional else None,
        0.0 * everything if fractional else None,
    )


@contextmanager
def _progress_bar(total: int, progress: bool | None) -> Iterator[Callable[..., None]]:
    """Yields `show(name, newly_finished, lower, upper)`."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda *_: None
        return
    from tqdm import tqdm

    delay = 0.0 if progress else _SECONDS_BEFORE_BAR
    with tqdm(
        total=total, desc="Stability", unit="coef", delay=delay, miniters=0, leave=False
    ) as bar:

        def show(name: str, finished: int, lower: int, upper: Any) -> None:
            bar.set_postfix_str(f"{name}: {lower} to {upper or '?'}", refresh=False)
            bar.update(finished)
            if finished and progress:
                bar.refresh()

        yield show
