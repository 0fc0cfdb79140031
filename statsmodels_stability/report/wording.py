"""The words in which bounds are reported."""

import math

from .finding import Finding, Scope

# With no character that any format treats specially.
TABLE_NOTE = (
    "Stability rows give the fewest that must be dropped to overturn the result. A range such as "
    "6 to 7 means that provably no set of fewer than 6 does, and that a set of 7 does. "
    "(u): the set leaves the coefficient unidentified. "
    "(g): the coefficient is not significant, and the set makes it so. "
    "(p): part of the sample is protected, and never dropped. "
    "(w): the standard errors are known to be wrong."
)
MISTAKEN_ERRORS = (
    "statsmodels' cluster errors for IV2SLS use the regressors where their fitted values belong."
)


def units(record: Finding, count: int = 2) -> str:
    return ("observation" if record.unit == "row" else "group") + "s" * (count != 1)


def sample(nobs: int, unit: str, scope: Scope) -> str:
    """What could be dropped."""
    kind = "observation" if unit == "row" else "group"
    return f"the {nobs:,} {'unprotected ' * bool(scope.protected)}{kind}{'s' * (nobs != 1)}"


def protection(unit: str, scope: Scope) -> str:
    """A sentence, if anything is protected."""
    count, named = scope.protected, ", ".join(scope.protected_groups)
    subject = f"{count:,} protected {unit}{'s' * (count != 1)}" + f" ({named})" * bool(named)
    return f"{subject} {'is' if count == 1 else 'are'} never dropped." * bool(count)


def scope_notes(unit: str, scopes: dict[str, Scope]) -> list[str]:
    """For the named coefficients of one table."""
    shared = next(iter(scopes.values()))
    notes = [f"{name} is {scope.weights}." for name, scope in scopes.items() if scope.weights]
    notes += [protection(unit, shared), MISTAKEN_ERRORS * shared.mistaken_errors]
    return [note for note in notes if note]


def titled(title: str, unit: str, scope: Scope) -> str:
    """A plot's title, which has no notes to carry the rest of the question."""
    rest = [protection(unit, scope), "The standard errors are wrong." * scope.mistaken_errors]
    return "\n".join(filter(None, [title, *rest]))


def share(count: int, total: int) -> str:
    """A percentage with enough digits that a small count does not print as zero."""
    percent = 100 * count / total
    return f"{percent:.2g}%" if 0 < percent < 1 else f"{percent:.1f}%"


def cell(record: Finding, percent: bool) -> str:
    """The bounds as a table cell, with no character that any format treats specially."""
    gains = record.target == "significance" and (record.pvalue or 0) >= record.alpha
    mark = " (u)" if record.outcome == "unidentified" else " (g)" if gains else ""
    mark += " (p)" * bool(record._scope.protected) + " (w)" * record._scope.mistaken_errors
    return _interval(record, percent) + mark


def _interval(record: Finding, percent: bool) -> str:
    def figure(count: int) -> str:
        return share(count, record.nobs).rstrip("%") if percent else str(count)

    if record.upper is None:
        return "none" if record.lower > record.nobs else f"at least {figure(record.lower)}"
    return " to ".join(dict.fromkeys([figure(record.lower), figure(record.upper)]))


def aim(target: str, value: float, alpha: float) -> str:
    """What the dropped units do, for a row label."""
    if target == "sign":
        return f"cross {value:g}" if value else "flip sign"
    verb = "change significance" if target == "significance" else "reverse significantly"
    return (
        verb + (f" from {value:g}" if value else "") + (f" at {alpha:g}" if alpha != 0.05 else "")
    )


def estimate(value: float) -> str:
    """Formatted as statsmodels formats coefficients."""
    return f"{value:.4f}" if value == 0 or 1e-4 <= abs(value) < 1e4 else f"{value:.3e}"


def _null(record: Finding) -> str:
    """NaN stands for the several values of one table."""
    return "the null value" if math.isnan(record.value) else f"{record.value:g}"


def level(record: Finding) -> str:
    against = f" against {_null(record)}" if record.value else ""
    return f"at the {100 * record.alpha:g}% level{against}"


def conclusion(record: Finding) -> str:
    """The conclusion under audit, for titles and row labels."""
    if record.target == "sign":
        return "sign" if record.value == 0 else f"side of {_null(record)}"
    return f"{record.target.replace('_', ' ')} {level(record)}"


def overturning(record: Finding) -> str:
    """What it takes to overturn the conclusion, as a verb phrase."""
    if record.target == "significance":
        return f"change whether the estimate is significant {level(record)}"
    if record.target == "significant_reversal":
        return f"reverse the estimate and make it significant {level(record)}"
    if record.value == 0:
        return "bring the estimate to zero or reverse its sign"
    return f"bring the estimate to or across {_null(record)}"


def question(record: Finding) -> str:
    pool = sample(record.nobs, record.unit, record._scope)
    return f"How many of {pool} must be dropped to {overturning(record)}?"


def sentence(record: Finding) -> str:
    scope = record._scope
    caveat = f"The p-values are wrong: {MISTAKEN_ERRORS}" * scope.mistaken_errors
    return " ".join(
        filter(None, [_finding(record), _reference(record), protection(record.unit, scope), caveat])
    )


def typical(record: Finding) -> str:
    """The median and its range, if there are any."""
    return "{:,} ({:,} to {:,})".format(*record._typical) if record._typical else ""


def _reference(record: Finding) -> str:
    if not record._typical:
        return ""
    verdict = ", so this one is unusually fragile" * record._is_fragile
    return f"A result as strong in well-behaved data typically takes {typical(record)}{verdict}."


def _finding(record: Finding) -> str:
    subject, weights = f"the coefficient on {record.name}", record._scope.weights
    subject += f" (that is, {weights})" * bool(weights)
    pool = sample(record.nobs, record.unit, record._scope)
    if record.upper == 0:
        state = "equals its null value" + f" of {record.value:g}" * bool(record.value)
        state = "is not identified" if record.outcome == "unidentified" else state
        return f"On the full sample {subject} {state}, so there is no conclusion to overturn."
    if record.upper is None or (
        1 < record.upper == record.nobs and record.outcome == "unidentified"
    ):
        missed = f"For {subject}, no proper subset of {pool} was found whose removal would "
        missed += overturning(record)
        if record.lower >= record.nobs:
            return f"{missed}; provably, none exists."
        return missed + (
            f"; provably, none of fewer than {record.lower:,} can." if record.lower > 1 else "."
        )

    if record.outcome == "unidentified":
        effect = f"leaves {subject} ({record.estimate:.4g}) unidentified"
    else:
        effect = f"moves {subject} from {record.estimate:.4g} to {record.estimate_after:.4g}"
    if record.pvalue_after is not None:
        effect += f" and its p-value from {record.pvalue:.3g} to {record.pvalue_after:.3g}"
    effect += f" through the {record.route}" if record.route else ""
    start = f"Dropping {record.upper:,} of {pool} ({share(record.upper, record.nobs)}) {effect}"
    if record.upper == 1:
        is_plain = record.target == "sign" and not record.value
        return f"{start}." if is_plain else f"{start}, which is enough to {overturning(record)}."
    if record.lower == 1:
        return f"{start}; smaller sets that {overturning(record)} have not been ruled out."
    smaller = "smaller set" if record.exact else f"set of fewer than {record.lower:,}"
    return f"{start}; provably, no {smaller} can {overturning(record)}."
