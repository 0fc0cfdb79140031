"""Find enclosures for the dense controls' coefficients, and the passes that empty them."""

import itertools
from collections.abc import Callable, Generator, Iterator
from functools import partial

import numpy as np

from ...design.arrays import Floats, Ints, row_squares
from ...design.problem import Problem
from ...proofs.certificate import InvalidCertificate
from ...proofs.claim import Claim
from ...proofs.conclusions.sign import Sign
from ...proofs.conditions import Determinant
from ...proofs.lower_bound import LowerBound
from ...proofs.methods.absorbed_boxes import (
    WIDEST_LIMIT,
    Enclosure,
    Frame,
    Region,
    can_absorb,
    enclose,
    frame_work,
    most_dropped,
    pass_work,
    remainders,
)
from ...proofs.methods.cases import Leaf, case_work
from .. import costs
from ..schedule import After, Steps
from .cases import case_setup
from .shared.board import Board, ProductSearch

_MOST_GROWTHS = 10
_MOST_PASSES = 40
_HIGH_LEVERAGE = 0.3
_MOST_OUTLIERS = 2

_SAMPLE = 16
_NEAR_THE_END = 1.1
_FIRST_MULTIPLIER = 0.3


class AbsorbedBoxesSearch(ProductSearch):
    """Carries on from where the climb stops."""

    share = 12.0

    @staticmethod
    def applies(board: Board, condition: Determinant) -> bool:
        return isinstance(board.ledger.conclusion, Sign) and can_absorb(condition)

    def steps(self) -> Steps:
        board, claim, ledger = self._board, self._claim, self._board.ledger
        yield After(costs.POLL)
        while not self._is_due() and board.schedule.work < costs.SLOW_METHODS_WAIT:
            yield board.next_look()
        wait = enclosing_wait(self._condition.problem, board.reached(claim))
        yield from itertools.takewhile(lambda _: not self._is_due(), board.after_climb(claim, wait))
        ends = partial(board.reached, claim), lambda: min(ledger.goal, ledger.proved.horizon)
        patience = board.patience(claim, 2)
        if type(ledger.conclusion) is Sign and (rows := outlying_rows(board.problem)):
            steps = enclosing_cases(ledger.proved, rows, *ends)
            patience.aim = lambda: min(1.5 * board.lower, (board.lower + ledger.goal) / 2)
        else:
            steps = enclosing_steps(claim, self._condition, *ends)
        yield from patience.throughout(steps)

    def _is_due(self) -> bool:
        board, climb = self._board, self._board.climbing.get(self._claim)
        stalled = climb is None or climb.stalled
        return stalled and enclosing_can_finish(board.reached(self._claim), board.ledger.goal)


def _spanning_rows(rows: Floats) -> list[int]:
    chosen, rest = [], rows
    for _ in range(rows.shape[1]):
        chosen.append(int(row_squares(rest).argmax()))
        axis = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
        rest = rest - np.outer(rest @ axis, axis)
    return chosen


def _spread_rows(rows: Floats, chosen: list[int], count: int, negligible: float) -> Ints:
    """Add, each time, the row that is worst served by those so far."""
    lengths, left = row_squares(rows), row_squares(remainders(rows, rows[chosen]))
    while len(chosen) < count and left.max() > negligible:
        chosen = [*chosen, row := int(left.argmax())]
        left = np.minimum(left, lengths - (rows @ rows[row]) ** 2 / lengths[row])
    return np.array(chosen, dtype=np.intp)


def choose_frame(condition: Determinant, count: int) -> Frame:
    controls = condition.problem.controls.basis.vectors
    negligible = 1e-3 * controls.shape[1] / len(controls)
    anchors = _spread_rows(controls, _spanning_rows(controls), int(0.75 * count), negligible)
    rest = remainders(controls, controls[anchors])
    return Frame(condition, anchors, _spread_rows(rest, [], count - len(anchors), negligible))


class Enclosing:
    """Enclosures in one frame, which is as fine as about `k` rows need."""

    def __init__(self, condition: Determinant, k: int) -> None:
        self._problem = problem = condition.problem
        self._frame = choose_frame(condition, anchor_count(problem, k))
        self._count = len(self._frame.pulls)
        self.failed: Enclosure | None = None
        self._best: Enclosure | None = None
        self.setup_work = frame_work(problem, self._count)

    def grow(self, k: int) -> Generator[float, None, Enclosure | None]:
        """Widen the limits until they hold their own image, unless it grows as fast as they do."""
        zeros, work = np.zeros(self._count), pass_work(self._problem, self._count, k)
        region = Region(self._frame, zeros, k)
        yield pass_work(self._problem, 1, k)
        if not region.reach() < 1:
            return None
        before: Floats = zeros
        image = region.most(zeros)
        yield work
        limits = 2.5 * image
        for attempt in range(_MOST_GROWTHS):
            if not (limits <= WIDEST_LIMIT).all():
                break
            enclosure, wider = enclose(self._frame, limits, k)
            yield work
            if enclosure:
                return enclosure
            top = int((wider - limits).argmax())
            slope = (wider - image)[top] / max((limits - before)[top], 1e-30)
            if attempt > 1 and not slope < 0.98:
                break
            # Aim a little beyond where the secant meets the diagonal.
            fixed = limits[top] + (wider - limits)[top] / max(1 - slope, 0.2)
            before, image, limits = limits, wider, wider * min(1.3 * fixed / wider[top], 2.0)
        return None

    def narrow(self, enclosure: Enclosure, k: int) -> Generator[float, None, Enclosure]:
        """Pass until the enclosure is empty, or is closing too slowly to get there."""
        for done in range(_MOST_PASSES):
            if enclosure.empty:
                break
            before, passes = enclosure, enclosure.certificate.multipliers
            last = passes[-1] if len(passes) else np.full(self._count, _FIRST_MULTIPLIER)
            trials = np.outer((1.5, 1 / 1.5), last)
            if self._count > 8 * _SAMPLE and enclosure.reach > _NEAR_THE_END:
                # Far from the end one `ω` serves all directions, and a sample finds it.
                sample = np.linspace(0, self._count - 1, _SAMPLE).astype(np.intp)
                tried = np.median(last) * np.array([0.6, 1, 1.7])
                totals = [enclosure.region.most(np.full(_SAMPLE, t), sample).sum() for t in tried]
                trials = np.full((1, self._count), tried[np.argmin(totals)])
                yield pass_work(self._problem, 3 * _SAMPLE, k)
            trials = np.clip(trials, 1e-3, 1e3)
            enclosure = enclosure.narrowed(trials, k)
            yield pass_work(self._problem, trials.size, k)
            if done > 1 and not before.reach - enclosure.reach > 0.06 * (enclosure.reach - 1):
                break
        return enclosure

    def attempt(self, k: int) -> Generator[float, None, Enclosure | None]:
        """An empty enclosure against at least `k` rows. One that fails is the start for fewer."""
        if self._best and self._best.region.k >= k:
            return self._best
        enclosure = self.failed if self.failed and self.failed.region.k >= k else None
        enclosure = enclosure or (yield from self.grow(k))
        if enclosure:
            enclosure = yield from self.narrow(enclosure, k)
        if enclosure and enclosure.empty:
            self._best = enclosure
            return enclosure
        self.failed = enclosure
        return None


def enclosing_steps(
    claim: Claim, condition: Determinant, reached: Callable[[], int], goal: Callable[[], int]
) -> Iterator[float]:
    """Bisect on the number of rows."""
    ceiling, search = most_dropped(condition.problem) + 1, None
    while (low := reached()) < (high := min(ceiling, goal())):
        # Passes cost most near the limit, so a cold start is a cautious one.
        k = low + min((high - low) // (2 if search and search.failed else 3), low // 2)
        if search is None and enclosing_can_finish(low, high):
            k = high - 1
        if search is None:
            search = Enclosing(condition, k)
            yield search.setup_work
        if enclosure := (yield from search.attempt(k)):
            claim.offer(enclosure.certificate, enclosure)
        else:
            ceiling = k


def outlying_rows(problem: Problem) -> list[int]:
    """The rows that hold much of a control, if they are few. Each widens every enclosure."""
    leverage = row_squares(problem.controls.basis.vectors) * problem.droppable
    rows = np.flatnonzero(leverage > max(_HIGH_LEVERAGE, 10 * float(np.median(leverage))))
    return [int(row) for row in rows] if len(rows) <= _MOST_OUTLIERS else []


def enclosing_cases(
    proved: LowerBound, rows: list[int], reached: Callable[[], int], goal: Callable[[], int]
) -> Iterator[float]:
    """As `enclosing_steps` for a sign, with a case for each way of dropping or keeping `rows`."""
    conclusion, problem = proved.conclusion, proved.conclusion.problem
    ceiling = min(most_dropped(problem) + 1, problem.n_units - len(rows))
    searches: dict[bytes, Enclosing] = {}

    def prove(k: int) -> Generator[float, None, bool]:
        branching = proved.branch(k)
        while case := branching.case:
            if undecided := [row for row in rows if case.free[row]]:
                branching.split(undecided[0])
                continue
            key, left = case.dropped.tobytes(), k - len(case.dropped)
            if key not in searches:
                condition = next(iter(conclusion.conditions(k + 1, (), case)), None)
                if not (isinstance(condition, Determinant) and can_absorb(condition)):
                    return False
                searches[key] = Enclosing(condition, left)
                yield searches[key].setup_work + case_setup(problem)
            enclosure = yield from searches[key].attempt(left)
            if enclosure is None:
                return False
            yield enclosure.certificate.work(problem) + case_work(problem)
            for step in branching.close(Leaf((), (enclosure.certificate,))):
                if isinstance(step, np.ndarray):
                    return False
                yield step
        proved.offer_cases(branching)
        return True

    while (low := max(reached(), proved.units, len(rows) + 1)) < (high := min(ceiling, goal())):
        # Every try pays for each case and for its check, so take long strides.
        k = min((low + high) // 2, low + low // 2)
        try:
            closed = yield from prove(k)
        except InvalidCertificate:  # The check did not repeat the search's result.
            closed = False
        ceiling = ceiling if closed else k


def enclosing_can_finish(lower: int, goal: int) -> bool:
    """Whether the goal is so near, and passes so cheap, that it is worth trying for at once."""
    return goal <= min(1.25 * lower + 4, 60)


def enclosing_wait(problem: Problem, k: int) -> float:
    """How long a quadratic search that is still climbing has to itself."""
    return max(4e8, 8 * pass_work(problem, 2 * (anchor_count(problem, k) + problem.width), k))


def anchor_count(problem: Problem, k: int) -> int:
    width = problem.width
    return max(width, int(min(0.6 * width * min(k, width), 4e5 / len(problem.y))))
