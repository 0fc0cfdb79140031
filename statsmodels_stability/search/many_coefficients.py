"""Run the audits of several coefficients: in turn or through joblib, on time, with progress."""

import math
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..models.prepared import PreparedModel
from ..models.questions import Question
from ..proofs.conclusions.base import Verdict
from ..proofs.conclusions.building import conclusion_about
from ..proofs.conclusions.refitted import Refitted
from ..proofs.range_end import End
from ..support.process import one_thread
from . import costs
from .condensed import is_worth_condensing
from .interruption import Interrupted
from .ledger import Bounds
from .protected import audit_column
from .ranges import RangeSearch

_SECONDS_BEFORE_BAR = 2.0


class _Allowance(NamedTuple):
    """The seconds that one call gives each process, from when that process starts work on it."""

    call: str
    seconds: float


@lru_cache(maxsize=256)
def _deadline(allowance: _Allowance) -> float:
    return time.time() + allowance.seconds


def run_audits(
    questions: list[Question], started: float, n_jobs: int, progress: bool | None
) -> list[Bounds]:
    def bounds_of(bounds: Bounds) -> tuple[int, int | None]:
        return bounds.lower, None if bounds.dropped is None else len(bounds.dropped)

    found: list[Bounds] = []
    try:
        with closing(_run(_audit_column, bounds_of, questions, started, n_jobs, progress)) as run:
            found.extend(run)
    except KeyboardInterrupt as interrupt:
        in_turn = _workers(n_jobs, questions) == 1
        found += interrupt.found if in_turn and isinstance(interrupt, Interrupted) else []
        raise Interrupted(found).with_traceback(interrupt.__traceback__) from None
    return found


def run_ranges(
    questions: list[Question], counts: list[int], started: float, n_jobs: int, progress: bool | None
) -> list[tuple[float, list[End], list[End]]]:
    """Each coefficient's estimate, and its low and high ends at each count."""
    task = partial(_range_of_column, counts)
    return list(_run(task, lambda _: (), questions, started, n_jobs, progress))


def _run(
    task: Callable[..., Any],
    shown: Callable[[Any], tuple[Any, ...]],
    questions: list[Question],
    started: float,
    n_jobs: int,
    progress: bool | None,
) -> Generator[Any, None, None]:
    if (workers := _workers(n_jobs, questions)) > 1:
        import joblib

        with one_thread():
            for question in questions:
                _share(question.prepared)
    limit = questions[0].prepared.settings.time_limit
    left = math.inf if limit is None else started + limit - time.time()
    allowance = _Allowance(uuid.uuid4().hex, left)
    turns = [math.ceil((len(questions) - done) / workers) for done in range(len(questions))]
    with _progress_bar(len(questions), progress) as show:
        if workers == 1:
            answers: Iterator[Any] = (
                task(*question, allowance, turn, show and partial(show, question.name, 0))
                for question, turn in zip(questions, turns, strict=True)
            )
        else:
            calls = [
                joblib.delayed(task)(*question, allowance, turn)
                for question, turn in zip(questions, turns, strict=True)
            ]
            try:
                pool = joblib.Parallel(n_jobs, return_as="generator")
            except ValueError:  # Some backends hand back their results only at the end.
                pool = joblib.Parallel(n_jobs)
            answers = pool(calls)
        for answer, question in zip(answers, questions, strict=True):
            yield answer
            if show:
                show(question.name, 1, *shown(answer))


def _workers(n_jobs: int, questions: list[Question]) -> int:
    if n_jobs == 1 or len(questions) == 1:
        return 1
    import joblib

    return int(joblib.effective_n_jobs(n_jobs))


def _share(prepared: PreparedModel) -> None:
    """Do the work that coefficients share, so that no worker repeats it."""
    prepared.design  # noqa: B018
    if is_worth_condensing(*prepared.model.exog.shape):
        prepared.factorisation  # noqa: B018
    if prepared.settings.is_test:
        prepared.reprinted(quick=True)


def _range_of_column(
    counts: list[int],
    prepared: PreparedModel,
    column: int,
    allowance: _Allowance,
    turns_left: int,
    report: Any = None,
) -> tuple[float, list[End], list[End]]:
    now = time.time()
    seconds = (_deadline(allowance) - now) / turns_left
    with one_thread(), np.errstate(all="ignore"):
        conclusion = conclusion_about(prepared, column)
        problem = conclusion.problem
        if isinstance(conclusion, Refitted):
            raise ValueError(
                "A range cannot be computed with a second set of thousands of fixed effects. Use "
                "`finite_sample_stability` with `value=` to find a set that reaches a given value."
            )
        low, high = (
            RangeSearch(Question(prepared, column), problem, side).ends(
                counts, now + share * seconds
            )
            for side, share in ((-1, 0.5), (1, 1.0))
        )
        return problem.full_fit.estimate, low, high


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
        # A turn too short to find any set would be wasted, so early coefficients may overrun.
        least = costs.shortest_turn_seconds(prepared.model.exog.size)
        own_deadline = min(deadline, now + max((deadline - now) / turns_left, least))
        return audit_column(prepared, column, own_deadline, report)


def _unaudited(prepared: PreparedModel, column: int) -> Bounds | None:
    """Bounds that need no work, if the fit itself shows that there is a conclusion to overturn."""
    model = prepared.model
    estimate, value = float(model.params[column]), prepared.settings.value
    if not model.plainly_differs(column, value):
        return None
    if prepared.settings.is_test or prepared.protected is not None:
        tested = not math.isnan(prepared.pvalue(column) or 0.0)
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
def _progress_bar(total: int, progress: bool | None) -> Iterator[Callable[..., None] | None]:
    """Yields `show(name, newly_finished, lower, upper)`, if there is a bar."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield None
        return
    from tqdm import tqdm

    delay = 0.0 if progress else _SECONDS_BEFORE_BAR
    with tqdm(
        total=total, desc="Stability", unit="coef", delay=delay, miniters=0, leave=False
    ) as bar:
        done: list[str] = []

        def show(name: str, finished: int, lower: Any = None, upper: Any = None) -> None:
            text = name if lower is None else f"{name}: {lower} to {upper or '?'}"
            # The latest come first, as the bar is cut to the terminal's width.
            bar.set_postfix_str(", ".join([text, *done]), refresh=False)
            done[:0] = [text] * finished
            bar.update(finished)
            if finished and progress:
                bar.refresh()

        yield show
