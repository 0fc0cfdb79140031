"""Describe what an audit was run on, and rebuild its study from results that match."""

from typing import Any

import numpy as np
import pandas as pd

from ..extract.regression import Regression
from ..grouping import Grouping, resolve_groups
from ..study import Settings, Study
from .fingerprint import compare, fingerprint
from .labels import decode_index, encode_index


def describe(study: Study) -> dict[str, Any]:
    grouping, tested = study.grouping, study.settings.target != "sign"
    groups = grouping and {
        "column": grouping.column,
        "codes": grouping.codes.tolist(),
        "labels": encode_index(grouping.labels),
        "lost": study.unit_of_lost.tolist(),
    }
    return {
        "fingerprint": fingerprint(study.regression),
        "test": _test(study.regression) if tested else None,
        "groups": groups,
    }


def _test(regression: Regression) -> dict[str, Any]:
    clusters = regression.cluster_codes()
    return {
        "cov_type": regression.cov_type.lower(),
        "use_t": regression.use_t,
        "use_correction": bool(regression.cov_kwds.get("use_correction", False)),
        "df_correction": bool(regression.cov_kwds.get("adjust_df", False)),
        "clusters": None if clusters is None else clusters.T[:2].tolist(),
    }


def rebuild(
    results: Any, regression: Regression, settings: Settings, data: dict[str, Any]
) -> tuple[Study, bool]:
    """The study that `data` describes, and whether the arrays match it bit for bit."""
    identical = compare(data["fingerprint"], fingerprint(regression))
    if settings.target != "sign":
        test, audited = _test(regression), dict(data["test"])
        if audited["clusters"]:  # Version 1 gave missing labels the code -1.
            audited["clusters"] = [
                pd.factorize(np.array(c))[0].tolist() for c in audited["clusters"]
            ]
        if differing := ", ".join(key for key in test if test[key] != audited.get(key)):
            raise ValueError(
                f"The test differs from that of the audit, in {differing}. Fit the model with the "
                f"covariance that was audited ({audited['cov_type']})."
            )
    if (saved := data["groups"]) is None:
        return Study(results, settings), identical
    codes, labels = np.array(saved["codes"], dtype=np.intp), decode_index(saved["labels"])
    lost = np.array(saved.get("lost", []), dtype=np.intp)
    # Data from which the incomplete rows were removed have none to place.
    grouping = Grouping(
        codes, labels, saved["column"], lost if lost.shape == regression.lost.shape else None
    )
    table = regression.table
    if table is not None and grouping.column is not None and grouping.column in table:
        grouping = resolve_groups(grouping.column, regression)
    if not (
        grouping.codes.tolist() == saved["codes"]
        and codes.shape == regression.endog.shape
        and np.array_equal(np.unique(codes[regression.rows]), range(len(grouping.labels)))
        and all(-1 <= code < len(labels) for code in {*saved["codes"], *lost.tolist()})
    ):
        raise ValueError(
            "The data differ from those of the audit: the rows fall into other groups. Fit the "
            "same model to the same data, or run a new audit."
        )
    return Study(results, settings, grouping), identical
