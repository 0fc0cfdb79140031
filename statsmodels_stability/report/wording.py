"""The words in which bounds are reported."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..records import CoefficientStability


def units(record: "CoefficientStability", count: int = 2) -> str:
    return ("observation" if record.unit == "row" else "group") + "s" * (count != 1)


def share(count: int, total: int) -> str:
    """A percentage with enough digits that a small count does not print as zero."""
    percent = 100 * count / total
    return f"{percent:.2g}%" if 0 < percent < 1 else f"{percent:.1f}%"


def estimate(value: float) -> str:
    """Formatted as statsmodels formats coefficients."""
    return f"{value:.4f}" if value == 0 or 1e-4 <= abs(value) < 1e4 else f"{value:.3e}"


def conclusion(record: "CoefficientStability") -> str:
    """The conclusion under audit, for titles and row labels."""
    return "sign" if record.value == 0 else f"side of {record.value:g}"


def overturning(record: "CoefficientStability") -> str:
    """What it takes to overturn the conclusion, as a verb phrase."""
    if record.value == 0:
        return "bring the estimate to zero or reverse its sign"
    return f"bring the estimate to or across {record.value:g}"


def sentence(record: "CoefficientStability") -> str:
    subject = f"the coefficient on {record.name}"
    if record.upper == 0 or record.upper is None:
        return f"For {subject}, nothing need be dropped. {record.note}"
    count = f"{record.upper:,} of the {record.nobs:,} {units(record)}"
    if record.outcome == "unidentified":
        effect = f"leaves {subject} ({record.estimate:.4g}) unidentified"
    else:
        effect = f"moves {subject} from {record.estimate:.4g} to {record.estimate_after:.4g}"
    effect += f" through the {record.route}" if record.route else ""
    start = f"Dropping {count} ({share(record.upper, record.nobs)}) {effect}"
    if record.upper == 1:
        return f"{start}."
    if record.lower == 1:
        return f"{start}; smaller sets that {overturning(record)} have not been ruled out."
    smaller = "smaller set" if record.exact else f"set of fewer than {record.lower:,}"
    return f"{start}; provably, no {smaller} can {overturning(record)}."
