"""Before format version 4 a proof named no argument, and its guide implied one."""

from ...design.case import Case
from ...design.inference.standard_errors import LEVERAGE_POWERS, Inference
from ..certificate import Guide
from ..claim import Claim
from ..conclusions.error_range import SEPARATE_ERROR
from ..conclusions.significance import Significance
from ..conditions import Condition
from ..lower_bound import LowerBound
from .robust_error import RobustError


class EarlierLowerBound(LowerBound):
    def open_claims(self, horizon: int, guide: Guide | None, argument: str = "") -> None:
        test = self.conclusion
        robust = isinstance(test, Significance) and test.inference.cov_type != "nonrobust"
        if not (robust and test.problem.instruments is None and guide != ()):
            super().open_claims(horizon, guide, argument)
        elif guide:
            super().open_claims(horizon, (), SEPARATE_ERROR)
        else:
            assert isinstance(test, Significance)
            self.horizon = horizon
            self.claims = [
                Claim(c, self._allowance) for c in version_1_conditions(test, horizon - 1)
            ]


def version_1_conditions(test: Significance, k: int) -> list[Condition]:
    problem, inference = test.problem, test.inference
    applies = inference.cov_type in LEVERAGE_POWERS and len(problem.y) * problem.rank <= 2e7
    applies &= type(inference) is Inference  # It knows only statsmodels' corrections.
    if not (applies and k > 0 and not test.sides and Case(problem).is_regular):
        return []
    return RobustError(problem, inference, inference.most_df(problem.rank), test.doubt).conditions(
        k
    )
