"""The benchmark audits by suite, for scripts that treat them all alike."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from regressions import applied, boston_pairs, longer_textbook, textbook

SUITES = ("boston", "textbook", "default", "applied", "absorbed")


class Audit(NamedTuple):
    name: str
    results: Any
    param: str
    options: dict[str, Any]


def _four_questions(specs: Iterable[Any]) -> Iterator[Audit]:
    for spec in specs:
        results = spec.fit()
        for target in ("sign", "significance"):
            for groups in dict.fromkeys([None, spec.cluster]):
                name = f"{spec.name}, {target}{' by groups' * bool(groups)}"
                yield Audit(name, results, spec.param, {"target": target, "groups": groups})


def audits(suite: str) -> Iterator[Audit]:
    if suite == "applied":
        yield from _four_questions(applied())
    elif suite == "absorbed":
        from absorbed_regressions import regressions

        yield from _four_questions(regressions())
    elif suite == "default":
        for case in longer_textbook():
            results = case.fit()
            for param in results.params.index[1:]:
                yield Audit(f"{case.name}, {param}", results, param, {})
    else:
        for case in {"boston": boston_pairs, "textbook": textbook}[suite]():
            yield Audit(case.name, case.fit(), case.param, {})
