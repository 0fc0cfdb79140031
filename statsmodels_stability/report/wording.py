"""The words in which bounds are reported."""

import math

from .finding import Finding, Scope

# With no character that any format treats specially.
TABLE_NOTE = (
    "Stability rows give the fewest that must be dropped to overturn the result. A range such as "
    "6 to 7 means that provably no set of fewer than 6 does, and that a set of 7 does. "
    "None means that provably no set short of the whole sample does. "
    "(u): the set leaves the coefficient unidentified. "
    "(g): the result is not significant, or the first stage is weak, and the set changes that. "
    "(p): part of the sample is protected, and never dropped. "
    "(w): the standard errors are known to be wrong."
)
MISTAKEN_ERRORS = (
    "statsmodels' cluster errors for IV2SLS use the regressors where their fitted values belong."
)


def units(unit: str, noun: str = "") -> str:
    """What is dropped, in the plural. `noun` is the user's own word for it."""
    return noun or ("observations" if unit == "row" else "groups")


def sample(nobs: int, unit: str, scope: Scope, noun: str = "") -> str:
    """What could be dropped."""
    kind = units(unit, noun) if nobs != 1 else units(unit)[:-1]
    return f"the {nobs:,} {'unprotected ' * bool(scope.protected)}{kind}"


def protection(unit: str, scope: Scope) -> str:
    """A sentence, if anything is protected."""
    count, named = scope.protected, ", ".join(scope.protected_groups)
    subject = f"{count:,} protected {unit}{'s' * (count != 1)}" + f" ({named})" * bool(named)
    return f"{subject} {'is' if count == 1 else 'are'} never dropped." * bool(count)


def scope_notes(unit: str, scopes: dict[str, Scope]) -> list[str]:
    """For the named coefficients of one table."""
    shared = next(iter(scopes.values()))
    notes = [
        f"{name} {'tests' if scope.is_joint else 'is'} {scope.weights}."
        for name, scope in scopes.items()
        if scope.weights
    ]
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
    return _interval(record, percent) + _marks(record)


def compact_cell(record: Finding, percent: bool) -> tuple[str, str]:
    """The bounds; and the share that suffices, with the marks."""
    found = record._found
    rest = f" ({share(found, record.nobs)})" if percent and found is not None else ""
    return _interval(record, False), (rest + _marks(record)).strip()


def _marks(record: Finding) -> str:
    lost = record.outcome == "unidentified" and record._found is not None
    mark = " (u)" if lost else " (g)" if record._gains else ""
    return mark + " (p)" * bool(record._scope.protected) + " (w)" * record._scope.mistaken_errors


def _interval(record: Finding, percent: bool) -> str:
    def figure(count: int) -> str:
        return share(count, record.nobs).rstrip("%") if percent else str(count)

    if record._found is None:
        return "none" if record._is_impossible else f"at least {figure(record.lower)}"
    return " to ".join(dict.fromkeys([figure(record.lower), figure(record._found)]))


def aim(target: str, value: float, alpha: float, threshold: float, short: bool = False) -> str:
    """What the dropped units do, for a row label; or if `short`, what they overturn."""
    if target == "first_stage":
        return f"F of {threshold:g}" if short else f"take first-stage F across {threshold:g}"
    if target == "sign" and short:
        return f"side of {value:g}" if value else "sign"
    if target == "sign":
        return f"cross {value:g}" if value else "flip sign"
    words = (
        ("change significance", "significance")
        if target == "significance"
        else ("reverse significantly", "no reversal")
    )
    return (
        words[bool(short)]
        + f" from {value:g}" * bool(value)
        + f" at {alpha:g}" * bool(alpha != 0.05)
    )


def statistic(value: float) -> str:
    return f"{value:.2f}" if value < 1e4 else f"{value:.3e}"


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
    if record.threshold is not None:
        return f"first-stage F against {record.threshold:g}"
    if record._scope.is_joint:
        return f"joint significance {level(record)}"
    return f"{record.target.replace('_', ' ')} {level(record)}"


def overturning(record: Finding) -> str:
    """What it takes to overturn the conclusion, as a verb phrase."""
    if record.threshold is not None:
        return f"take the first-stage F across {record.threshold:g}"
    if record._scope.is_joint:
        return f"change whether the joint test rejects {level(record)}"
    if record.target == "significance":
        return f"change whether the estimate is significant {level(record)}"
    if record.target == "significant_reversal":
        return f"reverse the estimate and make it significant {level(record)}"
    if record.value == 0:
        return "bring the estimate to zero or reverse its sign"
    return f"bring the estimate to or across {_null(record)}"


def question(record: Finding, noun: str = "") -> str:
    pool = sample(record.nobs, record.unit, record._scope, noun)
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
    kind = "joint test of" if record._scope.is_joint else "coefficient on"
    kind = kind if record.threshold is None else "first stage for"
    subject, weights = f"the {kind} {record.name}", record._scope.weights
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

    effect = _effect(record, subject)
    start = f"Dropping {record.upper:,} of {pool} ({share(record.upper, record.nobs)}) {effect}"
    if record.upper == 1:
        is_plain = record.target == "sign" and not record.value
        return f"{start}." if is_plain else f"{start}, which is enough to {overturning(record)}."
    if record.lower == 1:
        return f"{start}; smaller sets that {overturning(record)} have not been ruled out."
    smaller = "smaller set" if record.exact else f"set of fewer than {record.lower:,}"
    return f"{start}; provably, no {smaller} can {overturning(record)}."


def _effect(record: Finding, subject: str) -> str:
    before, after = record.statistic, record.statistic_after
    if record.outcome == "unidentified":
        figure = (
            f"F = {statistic(before)}" if record._is_wald and before else f"{record.estimate:.4g}"
        )
        return f"leaves {subject} ({figure}) unidentified"
    if record._is_wald and before is not None and after is not None:
        effect = f"moves {subject} from F = {statistic(before)} to F = {statistic(after)}"
    else:
        effect = f"moves {subject} from {record.estimate:.4g} to {record.estimate_after:.4g}"
    if record.pvalue_after is not None and record.threshold is None:
        effect += f" and its p-value from {record.pvalue:.3g} to {record.pvalue_after:.3g}"
    return effect + f" through the {record.route}" * bool(record.route)
