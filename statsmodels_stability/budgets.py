"""How much work a call may do, in units of about a nanosecond.

Work is counted and not timed, so that the same call gives the same numbers.
"""

from .design.problem import Problem

# The fixed part of the work that `effort=1` allows for one coefficient.
BASE_BUDGET = 3.5e9


# `gap=0` multiplies the effort.
EXACT_EFFORT = 25
# So does an answer of up to that many units, if only trying every set can prove it.
EXHAUSTED_UNITS, EXHAUSTIVE_EFFORT = 3, 15


def budget(problem: Problem, effort: float, gap: float) -> float:
    """The work allowed for one coefficient. It grows with the data."""
    # The floor by pairs takes quadratic time, as far as it is affordable.
    pairs = 9 * problem.n_units**2 * (problem.n_units <= 12_000)
    return effort * (BASE_BUDGET + pairs + 40 * problem.refit_work) * (1 if gap else EXACT_EFFORT)


def worth(problem: Problem) -> float:
    """Of a gain in a lower bound. A rise of 1% pays for a hundredth of this."""
    return 6e9 + 1500 * problem.refit_work


def first_witness_budget(problem: Problem) -> float:
    """Whatever the effort. Greedy removal normally takes a small part of it."""
    return 10 * budget(problem, 1, 1)


def range_budget(problem: Problem, effort: float) -> float:
    """For one end of a range at one count."""
    return effort * (4e8 + 15 * problem.refit_work)


def verifying_budget(problem: Problem, effort: float) -> float:
    """Enumeration, the certificates and a prerequisite may each have had a budget."""
    return 3 * budget(problem, effort, gap=1)


def fractional_budget(problem: Problem) -> float:
    """How long the fractional bounds are worked on once the whole ones are close."""
    return min(1e6 * len(problem.y) + 3e7, BASE_BUDGET / 2)
