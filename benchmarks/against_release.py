"""Time the same audits here and in another checkout, such as one of the last release.

The two take turns at each audit, so that a machine whose speed drifts treats them alike.

Usage: against_release.py OTHER_CHECKOUT [suite ...]
"""

import json
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from harness import header, row, timed
from suites import SUITES, audits


def serve(suite: str) -> None:
    """Answer each line with the bounds and seconds of the next audit."""
    for index, (name, results, param, options) in enumerate(audits(suite)):
        input()
        if not index:
            timed(results, param, effort=0.001)  # Loads the searches.
        record, seconds = timed(results, param, **options)
        print(json.dumps([name, record.lower, record.upper, seconds]), flush=True)
    input()
    print("null", flush=True)


def compared(suite: str, checkout: str) -> Iterator[tuple[list[Any], list[Any]]]:
    """The other checkout's answers and ours."""
    command = [sys.executable, __file__, "--serve", suite]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def ask(process: Any) -> list[Any]:
        print(file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    with (
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": checkout}, **pipes) as other,
        subprocess.Popen(command, **pipes) as own,
    ):
        while all(answers := (ask(other), ask(own))):
            yield answers


def score(answers: list[list[Any]]) -> str:
    ratios = [lower / upper for _, lower, upper, _ in answers if upper and upper >= 4]
    return f"{statistics.geometric_mean(ratios):.3f}"


def main() -> None:
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--serve":
        return serve(sys.argv[2])
    columns = "its score", "ours", "its seconds", "ours", "ratio", "looser"
    header("Against the other checkout", "suite", *columns)
    for suite in sys.argv[2:] or SUITES:
        pairs = list(compared(suite, sys.argv[1]))
        sides = [[pair[side] for pair in pairs] for side in (0, 1)]
        theirs, ours = (sum(answer[3] for answer in side) for side in sides)
        looser = [f"{b[0]} ({a[1]} to {b[1]})" for a, b in pairs if b[1] < a[1]]
        row(suite, *map(score, sides), theirs, ours, ours / theirs, "; ".join(looser))
    return None


if __name__ == "__main__":
    main()
