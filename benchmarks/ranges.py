"""How close the proved ends of a range are to the found ones."""

import time

import numpy as np
from harness import header, row
from regressions import applied, textbook

import statsmodels_stability  # noqa: F401


def main() -> None:
    chosen = ("wage1", "card", "star", "airfare")
    fits = {c.name: (c.fit(), c.param) for c in (*textbook(), *applied()) if c.name in chosen}
    columns = "low end at 1%", "high end at 1%", "worst of ten counts up to 2%", "seconds for ten"
    header("The proved end's distance over the found one's", "case", *columns)
    for name, (results, param) in fits.items():
        ratios = []
        for drop in (0.01, np.linspace(0.002, 0.02, 10)):
            started = time.perf_counter()
            ends = results.finite_sample_range(param, drop=drop, progress=False).summary_frame()
            moves = ends.sub(ends.estimate, axis=0)
            ratios.append(
                [max(moves[f"proved_{e}"] / moves[f"found_{e}"]) for e in ("low", "high")]
            )
        row(name, *ratios[0], max(ratios[1]), time.perf_counter() - started)


if __name__ == "__main__":
    main()
