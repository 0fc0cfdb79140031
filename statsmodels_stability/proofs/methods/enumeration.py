"""Try sets one by one. An update clears those that plainly stand, and the rest are refitted."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from ...design.arrays import Ints
from ..allowance import Allowance
from ..conclusions.base import Conclusion


def subsets(n_units: int, size: int, batch: int) -> Iterator[Ints]:
    """All sets of `size` units, one a row, in batches."""
    flat = itertools.chain.from_iterable(itertools.combinations(range(n_units), size))
    while len(chunk := np.fromiter(itertools.islice(flat, batch * size), dtype=np.intp)):
        yield chunk.reshape(-1, size)


def batch_size(conclusion: Conclusion, size: int) -> int:
    return max(1, min(4096, int(5e6 / conclusion.clearing_work(size))))


def enumeration_work(conclusion: Conclusion, size: int) -> float:
    count = conclusion.problem.n_droppable
    sets = math.comb(count, max(0, min(size, 40, count - size)))
    return min(sets, 10**30) * conclusion.clearing_work(size)


def try_sets(
    conclusion: Conclusion, batches: Iterable[Ints], allowance: Allowance
) -> Iterator[float | Ints]:
    """Yields the work as it goes, and each set on which the conclusion may not stand."""
    for sets in batches:
        undecided = sets[~conclusion.clears(sets)]
        yield len(sets) * conclusion.clearing_work(sets.shape[1])
        for dropped in undecided:
            yield conclusion.verdict_work
            allowance.spend(conclusion.problem.refit_work)
            if not conclusion.stands(dropped):
                yield dropped
