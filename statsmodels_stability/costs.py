"""The cost model: what each step takes, in units of about a nanosecond, and when it is worth it.

Work is counted and not timed, so that the same call gives the same numbers. These figures decide
only what is tried. No bound's truth depends on them.
"""

import math

from .design.problem import Problem

# Budgets.

# The fixed part of the work that `effort=1` allows for one coefficient.
BASE_BUDGET = 3.5e9
# `gap=0` multiplies the effort.
EXACT_EFFORT = 25
# What a list of rows is given, before the audit turns to the whole sample.
LIST_EFFORT = 0.3


def budget(problem: Problem, effort: float, gap: float) -> float:
    """The work allowed for one coefficient. It grows with the data."""
    # The floor by pairs takes quadratic time, as far as it is affordable.
    pairs = 9 * problem.n_units**2 * (problem.n_units <= 12_000)
    return effort * (BASE_BUDGET + pairs + 40 * refit(problem)) * (1 if gap else EXACT_EFFORT)


def first_witness_budget(problem: Problem) -> float:
    """Whatever the effort. Greedy removal normally takes a small part of it."""
    return 10 * budget(problem, 1, 1)


def range_budget(problem: Problem, effort: float) -> float:
    """For one end of a range at one count."""
    return effort * (4e8 + 15 * refit(problem))


def verifying_budget(problem: Problem, effort: float) -> float:
    """Enumeration, the certificates and a prerequisite may each have had a budget."""
    return 3 * budget(problem, effort, gap=1)


def fractional_budget(problem: Problem) -> float:
    """How long the fractional bounds are worked on once the whole ones are close."""
    return min(1e6 * len(problem.y) + 3e7, BASE_BUDGET / 2)


def shortest_turn_seconds(entries: int) -> float:
    """Less time than this finds no set in a design of that size."""
    return 3e-7 * entries


def final_check_seconds(problem: Problem) -> float:
    return 5e-9 * refit(problem)


def plotted_refits(problem: Problem) -> int:
    return int(min(max(2e9 / refit(problem), 12), 200))


# The work after which each method joins in.

RESTARTS_WAIT = 2e7
QUADRATIC_WAITS_FOR_CONES = 1e8
BOXES_WAIT = 2e8
# How often a waiting method looks again.
POLL = 2e7


def restart_wait(problem: Problem, attempt: int, is_test: bool) -> float:
    """Restarts pay less and less, so later ones wait for larger efforts.

    On large data they move the count by parts in a thousand.
    """
    if not is_large(problem):
        first = 100 * refit(problem) * (refit(problem) > SLOW_REFIT and not is_test)
        return max(RESTARTS_WAIT * max(attempt**2, 1), min(first, BASE_BUDGET / 3))
    return (8 + 16 * attempt**2) * max(refit(problem), 1e7) + is_test * budget(problem, 1, 1)


def fruitless_wait(problem: Problem, in_vain: int, size: int) -> float:
    """A test's restarts are costly, and one more unit matters little in a large set."""
    return budget(problem, 1, 1) * (in_vain > 6 and size > 40)


def cones_wait(columns: int) -> float:
    """Their cost grows tenfold a column."""
    return {6: 3e8, 7: 5e8, 8: 6e8, 9: 1e10}.get(columns, 0)


def quadratic_head_start(problem: Problem) -> float:
    return 60 * refit(problem)


def cones_wait_given(columns: int, share_reached: float) -> float:
    """With many columns they seldom improve on a bound that is nearly closed."""
    return 1.2 * BASE_BUDGET if columns >= 7 and share_reached > 0.9 else 0


def next_stage_wait(done: float, spent: float) -> float:
    """A stage takes several times the one before, and is of little use unfinished."""
    return done + 4 * spent


def cone_stages(columns: int) -> tuple[float, ...]:
    """Shares of the goal to reach in turn."""
    return (1.0,) if columns < 7 else (0.85, 1.0) if columns == 7 else (0.72, 0.85, 1.0)


def boxes_wait(n_rows: int, nearly_closed: bool) -> float:
    cost = 8 * (2e6 + _BOX_PAIR * n_rows * min(n_rows, 600))
    return cost if nearly_closed or cost < BASE_BUDGET / 24 else max(cost, 1.2 * BASE_BUDGET)


def traps_can_finish(lower: int, goal: int) -> bool:
    """Whether the goal is so near, and passes so cheap, that it is worth trying for at once."""
    return goal <= min(1.25 * lower + 4, 60)


def traps_wait(problem: Problem, k: int) -> float:
    """How long a quadratic search that is still climbing has to itself."""
    return max(4e8, 8 * trap_pass(problem, 2 * (trap_anchors(problem, k) + _width(problem)), k))


def scip_wait(n_rows: int, looseness: float) -> float:
    return 1e6 * n_rows * (1 + 10 * looseness)


def enumeration_wait(work: float, done: float) -> float:
    """A certificate may get there first, so look again before committing the work."""
    return min(max(work, done + POLL * (done >= work)), 2 * done + 1e7)


# Fits and witnesses.

# A refit that costs more than this calls for a rough witness first, in case time runs out.
SLOW_REFIT = 2e6
# A library whose refit costs more than this confirms only the last witness.
SLOW_LIBRARY_REFIT = 2e7
# Past this much work on single rows, greedy removal drops batches.
SINGLE_STEPS = 6e8
# The work of one uninterrupted run of greedy steps.
GREEDY_RUN = 5e7


def _width(problem: Problem) -> int:
    return problem.controls.basis.vectors.shape[1]


def refit(problem: Problem) -> float:
    width = problem.controls.dense.shape[1] + problem.variables.shape[1]
    return 2e5 + len(problem.y) * width * (25 + width / 3)


def is_large(problem: Problem) -> bool:
    """Whether a witness is better settled by whole sets than by single steps."""
    return bool(problem.summarised) or (refit(problem) > 2e7 and len(problem.y) > 30_000)


def is_worth_condensing(n_rows: int, n_columns: int) -> bool:
    """Whether a short list of rows may be shown to hold the answer."""
    return n_rows >= max(30_000, 300 * n_columns)


def longest_list(n_rows: int, k: int) -> int:
    """A longer one is mostly ties, on which the whole sample's methods do better."""
    return min(n_rows // 4, 2000 + 20 * k)


def is_slow_fit(n_rows: int, n_columns: int) -> bool:
    """Whether a library's SVD is worth avoiding."""
    return n_rows * n_columns * (30 + n_columns) > 2e7


def library_refit(problem: Problem) -> float:
    return 1e6 + len(problem.y) * problem.rank * (30 + problem.rank / 2)


def residuals(problem: Problem) -> float:
    width = _width(problem)
    return 1.5e5 + len(problem.y) * (60 + 7 * width + width**2 / 6) + width**3


def toggle(problem: Problem) -> float:
    if problem.units:
        return residuals(problem)
    return 6e4 + len(problem.y) * (20 + _width(problem) / 2)


def crossing(problem: Problem) -> float:
    return (10 if problem.units else 2) * residuals(problem) + refit(problem)


def rank_by_minor(problem: Problem, size: int = 1) -> float:
    return len(problem.y) * (10.0 if size == 1 else 60.0 * size**2)


def rank_by_two_stage(problem: Problem) -> float:
    return len(problem.y) * 3.0 * problem.variables.shape[1] ** 3


def rank_by_statistic(problem: Problem) -> float:
    each = 300.0 + 5 * _width(problem) + (600 if problem.instruments is not None else 0)
    return len(problem.y) * (each + 5e5 / len(problem.y))


# Enumeration. All but the first two are for one set.


def every_set(n_units: int, size: int, each: float) -> float:
    return min(math.comb(n_units, max(0, min(size, 40, n_units - size))), 10**30) * each


def sets_in_a_batch(each: float) -> int:
    return max(1, min(4096, int(5e6 / each)))


def downdate_by_rows(problem: Problem, size: int) -> float:
    variables = problem.variables.shape[1]
    return 60.0 * size + 2 * (size + variables) ** 3 + 3 * size**2 * (_width(problem) + 5)


def downdate_by_grams(problem: Problem, size: int, n_controls: int) -> float:
    width = n_controls + problem.variables.shape[1]
    too_large = problem.n_units * width**2 > 3e7
    return math.inf if too_large else 60.0 * size + width**3 + 3 * size * width**2


def two_stage_from_moments(problem: Problem) -> float:
    return 4 * problem.variables.shape[1] ** 3


TEST_FROM_MOMENTS = 500


def fit_from_groups(problem: Problem) -> float:
    width = _width(problem) + 2
    return (
        800
        + width**2 * (10 + width / 8)
        + 1500 * bool(problem.controls.block and not problem.nests_block)
    )


def test_from_clusters(problem: Problem, n_clusters: int) -> float:
    width = _width(problem) + 2
    each = 1800 + width**2 * (2 + n_clusters / 25) + 10 * n_clusters
    each += 3000 * bool(problem.controls.block and not problem.nests_block)
    return each + bool(problem.units) * width**2 * (10 + width / 8)


def robust_test_in_batch(problem: Problem, n_clusterings: int) -> float:
    width = problem.controls.basis.rank
    if len(problem.y) * width**2 > 2e7:
        return math.inf
    return 2e3 + 3 * width**3 + len(problem.y) * (50 + 30 * n_clusterings + width**2 / 8)


def robust_test_alone(problem: Problem) -> float:
    return residuals(problem) + 3e5 + 30 * len(problem.y)


# Cones.

FAILED_LP = 1e7


def cone_setup(n_products: int) -> float:
    return 20.0 * n_products


def cone_splits(n_weak_edges: int) -> float:
    return 6e5 + 60 * n_weak_edges


def cone_ascent(steps: int, n_terms: int) -> float:
    return steps * (1e5 + 4 * n_terms)


def cone_pairs(n_pairs: int, n_unclear: int, n_units: int) -> float:
    """The search's work, and that of the check to come."""
    return n_pairs * 2500 + n_unclear * 7 * n_units


def cone_pairs_checked(n_pairs: int, n_units: int) -> float:
    return n_pairs * (1000 + n_units / 4)


def removal_lp(n_free: int, n_equations: int, n_terms: int) -> float:
    return 3e5 + 1e3 * n_free * n_equations + 10 * n_free**2 + 5 * n_terms


# Floors and quadratic certificates.


def floor_pass(problem: Problem, width: int) -> float:
    work = 1e5 + len(problem.y) * (20 + 4 * width + width**2 / 5) + (100 * width**2 + width**3)
    if problem.units:
        work += 1e5 * len(set(problem.units.sizes)) + problem.n_units * 60 * width**2
    return work


def floor_pairs(problem: Problem, width: int, n_units: int) -> float:
    features = width**2 / 2 if problem.units else width
    if n_units >= 1000 and not (problem.units or problem.controls.block):
        n_units //= 3  # The others' sums are plainly small.
    return floor_pass(problem, width) + n_units * problem.n_units * (1.5 + features / 30)


def floor_quartic(problem: Problem, width: int) -> float:
    return floor_pass(problem, width) * width + width**6 / 4


def floor_priced(problem: Problem, width: int) -> float:
    return 4 * (1e5 + problem.n_units * (2e3 + 80 * width**2))


def floor_share(problem: Problem) -> float:
    return 2e4 + 5 * problem.n_units


def cell_layout(problem: Problem) -> float:
    return 2 * refit(problem)


def majorant_round(problem: Problem, width: int, means_move: bool) -> float:
    work = 2e5 + len(problem.y) * (30 + 2 * width + 40 * means_move)
    return work + (problem.n_units * (30 + 3 * width + width**2 / 8) + width**3 / 10)


def is_plainly_linear(problem: Problem, k: int) -> bool:
    """Whether `k` units are so few that a certificate should come close to first order."""
    if problem.summarised:
        return True
    return len(problem.y) > 30_000 and k * (_width(problem) + 2) < 0.04 * problem.n_units


def separates_error(problem: Problem, upper: int) -> bool:
    """Whether a robust test's own certificate is too slow, and a cruder one good enough."""
    return len(problem.y) > 100_000 and 1 < upper < problem.n_units / 10


def retuning_wait(problem: Problem, share_reached: float) -> float:
    """On large data, the last few percent cost more than all the rest."""
    return 1.2 * budget(problem, 1, 1) if share_reached > 0.95 and len(problem.y) > 200_000 else 0


def shortlist_passes(problem: Problem, k: int, rough: bool) -> int:
    """Passes over all units, with steps on a shortlist between; 0 to iterate on all."""
    least = max(30_000, 3 * shortlist_length(problem.n_units, k))
    if problem.summarised or problem.n_units < least:
        return 0
    return 1 if rough else 3


def shortlist_length(n_units: int, k: int) -> int:
    return min(4 * k + 300, n_units)


def shortlist_steps(n_units: int, k: int, width: int) -> float:
    return 12 * (1e5 + shortlist_length(n_units, k) * (30 + 3 * width + width**2 / 8))


def cell_tables(rows_in_cells: int) -> float:
    return 3e6 + min(2500 * rows_in_cells, 5e7 + 300 * rows_in_cells)


# Two crossed blocks.

# They wait for the quadratic certificate, which also bounds fractional removals, but no longer.
TWO_WAY_WAITS_AT_MOST = 3e8


def two_way_generator(problem: Problem, n_periods: int) -> float:
    return 4e5 + 1.5e4 * n_periods + 400 * len(problem.y)


def two_way_check_seconds(work: float) -> float:
    """The final check repeats about a third of the search."""
    return 4e-10 * work


def two_way_split(n_cones: int) -> float:
    return 5e4 + 60 * n_cones


def two_way_cones(n_cones: int) -> float:
    return 3e5 + 1500 * n_cones


# Boxes and SCIP.

_BOX_PAIR = 35


def box_axes(n_rows: int, width: int) -> float:
    return 1e6 + 60 * width * n_rows


def box_rows(n_boxed: int, n_rows: int) -> float:
    return 3e5 + _BOX_PAIR * n_boxed * n_rows


def trap_anchors(problem: Problem, k: int) -> int:
    width = _width(problem)
    return max(width, int(min(0.6 * width * min(k, width), 4e5 / len(problem.y))))


def trap_frame(problem: Problem, n_directions: int) -> float:
    return 1e6 + len(problem.y) * n_directions * (15 + _width(problem) / 2)


def trap_pass(problem: Problem, n_directions: int, k: int) -> float:
    block = problem.controls.block
    assert block
    depth = min(k, int(block.sizes.max()))
    each = max(40, depth) * len(problem.y) + block.count * (300 + k * depth / 2)
    # Cells of different sizes are padded, and tabled apart.
    kinds = 1 + 1.4 * math.log2(block.sizes.max() / max(block.sizes.min(), 2))
    return (
        1e6 * kinds
        + (200 + 30 * depth) * len(problem.y)
        + n_directions * each * (0.9 + 0.05 * kinds)
    )


def scip_setup(n_rows: int) -> float:
    return 3e5 * n_rows


def scip_nodes(nodes: int, iterations: int, n_constraints: int, n_entries: int) -> float:
    size = n_constraints + n_entries / 10
    return nodes * (1e5 + 200 * size) + iterations * 20 * size


# Certificates for robust tests.


MOST_ROWS_FOR_RIVAL = 6
MOST_EFFECTS_FOR_RIVAL = 100
MOST_PATTERN_ENTRIES = 4e6


def crosses_effects(problem: Problem) -> bool:
    """Whether fixed effects cut across the groups, so that they are slow as columns."""
    return bool(problem.controls.block and problem.units and not problem.nests_block)


def score_round(problem: Problem, width: int, local: bool, cells: bool) -> float:
    each = 100 + (40 + 30 * local + 30 * cells) * width + width**2 / 2 + 150 * local + 1500 * cells
    return 1e6 + 5e5 * local + 3e6 * cells + len(problem.y) * each + 40 * width**3


def pattern_round(entries: float, n_buckets: int) -> float:
    return 1e6 * n_buckets + 15 * entries


def multiplier_tuning(width: int) -> float:
    return 15 * (2e5 + 12 * width**3)


def score_tables(problem: Problem, local: bool) -> float:
    return 3e5 + local * (3e6 + 1500 * len(problem.y))


# Proofs by cases.

# An upper bound this small is worth trying to meet at once.
SMALL_ANSWER = 5
MOST_UNITS_FOR_CASES = 20_000


DEEPEST_CASE = 9
MOST_OUTLIERS = 20


def cases_can_finish(lower: int, goal: int) -> bool:
    return goal <= max(SMALL_ANSWER, lower + 3) and not cases_wait(lower)


def cases_wait(lower: int) -> float:
    """One more unit matters less, and takes more cases, the larger the bound."""
    return 0 if lower <= 22 else 2 * BASE_BUDGET


LONGEST_SCREEN = 12
MOST_LISTING = 5e9


def screen_entries(entries: int) -> float:
    return 5e4 + 5 * entries


def case_setup(problem: Problem) -> float:
    return case_check(problem) / 2


def case_check(problem: Problem) -> float:
    return (
        4e6 + 10 * refit(problem) + 2e7 * bool(problem.controls.block and not problem.nests_block)
    )


def sets_worth_a_case(problem: Problem, each: float, left: int) -> float:
    """How many sets are better tried than split further."""
    return min(6 * case_check(problem) * min(left, 3) / each, 5e5)


# Cones over weak directions.

MOST_COLUMNS_FOR_WEAK = 60
MOST_UNITS_FOR_FRESH_FLOORS = 2000


def weak_wait(problem: Problem) -> float:
    """They start from the count that the quadratic certificate has reached by then."""
    if problem.units:  # With groups it goes on gaining for longer.
        return 2.5e9
    return 5e8 + 12 * min(problem.n_units, 12_000) ** 2


def weak_directions(problem: Problem, width: int) -> float:
    return 2 * cell_layout(problem) + 36 * (1e5 + len(problem.y) * (10 + width) + 100 * width**2)


def weak_norm(problem: Problem, width: int) -> float:
    return 2.5 * majorant_round(problem, width, False)


def weak_tuning(problem: Problem, width: int, rounds: int) -> float:
    return weak_norm(problem, width) + 0.6 * rounds * majorant_round(problem, width, False)


def weak_split(cones: int) -> float:
    return 2e5 + 5e3 * cones
