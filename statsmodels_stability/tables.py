"""Stability rows under a table of several models, through each table package's extension point."""

import copy
import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from .api import audits_of, finite_sample_stability
from .models.libraries import auditable_names, identity
from .report import escape, wording
from .results.coefficient_stability import CoefficientStability
from .support.suggestions import suggestion

_ESCAPES: dict[str, Callable[[str], str]] = {
    "text": str,
    "html": html.escape,
    "latex": escape.latex,
}


def stability_info(
    params: str | Sequence[str], *, markup: str = "text", **options: Any
) -> dict[str, Callable[[Any], str]]:
    """Stability rows as an `info_dict` for statsmodels' `summary_col`.

    Parameters
    ----------
    params : str or list of str
        The coefficients. A model that lacks one, or is of another kind, gets empty cells.
    markup : {"text", "html", "latex"}
        The format that the table will be rendered in, so that names stay text in it.
    **options
        Arguments of `finite_sample_stability`. A model's stored audit is used if it answers the
        same question; otherwise one is run, and not stored.

    Returns
    -------
    dict
        Two rows a coefficient: the bounds, and their percentage of the sample.
    """
    # statsmodels escapes some of LaTeX's special characters itself, and must not meet them twice.
    escapes = _ESCAPES | {"latex": partial(escape.latex, leaving="#$%&>_|")}
    protect = _chosen_escape(markup, escapes)
    return {protect(label): cell for label, cell in _cells(params, options).items()}


def stability_rows(
    models: Iterable[Any], params: str | Sequence[str], *, markup: str = "text", **options: Any
) -> dict[str, list[str]]:
    """Stability rows as `custom_model_stats` for `maketables.ETable`, or for any other table.

    Parameters
    ----------
    models : iterable of results
        The table's models, in order.
    params : str or list of str
        The coefficients. A model that lacks one, or is of another kind, gets empty cells.
    markup : {"text", "html", "latex"}
        How to escape names. maketables needs "latex" for its LaTeX, and escapes HTML itself.
    **options
        Arguments of `finite_sample_stability`, as in `stability_info`.

    Returns
    -------
    dict
        Each row's label, and its cell for each model.
    """
    protect = _chosen_escape(markup, _ESCAPES)
    models = models.values() if isinstance(models, Mapping) else models
    models = list(models) if isinstance(models, Iterable) else [models]
    known = [name for model in models for name in auditable_names(model)]
    for name in _names(params):
        if name not in known:
            hint = (
                suggestion(name, dict.fromkeys(known)) if known else "Use OLS, WLS or IV2SLS fits."
            )
            raise ValueError(f"None of the models that can be audited has {name!r}. {hint}")
    cells = _cells(params, options)
    return {protect(label): [cell(model) for model in models] for label, cell in cells.items()}


def add_stability(table: Any, params: str | Sequence[str], **options: Any) -> Any:
    """Add stability rows to the foot of a `stargazer.Stargazer` table, for HTML and LaTeX alike.

    Parameters
    ----------
    table : Stargazer
        The table, which is changed in place.
    params : str or list of str
        The coefficients. A model that lacks one, or is of another kind, gets empty cells.
    **options
        Arguments of `finite_sample_stability`, as in `stability_info`.

    Returns
    -------
    Stargazer
        The same table.
    """
    if not (hasattr(table, "add_line") and hasattr(table, "models")):
        raise TypeError(
            f"`table` must be a Stargazer, not {type(table).__name__}. Use `stability_info` for "
            "`summary_col`, and `stability_rows` for other tables."
        )
    from stargazer.label import Label

    for label, cells in stability_rows(table.models, params, **options).items():
        versions = {None: label, "html": html.escape(label), "LaTeX": escape.latex(label)}
        table.add_line(Label(versions), cells, "fb")
    return table


def _chosen_escape(markup: str, escapes: dict[str, Callable[[str], str]]) -> Callable[[str], str]:
    if markup not in escapes:
        raise ValueError(f"`markup` must be 'text', 'html' or 'latex', not {markup!r}.")
    return escapes[markup]


def _names(params: str | Sequence[str]) -> list[str]:
    names = (
        list(params) if hasattr(params, "__iter__") and not isinstance(params, str) else [params]
    )
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"`params` must be a coefficient's name or a list of names, not {params!r}."
        )
    return [str(name) for name in names]


def _cells(params: str | Sequence[str], options: dict[str, Any]) -> dict[str, Callable[[Any], str]]:
    """Each row's label, and the function that gives a model's cell. Cells need no escaping."""
    names = _names(params)
    found: WeakKeyDictionary[Any, dict[str, CoefficientStability]] = WeakKeyDictionary()

    def cell(name: str, percent: bool, model: Any) -> str:
        if name not in auditable_names(model):
            return ""
        if identity(model) not in found:
            found[identity(model)] = _records(model, names, options)
        return wording.interval(found[identity(model)][name], percent)

    unit = "rows" if options.get("groups") is None else "groups"
    aim = wording.aim(
        options.get("target", "sign"), options.get("value", 0.0), options.get("alpha", 0.05)
    )
    rows: dict[str, Callable[[Any], str]] = {}
    for name in names:
        # summary_col sorts its rows, so labels that belong together start alike.
        rows[f"{name}: {unit} to {aim}"] = partial(cell, name, False)
        rows[f"{name}: {unit} to {aim}, percent"] = partial(cell, name, True)
    return rows


def _records(
    model: Any, names: list[str], options: dict[str, Any]
) -> dict[str, CoefficientStability]:
    records: dict[str, CoefficientStability] = {}
    for audit in audits_of(model):
        if audit._answers(options):
            records |= audit
    if missing := [
        name for name in names if name in auditable_names(model) and name not in records
    ]:
        # On a copy, so that making a table does not change the model's summary.
        records |= finite_sample_stability(copy.copy(identity(model)), missing, **options)
    return records
