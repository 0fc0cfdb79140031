"""Check a saved proof from the data, with either of the two steps that come before any method."""

from typing import NamedTuple

from ..models.prepared import PreparedModel
from .conclusions.base import Conclusion
from .conclusions.building import conclusion_about
from .listing import check_listing
from .lower_bound import LowerBound
from .proof import Proof


class Replayed(NamedTuple):
    """What a proof shows: in whole units with SCIP's word and without it, and in weight."""

    units: int
    checked: int
    weight: float


def conclusion_of(prepared: PreparedModel, column: int, proof: Proof) -> Conclusion:
    """What a proof is about. Its bound holds for the question asked, as far as any list reaches."""
    if proof.unprotected:  # Lifting protection only adds sets.
        prepared = prepared.unprotected()
    if not proof.sparse:
        prepared = prepared.written_out
    condensed = check_listing(prepared, column, proof.listing) if proof.listing else None
    return conclusion_about(prepared, column, condensed)


def replay(proved: LowerBound, proof: Proof, claimed: int) -> Replayed:
    """Check a proof on an empty bound for its conclusion, as far as `claimed` needs."""
    proved.replay(proof, claimed)
    reach = proof.listing.units if proof.listing else proved.conclusion.problem.n_units
    return Replayed(
        min(proved.units, reach + 1), min(proved.checked, reach + 1), min(proved.weight, reach)
    )
