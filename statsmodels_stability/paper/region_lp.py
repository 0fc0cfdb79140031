"""The linear program that the paper solves on one region, after its change of variables."""

import numpy as np
from scipy import sparse

from ..design.arrays import Floats
from ..search.solver import Solution, solve_lp
from .regions import Region
from .sample import Sample


def solve_on_region(
    sample: Sample,
    region: Region,
    signs: Floats,
    parts: list[tuple[Floats, Floats, Floats]],
    removed: bool,
) -> Solution | None:
    """Minimise over `λ` in the region and `g`, a share of each residual, that balance the moments.

    Parameters
    ----------
    signs
        Where this is not zero, `g` may not pass the residual, which has that sign.
    parts
        `g` is the sum of these vectors of variables, each given by costs, lower and upper bounds.
    removed
        Whether `g` is the share removed, or else the share kept.

    The solution lists `λ` and then each part.
    """
    controls, response, moments = sample.controls, sample.response, sample.instruments.T
    width, signed, copies = controls.shape[1], np.flatnonzero(signs), len(parts)
    own = sparse.diags(signs, format="csr")[signed]
    matrix = sparse.hstack(
        [
            np.vstack(
                [
                    -moments @ controls * removed,
                    -signs[signed, None] * controls[signed],
                    region.walls[:, 1:],
                ]
            ),
            *[
                sparse.vstack(
                    [
                        sparse.csr_matrix(moments),
                        own,
                        sparse.csr_matrix((len(region.walls), sample.n)),
                    ]
                )
            ]
            * copies,
        ]
    )
    balance = -moments @ response * removed
    lower = np.r_[balance, np.full(len(signed), -np.inf), -region.walls[:, 0]]
    upper = np.r_[balance, -(signs * response)[signed], np.full(len(region.walls), np.inf)]
    free = np.zeros(width), np.full(width, -np.inf), np.full(width, np.inf)
    costs, low, high = (np.concatenate(arrays) for arrays in zip(free, *parts, strict=True))
    return solve_lp(costs, matrix, (lower, upper), (low, high))


def lp_seconds(sample: Sample) -> float:
    """A rough time for one region's LP."""
    return 2e-3 + 2e-5 * sample.n * (1 + sample.n / 1000)
