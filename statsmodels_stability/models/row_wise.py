"""Find the terms of a formula whose value on one row depends on other rows.

An audit holds every column as fitted, while the user's rerun would build such a term anew.
"""

import ast
import re
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Ints
from ..support.process import silenced

_ROW_WISE_FUNCTIONS = {
    *("I", "Q", "C", "i", "Treatment", "Sum", "Poly", "Helmert", "Diff"),
    *("log", "log2", "log10", "exp", "abs"),
}
_ROW_WISE_METHODS = {"astype", "clip", "fillna", "abs", "between", "round", "where"}
_WHOLE_COLUMN_ATTRIBUTES = {"index", "size", "shape", "codes"}


def formulaic_terms(formula: str) -> list[str]:
    """The Python expressions in a formula of formulaic's language, or one that extends it."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = tokenize(formula)
    return list(dict.fromkeys(t.token for t in tokens if t.kind and t.kind.value == "python"))


def formulaic_scope() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "pd": pd}


def _as_python(term: str) -> str:
    return re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", term).strip()


def is_plain(term: str) -> bool:
    """Whether its text alone shows that a term works row by row."""
    try:
        return all(map(_is_plain_node, ast.walk(ast.parse(_as_python(term), mode="eval"))))
    except SyntaxError:
        return False


def _is_plain_node(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return name in _ROW_WISE_FUNCTIONS
        case ast.Call(func=ast.Attribute(value=ast.Name(id="contr"))):
            return True
        case ast.Call(func=ast.Attribute(attr="isin"), args=[ast.List() | ast.Tuple()]):
            return True
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name)):
            return name in _ROW_WISE_METHODS or isinstance(vars(np).get(name), np.ufunc)
        case ast.Call(func=ast.Attribute(attr=name), keywords=keywords):
            return name in _ROW_WISE_METHODS and all(word.arg != "method" for word in keywords)
        case ast.Attribute(attr=name):
            return name not in _WHOLE_COLUMN_ATTRIBUTES
        case ast.Subscript(slice=ast.Constant(value=str())):
            return True
    return not isinstance(node, ast.Call | ast.Subscript | ast.MatMult | ast.comprehension)


def moving_terms(
    terms: Iterable[str], frame: Any, scope: Mapping[str, Any], rows: Ints | None = None
) -> list[str]:
    """Those that change on the given rows of the frame or, by default, on some telling ones.

    A term that cannot be evaluated, as without a data frame, may change.
    """
    with silenced():
        return [t for t in terms if not is_plain(t) and _moves(t, frame, scope, rows)]


def _moves(term: str, frame: Any, scope: Mapping[str, Any], rows: Ints | None) -> bool:
    try:
        whole = _evaluated(term, frame, scope)
        return not all(
            _same(
                _evaluated(term, frame.iloc[some].reset_index(drop=True), scope), whole.iloc[some]
            )
            for some in (_telling_rows(whole) if rows is None else [rows])
        )
    except Exception:  # A formula runs the user's code, which may raise anything.
        return True


def _telling_rows(values: pd.DataFrame) -> Iterator[Ints]:
    """A term that works row by row gives the same on a row alone, or on half of its range."""
    for _, column in list(values.items())[:2]:
        codes = pd.factorize(column, sort=column.dtype.kind in "biuf")[0]
        order = np.argsort(codes, kind="stable")
        yield from (order[:1], order[-1:])
        yield from map(np.sort, np.array_split(order, 2))


def _evaluated(term: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.DataFrame:
    """Categoricals give their labels, since the coding of levels is followed elsewhere."""
    own = {
        "C": lambda labels, *_, **__: labels,
        "i": lambda *factors, **_: dict(enumerate(map(np.asarray, factors))),
        "I": lambda values: values,
        "Q": frame.__getitem__,
    }
    columns = {name: frame[name] for name in re.findall(r"\w+", term) if name in frame}
    values = eval(_as_python(term), dict(ChainMap(columns, own, dict(scope))))
    values = getattr(values, "__wrapped__", values)
    return pd.DataFrame(values.to_numpy() if isinstance(values, pd.Series) else values)


def _same(part: pd.DataFrame, expected: pd.DataFrame) -> bool:
    for name, column in part.items():
        found, wanted = column.to_numpy(), expected[name].to_numpy()
        if {found.dtype.kind, wanted.dtype.kind} <= set("biuf"):
            alike = np.allclose(found, wanted, rtol=1e-12, atol=0, equal_nan=True)
        else:
            alike = np.array_equal(found.astype(str), wanted.astype(str))
        if not alike or len(found) != len(wanted):
            return False
    return True
