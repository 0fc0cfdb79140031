"""Stability rows under a table of several models, through each table package's extension point."""

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from .report import escape, wording
from .table_cells import each_model
from .table_rows import MARKUPS, Markup, Rows


def stability_info(
    params: str | Sequence[str] | None = None,
    *,
    markup: str = "text",
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
    percent: bool = True,
    compact: bool = False,
    **options: Any,
) -> dict[str, Callable[[Any], str]]:
    """Stability rows as an `info_dict` for statsmodels' `summary_col`.

    Parameters
    ----------
    params : str or list of str, optional
        The coefficients, unless `contrasts` or `joint` are given. A model that lacks one gets
        empty cells, and so does one of another kind, with a warning.
    markup : {"text", "html", "latex"}
        The format that the table will be rendered in, so that names stay text in it.
    labels : dict, optional
        The name to print for each coefficient.
    unit : str, optional
        What is dropped, in the plural, such as "states". The default is "rows" or "groups".
    percent : bool
        Whether to show the share of the sample too.
    compact : bool
        Whether to give each coefficient a heading and short labels, with the count and the share
        in one cell. That suits a table of three or more models.
    **options
        Arguments of `finite_sample_stability`; `target` may also be a list. A model's stored
        audit is used if it answers the same question; otherwise one is run, and not stored.

    Returns
    -------
    dict
        Each row's label, and the function that gives a model's cell.
    """
    chosen, rows = _chosen(markup), Rows(params, labels, unit, options)
    if markup == "latex":  # statsmodels escapes these itself, and must not meet them twice.
        chosen = chosen._replace(escaped=partial(escape.latex, leaving="#$%&>_|"))
    labelled = rows.labelled(rows.laid_out(percent, compact, is_sorted=True), chosen)
    return {label: partial(row.cell, chosen) for label, row in labelled.items()}


def stability_rows(
    models: Iterable[Any],
    params: str | Sequence[str] | None = None,
    *,
    markup: str = "text",
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
    percent: bool = True,
    compact: bool = False,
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
    labels, unit, percent, compact
        As in `stability_info`. Pass the `labels` that the table has.
    **options
        Arguments of `finite_sample_stability`, as in `stability_info`.

    Returns
    -------
    dict
        Each row's label, and its cell for each model.
    """
    chosen, rows, fits = _chosen(markup), Rows(params, labels, unit, options), each_model(models)
    rows.check_known(fits)
    labelled = rows.labelled(rows.laid_out(percent, compact), chosen)
    return {label: [row.cell(chosen, fit) for fit in fits] for label, row in labelled.items()}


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
    return _chosen(markup).escaped(wording.TABLE_NOTE)


def add_stability(
    table: Any,
    params: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
    percent: bool = True,
    compact: bool = False,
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
    labels, unit, percent, compact
        As in `stability_info`.
    note : bool
        Whether to add `stability_note` to the table's notes, unless they have it.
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

    rows, fits = Rows(params, labels, unit, options), each_model(table.models)
    rows.check_known(fits)
    renamed, lines = table.cov_map or {}, []
    rename = renamed if callable(renamed) else lambda name: renamed.get(name, name)
    forms = {None: MARKUPS["text"], "html": MARKUPS["html"], "LaTeX": MARKUPS["latex"]}
    for row in rows.laid_out(percent, compact):
        # The table prints its own names as they are, so those are already markup.
        own = row.name is not None and row.name not in rows.labels and rename(row.name) != row.name
        versions = {
            form: row.label(
                markup,
                _in_form(rename(row.name), form) if own else markup.escaped(rows.shown(row.name)),
            )
            for form, markup in forms.items()
        }
        cells = [
            Label({form: row.cell(markup, fit) for form, markup in forms.items()})
            if compact
            else row.cell(forms[None], fit)
            for fit in fits
        ]
        lines.append((Label(versions), cells))
    for label, cells in lines:
        table.add_line(label, cells, "fb")
    # A note is one line of a LaTeX table, so a long one would stretch it.
    wrapped = textwrap.wrap(wording.TABLE_NOTE, 56)
    if note and wrapped[0] not in table.custom_notes:
        table.add_custom_notes([*table.custom_notes, *wrapped])
    return table


def _in_form(name: Any, form: str | None) -> str:
    from stargazer.label import Label

    with Label.context(form):
        return str(name)


def _chosen(markup: str) -> Markup:
    if markup not in MARKUPS:
        raise ValueError(f"`markup` must be 'text', 'html' or 'latex', not {markup!r}.")
    return MARKUPS[markup]
