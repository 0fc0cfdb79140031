"""Describe what an audit was run on, and rebuild its prepared model from a fit that matches."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from ...models.fitted import FittedModel
from ...models.grouping import Grouping, resolve_groups
from ...models.prepared import PreparedModel
from ...support.settings import Settings
from .fingerprint import compare, fingerprint
from .labels import decode_index, encode_index


def describe(prepared: PreparedModel) -> dict[str, Any]:
    grouping, tested = prepared.grouping, prepared.settings.is_test
    groups = grouping and {
        "column": grouping.column,
        "codes": grouping.codes,
        "labels": encode_index(grouping.labels),
        "lost": prepared.unit_of_lost.tolist(),
    }
    return {
        "fingerprint": fingerprint(prepared.model),
        "test": _test(prepared.model) if tested else None,
        "groups": groups,
    }


def _test(model: FittedModel) -> dict[str, Any]:
    covariance = model.covariance()
    kind, use_t, clusters, corrected, cluster_df = covariance[:5]
    return {
        **(covariance.rules._asdict() if covariance.rules else {}),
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


def rebuild(
    model: FittedModel, settings: Settings, data: dict[str, Any]
) -> tuple[PreparedModel, bool]:
    """The prepared model that `data` describes, and whether the arrays match it bit for bit."""
    identical = compare(data["fingerprint"], fingerprint(model))
    if settings.is_test:
        test, audited = _test(model), dict(data["test"])
        audited["clusters"] = audited["clusters"] and list(map(_digest, audited["clusters"]))
        if differing := ", ".join(key for key in test if test[key] != audited.get(key)):
            raise ValueError(
                f"The test differs from that of the audit, in {differing}. Fit the model with the "
                f"covariance that was audited ({audited['cov_type']})."
            )
    if (saved := data["groups"]) is None:
        return PreparedModel(model, settings), identical
    codes, labels = np.array(saved["codes"], dtype=np.intp), decode_index(saved["labels"])
    lost = np.array(saved.get("lost", []), dtype=np.intp)
    # Data from which the incomplete rows were removed have none to place.
    grouping = Grouping(
        codes, labels, saved["column"], lost if lost.shape == model.lost.shape else None
    )
    table = model.table
    if table is not None and grouping.column is not None and grouping.column in table:
        grouping = resolve_groups(grouping.column, model)
    if not (
        np.array_equal(grouping.codes, codes)
        and codes.shape == model.endog.shape
        and np.array_equal(np.unique(codes[model.rows]), range(len(grouping.labels)))
        and all(-1 <= code < len(labels) for code in np.unique(np.r_[codes, lost]))
    ):
        raise ValueError(
            "The data differ from those of the audit: the rows fall into other groups. Fit the "
            "same model to the same data, or run a new audit."
        )
    return PreparedModel(model, settings, grouping), identical
