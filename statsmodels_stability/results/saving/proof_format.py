"""Proofs as JSON values. Reading one builds its typed certificates, which validates them."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...proofs.certificates import (
    Boxed,
    Certificate,
    Cones,
    Crossed,
    GramFloor,
    Leaf,
    Listing,
    Multipliers,
    Proof,
    Quadratic,
    Rest,
    Scored,
    Solved,
    Trapped,
    Tree,
    TwoWay,
    WeakCones,
)

_FLOOR_KEYS = ("shrink", "floor", "radius", "share", "stretch", "priced")
_QUADRATIC_KEYS = ("units", "rare", "spared", "scale", "shift", "centre", "weights")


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
        return {"guide": list(step.guide), "conditions": list(map(_encode, step.conditions))}
    return step


def _decode_step(saved: Any) -> int | Leaf:
    if isinstance(saved, dict):
        return Leaf(tuple(saved["guide"]), tuple(map(_decode, saved["conditions"])))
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
        None if cases is None else Tree(cases["units"], tuple(map(_decode_step, cases["steps"]))),
        None if listing is None else Listing(listing["units"], np.cumsum(listing["steps"])),
    )


def _encode(certificate: Certificate) -> dict[str, Any]:
    fields = {key: value for key, value in vars(certificate).items() if value is not None}
    if isinstance(certificate, Quadratic):
        del fields["absorbed"]  # Its method says so.
        fields |= {"rest": asdict(certificate.rest)} if certificate.rest else {}
    if isinstance(certificate, Scored):
        fields["multipliers"] = asdict(certificate.multipliers)
    if isinstance(certificate, TwoWay):
        fields["crossed"] = asdict(certificate.crossed)
    if floor := fields.pop("floor", None):
        fields |= zip(_FLOOR_KEYS, vars(floor).values(), strict=False)
        fields |= {} if floor.price is None else {"price": floor.price}
    return {"method": certificate.method, **fields}


def _floor(saved: dict[str, Any]) -> GramFloor:
    return replace(GramFloor(*(saved[key] for key in _FLOOR_KEYS)), price=saved.get("price"))


def _array(saved: Any, empty_shape: tuple[int, ...], dtype: Any = np.intp) -> Any:
    """An empty array is saved without its shape or type."""
    return saved if len(saved) else np.zeros(empty_shape, dtype=dtype)


def _decode(saved: dict[str, Any]) -> Certificate:
    method = saved["method"]
    if method == Cones.method:
        splits = _array(saved["splits"], (0, 2))
        return Cones(splits, saved["multipliers"])
    if method in ("quadratic", "absorbed quadratic"):
        return Quadratic(
            absorbed=method != "quadratic",
            damping=saved.get("damping"),
            rest=Rest(**saved["rest"]) if "rest" in saved else None,
            floor=_floor(saved),
            **{key: saved[key] for key in _QUADRATIC_KEYS},
        )
    if method == Scored.method:
        plain = {key: saved[key] for key in ("units", "absorbed", "patterns", "centre", "weights")}
        return Scored(floor=_floor(saved), multipliers=Multipliers(**saved["multipliers"]), **plain)
    if method == TwoWay.method:
        splits = _array(saved["splits"], (0, 2))
        terms = saved["units"], Crossed(**saved["crossed"]), saved["scale"]
        return TwoWay(*terms, splits, saved["prices"], saved["shifts"])
    if method == WeakCones.method:
        spared = _array(saved["spared"], (0,))
        splits = _array(saved["splits"], (0, 2))
        plain = {key: saved[key] for key in ("units", "rare", "weak", "scale", "recipes")}
        return WeakCones(spared=spared, floor=_floor(saved), splits=splits, **plain)
    if method == Boxed.method:
        return Boxed(saved["units"], _floor(saved) if "floor" in saved else None)
    if method == Trapped.method:
        anchors, corrections = (_array(saved[key], (0,)) for key in ("anchors", "corrections"))
        limits = saved["limits"]
        passes = _array(saved["multipliers"], (0, len(limits)), np.float32)
        return Trapped(anchors, corrections, limits, saved["sizes"], passes)
    if method == Solved.method:
        return Solved(saved["units"])
    raise ValueError(f"no certificate is called {method!r}")
