"""Everything behind one lower bound, as it is saved."""

from dataclasses import dataclass

from .certificate import Certificate, Guide, require, require_count, require_guide
from .listing import Listing
from .methods.cases import Cases

MOST_CERTIFICATES_A_CONDITION = 3


@dataclass(frozen=True)
class Proof:
    """Everything behind one lower bound.

    Attributes
    ----------
    horizon
        The conditions uphold the conclusion against fewer units than this.
    conditions
        The certificates for each condition.
    enumerated
        Every set that is smaller than this, and that the certificates leave, was tried.
    prerequisite
        The proof for a conclusion that must fall first.
    guide
        The free numbers in the conditions. Format version 1 had none.
    cases
        A proof by cases, if one went further.
    listing
        The rows that all the rest is about, if it is not about the whole sample.
    argument
        Which of a conclusion's ways to its conditions is taken, if not the usual one.
    unprotected
        Whether all the rest is about the same question with nothing protected.
    sparse
        Whether further sets of effects were kept sparse. Earlier versions wrote more of them out.
    """

    horizon: int = 0
    conditions: tuple[tuple[Certificate, ...], ...] = ()
    enumerated: int = 1
    prerequisite: "Proof | None" = None
    guide: Guide | None = None
    cases: Cases | None = None
    listing: Listing | None = None
    argument: str = ""
    unprotected: bool = False
    sparse: bool = False

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon)
        require_count("enumerated", self.enumerated)
        require_guide(self.guide or ())
        require(
            type(self.argument) is str and type(self.unprotected) is type(self.sparse) is bool,
            "it is malformed",
        )
        most = max(map(len, self.conditions), default=0)
        require(most <= MOST_CERTIFICATES_A_CONDITION, "a condition has too many certificates")
