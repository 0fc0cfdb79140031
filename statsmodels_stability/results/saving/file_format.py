"""Read and write a saved audit, in the format that `docs/replication.md` describes."""

import math
import os
from typing import Any

import numpy as np

from ...design.strength import Strength
from ...support.settings import Settings, number
from ..coefficient_stability import CoefficientStability
from ..scope import scope_of
from .json_file import read_document, row_positions, write_document
from .labels import decode_index, encode_index
from .proof_format import decode_proof, encode_proof

FORMAT = "statsmodels-stability audit"
# Each record's weights are expanded to one a row, so a short file could ask for any memory.
MOST_WEIGHTS = 2 * 10**8

_NUMBER, _NONE = (int, float), type(None)
_SCALARS: dict[str, tuple[type, ...]] = {
    "name": (str,),
    "estimate": (*_NUMBER, _NONE),
    "nobs": (int,),
    "lower": (int,),
    "upper": (int, _NONE),
    "fractional_lower": (*_NUMBER, _NONE),
    "fractional_upper": (*_NUMBER, _NONE),
    "outcome": (str, _NONE),
    "route": (str, _NONE),
    "estimate_after": (*_NUMBER, _NONE),
    "pvalue": (*_NUMBER, _NONE),
    "pvalue_after": (*_NUMBER, _NONE),
    "lower_method": (str,),
    "upper_method": (str, _NONE),
    "stopped": (str,),
    "note": (str,),
}

# Those of a test, from version 4. A perfect fit's are clipped, as JSON has no infinity.
_STATISTICS = "statistic", "statistic_after"

Contents = tuple[list[CoefficientStability], Settings, dict[str, Any], int]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    records, settings, data, version = contents
    document = {
        "format": FORMAT,
        "version": version,
        "settings": settings.saved(),
        "data": data,
        "records": [_encode_record(record) for record in records],
    }
    write_document(path, document)


def read(path: str | os.PathLike[str]) -> Contents:
    return read_document(path, FORMAT, _decode_document)


def _encode_record(record: CoefficientStability) -> dict[str, Any]:
    saved = {name: getattr(record, name) for name in _SCALARS}
    if record._contrast is not None:
        saved |= {"contrast": record._contrast.tolist(), "value": record.value}
    saved |= {
        name: float(np.clip(own, -1e300, 1e300))
        for name in _STATISTICS
        if (own := getattr(record, name)) is not None and not math.isnan(own)
    }
    if record._strength:
        saved["strength"] = record._strength._asdict()
    saved |= {"column": record._column, "dropped": None, "dropped_positions": None, "weights": None}
    if record.dropped is not None and record.dropped_positions is not None:
        saved["dropped"] = encode_index(record.dropped)
        saved["dropped_positions"] = record.dropped_positions.tolist()
    if record.weights is not None:
        rows = np.flatnonzero(record.weights != 1)
        saved["weights"] = {"rows": rows.tolist(), "values": record.weights[rows].tolist()}
    return saved | {"proof": encode_proof(record._proof)}


def _decode_document(document: dict[str, Any]) -> Contents:
    settings = Settings.from_saved(document["settings"])
    data = document["data"]
    n_rows, unit = data["fingerprint"]["rows"], "row" if data["groups"] is None else "group"
    weighted = sum(saved["weights"] is not None for saved in document["records"])
    if type(n_rows) is not int or not 0 < n_rows * max(weighted, 1) <= MOST_WEIGHTS:
        raise ValueError(f"its rows times its records must be a count up to {MOST_WEIGHTS:,}")
    records = [_decode_record(saved, settings, data, unit) for saved in document["records"]]
    if not records or len({record.name for record in records}) < len(records):
        raise ValueError("it must hold one record for each of its coefficients")
    return records, settings, data, document["version"]


def _decode_record(
    saved: dict[str, Any], settings: Settings, data: dict[str, Any], unit: str
) -> CoefficientStability:
    n_rows = data["fingerprint"]["rows"]
    contrast = np.array(saved["contrast"], dtype=float) if "contrast" in saved else None
    fields = {name: saved[name] for name in _SCALARS}
    for name, types in _SCALARS.items():
        value = fields[name]
        if type(value) not in types or (isinstance(value, _NUMBER) and not math.isfinite(value)):
            raise ValueError(f"{value!r:.40} is no value for {name!r}")
    if not (fields["nobs"] > 0 and 0 <= fields["lower"] <= fields["nobs"] + 1):
        raise ValueError(f"it has lower={fields['lower']} and nobs={fields['nobs']}")
    fields |= {
        name: number(name, saved[name], math.isfinite, "finite")
        for name in _STATISTICS
        if name in saved
    }
    witnessed, tested = fields["upper"] is not None, fields["pvalue_after"] is not None
    if witnessed != (fields["outcome"] is not None) or (tested and fields["pvalue"] is None):
        raise ValueError("a record lacks its outcome, its set or its p-value")
    for name in ["estimate"] + ["estimate_after"] * (fields["outcome"] is not None):
        fields[name] = math.nan if fields[name] is None else fields[name]
    if settings.threshold is not None or (contrast is not None and contrast.ndim == 2):
        _check_has_f(fields)
    dropped = positions = weights = None
    if fields["upper"] is not None:
        dropped, positions = (
            decode_index(saved["dropped"]),
            row_positions(saved["dropped_positions"], n_rows),
        )
        if not fields["lower"] <= fields["upper"] == len(dropped):
            raise ValueError(
                f"{fields['name']!r} has lower={fields['lower']}, upper={fields['upper']} and "
                f"{len(dropped)} dropped labels"
            )
    if saved["weights"] is not None:
        weights = np.ones(n_rows)
        weights[row_positions(saved["weights"]["rows"], n_rows)] = saved["weights"]["values"]
    return CoefficientStability(
        **fields,
        target=settings.target,
        value=number("value", saved.get("value", settings.value), math.isfinite, "finite"),
        alpha=settings.alpha,
        threshold=settings.threshold,
        unit=unit,
        weights=weights,
        dropped=dropped,
        dropped_positions=positions,
        _column=int(row_positions([saved["column"]], 2**31)[0]),
        _proof=decode_proof(saved["proof"]),
        _contrast=contrast,
        _strength=_decode_strength(saved["strength"]) if "strength" in saved else None,
        _scope=scope_of(data, fields["name"], contrast),
    )


def _check_has_f(fields: dict[str, Any]) -> None:
    """Its statistics are what the record of a Wald test reports."""
    for pvalue, statistic in zip(("pvalue", "pvalue_after"), _STATISTICS, strict=True):
        if (fields[pvalue] is None) == (statistic in fields):
            raise ValueError(f"a record has only one of {pvalue!r} and {statistic!r}")


def _decode_strength(saved: dict[str, Any]) -> Strength:
    strength = Strength(**saved)
    if not strength.is_valid:
        raise ValueError("a record's `strength` is out of range")
    return strength
