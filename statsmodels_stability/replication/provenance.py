"""Describe what an audit was run on, and rebuild its study from results that match."""

from typing import Any

import numpy as np

from ..extract.reading import source_table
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
        "clusters": None if clusters is None else clusters.T.tolist(),
    }


def rebuild(results: Any, settings: Settings, data: dict[str, Any]) -> tuple[Study, bool]:
    """The study that `data` describes, and whether the arrays match it bit for bit."""
    regression = Regression(results)
    identical = compare(data["fingerprint"], fingerprint(regression))
    if settings.target != "sign" and (test := _test(regression)) != data["test"]:
        differing = ", ".join(key for key in test if test[key] != data["test"].get(key))
        raise ValueError(
            f"The test differs from that of the audit, in {differing}. Fit the model with the "
            f"covariance that was audited ({data['test']['cov_type']})."
        )
    if (saved := data["groups"]) is None:
        return Study(results, settings), identical
    grouping = Grouping(
        np.array(saved["codes"], dtype=np.intp), decode_index(saved["labels"]), saved["column"]
    )
    table = source_table(results)
    if table is not None and grouping.column is not None and grouping.column in table:
        grouping = resolve_groups(grouping.column, results, regression)
    live = np.unique(grouping.codes[regression.rows])
    if grouping.codes.tolist() != saved["codes"] or not np.array_equal(
        live, range(len(grouping.labels))
    ):
        raise ValueError(
            "The data differ from those of the audit: the rows fall into other groups. Fit the "
            "same model to the same data, or run a new audit."
        )
    return Study(results, settings, grouping), identical
