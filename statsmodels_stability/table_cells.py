"""The labels and cells of stability rows, with each model audited once. Cells need no escaping."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from .api import audits_of, run_audit
from .models.contrasts import resolve_contrasts
from .models.libraries import auditable_names, identity, models_in, state_of
from .report import wording
from .results.coefficient_stability import CoefficientStability
from .support.refusal import RefusedFit
from .support.suggestions import suggestion

_Records = dict[str, CoefficientStability]


class Cells:
    """For some coefficients, and the other arguments of `finite_sample_stability`."""

    def __init__(self, params: str | Sequence[str] | None, options: dict[str, Any]) -> None:
        self._options = {key: value for key, value in options.items() if key != "contrasts"}
        self._contrasts = _named(options.get("contrasts"))
        self._params = [] if params is None and self._contrasts else _names(params)
        self.names = list(dict.fromkeys([*self._params, *self._contrasts]))
        self._found: WeakKeyDictionary[Any, tuple[bytes, _Records]] = WeakKeyDictionary()

    def rows(
        self, labels: Mapping[str, str] | None, unit: str | None, percent: bool
    ) -> dict[str, Callable[[Any], str]]:
        """Each row's label, and the function that gives a model's cell."""
        if not (isinstance(labels, Mapping | None) and isinstance(unit, str | None)):
            raise TypeError("`labels` must be a dict of names, and `unit` a word such as 'states'.")
        options, rows = self._options, dict[str, Callable[[Any], str]]()
        unit = unit or ("rows" if options.get("groups") is None else "groups")
        for name in self.names:
            value = self._null_value(name)
            aim = wording.aim(options.get("target", "sign"), value, options.get("alpha", 0.05))
            # summary_col sorts its rows, so labels that belong together start alike.
            label = f"{(labels or {}).get(name, name)}: {unit} to {aim}"
            if label in rows:
                raise ValueError(f"Two rows would be called {label!r}. Give distinct `labels`.")
            rows[label] = partial(self._cell, name, False)
            if percent:
                rows[f"{label}, percent"] = partial(self._cell, name, True)
        return rows

    def filled(
        self, models: Any, labels: Mapping[str, str] | None, unit: str | None, percent: bool
    ) -> dict[str, list[str]]:
        models = models.values() if isinstance(models, Mapping) else models
        models = models if isinstance(models, Iterable) else [models]
        models = [model for given in models for model in models_in(given)]
        known = dict.fromkeys(name for model in models for name in auditable_names(model))
        for name in self.names:
            if not any(self._has(auditable_names(model), name) for model in models):
                hint = suggestion(name, known) if known else "Use OLS, WLS or IV2SLS fits."
                raise ValueError(f"None of the models that can be audited has {name!r}. {hint}")
        rows = self.rows(labels, unit, percent)
        return {label: [cell(model) for model in models] for label, cell in rows.items()}

    def _null_value(self, name: str) -> float:
        side = str(self._contrasts.get(name, "")).rpartition("=")
        try:
            return float(side[2]) if side[1] else self._options.get("value", 0.0)
        except ValueError:
            return 0.0

    def _has(self, names: list[str], name: str) -> bool:
        if name not in self._contrasts:
            return name in names
        try:
            return bool(resolve_contrasts({name: self._contrasts[name]}, names, 0.0))
        except ValueError:
            return False

    def _cell(self, name: str, percent: bool, model: Any) -> str:
        names = auditable_names(model)
        if not names and not percent:
            kind = type(getattr(model, "model", model)).__name__
            warnings.warn(
                f"A {kind} fit cannot be audited, so its stability cells are empty. Call "
                "`finite_sample_stability` on it for the reason.",
                stacklevel=2,
            )
        if not (names and self._has(names, name)):
            return ""
        key, state = identity(model), state_of(model, self._options.get("target", "sign") != "sign")
        if key not in self._found or self._found[key][0] != state:
            self._found[key] = state, self._records(model, names)
        record = self._found[key][1].get(name)
        return wording.cell(record, percent) if record else ""

    def _records(self, model: Any, names: list[str]) -> _Records:
        records: _Records = {}
        for audit in audits_of(model):
            if audit._answers(self._options):
                plain = (
                    r for r in audit.values() if r.name in self._params and r._contrast is None
                )
                records |= {r.name: r for r in plain if r.stopped != "interrupted"}
        missing = [name for name in self._params if name in names and name not in records]
        contrasts = {n: c for n, c in self._contrasts.items() if self._has(names, n)}
        if missing or contrasts:
            try:
                records |= run_audit(
                    model, missing or None, contrasts=contrasts or None, **self._options
                )
            except RefusedFit as error:
                message = f"A fit cannot be audited, so its stability cells are empty. {error}"
                warnings.warn(message, stacklevel=2)
        return records


def _names(params: Any) -> list[str]:
    names = (
        list(params) if isinstance(params, Iterable) and not isinstance(params, str) else [params]
    )
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"`params` must be a coefficient's name or a list of names, not {params!r}."
        )
    return [str(name) for name in names]


def _named(contrasts: Any) -> dict[str, Any]:
    """Rows are labelled before any model is seen, so each contrast needs a name or a text."""
    if contrasts is None or isinstance(contrasts, Mapping):
        return dict(contrasts or {})
    texts = list(contrasts) if isinstance(contrasts, list | tuple) else [contrasts]
    if not all(isinstance(text, str) for text in texts):
        raise TypeError("In a table, `contrasts` must be strings or a dict that names them.")
    return {text.strip(): text for text in texts}
