"""Run the audits of several coefficients: in turn or through joblib, on time, with progress."""

import math
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .. import costs
from ..models.prepared import PreparedModel
from ..proofs.conclusions.base import Verdict
from ..proofs.conclusions.building import conclusion_about
from ..support.process import one_thread
from .ledger import Bounds
from .one_coefficient import audit

_SECONDS_BEFORE_BAR = 2.0


class _Allowance(NamedTuple):
    """The seconds that one call gives each process, from when that process starts work on it."""

    call: str
    seconds: float


@lru_cache(maxsize=256)
def _deadline(allowance: _Allowance) -> float:
    return time.time() + allowance.seconds


def run_audits(
    prepared: PreparedModel, columns: list[int], started: float, n_jobs: int, progress: bool | None
) -> list[Bounds]:
    workers = 1
    if n_jobs != 1 and len(columns) > 1:
        import joblib

        workers = joblib.effective_n_jobs(n_jobs)
        with one_thread():
            prepared.share()
    limit = prepared.settings.time_limit
    left = math.inf if limit is None else started + limit - time.time()
    allowance = _Allowance(uuid.uuid4().hex, left)
    turns = [math.ceil((len(columns) - done) / workers) for done in range(len(columns))]
    names = [prepared.model.names[column] for column in columns]
    found = []
    with _progress_bar(len(columns), progress) as show:
        if workers == 1:
            audits: Iterator[Bounds] = (
                _audit_column(prepared, column, allowance, turn, partial(show, name, 0))
                for column, turn, name in zip(columns, turns, names, strict=True)
            )
        else:
            calls = [
                joblib.delayed(_audit_column)(prepared, column, allowance, turn)
                for column, turn in zip(columns, turns, strict=True)
            ]
            try:
                pool = joblib.Parallel(n_jobs, return_as="generator")
            except ValueError:  # Some backends hand back their results only at the end.
                pool = joblib.Parallel(n_jobs)
            audits = pool(calls)
        for bounds, name in zip(audits, names, strict=True):
            found.append(bounds)
            show(name, 1, bounds.lower, None if bounds.dropped is None else len(bounds.dropped))
    return found


def _audit_column(
    prepared: PreparedModel,
    column: int,
    allowance: _Allowance,
    turns_left: int,
    report: Callable[[int, int | None], None] | None = None,
) -> Bounds:
    deadline, now = _deadline(allowance), time.time()
    if now >= deadline and (bounds := _unaudited(prepared, column)):
        return bounds
    # The order of a threaded sum depends on the thread count, and the numbers must not.
    with one_thread():
        settings = prepared.settings
        # A turn too short to find any set would be wasted, so early coefficients may overrun.
        least = costs.shortest_turn_seconds(prepared.model.exog.size)
        own_deadline = min(deadline, now + max((deadline - now) / turns_left, least))
        return audit(
            conclusion_about(prepared, column), settings.effort, settings.gap, own_deadline, report
        )


def _unaudited(prepared: PreparedModel, column: int) -> Bounds | None:
    """Bounds that need no work, if the fit itself shows that there is a conclusion to overturn."""
    model = prepared.model
    estimate, value = float(model.params[column]), prepared.settings.value
    if not model.plainly_differs(column, value):
        return None
    if prepared.settings.target != "sign":
        tested = not math.isnan(prepared.printed[column].pvalue(value))
        return Bounds(estimate, 1, "none", None, None, None, "time_limit") if tested else None
    everything, nothing_left = np.arange(prepared.n_units), Verdict("unidentified", math.nan)
    fractional = model.instrument is None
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
