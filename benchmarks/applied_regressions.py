"""Regressions as applied papers run them: fixed effects, weights, and robust or cluster errors."""

import statistics
import time
from collections.abc import Iterable
from typing import Any

from harness import header, row, timed
from regressions import applied


def report(specs: Iterable[Any]) -> None:
    questions = [
        (target, unit) for target in ("sign", "significance") for unit in ("rows", "groups")
    ]
    header(
        "Lower / upper, default settings",
        "case",
        "t",
        *map(", ".join, questions),
        "slowest, s",
        "fit, s",
    )
    ratios, times = {"sign": [], "significance": []}, []
    for spec in specs:
        started = time.perf_counter()
        results = spec.fit()
        fitting, cells, own = time.perf_counter() - started, [], []
        for target, unit in questions:
            groups = spec.cluster if unit == "groups" else None
            if unit == "groups" and groups is None:
                cells.append("")
                continue
            record, seconds = timed(results, spec.param, target=target, groups=groups)
            cells.append(f"{record.lower} / {record.upper}")
            own.append(seconds)
            if record.upper >= 4:
                ratios[target].append(record.lower / record.upper)
        t = (results.tvalues if hasattr(results, "tvalues") else results.tstat())[spec.param]
        row(spec.name, f"{t:.1f}", *cells, max(own), fitting)
        times += own
    header("Geometric mean of lower / upper, where upper is at least 4", "target", "cells", "score")
    for target, found in ratios.items():
        row(target, len(found), statistics.geometric_mean(found))
    median = statistics.median(times)
    print(f"\n{len(times)} audits in {sum(times):.0f} s, with a median of {median:.2f} s.")


if __name__ == "__main__":
    report(applied())
