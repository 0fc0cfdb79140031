"""The test of a linearmodels fit: the arguments of `fit` that repeat it, and what they count."""

from typing import Any

import numpy as np

from ...design.arrays import Ints, Partition
from ...design.inference.shape import Rules
from ...design.inference.standard_errors import Covariance
from ..absorbing import codes_of, with_intersection

PANELS = ("PanelOLS", "PooledOLS")
_TYPES = {
    "HomoskedasticCovariance": "unadjusted",
    "HeteroskedasticCovariance": "robust",
    "ClusteredCovariance": "clustered",
    "KernelCovariance": "kernel",
    "DriscollKraay": "kernel",
    "ACCovariance": "autocorrelated",
}
_KINDS = {"unadjusted": "nonrobust", "robust": "HC1", "clustered": "cluster"}


def fit_options(
    results: Any, estimator: str, effects: Ints | None
) -> tuple[dict[str, Any], Ints | None]:
    """The arguments of `fit` but for the clusters, and the codes of those."""
    source = results._deferred_cov.__self__ if estimator in PANELS else results._cov_estimator
    cov_type = _TYPES[type(source).__name__]
    options: dict[str, Any] = {"cov_type": cov_type, "debiased": bool(source._debiased)}
    clusters = None
    if cov_type == "clustered":
        clusters = codes_of(np.reshape(source._clusters, (int(results.nobs), -1)).T)
        options |= {"group_debias": source._group_debias} if estimator in PANELS else {}
    elif cov_type not in _KINDS:
        chosen = None if getattr(source, "_auto_bandwidth", False) else source._bandwidth
        options |= {"kernel": source._kernel, "bandwidth": chosen}
    if estimator == "PooledOLS" and source._extra_df:
        options["extra_df"] = int(source._extra_df)
    if estimator == "PanelOLS" and effects is not None:
        # The results do not record `auto_df`. It is taken to be on unless the count says not.
        nested = False
        if clusters is not None and effects.shape[1] == 1:
            nested = all(Partition(effects[:, 0]).is_nested_in(Partition(c)) for c in clusters.T)
        if bool(source._extra_df) == nested:
            options |= {"auto_df": False, "count_effects": nested}
    return options, clusters


def describe(options: dict[str, Any], clusters: Ints | None) -> str:
    words = options["cov_type"]
    if clusters is not None:
        words += f" in {' and '.join(str(count) for count in clusters.max(axis=0) + 1)} clusters"
    settings = (f"{key}={value}" for key, value in options.items() if key != "cov_type")
    return f"{words} ({', '.join(settings)})"


def covariance(
    options: dict[str, Any],
    clusters: Ints | None,
    n_sets: int,
    counts_effects: bool,
    has_constant: bool,
    drops_singletons: bool,
) -> Covariance | None:
    if options["cov_type"] not in _KINDS or "extra_df" in options:
        return None
    debiased, clustered = options["debiased"], clusters is not None
    corrected = clustered and bool(options.get("group_debias", debiased))
    rules = Rules(
        counts_regressors=debiased,
        counts_effects=counts_effects,
        less_one=corrected,
        constant=bool(n_sets and has_constant),
        seeks_constant=bool(n_sets and not has_constant),
        nesting="all" if clustered and n_sets == 1 and options.get("auto_df", True) else "",
        drops_singletons=drops_singletons,
    )
    terms = None if clusters is None else with_intersection(clusters)
    return Covariance(_KINDS[options["cov_type"]], debiased, terms, corrected, False, True, rules)
