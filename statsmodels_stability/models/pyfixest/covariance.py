"""The test of a `feols` fit, after pyfixest's `get_ssc` and `Feols.vcov`."""

from typing import Any

from ...design.arrays import Ints, Partition
from ...design.inference.shape import Rules
from ...design.inference.standard_errors import Covariance
from ..absorbing import with_intersection

_KINDS = {"iid": "nonrobust", "hetero": "HC1", "CRV1": "cluster"}
_KINDS |= {name: name for name in ("HC1", "HC2", "HC3")}


def describe(options: dict[str, Any]) -> str:
    vcov = options["vcov"]
    words = (
        vcov if isinstance(vcov, str) else "{}, clustered by {}".format(*next(iter(vcov.items())))
    )
    settings = options["ssc"] | (options["vcov_kwargs"] or {})
    if options["weights"] and options["weights_type"] == "fweights":
        settings["weights_type"] = "fweights"
    return f"{words} ({', '.join(f'{key}={value}' for key, value in settings.items())})"


def covariance(
    options: dict[str, Any], clusters: Ints | None, effects: Ints | None
) -> Covariance | None:
    vcov, ssc = options["vcov"], options["ssc"]
    name = vcov if isinstance(vcov, str) else next(iter(vcov))
    if name not in _KINDS or (options["weights"] and options["weights_type"] == "fweights"):
        return None
    if clusters is not None and clusters.shape[1] > 2:
        raise ValueError("Cluster by one or two columns, or audit `target='sign'`.")
    kind, adjusted, clustered = _KINDS[name], bool(ssc["k_adj"]), clusters is not None
    nests = clustered and ssc["k_fixef"] == "nonnested"
    if nests and clusters is not None and effects is not None:
        _check_nesting(options, clusters, effects)
    rules = Rules(
        counts_regressors=adjusted,
        counts_effects=adjusted and ssc["k_fixef"] != "none",
        df_counts_effects=ssc["k_fixef"] != "none",
        less_one=adjusted and clustered,
        offset=int(kind == "nonrobust" and not adjusted),
        nesting="any" if nests else "",
        fewest_clusters=ssc["G_df"] == "min",
        drops_singletons=options["fixef_rm"] == "singleton",
    )
    terms = None if clusters is None else with_intersection(clusters)
    return Covariance(kind, True, terms, bool(ssc["G_adj"]), True, True, rules)


def _check_nesting(options: dict[str, Any], clusters: Ints, effects: Ints) -> None:
    """pyfixest pairs the names of the effects with columns that it took from an unordered set.

    A name that is also a cluster's then marks any one of them as nested. It splits the names
    without stripping them, so with spaces none matches and it looks at the data.
    """
    written = options["fml"].split("|")[1].strip().replace("^", "_").split("+")
    named = set(written) & set(options["vcov"]["CRV1"].split("+"))
    if named and not all(
        any(Partition(levels).is_nested_in(Partition(codes)) for codes in clusters.T)
        for levels in effects.T
    ):
        raise ValueError(
            "pyfixest's cluster correction for this formula changes from one Python session to "
            "the next, since it can take the wrong fixed effect as nested. Put spaces around each "
            f"plus sign, as in `| {' + '.join(name.strip() for name in written)}`, and fit again."
        )
