"""The record behind each cell of a stability row, with each model audited once."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from .api import audits_of, run_audit
from .models.contrasts import resolve_contrasts, resolve_joint
from .models.libraries import auditable_names, identity, models_in, state_of
from .results.coefficient_stability import CoefficientStability
from .support.refusal import RefusedFit
from .support.suggestions import suggestion

_Records = dict[str, CoefficientStability]


class Cells:
    """For some coefficients, and the other arguments of `finite_sample_stability`."""

    def __init__(self, params: str | Sequence[str] | None, options: dict[str, Any]) -> None:
        self.options = {k: value for k, value in options.items() if k not in ("contrasts", "joint")}
        self._contrasts, self._joint = (
            _named(options.get("contrasts")),
            _tests(options.get("joint")),
        )
        self._params = [] if params is None and (self._contrasts or self._joint) else _names(params)
        self.names = list(dict.fromkeys([*self._params, *self._contrasts, *self._joint]))
        self._found: WeakKeyDictionary[Any, tuple[bytes, _Records]] = WeakKeyDictionary()

    def check_known(self, models: list[Any]) -> None:
        known = dict.fromkeys(name for model in models for name in auditable_names(model))
        for name in self.names:
            if not any(self._has(auditable_names(model), name) for model in models):
                if known:
                    self._resolved(list(known), name)
                hint = suggestion(name, known) if known else "Use OLS, WLS or IV2SLS fits."
                raise ValueError(f"None of the models that can be audited has {name!r}. {hint}")

    def null_value(self, name: str) -> float:
        side = str(self._contrasts.get(name, "")).rpartition("=")
        try:
            return float(side[2]) if side[1] else self.options.get("value", 0.0)
        except ValueError:
            return 0.0

    def _has(self, names: list[str], name: str) -> bool:
        try:
            return bool(self._resolved(names, name)) or name in names
        except ValueError:
            return False

    def _resolved(self, names: list[str], name: str) -> list[Any]:
        """Any joint test or contrast of that name. Raises if it cannot be read."""
        if name in self._joint:
            return resolve_joint({name: self._joint[name]}, names, 0.0)
        given = {name: self._contrasts[name]} if name in self._contrasts else None
        return resolve_contrasts(given, names, 0.0)

    def record(self, name: str, model: Any, warns: bool = True) -> CoefficientStability | None:
        names = auditable_names(model)
        if not names and warns:
            kind = type(getattr(model, "model", model)).__name__
            warnings.warn(
                f"A {kind} fit cannot be audited, so its stability cells are empty. Call "
                "`finite_sample_stability` on it for the reason.",
                stacklevel=2,
            )
        if not (names and self._has(names, name)):
            return None
        key, state = identity(model), state_of(model, self.options.get("target", "sign") != "sign")
        if key not in self._found or self._found[key][0] != state:
            self._found[key] = state, self._records(model, names)
        return self._found[key][1].get(name)

    def _records(self, model: Any, names: list[str]) -> _Records:
        records: _Records = {}
        for audit in audits_of(model):
            if audit._answers(self.options):
                plain = (
                    r for r in audit.values() if r.name in self._params and r._contrast is None
                )
                records |= {r.name: r for r in plain if r.stopped != "interrupted"}
        missing = [name for name in self._params if name in names and name not in records]
        contrasts, joint = (
            {name: own for name, own in given.items() if self._has(names, name)} or None
            for given in (self._contrasts, self._joint)
        )
        # One exogenous regressor must not cost the others their first stages.
        apart = self.options.get("target") == "first_stage" and not (contrasts or joint)
        for params in [[name] for name in missing] if apart else [missing]:
            try:
                if params or contrasts or joint:
                    asked = {"contrasts": contrasts, "joint": joint, **self.options}
                    records |= run_audit(model, params or None, **asked)
            except RefusedFit as error:
                message = f"A fit cannot be audited, so its stability cells are empty. {error}"
                warnings.warn(message, stacklevel=2)
        return records


def each_model(models: Any) -> list[Any]:
    models = models.values() if isinstance(models, Mapping) else models
    models = models if isinstance(models, Iterable) else [models]
    return [model for given in models for model in models_in(given)]


def _names(params: Any) -> list[str]:
    names = (
        list(params) if isinstance(params, Iterable) and not isinstance(params, str) else [params]
    )
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"`params` must be a coefficient's name or a list of names, not {params!r}. A table "
            "needs them for every target: for a first stage, name the endogenous regressor."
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


def _tests(joint: Any) -> dict[str, Any]:
    """Likewise each joint test."""
    if joint is None or isinstance(joint, Mapping):
        return dict(joint or {})
    texts = list(joint) if isinstance(joint, Iterable) and not isinstance(joint, str) else [joint]
    if not all(isinstance(text, str) for text in texts):
        raise TypeError("In a table, `joint` must be strings, or a dict that names each test.")
    return {", ".join(texts): texts}
