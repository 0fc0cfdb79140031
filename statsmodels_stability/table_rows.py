"""Lay stability rows out, in full or compactly, in the markup of the table that takes them."""

import html
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from .report import escape, wording
from .support.settings import USUAL_THRESHOLD
from .table_cells import Cells


class Markup(NamedTuple):
    """Escapes text; and has patterns for a heading, a row under one, and a cell of two parts."""

    escaped: Callable[[str], str]
    heading: str = "{}"
    indented: str = "\N{NO-BREAK SPACE}\N{NO-BREAK SPACE}{}"
    stacked: str = "{} {}"


MARKUPS = {
    "text": Markup(str),
    "html": Markup(html.escape),
    # A heading runs on over its empty cells, and so widens no column.
    "latex": Markup(
        escape.latex,
        r"\makebox[0pt][l]{{{}}}",
        r"\quad {}",
        r"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{}\tabularnewline {}\end{{tabular}}",
    ),
}


class Row(NamedTuple):
    """Its label is a coefficient's `name`, if any, and then `rest`.

    `kind` is "full", "heading", "sorted heading" or "indented". `parts` gives a model's cell, in
    one or two parts.
    """

    name: str | None
    rest: str
    kind: str
    parts: Callable[[Any], Sequence[str]]

    def label(self, markup: Markup, shown: str) -> str:
        """`shown` is the name, already in that markup."""
        if self.kind == "sorted heading":  # It must start with the name and a space.
            return f"{shown} {markup.heading.format(markup.escaped(self.rest))}"
        pattern = {"heading": markup.heading, "indented": markup.indented}.get(self.kind, "{}")
        return pattern.format(shown * (self.name is not None) + markup.escaped(self.rest))

    def cell(self, markup: Markup, model: Any) -> str:
        parts = [markup.escaped(part) for part in self.parts(model) if part]
        return markup.stacked.format(*parts) if len(parts) > 1 else "".join(parts)


class Rows:
    """For the arguments of `stability_info`. `target` may be a list."""

    def __init__(
        self,
        params: Any,
        labels: Mapping[str, str] | None,
        unit: str | None,
        options: dict[str, Any],
    ) -> None:
        if not (isinstance(labels, Mapping | None) and isinstance(unit, str | None)):
            raise TypeError("`labels` must be a dict of names, and `unit` a word such as 'states'.")
        self.labels = labels or {}
        self._unit = unit or ("rows" if options.get("groups") is None else "groups")
        target = options.get("target", "sign")
        targets = list(dict.fromkeys(target)) if isinstance(target, list | tuple) else [target]
        if not targets:
            raise ValueError(
                "`target` is empty. Give one, or a list such as ['sign', 'significance']."
            )
        self._cells = [
            cells for own in targets if (cells := _cells_for(params, options, own, targets))
        ]
        self.names = list(dict.fromkeys(name for cells in self._cells for name in cells.names))
        shown = [self.shown(name) for name in self.names]
        if repeated := [name for name in shown if shown.count(name) > 1]:
            raise ValueError(f"Two rows would be called {repeated[0]!r}. Give distinct `labels`.")

    def shown(self, name: str | None) -> str:
        return "" if name is None else str(self.labels.get(name, name))

    def check_known(self, models: list[Any]) -> None:
        for cells in self._cells:
            cells.check_known(models)

    def laid_out(self, percent: bool, compact: bool, is_sorted: bool = False) -> list[Row]:
        """If the table sorts its rows, labels that belong together start alike."""
        rows = []
        for name in self.names:
            if compact and is_sorted:
                rows.append(
                    Row(name, f"({self._unit} to drop)", "sorted heading", lambda model: ())
                )
            elif compact:
                rows.append(
                    Row(name, f": {self._unit} to drop to overturn", "heading", lambda model: ())
                )
            for cells in (cells for cells in self._cells if name in cells.names):
                aim = _aim(cells, name, compact)
                if compact:
                    row = Row(None, aim, "indented", partial(_compact_parts, cells, name, percent))
                    rows.append(Row(name, f", {aim}", "full", row.parts) if is_sorted else row)
                    continue
                for share, end in [(False, ""), (True, ", percent")][: 1 + bool(percent)]:
                    parts = partial(_full_parts, cells, name, share)
                    rows.append(Row(name, f": {self._unit} to {aim}{end}", "full", parts))
        return rows

    def labelled(self, rows: list[Row], markup: Markup) -> dict[str, Row]:
        """A short label recurs under each heading, so trailing spaces keep the keys apart."""
        found: dict[str, Row] = {}
        for row in rows:
            label = row.label(markup, markup.escaped(self.shown(row.name)))
            found[label + " " * sum(key.rstrip(" ") == label for key in found)] = row
        return found


def _cells_for(
    params: Any, options: dict[str, Any], target: Any, targets: list[Any]
) -> Cells | None:
    """Among several targets, each takes the options that are for it. None if it has no row."""
    own = options | {"target": target}
    if len(targets) > 1:
        foreign = ["value", "alpha", "contrasts"] if target == "first_stage" else ["threshold"]
        foreign += ["joint"] * (target != "significance" and "significance" in targets)
        own = {key: value for key, value in own.items() if key not in foreign}
        was_asked = any(options.get(key) is not None for key in ("contrasts", "joint"))
        if params is None and was_asked and own.get("contrasts") is own.get("joint") is None:
            return None
    return Cells(params, own)


def _aim(cells: Cells, name: str, short: bool) -> str:
    options = cells.options
    alpha, threshold = options.get("alpha", 0.05), options.get("threshold", USUAL_THRESHOLD)
    return wording.aim(options["target"], cells.null_value(name), alpha, threshold, short)


def _full_parts(cells: Cells, name: str, percent: bool, model: Any) -> Sequence[str]:
    record = cells.record(name, model, warns=not percent)
    return [wording.cell(record, percent)] if record else []


def _compact_parts(cells: Cells, name: str, percent: bool, model: Any) -> Sequence[str]:
    record = cells.record(name, model)
    return wording.compact_cell(record, percent) if record else []
