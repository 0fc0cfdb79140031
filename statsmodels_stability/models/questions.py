"""Turn a contrast, a joint test or a first stage into a question about one column."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..design.arrays import Floats
from ..design.inference.cutoff import Cutoff
from ..support.refusal import RefusedFit, refusing
from .prepared import PreparedModel
from .views import Contrast, Reparametrised, Restricted, Restrictions, pivot_of


class Question(NamedTuple):
    """One coefficient to audit. Any other question is about one in a model of its own."""

    prepared: PreparedModel
    column: int

    @property
    def name(self) -> str:
        return self.prepared.model.names[self.column]

    @property
    def contrast(self) -> Floats | None:
        """A contrast's weights, or the `Restrictions.rows` of a joint test."""
        model = self.prepared.model
        if isinstance(model, Restricted) and self.prepared.cutoff.threshold is None:
            return model.restrictions.rows
        return model.contrast.weights if isinstance(model, Reparametrised) else None


def contrast_column(whole: PreparedModel, contrast: Contrast) -> int:
    """The column that stands for a contrast."""
    whole.check_not_normalised(np.flatnonzero(contrast.weights))
    return pivot_of(contrast.weights, whole.roles.endogenous)


def about_contrast(whole: PreparedModel, contrast: Contrast, column: int) -> PreparedModel:
    """The same question about a contrast, which takes the place of `column`."""
    model = Reparametrised(whole.model, contrast, column)
    return whole.derived(model, replace(whole.settings, value=contrast.value), whole.cutoff)


def jointly(whole: PreparedModel, restrictions: Restrictions) -> Question:
    weights, values = restrictions.rows[:, :-1], restrictions.rows[:, -1]
    whole.check_not_normalised(np.flatnonzero(weights.any(axis=0)))
    model = Restricted(whole.model, restrictions, whole.roles.endogenous)
    with refusing():
        extra_df = whole.model.wald_extra_df(weights, values)
    model.remarks = [*model.remarks, *whole.model.wald_remarks(weights, values)]
    cutoff = Cutoff(whole.settings.alpha, len(weights), extra_df)
    return Question(whole.derived(model, replace(whole.settings, value=0.0), cutoff), model.column)


def first_stage(whole: PreparedModel, column: int) -> PreparedModel:
    """The test of an endogenous regressor's instruments. The first of them takes its place."""
    model, width = whole.model, len(whole.model.names)
    if column not in whole.roles.endogenous:
        named = ", ".join(repr(model.names[own]) for own in whole.roles.endogenous)
        remedy = f"Choose from {named}." if named else "Give a fit with instruments."
        raise RefusedFit(
            f"{model.names[column]!r} is exogenous, so it has no first stage. {remedy}"
        )
    first, *later = (width + own for own in whole.roles.excluded)
    columns = [*whole.exogenous, *later]
    columns.insert(column, first)
    rows = np.eye(len(columns), len(columns) + 1)[[columns.index(c) for c in (first, *later)]]
    stage = Restricted(
        model.first_stage(column, np.array(columns)),
        Restrictions(model.names[column], rows),
        [],
    )
    cutoff = Cutoff(whole.settings.alpha, len(rows), 0.0, whole.settings.threshold)
    return whole.derived(stage, replace(whole.settings, target="significance"), cutoff)


def asking(
    whole: PreparedModel, name: str, column: int, contrast: Floats | None, value: float
) -> PreparedModel:
    """The model in which `column` stands for what a record with these fields is about."""
    if whole.settings.target == "first_stage":
        return first_stage(whole, column)
    if contrast is None:
        return whole
    if contrast.ndim == 2:
        return jointly(whole, Restrictions(name, contrast)).prepared
    return about_contrast(whole, Contrast(name, contrast, value), column)
