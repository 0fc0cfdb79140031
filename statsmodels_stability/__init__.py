"""How many observations must be dropped to overturn a regression coefficient?

Importing this package gives statsmodels' regression results a `finite_sample_stability` method.
"""

from . import mixin as _mixin
from .api import finite_sample_stability
from .records import CoefficientStability
from .replication.verification import StabilityVerification
from .report.table import StabilitySummary
from .results import StabilityResults
from .tables import add_stability, stability_info, stability_rows

__version__ = "0.1.0"
__all__ = [
    "CoefficientStability",
    "StabilityResults",
    "StabilitySummary",
    "StabilityVerification",
    "add_stability",
    "finite_sample_stability",
    "stability_info",
    "stability_rows",
]

_mixin.attach()
