"""What a formula does with its categoricals, under patsy and under formulaic."""

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ...design.arrays import Floats, Ints
from ...design.inference.levels import Coding, Factor, Levels, Product
from ..fitted import Term
from ..row_wise import formulaic_scope, formulaic_terms

_PROBED_ROWS = 2000


class Formula(ABC):
    """The right-hand side of a fitted formula, as its engine recorded it."""

    # Whether a row that is lost to a missing value still declares its levels.
    lost_rows_count: bool

    def __init__(self, spec: Any) -> None:
        self.spec = spec

    @staticmethod
    def of(spec: Any) -> "Formula":
        return _Patsy(spec) if hasattr(spec, "factor_infos") else _Formulaic(spec)

    @abstractmethod
    def _categories(self) -> dict[Any, list[Any]]:
        """The levels of each categorical."""

    @abstractmethod
    def _values(self, factor: Any, frame: pd.DataFrame) -> Any:
        """A categorical's label on each row."""

    @abstractmethod
    def _declared(self, factor: Any, frame: pd.DataFrame) -> int:
        """How many levels the engine gives a categorical on these rows."""

    @abstractmethod
    def _products(self) -> Iterator[tuple[int, dict[Any, Floats]]]:
        """For each run of columns: their number, and each variable's coding matrix in order."""

    @abstractmethod
    def evaluate(self, frame: pd.DataFrame, fitted: Ints) -> tuple[pd.DataFrame, Any]:
        """The design on the `fitted` rows and its spec, with new levels and the old transforms."""

    @abstractmethod
    def expressions(self, formula: str) -> list[str]:
        """The Python expressions on both sides of the formula."""

    @abstractmethod
    def scope(self) -> dict[str, Any]:
        """The names besides the data's columns that they can use, if the engine kept them."""

    def terms(self) -> list[Term]:
        categories = self._categories()
        return [
            Term(
                list(range(columns.start, columns.stop)),
                [len(categories[factor]) for factor in term.factors if factor in categories],
                len(term.factors),
            )
            for term, columns in self.spec.term_slices.items()
        ]

    def levels(self, frame: pd.DataFrame, lost: Ints, exog: Floats) -> Levels:
        """Raises if the frame no longer gives the levels that are in `exog`."""
        factors: dict[Any, Factor] = {}
        for factor, categories in self._categories().items():
            values = pd.Index(np.asarray(self._values(factor, frame)), tupleize_cols=False)
            codes = pd.Index(categories, tupleize_cols=False).get_indexer(values)
            if len(categories) > 1 and self._follows_data(factor, frame, codes, len(categories)):
                declaring = codes[lost] if self.lost_rows_count else np.full(len(lost), -1)
                factors[factor] = Factor(len(categories), np.delete(codes, lost), declaring)
        if any(len(f.codes) != len(exog) or f.codes.min() < 0 for f in factors.values()):
            raise ValueError("the data have changed since the fit")

        products, start = [], 0
        for width, matrices in self._products():
            codings = [
                _coding(matrix, list(factors).index(factor))
                if factor in factors and matrix.shape[1] >= len(matrix) - 1
                else Coding(matrix.shape[1])
                for factor, matrix in matrices.items()
            ]
            if any(coding.factor is not None for coding in codings):
                products.append(Product(start, codings))
                _check_levels(exog[:, start : start + width], matrices, factors)
            start += width
        return Levels(exog.shape[1], list(factors.values()), products)

    def _follows_data(self, factor: Any, frame: pd.DataFrame, codes: Ints, size: int) -> bool:
        """Whether a level goes with its rows. Those of a `pd.Categorical` column do not."""
        first = np.unique(codes, return_index=True)[1]
        rows = np.union1d(first, np.arange(0, len(codes), 1 + len(codes) // _PROBED_ROWS))
        rows = rows[rows < len(frame)]
        try:
            return self._declared(factor, frame.iloc[rows[codes[rows] != size - 1]]) < size
        except Exception:  # The formula names that level, as its reference for instance.
            return self._declared(factor, frame.iloc[rows[codes[rows] != 0]]) < size


def _coding(matrix: Floats, factor: int) -> Coding:
    width, coded = matrix.shape[1], matrix.any(axis=1)
    if np.array_equal(matrix[coded], np.eye(width)):
        return Coding(width, factor, None, None if coded.all() else int(coded.argmin()))
    return Coding(width, factor, matrix)


def _check_levels(columns: Floats, matrices: dict[Any, Floats], factors: dict[Any, Factor]) -> None:
    """A row must be zero wherever the contrasts of its levels are."""
    sample = np.arange(0, len(columns), 1 + columns.size // 2_000_000)
    allowed = np.ones((len(sample), 1), dtype=bool)
    for factor, matrix in matrices.items():
        own = np.ones((len(sample), matrix.shape[1]), dtype=bool)
        if factor in factors:
            own = (matrix != 0)[factors[factor].codes[sample]]
        allowed = (own[:, :, None] & allowed[:, None, :]).reshape(len(sample), -1)
    if (columns[sample] != 0)[~allowed].any():
        raise ValueError("the data have changed since the fit")


class _Patsy(Formula):
    lost_rows_count = True

    def expressions(self, formula: str) -> list[str]:
        outcome = formula.partition("~")[0].strip()
        is_name = "~" in formula and outcome.isidentifier()  # Parsing takes longer than the fit.
        left = [] if is_name else patsy.ModelDesc.from_formula(formula).lhs_termlist
        names = [factor.name() for term in (*left, *self.spec.terms) for factor in term.factors]
        return list(dict.fromkeys([outcome] * is_name + names))

    def scope(self) -> dict[str, Any]:
        scope = {"np": np, **vars(patsy.builtins)}
        for factor, info in self.spec.factor_infos.items():
            known = info.state["eval_env"].namespace if "eval_env" in info.state else {}
            scope |= {
                name: known[name] for name in re.findall(r"\w+", factor.name()) if name in known
            }
        return scope

    def _categories(self) -> dict[Any, list[Any]]:
        infos = self.spec.factor_infos.items()
        return {f: list(info.categories) for f, info in infos if info.type == "categorical"}

    def _evaluated(self, factor: Any, frame: pd.DataFrame) -> tuple[Any, Any]:
        """The labels, and the levels if `C` was given any."""
        value = factor.eval(self.spec.factor_infos[factor].state, frame)
        return (value.data, value.levels) if hasattr(value, "contrast") else (value, None)

    def _values(self, factor: Any, frame: pd.DataFrame) -> Any:
        return self._evaluated(factor, frame)[0]

    def _declared(self, factor: Any, frame: pd.DataFrame) -> int:
        labels, levels = self._evaluated(factor, frame)
        if levels is None:
            levels = getattr(getattr(labels, "dtype", None), "categories", None)
        if levels is not None:
            return len(levels)
        return 2 * all(isinstance(level, bool | np.bool_) for level in self._categories()[factor])

    def _products(self) -> Iterator[tuple[int, dict[Any, Floats]]]:
        for subterms in self.spec.term_codings.values():
            for subterm in subterms:
                coded, infos = subterm.contrast_matrices, self.spec.factor_infos
                yield (
                    subterm.num_columns,
                    {
                        f: coded[f].matrix if f in coded else np.ones((1, infos[f].num_columns))
                        for f in subterm.factors
                    },
                )

    def evaluate(self, frame: pd.DataFrame, fitted: Ints) -> tuple[pd.DataFrame, Any]:
        infos = self.spec.factor_infos
        scope = patsy.EvalEnvironment([i.state["eval_env"].namespace for i in infos.values()])
        (spec,) = patsy.design_matrix_builders([self.spec.terms], lambda: iter([frame]), scope)
        for factor, info in spec.factor_infos.items():
            info.state = infos[factor].state
        (design,) = patsy.build_design_matrices([spec], frame.iloc[fitted], return_type="dataframe")
        return design, spec


class _Formulaic(Formula):
    lost_rows_count = False

    def expressions(self, formula: str) -> list[str]:
        right = (f.expr for f in self.spec.factors if f.eval_method.value == "python")
        return list(dict.fromkeys([*formulaic_terms(formula.partition("~")[0]), *right]))

    def scope(self) -> dict[str, Any]:
        return formulaic_scope()

    def _categories(self) -> dict[Any, list[Any]]:
        return {factor: list(state.levels) for factor, state in self.spec.factor_contrasts.items()}

    def _values(self, factor: Any, frame: pd.DataFrame) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        if factor.expr in frame:
            return frame[factor.expr]
        scope = {**self.scope(), "C": lambda data, *_, **__: data, **dict(frame.items())}
        state = copy.deepcopy(self.spec.transform_state)
        return stateful_eval(factor.expr, scope, {}, state, self.spec)

    def _declared(self, factor: Any, frame: pd.DataFrame) -> int:
        from formulaic import Formula as Terms
        from formulaic.parser.types import Term as Single

        design = Terms([Single([factor])]).get_model_matrix(frame, {"pd": pd}, output="sparse")
        return len(design.model_spec.factor_contrasts[factor].levels)

    def _products(self) -> Iterator[tuple[int, dict[Any, Floats]]]:
        states = {factor.expr: (factor, s) for factor, s in self.spec.factor_contrasts.items()}
        for _, scoped_terms, columns in self.spec.structure:
            runs = []
            for scoped_term in scoped_terms:
                matrices: dict[Any, Any] = {}
                for scoped in scoped_term.factors:
                    factor, state = states.get(scoped.factor.expr, (scoped.factor.expr, None))
                    matrices[factor] = state and np.asarray(state.get_coding_matrix(scoped.reduced))
                coded = [matrix.shape[1] for matrix in matrices.values() if matrix is not None]
                runs.append((int(np.prod(coded)), matrices))
            # The spec does not record the width of a numeric variable, only of their product.
            numeric = len(columns) // max(1, sum(width for width, _ in runs))
            for width, matrices in runs:
                numbers = [factor for factor, matrix in matrices.items() if matrix is None]
                wide = [f for f in numbers if f in self.spec.transform_state] + numbers
                for factor in numbers:
                    matrices[factor] = np.ones((1, numeric if factor is wide[0] else 1))
                yield width * numeric, matrices

    def evaluate(self, frame: pd.DataFrame, fitted: Ints) -> tuple[pd.DataFrame, Any]:
        state = copy.deepcopy(self.spec.transform_state)
        spec = self.spec.update(encoder_state={}, structure=None, transform_state=state)
        design = spec.get_model_matrix(frame.iloc[fitted], context={"pd": pd})
        return pd.DataFrame(design), design.model_spec
