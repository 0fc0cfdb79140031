"""Open audits that release 0.1.0 pickled. They name private modules that no longer exist."""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from ...models.statsmodels.adapter import StatsmodelsFit
from . import pickling

_PACKAGE = __name__.split(".")[0]


class _Old:
    """Stands in for a private class, and only holds its attributes."""


class _OldTuple(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_OldTuple":
        return super().__new__(cls, fields)


_PRIVATE: dict[str, dict[str, type]] = {
    "study": {"Study": _Old, "Settings": _Old},
    "extract": {},
    "extract.regression": {"Regression": _Old},
    "extract.reading": {"Term": _OldTuple},
    "grouping": {"Grouping": _OldTuple},
    "instruments": {"Roles": _OldTuple},
    "arrays": {"Partition": _Old},
    "dummies": {"Design": _Old},
    "inference": {"Inference": _Old, "Clustering": _OldTuple},
    "replication": {},
}


def register_old_modules(moved: dict[str, list[type]]) -> None:
    """`moved` gives the classes that still exist, by the module that they were in."""
    kept = {module: {kind.__name__: kind for kind in kinds} for module, kinds in moved.items()}
    for name, classes in (_PRIVATE | kept).items():
        module = sys.modules.setdefault(f"{_PACKAGE}.{name}", ModuleType(f"{_PACKAGE}.{name}"))
        vars(module).update(classes)


def upgrade_record(state: dict[str, Any]) -> dict[str, Any]:
    fields = {name: value for name, value in state.items() if not name.startswith("_")}
    return pickling.stamped(
        fields=fields, column=state["_column"], proof=state["_proof"], model=_model(state["_study"])
    )


def upgrade_audit(state: dict[str, Any]) -> dict[str, Any]:
    """Its records have already been upgraded, each with its own model."""
    source = state["_source"]
    return pickling.stamped(
        records=[record._state(with_model=False) for record in state["_records"].values()],
        settings=vars(state["_settings"]),
        description=source if isinstance(source, dict) else None,
        format_version=1,
        model=pickling.encode_model(next(iter(state["_records"].values()))._prepared),
    )


def _model(study: Any) -> dict[str, Any] | None:
    if study is None:
        return None
    old = vars(study.regression)
    fields = {name: old[name] for name in StatsmodelsFit.pickled if name in old}
    fields |= {
        "terms": list(map(tuple, old["terms"])),
        "given_weights": old["weights"],
        "inverse_gram": old["_inverse_gram"],
        "dtypes": (np.dtype(float),) * 2,
        "method": "pinv",
        "call": {},
        "lost": np.zeros(0, dtype=np.intp),
        # Its formula was not pickled, so a refit keeps every column, as it did then.
        "levels": ([], []),
        "printed": [],
    }
    groups = study.grouping and tuple(study.grouping)
    settings = vars(study.settings)
    return {"library": "statsmodels", "fields": fields, "settings": settings, "groups": groups}
