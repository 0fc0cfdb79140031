"""Seeded models built as users build them, in all three libraries, with a question about each."""

import contextlib
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS

LIBRARIES = ("statsmodels", "pyfixest", "linearmodels")
SHAPES = ("panel", "one treated", "pairs", "event study", "crossed")
COVARIANCES = ["nonrobust", "HC0", "HC1", "HC2", "HC3", "unit", "unit", "unit", "other", "two-way"]
CONTROLS = [
    *("1", "z", "z + C(unit)", "C(unit)", "name", "C(kind)", "z + declared", "C(unit, Sum)"),
    *("C(unit) + C(period)", "C(kind):z", "C(kind) * z", "0 + C(kind)", "C(kind):C(flag)"),
]
CLUSTERS = {"unit": "unit", "other": "other", "two-way": ["unit", "period"]}
PANEL_EFFECTS = {"unit": "EntityEffects", "period": "TimeEffects"}
TARGETS = ["sign", "significance", "significance", "significance", "significant_reversal"]


def formula_engine(name):
    options = getattr(statsmodels.formula, "options", None)
    if options is None:
        return contextlib.nullcontext()
    return mock.patch.object(options, "_formula_engine", name)


@dataclass
class Call:
    """A user's data, their line of code, and their question.

    `exog` and `instrument` have the design as plain dummies, by the positions of complete rows.
    `asked` maps the library's name of each coefficient in question to its column there.
    """

    library: str
    shape: str
    data: pd.DataFrame
    fit: Callable
    labels: pd.Index
    exog: pd.DataFrame
    instrument: pd.DataFrame | None
    weighted: bool
    asked: dict
    groups: str | None
    names_groups: bool
    target: str
    alpha: float = 0.05
    value: float = 0.0
    weights: list = field(default_factory=lambda: [1.0])
    protect: list | None = None
    drop: list | None = None

    @property
    def units(self):
        """The label of the unit that each row of the data belongs to."""
        return pd.Index(self.data[self.groups]) if self.groups else self.labels

    def kept(self, labels):
        return ~self.units.isin(list(labels))


class Picker:
    def __init__(self, *seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, *choices):
        return choices[self.rng.integers(len(choices))]


def is_installed(seed):
    return importlib.util.find_spec(LIBRARIES[seed % 3]) is not None


def draw(seed, attempt=0):
    """A call that may or may not fit. The seed's parity does not decide its library."""
    pick, library = Picker(seed, 10, attempt), LIBRARIES[seed % 3]
    free_form = library == "statsmodels" and pick(True, False)
    call = _free_form(pick) if free_form else _study(pick, library, pick(*SHAPES))
    call.alpha = pick(0.05, 0.05, 0.01, 0.2)
    call.value = pick(0.0, 0.0, 0.0, 0.25)
    call.weights = [1.0, *(pick(0.0, 0.0, 1.0, -0.5) for _ in list(call.asked)[1:])]
    call.asked = {n: c for (n, c), w in zip(call.asked.items(), call.weights, strict=True) if w}
    call.weights = [weight for weight in call.weights if weight]
    if call.protect is None and pick(False, False, True):
        units = call.units[call.exog.index].unique()
        call.protect = list(units[pick.rng.permutation(len(units))[: pick(1, 2, len(units) // 2)]])
    call.drop = pick(*[None] * 8, [1, 2], [2, 3])
    return call


def _sample(pick, unit, period, target):
    rng, n = pick.rng, len(unit)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "z", "y", "excluded"])
    data = data.round(pick(0, 8, 8, 8)).assign(unit=unit, period=period, const=1.0)
    data["x"] *= pick(1, 1, 1, np.exp(rng.normal(size=n)))
    data["other"] = rng.integers(8, size=n)
    data["kind"], data["flag"] = np.minimum(unit // 2, pick(1, 2, 3)), rng.random(n) < 0.5
    data["name"] = [f"firm {u}" for u in unit]
    data["declared"] = pd.Categorical(data.kind)
    data["w"] = pick(rng.uniform(0.2, 3, n), rng.integers(1, 6, n), np.exp(rng.normal(size=n)))
    effect = pick(0, 0.5, 1, 2, 4, 8) * pick(1, -1) / (4 if target == "significant_reversal" else 1)
    return data, effect


def _finish(pick, data, effect):
    data["excluded"] = data.x + data.excluded / 3
    data["y"] += effect * data.x + data.z + pick(0, 1) * (data.unit % 3)
    data["z"] *= pick(1, 1, 1e3)
    if pick.rng.random() < 0.3:
        data.loc[pick.rng.choice(len(data), 2), pick("y", "x")] = np.nan


def _complete(data):
    return data.reset_index(drop=True).dropna(subset=["y", "x"])


def _free_form(pick):
    """Any of statsmodels' interfaces, with categoricals coded in every way."""
    rng, groups, target = pick.rng, pick(None, None, "unit", "unit", "other"), pick(*TARGETS)
    sizes = rng.integers(2, 7, rng.integers(6, 10)) if groups else rng.integers(1, 5, 6)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    data, effect = _sample(pick, unit, np.concatenate([np.arange(s) % 4 for s in sizes]), target)
    data = data.join(pd.get_dummies(data.unit, prefix="d", dtype=float))
    data["w"] *= pick(1, rng.random(len(data)) < 0.85)
    _finish(pick, data, effect)
    interface = pick(*["patsy", "formulaic", "pandas", "array"] * 2, "iv")
    by_formula = interface in ("patsy", "formulaic")
    columns = pick("^const", "^(z|const)$", "^d_", "^(z$|d_)", "^z$")
    right = f"x + {pick(*CONTROLS)}" if by_formula else columns
    weighted = interface != "iv" and rng.random() < 0.3
    fit = partial(_statsmodels, interface, right, weighted, *_covariance(pick, interface))
    try:
        model = fit(data).model
    except Exception:  # Such as one cluster, or a singular system.
        return _free_form(pick)
    rows, names = _complete(data).index, model.exog_names
    exog = pd.DataFrame(model.exog, rows, names)
    instrument = model.instrument.set_axis(rows) if interface == "iv" else None
    asked = {name: name for name in ("x", "z") if name in names} or {names[0]: names[0]}
    data = data.set_axis(rng.permutation(len(data)) + 100) if by_formula else data
    question = asked, groups, by_formula, target
    return Call(
        "statsmodels", interface, data, fit, data.index, exog, instrument, weighted, *question
    )


def _covariance(pick, interface):
    covariance = pick(*COVARIANCES)
    if interface == "iv" and covariance.startswith("HC"):
        covariance = "nonrobust"
    corrections = pick({}, {}, {}, {"use_correction": False}, {"df_correction": False})
    return covariance, corrections, pick(None, True, False)


def _statsmodels(interface, right, weighted, cov_type, corrections, use_t, data):
    weights = {"weights": data.w} if weighted else {}
    if interface in ("patsy", "formulaic"):
        right = right.replace("Sum", "Sum" if interface == "patsy" else "Sum()")
        with formula_engine(interface):
            model = (smf.wls if weights else smf.ols)(f"y ~ {right}", data, **weights)
    elif interface == "iv":
        data = data.dropna()
        model = IV2SLS(data.y, data[["x", "z", "const"]], data[["excluded", "z", "const"]])
    else:
        given = [data.y, data[["x", *data.filter(regex=right)]], *weights.values()]
        given = given if interface == "pandas" else [part.to_numpy() for part in given]
        model = (sm.WLS if weights else sm.OLS)(*given, missing="drop")
    keywords = {}
    if cov_type in CLUSTERS:
        groups = _complete(data)[CLUSTERS[cov_type]].to_numpy()
        cov_type, keywords = "cluster", {"groups": groups, **corrections}
    if interface != "iv":
        return model.fit(cov_type=cov_type, cov_kwds=keywords, use_t=use_t)
    return model.fit().get_robustcov_results(cov_type, **keywords) if keywords else model.fit()


@dataclass
class Model:
    """What a study regresses, in no library's words. `x` may stand for the event's dummies."""

    events: bool
    instrumented: bool
    controls: list
    category: str | None
    effects: list
    weighted: bool


def _study(pick, library, shape):
    rng, target = pick.rng, pick(*TARGETS)
    groups = pick(None, "unit", "unit", "other" if shape in ("panel", "crossed") else "unit")
    n_units, n_periods = rng.integers(6, 11) if groups else rng.integers(5, 8), pick(3, 4, 5, 7)
    if shape in ("pairs", "crossed"):
        n_units, n_periods = n_units + 3, 2 if shape == "pairs" else 3
    unit, period = np.divmod(np.arange(n_units * n_periods), n_periods)
    data, effect = _sample(pick, unit, period, target)
    effects = pick(["unit"], ["unit", "period"], ["unit", "period"], [])
    if shape == "one treated":
        data["x"], effects = 1.0 * ((unit == 0) & (period >= n_periods // 2)), ["unit", "period"]
    if shape == "pairs":
        data["x"], effects = pick(1.0 * period, data.x), ["unit"]
    if shape == "crossed":
        data["firm"] = rng.permutation(np.arange(len(data)) % (len(data) // pick(2, 3, 5)))
        effects = ["unit", "firm"]
    if shape == "event study":
        start = np.where(unit % 3 == 2, np.nan, 1 + unit % 3)
        data["rel"] = np.nan_to_num(np.clip(period - start, -2, 1), nan=-1).astype(int)
        data["x"], effects = 1.0 * (data.rel >= 0), ["unit", "period"]
        data = data.join(pd.get_dummies(data.rel + 2, prefix="e", dtype=float))
    _finish(pick, data, effect)
    if shape == "event study":
        data["y"] = data.y.where(data.x.notna())
    if shape != "pairs" and pick(False, True):
        data = data[rng.random(len(data)) < 0.85]
    data = data.set_axis(rng.permutation(len(data)) + 100)

    model = Model(
        events=shape == "event study",
        instrumented=library != "statsmodels" and shape == "panel" and pick(False, False, True),
        controls=pick([], ["z"], ["z"]),
        category=pick(None, None, "other") if effects else pick(None, "name", "declared", "kind"),
        effects=effects,
        weighted=pick(False, False, True),
    )
    if len(data) < 25 and effects:
        model.category = None
    fit, event_name, labels = _WRITERS[library](pick, model, data)
    used, asked = _complete(data), {name: name for name in ("x", *model.controls)}
    own = used[["x"]]
    if model.events:
        own = used.filter(regex="^e_[023]")
        asked = {event_name(rel): f"e_{rel + 2}" for rel in (0, 1)}
    dummies = [pd.get_dummies(used[c], prefix=c) for c in (*effects, model.category) if c]
    controls = pd.concat([used[["const", *model.controls]], *dummies], axis=1).astype(float)
    design = own.join(controls), used[["excluded"]].join(controls) if model.instrumented else None
    question = asked, groups, library != "linearmodels", target
    call = Call(library, shape, data, fit, labels, *design, model.weighted, *question)
    if shape == "one treated" and pick(True, True, False):
        call.protect = list(call.units[used.index[used.unit == 0]].unique())
    return call


def _write_statsmodels(pick, model, data):
    event, engine = "C(rel, Treatment(-1))", pick("patsy", "formulaic")
    categoricals = [f"C({name})" for name in (model.category, *model.effects) if name]
    right = " + ".join([event if model.events else "x", *model.controls, *categoricals])
    fit = partial(_statsmodels, engine, right, model.weighted, *_covariance(pick, engine))
    return fit, lambda rel: f"{event}[T.{rel}]", data.index


def _write_pyfixest(pick, model, data):
    import pyfixest as pf

    own = ["1"] if model.instrumented else ["i(rel, ref=-1)" if model.events else "x"]
    right = " + ".join([*own, *model.controls, *[f"C({model.category})"] * bool(model.category)])
    parts = [f"y ~ {right}", " + ".join(model.effects), "x ~ excluded" * model.instrumented]
    clusters = [{"CRV1": by} for by in ("unit", "unit", "other", "unit + period")]
    options = {
        "vcov": pick("iid", "hetero", *clusters),
        "weights": "w" if model.weighted else None,
        "fixef_rm": pick("singleton", "singleton", "none"),
        "ssc": pick(pf.ssc(), pf.ssc(), pf.ssc(k_adj=False), pf.ssc(k_fixef="full", G_adj=False)),
    }

    def fit(data):
        _refuse_singletons_alone(data, model.effects)
        return pf.feols(" | ".join(filter(None, parts)), data, **options)

    return fit, lambda rel: f"rel::{rel}", pd.RangeIndex(len(data))


def _refuse_singletons_alone(data, effects):
    """pyfixest would end the process, and linearmodels might never return."""
    data, count = _complete(data), None
    while count != len(data):
        count = len(data)
        for name in effects:
            data = data[data.duplicated(name, keep=False)]
    if not len(data):
        raise ValueError("only singletons are left")


def _write_linearmodels(pick, model, data):
    import linearmodels as lm

    flat = model.instrumented or not model.effects
    estimator = pick("IV2SLS", "IV2SLS", "PooledOLS" if model.controls else "OLS")
    estimator = "IV2SLS" if model.instrumented else estimator if flat else "PanelOLS"
    estimator = estimator if flat else pick(estimator, "AbsorbingLS")
    by_formula = estimator in ("IV2SLS", "PanelOLS", "PooledOLS") and pick(True, False)
    is_panel, absorbed = estimator in ("PanelOLS", "PooledOLS"), [] if flat else model.effects
    categoricals = [c for c in (model.category, *model.effects) if c and c not in absorbed]
    own = list(data.filter(regex="^e_[023]")) if model.events else ["x"] * (not model.instrumented)
    columns = ["const"] * pick(1, 1, int(flat)) + own + model.controls
    cov_type, by = pick("unadjusted", "robust", "clustered"), pick(["unit"], ["unit"], ["other"])
    debiased, drop_absorbed = pick(True, False), pick(False, True)

    n_rows = len(data)

    def fit(data):
        _refuse_singletons_alone(data, absorbed)
        data = data.set_index(["unit", "period"], drop=False) if is_panel else data
        data = data.rename_axis([None] * data.index.nlevels)
        complete = data.dropna(subset=["y", "x"])
        data = data if is_panel else complete
        arguments = {"weights": data.w if model.weighted else None}
        arguments |= {"drop_absorbed": drop_absorbed} if absorbed else {}
        if "firm" in absorbed and is_panel:
            arguments["other_effects"] = data.firm
        if by_formula:
            terms = ["1" if c == "const" else c for c in columns] + [
                f"C({c})" for c in categoricals
            ]
            terms += ["[x ~ excluded]"] * model.instrumented
            terms += [PANEL_EFFECTS[name] for name in absorbed if name in PANEL_EFFECTS]
            made = getattr(lm, estimator).from_formula(
                f"y ~ {' + '.join(terms)}", data, **arguments
            )
        else:
            levels = {c: data[c] if c == "declared" else data[c].astype(str) for c in categoricals}
            parts = [data.y, data[columns].assign(**levels)]
            if estimator == "IV2SLS":
                parts += [data.x, data.excluded] if model.instrumented else [None, None]
            if estimator == "AbsorbingLS":
                arguments["absorb"] = data[absorbed].astype("category")
            if estimator == "PanelOLS":
                arguments |= {"entity_effects": True, "time_effects": "period" in absorbed}
            made = getattr(lm.iv if estimator == "AbsorbingLS" else lm, estimator)(
                *parts, **arguments
            )
        clusters = {"clusters": complete[by]} if cov_type == "clustered" else {}
        # Under weights, or on a thinned panel, its default demeaning can take minutes.
        slow = "other_effects" in arguments and (model.weighted or len(data) < n_rows)
        solver = {"use_lsdv": True} if slow else {}
        return made.fit(cov_type=cov_type, debiased=debiased, **clusters, **solver)

    labels = pd.MultiIndex.from_frame(data[["unit", "period"]]) if is_panel else data.index
    return fit, lambda rel: f"e_{rel + 2}", labels


_WRITERS = dict(
    zip(LIBRARIES, (_write_statsmodels, _write_pyfixest, _write_linearmodels), strict=True)
)
