"""Read a linear combination in the language of `results.t_test`."""

import patsy

from ...design.arrays import Floats
from ...support.suggestions import suggestion


def linear_combinations(text: str, names: list[str]) -> tuple[Floats, Floats]:
    """The weights of each combination in the text, and their right-hand sides."""
    if len(set(names)) < len(names):
        raise ValueError("Several coefficients share a name. Give `contrasts` as rows of weights.")
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(text)
    except patsy.PatsyError as error:
        rest = text[error.origin.start :].split() if error.origin else []
        hint = suggestion(rest[0] if rest else text, names)
        raise ValueError(f"`contrasts`: cannot read {text!r} ({error.message}). {hint}") from None
    return constraint.coefs, constraint.constants.ravel()
