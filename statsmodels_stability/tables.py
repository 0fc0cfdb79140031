"""Stability rows under a table of several models, through each table package's extension point."""

import html
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from .report import escape, wording
from .table_cells import Cells

_ESCAPES: dict[str, Callable[[str], str]] = {
    "text": str,
    "html": html.escape,
    "latex": escape.latex,
}


def stability_info(
    params: str | Sequence[str] | None = None,
    *,
    markup: str = "text",
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
    percent: bool = True,
    **options: Any,
) -> dict[str, Callable[[Any], str]]:
    """Stability rows as an `info_dict` for statsmodels' `summary_col`.

    Parameters
    ----------
    params : str or list of str, optional
        The coefficients, unless `contrasts` are given. A model that lacks one gets empty cells,
        and so does one of another kind, with a warning.
    markup : {"text", "html", "latex"}
        The format that the table will be rendered in, so that names stay text in it.
    labels : dict, optional
        The name to print for each coefficient.
    unit : str, optional
        What is dropped, in the plural, such as "states". The default is "rows" or "groups".
    percent : bool
        Whether to add a row with the bounds as a percentage of the sample.
    **options
        Arguments of `finite_sample_stability`. A model's stored audit is used if it answers the
        same question; otherwise one is run, and not stored.

    Returns
    -------
    dict
        Each row's label, and the function that gives a model's cell.
    """
    # statsmodels escapes some of LaTeX's special characters itself, and must not meet them twice.
    escapes = _ESCAPES | {"latex": partial(escape.latex, leaving="#$%&>_|")}
    escaped = _chosen_escape(markup, escapes)
    rows = Cells(params, options).rows(labels, unit, percent)
    return {escaped(label): cell for label, cell in rows.items()}


def stability_rows(
    models: Iterable[Any],
    params: str | Sequence[str] | None = None,
    *,
    markup: str = "text",
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
    percent: bool = True,
    **options: Any,
) -> dict[str, list[str]]:
    """Stability rows as `custom_model_stats` for `maketables.ETable`, or for any other table.

    Parameters
    ----------
    models : iterable of results
        The table's models, in order. pyfixest's `FixestMulti` counts as each of its models.
    params : str or list of str, optional
        The coefficients, as in `stability_info`.
    markup : {"text", "html", "latex"}
        How to escape names. maketables needs "latex" for its LaTeX, and escapes HTML itself.
    labels, unit, percent
        As in `stability_info`. Pass the `labels` that the table has.
    **options
        Arguments of `finite_sample_stability`, as in `stability_info`.

    Returns
    -------
    dict
        Each row's label, and its cell for each model.
    """
    escaped = _chosen_escape(markup, _ESCAPES)
    rows = Cells(params, options).filled(models, labels, unit, percent)
    return {escaped(label): cells for label, cells in rows.items()}


def stability_note(markup: str = "text") -> str:
    """A table note that explains stability rows and their marks.

    Parameters
    ----------
    markup : {"text", "html", "latex"}
        The format that the table will be rendered in.

    Returns
    -------
    str
    """
    return _chosen_escape(markup, _ESCAPES)(wording.TABLE_NOTE)


def add_stability(
    table: Any,
    params: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
    percent: bool = True,
    note: bool = False,
    **options: Any,
) -> Any:
    """Add stability rows to the foot of a `stargazer.Stargazer` table, for HTML and LaTeX alike.

    Parameters
    ----------
    table : Stargazer
        The table, which is changed in place. Rows take the names from its `rename_covariates`.
    params : str or list of str, optional
        The coefficients, as in `stability_info`.
    labels, unit, percent
        As in `stability_info`.
    note : bool
        Whether to add `stability_note` to the table's notes.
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

    cells, renamed = Cells(params, options), table.cov_map or {}
    rename = renamed if callable(renamed) else lambda name: renamed.get(name, name)
    own = {name: rename(name) for name in cells.names if rename(name) != name}
    own = {name: shown for name, shown in own.items() if name not in (labels or {})}
    filled = cells.filled(table.models, labels, unit, percent)
    for index, (label, row) in enumerate(filled.items()):
        name = cells.names[index // (1 + bool(percent))]
        # The table prints its own names as they are, so those are already markup.
        shown, rest = (own[name], label[len(name) :]) if name in own else ("", label)
        versions = {
            form: _in_form(shown, form) + escaped(rest)
            for form, escaped in ((None, str), ("html", html.escape), ("LaTeX", escape.latex))
        }
        table.add_line(Label(versions), row, "fb")
    if note:
        # A note is one line of a LaTeX table, so a long one would stretch it.
        table.add_custom_notes([*table.custom_notes, *textwrap.wrap(wording.TABLE_NOTE, 64)])
    return table


def _in_form(name: Any, form: str | None) -> str:
    from stargazer.label import Label

    with Label.context(form):
        return str(name)


def _chosen_escape(markup: str, escapes: dict[str, Callable[[str], str]]) -> Callable[[str], str]:
    if markup not in escapes:
        raise ValueError(f"`markup` must be 'text', 'html' or 'latex', not {markup!r}.")
    return escapes[markup]
