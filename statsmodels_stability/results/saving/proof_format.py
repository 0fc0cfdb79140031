"""Proofs as JSON values. Reading one builds its typed certificates, which validates them."""

from dataclasses import MISSING, fields, is_dataclass
from typing import Any, get_args

import numpy as np

from ...methods import METHODS
from ...proofs.certificate import Certificate
from ...proofs.lemmas.floor import GramFloor
from ...proofs.listing import Listing
from ...proofs.methods.boxes import Boxes
from ...proofs.methods.cases import Cases, Leaf
from ...proofs.proof import Proof

_BY_NAME = {method.name: method for method in METHODS}
# A floor's fields stand beside those of its certificate, under these keys.
_FLOOR_KEYS = ("shrink", "floor", "radius", "share", "stretch", "priced")


def encode_proof(proof: Proof | None) -> dict[str, Any]:
    if proof is None:
        return {}
    saved = {
        "horizon": proof.horizon,
        "conditions": [[_encode(c) for c in certificates] for certificates in proof.conditions],
        "enumerated": proof.enumerated,
        "prerequisite": encode_proof(proof.prerequisite) if proof.prerequisite else None,
    }
    if proof.guide is not None:
        saved["guide"] = list(proof.guide)
    saved |= {
        key: value
        for key in ("argument", "unprotected", "sparse")
        if (value := getattr(proof, key))
    }
    if proof.cases:
        saved["cases"] = {
            "units": proof.cases.units,
            "steps": list(map(_encode_step, proof.cases.steps)),
        }
    if proof.listing:
        saved["listing"] = {
            "units": proof.listing.units,
            "steps": np.diff(proof.listing.rows, prepend=0),
        }
    return saved


def _encode_step(step: int | Leaf) -> Any:
    if isinstance(step, Leaf):
        saved = {"guide": list(step.guide), "conditions": list(map(_encode, step.conditions))}
        return saved | ({"narrowed": True} if step.narrowed else {})
    return step


def _decode_step(saved: Any) -> int | Leaf:
    if isinstance(saved, dict):
        conditions = tuple(map(_decode, saved["conditions"]))
        return Leaf(tuple(saved["guide"]), conditions, saved.get("narrowed", False))
    return saved


def decode_proof(saved: dict[str, Any] | None) -> Proof | None:
    if saved is None or not len(saved.keys()):
        return None
    cases, listing = saved.get("cases"), saved.get("listing")
    return Proof(
        saved["horizon"],
        tuple(tuple(map(_decode, certificates)) for certificates in saved["conditions"]),
        saved.get("enumerated", 1),
        decode_proof(saved.get("prerequisite")),
        tuple(saved["guide"]) if "guide" in saved else None,
        None if cases is None else Cases(cases["units"], tuple(map(_decode_step, cases["steps"]))),
        None if listing is None else Listing(listing["units"], np.cumsum(listing["steps"])),
        saved.get("argument", ""),
        saved.get("unprotected", False),
        saved.get("sparse", False),
    )


def _encode(certificate: Certificate) -> dict[str, Any]:
    saved: dict[str, Any] = {"method": certificate.method}
    implied = _BY_NAME[certificate.method].implies
    values = {key: value for key, value in vars(certificate).items() if value is not None}
    floor = values.pop("floor", None)
    for key, value in values.items():
        if key not in implied:
            saved[key] = _changed_fields(value) if is_dataclass(value) else value
    if floor:
        saved |= zip(_FLOOR_KEYS, vars(floor).values(), strict=False)
        saved |= {} if floor.price is None else {"price": floor.price}
        saved |= {"skew": floor.skew} if floor.skew else {}
    return saved


def _changed_fields(nested: Any) -> dict[str, Any]:
    """A field with a default came in a later version, and an old file is saved again as it was."""
    pairs = ((field, getattr(nested, field.name)) for field in fields(nested))
    return {f.name: value for f, value in pairs if f.default is MISSING or value != f.default}


def _decode(saved: dict[str, Any]) -> Certificate:
    method = _BY_NAME.get(saved["method"])
    if method is None or (kind := method.certificate) is None:
        raise ValueError(f"no certificate is called {saved['method']!r}")
    if kind is Boxes and "floor" not in saved:
        from ...proofs.legacy.boxes import UnflooredBoxes

        return UnflooredBoxes(saved["units"])
    values = dict(method.implies)
    for field in fields(kind):  # type: ignore[arg-type]
        nested = [t for t in get_args(field.type) or [field.type] if is_dataclass(t)]
        if field.type is GramFloor:
            values[field.name] = _floor(saved)
        elif field.name not in values and (field.name in saved or field.default is MISSING):
            value = saved[field.name]
            values[field.name] = nested[0](**value) if nested else value  # type: ignore[operator]
    return kind(**values)


def _floor(saved: dict[str, Any]) -> GramFloor:
    values: list[Any] = [*(saved[key] for key in _FLOOR_KEYS), saved.get("price")]
    if saved["floor"] == "priced" and "price" not in saved:
        from ...proofs.legacy.unpriced_floor import UnpricedFloor

        return UnpricedFloor(*values)
    values.append(saved.get("skew", 0.0))
    return GramFloor(*values)
