"""Part of the sets that could be dropped: those with some units and without some others."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .arrays import Floats, Ints, Mask, Partition
from .problem import Problem

_NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Case:
    """The sets of `whole` that hold all of `dropped` and none of `protected`."""

    whole: Problem
    dropped: Ints = field(default_factory=_NONE.copy)
    protected: Ints = field(default_factory=_NONE.copy)

    def dropping(self, unit: int) -> "Case":
        return replace(self, dropped=np.append(self.dropped, unit))

    def keeping(self, unit: int) -> "Case":
        return replace(self, protected=np.append(self.protected, unit))

    @cached_property
    def free(self) -> Mask:
        """The units of `whole` that are still to be decided."""
        free = self.whole.droppable.copy()
        free[self.dropped] = free[self.protected] = False
        return free

    @cached_property
    def units(self) -> Ints:
        """The units of `whole` that `problem` has."""
        return np.flatnonzero(self.whole.kept(self.dropped))

    @cached_property
    def rows(self) -> Ints:
        return np.flatnonzero(self.whole.per_row(self.whole.kept(self.dropped)))

    @cached_property
    def problem(self) -> Problem:
        """What is left once `dropped` is gone."""
        whole, rows, span = self.whole, self.rows, self.whole.controls
        if not len(self.dropped):
            return replace(whole, protected=~self.free) if len(self.protected) else whole
        return Problem(
            whole.y[rows],
            whole.regressors[rows],
            None if whole.instruments is None else whole.instruments[rows],
            span.on_rows(rows),
            whole.value,
            whole.units and Partition(np.searchsorted(self.units, whole.units.codes[rows])),
            ~self.free[self.units],
            whole.summarised,
        )

    @cached_property
    def variables(self) -> Floats:
        """The problem's variables on the scale of those of `whole`."""
        return self.problem.variables * (self.problem.lengths / self.whole.lengths)

    @cached_property
    def factored(self) -> tuple[Floats, Floats]:
        """The QR factors of `variables`."""
        vectors, triangle = np.linalg.qr(self.variables)
        return vectors, triangle

    @property
    def is_regular(self) -> bool:
        """Whether the coefficient is identified, and every variable has something left."""
        if not len(self.rows):
            return False
        problem = self.problem
        if not problem.controls.is_factorised:
            return False
        return problem.full_fit.identified and bool(np.isfinite(problem.lengths).all())
