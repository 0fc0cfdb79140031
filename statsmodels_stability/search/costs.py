"""The costs that searches share, in units of about a nanosecond. A method keeps its own.

Work is counted and not timed, so that the same call gives the same numbers. These figures decide
only what is tried. No bound's truth depends on them.
"""

from .. import budgets
from ..design.problem import Problem
from ..design.subsamples.residuals import residuals_work


def shortest_turn_seconds(entries: int) -> float:
    """Less time than this finds no set in a design of that size."""
    return 3e-7 * entries


# The work after which these join in.
RESTARTS_WAIT = 2e7
FIRST_CLIMB = 4e7
SLOW_METHODS_WAIT = 2e8
# How often a waiting method looks again.
POLL = 2e7


def restart_wait(problem: Problem, attempt: int, is_test: bool) -> float:
    """Restarts pay less and less, so later ones wait for larger efforts.

    On large data they move the count by parts in a thousand.
    """
    if not is_large(problem):
        first = 100 * problem.refit_work * (problem.refit_work > SLOW_REFIT and not is_test)
        return max(RESTARTS_WAIT * max(attempt**2, 1), min(first, budgets.BASE_BUDGET / 3))
    return (8 + 16 * attempt**2) * max(problem.refit_work, 1e7) + is_test * budgets.budget(
        problem, 1, 1
    )


def fruitless_wait(problem: Problem, in_vain: int, size: int) -> float:
    """A test's restarts are costly, and one more unit matters little in a large set."""
    return budgets.budget(problem, 1, 1) * (in_vain > 6 and size > 40)


def slow_moves_wait(problem: Problem, in_vain: float) -> float:
    """Where each move is slow, one restart could take the whole budget, and it seldom pays."""
    return 20 * max(in_vain - 2e8, 0.0) * (toggle(problem) > SLOW_REFIT)


# Fits and witnesses.

# A refit that costs more than this calls for a rough witness first, in case time runs out.
SLOW_REFIT = 2e6
# A library whose refit costs more than this confirms only the last witness.
SLOW_LIBRARY_REFIT = 2e7
# A ranking of the units that costs more than this is kept while the set hardly changes.
SLOW_RANKING = 1e8
# Past this much work on single rows, greedy removal drops batches.
SINGLE_STEPS = 6e8
# The work of one uninterrupted run of greedy steps.
GREEDY_RUN = 5e7


def is_large(problem: Problem) -> bool:
    """Whether a witness is better settled by whole sets than by single steps."""
    return bool(problem.summarised) or (problem.refit_work > 2e7 and len(problem.y) > 30_000)


def library_refit(problem: Problem) -> float:
    return 1e6 + len(problem.y) * problem.rank * (30 + problem.rank / 2)


def toggle(problem: Problem) -> float:
    if problem.units:
        return residuals_work(problem)
    return 6e4 + len(problem.y) * (20 + problem.width / 2) + problem.controls.effects_work / 8


def cell_overhead(problem: Problem) -> float:
    """On small panels, the calls that demean take longer than their arithmetic."""
    return 1e5 * bool(problem.controls.block)


def crossing(problem: Problem) -> float:
    return (10 if problem.units else 2) * residuals_work(problem) + problem.refit_work


def rank_by_minor(problem: Problem, size: int = 1) -> float:
    return len(problem.y) * (10.0 if size == 1 else 60.0 * size**2)


def rank_by_two_stage(problem: Problem) -> float:
    return len(problem.y) * 3.0 * problem.variables.shape[1] ** 3


def rank_by_statistic(problem: Problem) -> float:
    each = (
        300.0
        + 5 * problem.width
        + (problem.instruments is not None) * (600 + 25 * max(problem.variables.shape[1] - 5, 0))
    )
    return len(problem.y) * (each + 5e5 / len(problem.y))


def is_plainly_linear(problem: Problem, k: int) -> bool:
    """Whether `k` units are so few that a certificate should come close to first order."""
    if problem.summarised:
        return True
    return len(problem.y) > 30_000 and k * (problem.width + 2) < 0.04 * problem.n_units


# An upper bound this small is worth trying to meet at once.
SMALL_ANSWER = 5
