"""How many observations must be dropped to overturn a regression coefficient?

Importing this package gives statsmodels' regression results a `finite_sample_stability` method.
"""

from . import mixin as _mixin
from .api import finite_sample_stability
from .records import CoefficientStability
from .report.table import StabilitySummary
from .results import StabilityResults

__version__ = "0.1.0"
__all__ = [
    "CoefficientStability",
    "StabilityResults",
    "StabilitySummary",
    "finite_sample_stability",
]

_mixin.attach()
