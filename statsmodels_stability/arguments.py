"""Check which coefficients are asked for and how, and say what to do about bad arguments."""

import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .design.controls.dummies import constant_columns
from .models.contrasts import passes_for_coefficient, resolve_contrasts, resolve_joint
from .models.fitted import FittedModel
from .models.prepared import PreparedModel
from .models.questions import Question, about_contrast, contrast_column, first_stage, jointly
from .support.refusal import RefusedFit
from .support.settings import number
from .support.suggestions import suggestion

_SEPARATE = "Tested on its own. Use `joint=` to test the restrictions together."


def check_execution(n_jobs: Any, progress: Any) -> None:
    expected = "a number of processes, or -1 for all cores"
    if not isinstance(n_jobs, numbers.Integral):
        raise TypeError(f"`n_jobs` must be {expected}, not {n_jobs!r}.")
    number("n_jobs", n_jobs, lambda n: n != 0, expected)
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"`progress` must be True, False or None, not {progress!r}.")


def chosen_questions(
    params: Any, contrasts: Any, prepared: PreparedModel, joint: Any = None
) -> list[Question]:
    """The coefficients, contrasts and joint tests. With the last two alone, no coefficient."""
    model, settings = prepared.model, prepared.settings
    if joint is not None and settings.target != "significance":
        raise ValueError("`joint` asks about a test's verdict. Add `target='significance'`.")
    if settings.target == "first_stage":
        return _first_stages(params, contrasts, prepared)
    found = resolve_contrasts(contrasts, model.names, settings.value)
    tests = resolve_joint(joint, model.names, settings.value)
    columns = [] if (found or tests) and params is None else _chosen_columns(params, model)
    questions = [Question(prepared, column) for column in columns]
    for contrast in found:
        column = contrast_column(prepared, contrast)
        questions.append(Question(about_contrast(prepared, contrast, column), column))
    if settings.target == "significance" and _looks_joint(contrasts, len(found)):
        for own, _ in questions[len(columns) :]:
            own.model.remarks = [*own.model.remarks, _SEPARATE]
    questions += [jointly(prepared, test) for test in tests]
    if len({question.name for question in questions}) < len(questions):
        raise ValueError(
            "Two of `params`, `contrasts` and `joint` share a name. Name them in a dict."
        )
    for question in questions[len(columns) :]:
        if passes_for_coefficient(question.name, question.contrast, model.names):
            raise ValueError(
                f"{question.name!r} is a coefficient. Choose another name in the dict."
            )
    return questions


def _looks_joint(contrasts: Any, count: int) -> bool:
    """Whether several came as one matrix or one text, which `wald_test` would test together."""
    listed = isinstance(contrasts, list | tuple) and any(isinstance(own, str) for own in contrasts)
    return count > 1 and not (listed or isinstance(contrasts, Mapping))


def _first_stages(params: Any, contrasts: Any, prepared: PreparedModel) -> list[Question]:
    if contrasts is not None:
        raise ValueError("A contrast has no first stage. Name an endogenous regressor in `params`.")
    if not (endogenous := prepared.roles.endogenous):
        raise RefusedFit(
            "This fit has no endogenous regressor, so it has no first stage. Give an "
            "instrumental-variables fit, or choose another `target`."
        )
    columns = endogenous if params is None else _chosen_columns(params, prepared.model)
    return [Question(first_stage(prepared, column), column) for column in columns]


def chosen_counts(drop: Any, nobs: int) -> list[int]:
    """In increasing order. A share is rounded down, but not to nothing."""
    expected = f"a count below {nobs}, a share between 0 and 1, or a list of them"
    counts = set()
    for one in drop if isinstance(drop, Iterable) and not isinstance(drop, str) else [drop]:
        size = number("drop", one, lambda d: 0 < d < nobs and (d < 1 or d % 1 == 0), expected)
        counts.add(int(size) if size >= 1 else max(1, int(size * nobs + 1e-9)))
    if not counts:
        raise ValueError(f"`drop` is empty. Give {expected}.")
    return sorted(counts)


def _chosen_columns(params: Any, model: FittedModel) -> list[int]:
    """The columns that `params` names, in its order and without repeats."""
    names = model.names
    if params is None:
        columns = model.default_columns()
        if not columns:
            first = int(constant_columns(model.exog).argmin())
            raise ValueError(
                "The model has only an intercept or the levels of large categoricals, which are "
                f"not audited by default. Name a coefficient, as in `params={names[first]!r}`."
            )
    else:
        single = isinstance(params, str | bytes) or not isinstance(params, Iterable)
        params = [params] if single else list(params)
        columns = list(dict.fromkeys(_column(p, names, model.columns) for p in params))
        positions = all(isinstance(p, numbers.Integral) for p in params)
        if positions and len(columns) < len(params) == len(names):
            warnings.warn(
                f"`params`: {params} is read as positions. For a linear combination with these "
                "weights, pass it as `contrasts=`.",
                stacklevel=5,
            )
        if not columns:
            raise ValueError("`params` is empty. Name a coefficient, or pass None for the default.")
    chosen = [names[column] for column in columns]
    if len(set(chosen)) < len(chosen):
        raise ValueError("Several coefficients share a name. Rename the columns and fit again.")
    return columns


def _column(param: Any, names: list[str], labels: list[Any]) -> int:
    if isinstance(param, str):
        if names.count(param) > 1:
            raise ValueError(f"Several coefficients are called {param!r}. Give a position instead.")
        if param not in names:
            raise ValueError(f"The model has no coefficient {param!r}. {suggestion(param, names)}")
        return names.index(param)
    if isinstance(param, bool | np.bool_) or not isinstance(param, numbers.Integral):
        raise TypeError(f"`params` takes names or integer positions, not {param!r}.")
    if not -len(names) <= int(param) < len(names):
        raise ValueError(
            f"Position {param} is out of range. Give a name, or a position below {len(names)}."
        )
    column = int(param) % len(names)
    if param in labels and labels.index(param) != column:
        warnings.warn(
            f"`params`: {param} is read as a position, which holds {names[column]!r}. For the "
            f"column labelled {param}, pass '{param}'.",
            stacklevel=7,
        )
    return column
