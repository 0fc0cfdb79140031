"""The algorithms of Moitra and Rohatgi, as published.

The paper is "Provably Auditing Ordinary Least Squares in Low Dimensions".
They are here to be cited and compared with; `finite_sample_stability` is tighter and faster. Each
takes `X, y` and concerns the coefficient on column 0. No intercept is added. Stability is the
least total weight to remove from the rows so that this coefficient can be zero.
"""

from .decision import decide
from .heuristics import greedy_upper_bound, influence_upper_bound
from .net import net_approx, net_upper_bound
from .partition import partition_and_approx
from .region_bounds import lp_lower_bound, residual_lower_bound

__all__ = [
    "decide",
    "greedy_upper_bound",
    "influence_upper_bound",
    "lp_lower_bound",
    "net_approx",
    "net_upper_bound",
    "partition_and_approx",
    "residual_lower_bound",
]
