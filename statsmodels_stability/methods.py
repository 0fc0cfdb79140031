"""The table of lower-bound methods. The scheduler and the file format read it, and name none."""

import importlib
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from .proofs.certificate import Certificate
from .proofs.methods.absorbed_boxes import AbsorbedBoxes
from .proofs.methods.boxes import Boxes
from .proofs.methods.cones import Cones
from .proofs.methods.leverage import Leverage
from .proofs.methods.quadratic import Quadratic
from .proofs.methods.scip import Scip
from .proofs.methods.scores.certificate import Scores
from .proofs.methods.two_way_cones.certificate import TwoWayCones
from .proofs.methods.weak_direction_cones import WeakDirectionCones


class Method(NamedTuple):
    """`name` is a value of `lower_method`. `search` is a class under `search/lower/`.

    It is named and not imported, since checking a proof loads no search. A file leaves out the
    fields that the name `implies`.
    """

    name: str
    certificate: type[Certificate] | None
    search: str | None
    implies: Mapping[str, Any] = {}


# Searches that have done equal work take their turns in this order.
METHODS = (
    Method("cones", Cones, "cones.search.ConesSearch"),
    Method("two-way cones", TwoWayCones, "two_way_cones.TwoWayConesSearch"),
    Method(
        "weak-direction cones", WeakDirectionCones, "weak_direction_cones.WeakDirectionConesSearch"
    ),
    Method("boxes", Boxes, "boxes.BoxesSearch"),
    Method("scip", Scip, None),  # It takes over where `boxes` stops.
    Method("absorbed boxes", AbsorbedBoxes, "absorbed_boxes.AbsorbedBoxesSearch"),
    Method("quadratic", Quadratic, "quadratic.search.QuadraticSearch", {"absorbed": False}),
    Method("absorbed quadratic", Quadratic, None, {"absorbed": True}),
    Method("scores", Scores, "scores.search.ScoresSearch"),
    Method("leverage", Leverage, "leverage.LeverageSearch"),
    # These two prove a conclusion and not a condition, so a `Proof` has a field for each.
    Method("enumeration", None, "enumeration.EnumerationSearch"),
    Method("cases", None, "cases.CasesSearch"),
)


@cache
def search_classes() -> tuple[Any, ...]:
    places = [method.search.rpartition(".") for method in METHODS if method.search]
    return tuple(
        getattr(importlib.import_module(f".search.lower.{module}", __package__), name)
        for module, _, name in places
    )
