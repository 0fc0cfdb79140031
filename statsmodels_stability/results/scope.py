"""A question's scope, from a model or from the parts of a saved file that `verify` checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..design.arrays import Floats
from ..models.contrasts import written, written_jointly
from ..models.prepared import PreparedModel
from ..report.finding import Scope
from .saving.labels import decode_index, label_texts

_MOST_NAMED = 5


def scope_of(source: PreparedModel | dict[str, Any], name: str, contrast: Floats | None) -> Scope:
    if isinstance(source, dict):
        saved, groups, test = source.get("protected"), source["groups"], source.get("test") or {}
        protected = np.unique([] if saved is None else saved).astype(np.intp)
        labels = decode_index(groups["labels"]) if groups and len(protected) else None
        names = source["fingerprint"]["columns"]
        # Only statsmodels' tests are saved without a library's rules.
        mistaken = test.get("cov_type") == "cluster" and "counts_effects" not in test
        mistaken = mistaken and "instruments" in source["fingerprint"]["sums"]
        mistaken = mistaken and not test.get("first_stage")
    else:
        whole = source.whole or source
        protected = np.flatnonzero([] if whole.protected is None else whole.protected)
        labels = whole.grouping.labels if whole.grouping else None
        names, mistaken = whole.model.names, whole.has_mistaken_errors
    named = label_texts(labels[protected]) if labels is not None else []
    return Scope(
        len(protected),
        tuple(named) if len(named) <= _MOST_NAMED else (),
        _weights(name, contrast, names),
        mistaken,
        contrast is not None and contrast.ndim == 2,
    )


def _weights(name: str, contrast: Floats | None, names: Sequence[str]) -> str:
    if contrast is None:
        return ""
    is_joint = contrast.ndim == 2 and len(contrast) > 0
    if contrast.shape[is_joint:] != (len(names) + is_joint,):
        raise ValueError(f"the contrast {name!r} does not have one weight for each coefficient")
    text = (written_jointly if is_joint else written)(contrast, list(names))
    return "" if "".join(text.split()) == "".join(name.split()) else text
