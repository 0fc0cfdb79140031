"""The form in which audits are pickled: built-in, NumPy and pandas types under a version."""

from dataclasses import asdict
from typing import Any

from ...design.inference.cutoff import Printed
from ...design.inference.levels import Coding, Factor, Levels, Product
from ...models.fitted import FittedModel, Term
from ...models.grouping import Grouping
from ...models.libraries import ADAPTERS
from ...models.prepared import PreparedModel
from ...models.views import Order, Reordered
from ...support.settings import Settings

PICKLE_VERSION = 2


def stamped(**state: Any) -> dict[str, Any]:
    return {"version": PICKLE_VERSION, **state}


def check_version(state: dict[str, Any]) -> None:
    if state["version"] > PICKLE_VERSION:
        raise ValueError(
            f"This audit was pickled in form {state['version']}, newer than the {PICKLE_VERSION} "
            "that this release reads. Upgrade statsmodels-stability."
        )


def encode_model(prepared: PreparedModel | None) -> dict[str, Any] | None:
    if prepared is None:
        return None
    prepared = prepared.whole or prepared
    model, order = prepared.model, None
    if isinstance(model, Reordered):
        order, model = tuple(model.order), model.base
    levels = model.levels
    fields = {name: getattr(model, name) for name in model.pickled}
    fields |= {
        "terms": list(map(tuple, model.terms)),
        "printed": list(map(tuple, model.printed)),
        "levels": levels
        and (
            list(map(tuple, levels.factors)),
            [(start, list(map(tuple, codings))) for start, codings in levels.products],
        ),
    }
    grouping = prepared.grouping and tuple(prepared.grouping._replace(lost=prepared.unit_of_lost))
    settings = asdict(prepared.settings)
    return {
        "library": model.library,
        "fields": fields,
        "settings": settings,
        "groups": grouping,
        "protected": prepared.protected,
        "order": order,
    }


def decode_model(state: dict[str, Any] | None) -> PreparedModel | None:
    if state is None:
        return None
    fields = dict(state["fields"])
    model: FittedModel = object.__new__(
        next(kind for kind in ADAPTERS if kind.library == state["library"])
    )
    fields["terms"] = [Term(*term) for term in fields["terms"]]
    fields["printed"] = [Printed(*figures) for figures in fields["printed"]]
    if fields["levels"]:
        factors, products = fields["levels"]
        fields["levels"] = Levels(
            len(fields["names"]),
            [Factor(*factor) for factor in factors],
            [Product(start, [Coding(*c) for c in codings]) for start, codings in products],
        )
    vars(model).update(fields)
    model = Reordered(model, Order(*state["order"])) if state.get("order") else model
    grouping = state["groups"] and Grouping(*state["groups"])
    prepared = PreparedModel(model, Settings(**state["settings"]), grouping)
    prepared.protected = state.get("protected")
    return prepared
