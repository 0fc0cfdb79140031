"""How many observations must be dropped to overturn a regression coefficient?

Importing this package gives statsmodels' regression results a `finite_sample_stability` method.
"""

from . import mixin as _mixin
from .api import finite_sample_range, finite_sample_stability
from .report.table import StabilitySummary
from .results.coefficient_stability import CoefficientStability
from .results.saving import migration as _migration
from .results.stability_range import StabilityRange
from .results.stability_results import StabilityResults
from .results.verification import StabilityVerification
from .tables import add_stability, stability_info, stability_note, stability_rows

__version__ = "0.3.0"
__all__ = [
    "CoefficientStability",
    "StabilityRange",
    "StabilityResults",
    "StabilitySummary",
    "StabilityVerification",
    "add_stability",
    "finite_sample_range",
    "finite_sample_stability",
    "stability_info",
    "stability_note",
    "stability_rows",
]

for _public in (
    CoefficientStability,
    StabilityRange,
    StabilityResults,
    StabilitySummary,
    StabilityVerification,
):
    _public.__module__ = __name__  # So that a pickle names no private module.
_migration.register_old_modules(
    {"records": [CoefficientStability], "replication.verification": [StabilityVerification]}
)
_mixin.attach()
