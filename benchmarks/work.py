"""How well counted work tracks time: nanoseconds for each unit, by method and by audit.

Usage: work.py [suite ...]
"""

import statistics
import sys
import time
import warnings
from collections import Counter, defaultdict

from harness import header, row, timed
from suites import SUITES, audits

from statsmodels_stability.search.schedule import Schedule

# Shorter times are mostly the clock's own noise.
LEAST_SECONDS = 0.05


class MeteredSteps:
    """Adds up the time and the counted work of each method's steps."""

    def __init__(self) -> None:
        self.seconds, self.work, advance = Counter(), Counter(), Schedule._advance

        def metered(schedule, task):
            searching = task.steps.gi_frame.f_locals.get("self")
            method = type(getattr(searching, "_first", searching)).__name__.removesuffix("Search")
            started, before = time.process_time(), schedule.work
            advance(schedule, task)
            for key in (method, "all"):
                self.seconds[key] += time.process_time() - started
                self.work[key] += schedule.work - before

        Schedule._advance = metered

    def take(self) -> dict[str, float]:
        timed_enough = (key for key, seconds in self.seconds.items() if seconds >= LEAST_SECONDS)
        rates = {key: 1e9 * self.seconds[key] / max(self.work[key], 1) for key in timed_enough}
        self.seconds, self.work = Counter(), Counter()
        return rates


def main() -> None:
    warnings.simplefilter("ignore")
    meter, rates = MeteredSteps(), defaultdict(list)
    for suite in sys.argv[1:] or SUITES:
        for index, (name, results, param, options) in enumerate(audits(suite)):
            if not index:
                timed(results, param, effort=0.001)  # Loads the searches.
                meter.take()
            timed(results, param, **options)
            for method, rate in meter.take().items():
                rates[method].append((rate, name))
    columns = "audits", "least", "median", "most", "most over median", "slowest audit"
    header("Nanoseconds for each unit of counted work", "method", *columns)
    for method, found in sorted(rates.items()):
        median, (most, name) = statistics.median(rate for rate, _ in found), max(found)
        row(method, len(found), min(found)[0], median, most, most / median, name)


if __name__ == "__main__":
    main()
