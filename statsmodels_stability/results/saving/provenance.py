"""Describe what an audit was run on, and rebuild its prepared model from a fit that matches."""

import hashlib
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...design.arrays import Ints
from ...models.fitted import FittedModel
from ...models.grouping import Grouping, resolve_groups, units_of_lost_rows
from ...models.libraries import read_model
from ...models.prepared import PreparedModel
from ...models.views import Reordered
from ...support.settings import Settings
from .fingerprint import compare, fingerprint
from .labels import decode_index, encode_index, label_texts, same_labels
from .ordering import MOST_ROWS_BY_CONTENT, describe_order, is_relabelled, saved_orders

_LIBRARIES = ("statsmodels_stability", "statsmodels", "numpy", "scipy", "pandas")


def describe(prepared: PreparedModel) -> dict[str, Any]:
    model, grouping, tested = prepared.model, prepared.grouping, prepared.settings.is_test
    groups = grouping and {
        "column": grouping.column,
        "codes": grouping.codes,
        "labels": encode_index(grouping.labels),
        "lost": prepared.unit_of_lost.tolist(),
    }
    loaded = [name for name in (*_LIBRARIES, model.library) if name in sys.modules]
    return {
        "model": {"outcome": model.outcome_name, **model.call},
        "versions": {name: getattr(sys.modules[name], "__version__", "") for name in loaded},
        "fingerprint": fingerprint(model),
        "order": describe_order(model, _partitions(model, tested, grouping and grouping.column)),
        "test": _test(model, prepared.settings) if tested else None,
        "groups": groups,
        "protected": None if prepared.protected is None else np.flatnonzero(prepared.protected),
    }


def _partitions(model: FittedModel, tested: bool, column: Any) -> list[Ints]:
    """The clusters, and the groups if a referee can find them by the name of their column."""
    covariance = model.covariance() if tested else None
    clusters = covariance.clusters if covariance else None
    found = [] if clusters is None else list(clusters.T[:2])
    fitted, rows = _as_fitted(model)
    own = _own_groups(fitted, column)
    return [*found, own.codes[rows]] if own else found


def _as_fitted(model: FittedModel) -> tuple[FittedModel, Ints]:
    if isinstance(model, Reordered):
        return model.base, model.order.rows
    return model, np.arange(len(model.endog))


def _own_groups(fitted: FittedModel, column: Any) -> Grouping | None:
    named = column is not None and column in (*fitted.labels.names, *_columns(fitted))
    return resolve_groups(column, fitted) if named else None


def _columns(model: FittedModel) -> list[Any]:
    return [] if model.table is None else list(model.table.keys())


def sentences(data: dict[str, Any]) -> list[str]:
    """What a referee must fit. Version 1 did not save it."""
    model, versions = data.get("model"), data.get("versions")
    if not (isinstance(model, dict) and isinstance(versions, dict)):
        return []
    model = dict(model)
    if "formula" not in model and isinstance(columns := data["fingerprint"].get("columns"), list):
        model["regressors"] = ", ".join(map(str, columns[:40]))
    if isinstance(data["groups"], dict) and data["groups"].get("column"):
        model["groups"] = data["groups"]["column"]
    return [
        "The audited fit. " + "; ".join(f"{key}: {value}" for key, value in model.items()) + ".",
        "Saved with " + ", ".join(f"{name} {number}" for name, number in versions.items()) + ".",
    ]


def _test(model: FittedModel, settings: Settings) -> dict[str, Any]:
    covariance = model.covariance()
    if covariance is None:  # Each p-value is checked against the library's own.
        return {"cov_type": model.call["covariance"], "clusters": None}
    kind, use_t, clusters, corrected, cluster_df = covariance[:5]
    return {
        **(covariance.rules._asdict() if covariance.rules else {}),
        **({} if settings.threshold is None else {"first_stage": True}),
        "cov_type": kind.lower(),
        "use_t": use_t,
        "use_correction": corrected,
        "df_correction": cluster_df,
        "clusters": None if clusters is None else [_digest(codes) for codes in clusters.T[:2]],
    }


def _digest(codes: Any) -> str:
    """Of the grouping, whatever its numbering. Version 1 saved the codes themselves."""
    if isinstance(codes, str):
        return codes
    return hashlib.sha256(pd.factorize(np.array(codes))[0].astype("<i8").tobytes()).hexdigest()


class Match(NamedTuple):
    """The prepared model that a file describes.

    Attributes
    ----------
    identical
        Whether the arrays match bit for bit.
    relabelled
        Whether the units have other labels than they had in the audit; None if that is not known.
    """

    prepared: PreparedModel
    identical: bool
    relabelled: bool | None


def matched(results: Any, settings: Settings, data: dict[str, Any], listed: bool = False) -> Match:
    """For proofs on `listed` rows the hash takes as long as the factorisation, so they overlap."""
    given = read_model(results, settings.is_test)
    try:
        with ThreadPoolExecutor(1) as pool:
            matching = pool.submit(_in_saved_order, given, settings, data) if listed else None
            factors = PreparedModel(given, settings).factorisation if listed else None
        model, identical = matching.result() if matching else _in_saved_order(given, settings, data)
        grouping = data["groups"] and _grouping(model, data["groups"])
        prepared = PreparedModel(model, settings, grouping)
        if factors and model is given and not prepared.grouping:
            prepared.factorisation = factors
        if data.get("protected") is not None:
            prepared.protected = np.zeros(prepared.n_units, dtype=bool)
            prepared.protected[data["protected"]] = True
        if grouping:
            labels = decode_index(data["groups"]["labels"])
            relabelled: bool | None = not same_labels(labels, grouping.labels)
        else:
            relabelled = is_relabelled(data, model.labels)
    except (LookupError, AttributeError, TypeError, ArithmeticError) as error:
        raise ValueError(
            f"The audit's description of its data is damaged ({error!r}). Get an intact copy."
        ) from None
    return Match(prepared, identical, relabelled)


def _in_saved_order(
    given: FittedModel, settings: Settings, data: dict[str, Any]
) -> tuple[FittedModel, bool]:
    """Raises the difference that the first order shows, unless a later one matches the arrays."""
    column = data["groups"] and data["groups"]["column"]
    differences = []
    for order in saved_orders(data, given, partial(_partitions, given, settings.is_test, column)):
        model = given if order is None else Reordered(given, order)
        try:
            with np.errstate(all="ignore"):
                identical = compare(data["fingerprint"], model)
        except ValueError as error:
            differences.append(str(error))
            continue
        if settings.is_test:
            _check_test(_test(model, settings), dict(data["test"]))
        return model, identical
    unordered = "content" not in (data.get("order") or {}) and "row order" in differences[0]
    hint = (
        f" Before format version 4, or past {MOST_ROWS_BY_CONTENT:,} rows, the rows must have the "
        "audit's order or its index labels."
    )
    raise ValueError(differences[0] + hint * unordered)


def _check_test(test: dict[str, Any], audited: dict[str, Any]) -> None:
    audited["clusters"] = audited["clusters"] and list(map(_digest, audited["clusters"]))
    if differing := ", ".join(key for key in test | audited if test.get(key) != audited.get(key)):
        raise ValueError(
            f"The test differs from that of the audit, in {differing}. Fit the model with the "
            f"library and the covariance that were audited ({audited['cov_type']})."
        )


def _grouping(model: FittedModel, saved: dict[str, Any]) -> Grouping:
    codes, labels = np.array(saved["codes"], dtype=np.intp), decode_index(saved["labels"])
    lost, column = np.array(saved.get("lost", []), dtype=np.intp), saved["column"]
    fitted, rows = _as_fitted(model)
    same = (
        codes.shape == model.endog.shape
        and np.array_equal(np.unique(codes[model.rows]), range(len(labels)))
        and all(-1 <= code < len(labels) for code in np.unique(np.r_[codes, lost]))
    )
    # Data without the incomplete rows have none to place, and shuffled data have them elsewhere.
    placed: Ints | None = (
        lost if lost.shape == model.lost.shape and (np.diff(rows) > 0).all() else None
    )
    if same and (own := _own_groups(fitted, column)):
        renumbered = np.full(len(own.labels) + 1, -1)
        renumbered[own.codes[rows]] = codes
        same = len(own.labels) == len(labels) and np.array_equal(renumbered[own.codes[rows]], codes)
        before, labels = label_texts(labels), own.labels[np.argsort(renumbered[:-1])]
        # Other names are no matter, but the same names on other groups are.
        same = same and (before == (now := label_texts(labels)) or set(before) != set(now))
        placed = None if own.lost is None else renumbered[own.lost]
    if not same:
        raise ValueError(
            "The data differ from those of the audit: the rows fall into other groups. Fit the "
            "same model to the same data, or run a new audit."
        )
    placed = units_of_lost_rows(Grouping(codes[np.argsort(rows)], labels, column, placed), fitted)
    return Grouping(codes, labels, column, placed)
